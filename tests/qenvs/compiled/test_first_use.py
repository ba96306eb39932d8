import os
import pickle
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_models import FAMILIES, random_model

import planners
import qenvs

SOLVE = """
import pickle, sys, warnings, numba.core.event, planners, plain_python, qenvs
plain_python.check_small_jobs()
warnings.simplefilter("ignore")
with numba.core.event.install_recorder("numba:compile") as compilations:
    found = []
    for model, options in pickle.load(sys.stdin.buffer):
        env = qenvs.QueueingEnv(model)
        env.reset(seed=0), env.step(env.action_space.sample())
        found.append(planners.solve(model, **options))
pickle.dump((len(compilations.buffer), found), sys.stdout.buffer)
"""
STEP = """
import sys, gymnasium as gym, numba.core.event, qenvs
with numba.core.event.install_recorder("numba:compile") as compilations:
    env = gym.make("qenvs/Polling-v0")
    env.reset(seed=0)
    total = sum(env.step(step % 2)[1] for step in range(1000))
print(total, bool(compilations.buffer), "scipy.linalg" in sys.modules)
"""


@pytest.fixture
def _empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("_empty_cache")
def test_tiny_models_compile_nothing_and_get_the_same_bits():
    cases = [(random_model(family, 1), {}) for family in FAMILIES]
    cases += [
        (qenvs.Polling(capacity=3), {"criterion": "customer"}),
        (qenvs.NetworkScheduling(capacity=2), {"discount": 0.99}),
        (qenvs.ParallelRouting("two-queues", capacity=10), {}),  # two levels of multigrid
    ]
    written = subprocess.check_output([sys.executable, "-c", SOLVE], input=pickle.dumps(cases))
    compilations, solutions = pickle.loads(written)
    assert compilations == 0
    for (model, options), interpreted in zip(cases, solutions, strict=True):
        compiled = planners.solve(model, **options)
        for name in "cost", "history", "overflow_probability", "average_cost":
            assert getattr(interpreted, name) == getattr(compiled, name)
        assert np.array_equal(interpreted.values, compiled.values)
        assert np.array_equal(interpreted.policy.actions, compiled.policy.actions)


def on_a_terminal(code):
    """Return the words that a program prints, and what it writes to standard error."""
    reader, writer = pty.openpty()
    printed = subprocess.check_output([sys.executable, "-c", code], stderr=writer, text=True)
    os.write(writer, b".")
    shown = os.read(reader, 10**5).decode()
    os.close(reader), os.close(writer)
    return printed.split(), shown


@pytest.mark.usefixtures("_empty_cache")
def test_a_long_run_compiles_once_and_says_so_and_a_later_one_only_loads():
    (total, compiled, _), shown = on_a_terminal(STEP)
    assert compiled == "True"
    assert "queueing-envs is compiling" in shown
    assert shown.rpartition("\x1b7")[2].startswith("\x1b[?7l\x1b[K"), "the line was not erased"
    assert on_a_terminal(STEP) == ([total, "False", "False"], ".")


def test_nothing_is_shown_in_a_log(capfd):
    rule = planners.Rule(qenvs.Polling(), lambda p, q, state, scores: None)
    assert rule([1, 1, 1]) == 0
    assert capfd.readouterr().err == ""
