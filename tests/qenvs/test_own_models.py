import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import planners
import qenvs
from qenvs import InputError

EXAMPLES = Path(__file__).parents[2] / "examples"
sys.path.append(str(EXAMPLES))

import slow_server  # noqa: E402
from admission_control import Admission  # noqa: E402


def threshold_cost(limit, arrival_rate=0.9):
    shares = arrival_rate ** np.arange(limit + 1)
    return (shares @ np.arange(limit + 1) ** 2 + 100 * arrival_rate * shares[-1]) / shares.sum()


def test_admission_control_takes_at_most_forty_lines():
    assert len((EXAMPLES / "admission_control.py").read_text().splitlines()) <= 40


def test_an_own_model_gets_envs_the_solver_and_gradients():
    qenvs.register("tests/Admission-v0", Admission)
    env, batch = gym.make("tests/Admission-v0"), gym.make_vec("tests/Admission-v0", 300)
    assert qenvs.check_model(env) == qenvs.ModelCheck(states=62, complete=True)
    best, limit = planners.solve(env), min(range(31), key=threshold_cost)
    assert best.cost == pytest.approx(threshold_cost(limit))
    slope = (threshold_cost(limit, 0.9001) - threshold_cost(limit, 0.8999)) / 0.0002
    assert planners.gradient(env, best.policy, "arrival_rate").value == pytest.approx(slope)

    observations, totals = batch.reset(seed=0)[0], np.zeros(300)
    for step in range(1200):
        observations, rewards, *_ = batch.step(best.policy.predict(observations)[0])
        totals += rewards * (step >= 200) / 1000
    assert abs(totals.mean() + best.cost) < 4 * totals.std() / np.sqrt(300)
    assert pickle.loads(pickle.dumps(env)).unwrapped.model == best.model


def test_a_threshold_is_optimal_for_the_slow_server(capsys):
    slow_server.main()
    assert capsys.readouterr().out.count("gap 0.0000%") == 1


def test_a_negative_rate_is_found_by_the_checker_and_by_the_solver():
    class Broken(Admission):
        def rate(p, state, event):
            return 0.9 if event.kind == 0 else min(state[0], 1) - 0.3 * (state[0] // 2)

    for check in qenvs.check_model, planners.solve:
        with pytest.raises(InputError, match=r"jobs = 8.*'departure' has rate -0.2"):
            check(Broken())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ({"allowed": lambda p, state, action: state[0] < 3}, r"jobs = 3.*no action is allowed"),
        ({"allowed": lambda p, state, action: True}, r"'admit' sets jobs = 31, out of bounds"),
        ({"allowed": lambda p, state, action: state[action + 1] >= 0}, r"jobs = 0.*index is out"),
        ({"allowed": lambda p, state, action: p.limit > 0}, r"cannot compile.*rejection_cost"),
        ({"rate": lambda p, state, event: 0.9}, r"'departure' sets jobs = -1"),
        ({"rate": lambda p, state, event: state[0] + 0.9 * (event.kind == 0)}, r"1.9.*max_rate"),
        ({"cost": lambda p, state: 1 / state[0]}, r"jobs = 0.*the cost is inf"),
        ({"act": qenvs.Model.act}, "must define act"),
    ],
)
def test_mistakes_are_named_with_their_state(function, message):
    broken = type("Broken", (Admission,), {**function, "__module__": __name__})
    with pytest.raises(InputError, match=message):
        qenvs.check_model(broken())


def test_a_negative_keyword_is_refused_when_the_model_is_made():
    with pytest.raises(InputError, match=r"'arrival'.*max_rate = -1"):
        Admission(arrival_rate=-1)
