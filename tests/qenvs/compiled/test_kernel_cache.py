import importlib
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

from numba.core.dispatcher import Dispatcher

import planners
import qenvs

COST = """
import qenvs
dynamics = qenvs.Polling(holding_costs=[1, 2]).dynamics
print(dynamics.branches([[3, 4, 0]]).costs[0])
"""


def test_a_changed_model_invalidates_its_cached_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(qenvs.__file__).parent, tmp_path / "qenvs", ignore=ignore)

    def cost():
        return float(subprocess.check_output([sys.executable, "-c", COST], cwd=tmp_path))

    def compiled():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    def edit(file, old, new):
        path = copy / "families" / file
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")

    assert cost() == 11
    first = compiled()
    assert (cost(), compiled()) == (11, first)
    assert first
    edit("polling.py", "shared.holding_cost)", "lambda p, state: 100 + holding_cost(p, state))")
    edit("polling.py", "class Polling(", "holding_cost = shared.holding_cost\nclass Polling(")
    assert cost() == 111
    edit("polling.py", "100 + ", "200 + ")
    assert cost() == 211
    edit("parts/shared.py", "total += p.holding_costs", "total += 2 * p.holding_costs")
    assert cost() == 222


def test_no_plain_kernel_calls_one_in_another_file():
    """numba would go on using its cached copy after that file had changed."""
    found = pkgutil.walk_packages(planners.__path__, "planners.")
    modules = [importlib.import_module(each.name) for each in found]
    kernels = {
        each.py_func
        for module in modules
        for each in vars(module).values()
        if isinstance(each, Dispatcher)
    }
    strays = [
        (kernel.__qualname__, name)
        for kernel in kernels
        for name in kernel.__code__.co_names
        if isinstance(callee := kernel.__globals__.get(name), Dispatcher)
        and callee.py_func.__module__ != kernel.__module__
    ]
    assert kernels
    assert strays == []
