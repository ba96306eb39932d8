"""How long a new process takes, with an empty cache of kernels and with a full one."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import children_time, heading, median_times, require, row

import qenvs

IMPORTS = "import gymnasium, numba"
STEPS = """
import gymnasium as gym, qenvs
env = gym.make("{}", **{})
env.reset(seed=0)
for _ in range({}):
    env.step(env.action_space.sample())
"""
SOLVE = "import planners, warnings; warnings.simplefilter('ignore'); planners.solve(env)"
_GROUPS = [{"skills": [0], "agents": 2, "rate": 1}, {"skills": [0, 1], "agents": 3, "rate": 1}]
TINY = {
    "CallCenterLoss": {"arrival_rates": [1, 2], "groups": _GROUPS},
    "CallCenterQueue": {"arrival_rates": [1, 2], "groups": _GROUPS, "capacity": 3},
    "ServiceRateControl": {},
    "BufferSizing": {"max_buffer": 2},
    "NetworkScheduling": {"capacity": 3},
}


def _python(code: str, cache: str | None = None) -> None:
    """Run a new process. Without a `cache` it gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache or empty}
        subprocess.run([sys.executable, "-c", code], check=True, env=variables)


def _against_the_imports(code: str, cache: str | None = None, repeats: int = 3) -> str:
    tasks = (functools.partial(_python, each, cache) for each in (code, IMPORTS))
    ours, imports = median_times(*tasks, repeats=repeats, clock=children_time)
    return f"{ours:.2f} s, {ours / imports:.1f}x"


def start_up() -> None:
    heading("Env", "Empty cache: a step and a tiny solve", "Full cache: to the first step")
    for env_id in qenvs.env_ids():
        tiny = TINY.get(env_id.removeprefix("qenvs/").removesuffix("-v0"), {"capacity": 5})
        first = _against_the_imports(STEPS.format(env_id, tiny, 1) + SOLVE)
        with tempfile.TemporaryDirectory() as cache:
            _python(STEPS.format(env_id, {}, 1000), cache)
            require(any(Path(cache).rglob("*step_one*.nbc")), "the cache has no step")
            row(env_id, first, _against_the_imports(STEPS.format(env_id, {}, 1), cache, repeats=7))
    print()
    heading("With an empty cache", "Time")
    steps = STEPS.format("qenvs/ParallelRouting-v0", {"instance": "two-queues"}, 1000)
    row("1,000 steps of two-queue routing", _against_the_imports(steps, repeats=1))
    row("Those, and solving its 10,201 states", _against_the_imports(steps + SOLVE, repeats=1))
