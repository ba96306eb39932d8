import importlib
import pydoc
import re
import subprocess
import sys

import pytest

LAZY = "qenvs planners planners.perturbation planners.value_functions agents qstudy qstudy.files"
SCRIPT = """
import sys, gymnasium as gym, planners, qenvs
env = gym.make("qenvs/Polling-v0")
planners.gap(env, planners.baselines(env)["one_step"])
print(sorted({"torch", "matplotlib", "pandas", "agents", "qstudy"} & set(sys.modules)))
"""


def test_planning_loads_neither_torch_nor_matplotlib():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) == "[]\n"


@pytest.mark.parametrize("name", LAZY.split())
def test_every_public_name_loads(name):
    package = importlib.import_module(name)
    assert [each for each in package.__all__ if not hasattr(package, each)] == []
    assert set(package.__all__) <= set(dir(package))
    manual = pydoc.plain(pydoc.render_doc(package))
    assert [each for each in package.__all__ if each not in re.findall(r"\w+", manual)] == []
