import importlib
import subprocess
import sys

import pytest

SCRIPT = """
import sys, gymnasium as gym, planners, qenvs
env = gym.make("qenvs/Polling-v0")
planners.gap(env, planners.baselines(env)["one_step"])
print(sorted({"torch", "matplotlib", "agents", "qstudy"} & set(sys.modules)))
"""


def test_planning_loads_neither_torch_nor_matplotlib():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) == "[]\n"


@pytest.mark.parametrize("name", ["qenvs", "planners", "agents", "qstudy"])
def test_every_public_name_loads(name):
    package = importlib.import_module(name)
    assert [each for each in package.__all__ if not hasattr(package, each)] == []
    assert set(package.__all__) <= set(dir(package))
