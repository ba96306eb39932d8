"""No cache outlives what it was made from."""

import copy
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import pytest
from own_models import MM1, new_module, waits

import planners
import qenvs
from qenvs import InputError

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
BIAS = 0
BY_BIAS = {0: 1.4263, 2: 2.1145, 5: 3.4672}


def routing(**more):
    return qenvs.ParallelRouting(**{"arrival_rate": 1.0, "service_rates": [1.0, 1.0], **more})


def cost(model, policy):
    return round(planners.evaluate(model, policy).cost, 4)


@numba.njit
def compiled_bias():
    return BIAS


def score(p, q, state, prices):
    prices[1] = state[1] - state[0] + compiled_bias()


def test_a_rule_follows_the_constants_of_its_helpers(monkeypatch):
    model = routing()
    rule = planners.Rule(model, score)
    for bias in 0, 5, 0:
        monkeypatch.setitem(globals(), "BIAS", bias)
        assert cost(model, rule) == BY_BIAS[bias]
        assert cost(model, lambda seen, by=bias: int(seen[1] + by < seen[0])) == BY_BIAS[bias]
    monkeypatch.setitem(globals(), "compiled_bias", lambda: 2)
    found = planners.simulate(model, rule, 200_000, seed=0)
    assert abs(found.cost - BY_BIAS[2]) < 4 * found.stderr


def test_a_rule_follows_its_parameters():
    def biased(p, q, state, prices):
        prices[1] = state[1] - state[0] + q.bias[0]

    given = {"bias": np.zeros(1)}
    rule = planners.Rule(routing(), biased, given)
    given["bias"][0] = 9
    assert cost(rule.model, rule) == BY_BIAS[0]
    rule.parameters["bias"][0] = 2
    assert cost(rule.model, rule) == BY_BIAS[2]
    rule.parameters["bias"] = [5.0]
    assert cost(rule.model, rule) == BY_BIAS[5]


def cost_per_job(env):
    """Step until there are jobs, and then once more."""
    jobs = 0
    while not jobs:
        jobs = np.ravel(env.step(env.action_space.sample())[0])[0]
    return -np.ravel(env.step(env.action_space.sample())[1])[0] / jobs


def test_planners_and_running_envs_follow_a_models_constants(tmp_path, monkeypatch):
    module = new_module(tmp_path, monkeypatch)
    model = module.MM1()
    envs = qenvs.QueueingEnv(model), qenvs.QueueingVectorEnv(model)
    before, evaluation = planners.solve(model), planners.evaluate(model, waits)
    assert [before.cost, *map(cost_per_job, envs)] == pytest.approx([1, 1, 1])
    module.HOLD = 10.0
    assert [*map(cost_per_job, envs), planners.solve(model).cost] == pytest.approx([10, 10, 10])
    assert planners.solve(module.MM1(capacity=41)).cost == pytest.approx(10)
    with pytest.raises(InputError, match="no longer optimal"):
        planners.gap(model, waits, solution=before)
    module.WEIGHTS[0] = 2
    assert cost_per_job(envs[0]) == 20
    module.MM1.cost = lambda p, state: 3.0 * state[0]
    envs[0].reset()
    assert cost_per_job(envs[0]) == 3
    assert evaluation.performance["mean"]["jobs"] == pytest.approx(1)


def test_a_model_follows_other_modules_its_description_and_a_reload(tmp_path, monkeypatch):
    settings = new_module(tmp_path, monkeypatch, "TOP = 40\nHOLD = 1.0\ndef hold(): return HOLD")
    text = MM1.replace("HOLD *", "settings.hold() *").replace("self.capacity or", "settings.TOP or")
    module = new_module(tmp_path, monkeypatch, f"import {settings.__name__} as settings\n{text}")
    model = module.MM1()
    assert cost(model, waits) == 1
    settings.TOP = 1  # M/M/1/1 is busy a third of the time
    assert cost(model, waits) == 0.3333
    Path(settings.__file__).write_text("TOP = 1\nHOLD = 30.0\ndef hold(): return HOLD")
    importlib.reload(settings)
    assert cost(model, waits) == 10


@pytest.mark.filterwarnings("ignore:The `copy` method is deprecated")
@pytest.mark.parametrize("method", ["model_copy", "copy"])
def test_a_copy_with_new_keywords_has_their_dynamics(method):
    model = routing()
    assert planners.solve(model).cost == pytest.approx(1.4263, abs=1e-4)
    faster = getattr(model, method)(update={"arrival_rate": 1.4})
    assert faster == routing(arrival_rate=1.4) != model
    assert planners.solve(faster).cost == pytest.approx(2.95, abs=0.005)
    with pytest.raises(InputError, match="arrival_rate = -1"):
        model.model_copy(update={"arrival_rate": -1})


def test_keywords_cannot_be_edited_at_any_depth():
    modulation = {"factors": [1, [2, 1]], "durations": [5, 5]}
    centre = qenvs.CallCenterQueue("impatient", modulation=modulation)
    edits = [
        lambda: centre.arrival_rates.__setitem__(0, 5.0),
        lambda: centre.groups.pop(),
        lambda: centre.groups[0].skills.append(1),
        lambda: centre.modulation.factors[1].sort(),
        lambda: qenvs.ParallelRouting().service_times[0].update(rates=[1, 1]),
        lambda: qenvs.ParallelRouting().service_times[0]["rates"].reverse(),
    ]
    for edit in edits:
        with pytest.raises(InputError, match=r"model\.replace"):
            edit()
    with pytest.raises(ValueError, match="read-only"):
        centre.dynamics.parameters.arrival_rates[0] = 5
    for own in copy.copy(centre.arrival_rates), centre.keywords["arrival_rates"]:
        own[0] = 5.0
    assert centre.arrival_rates == [3, 2]
    assert pickle.loads(pickle.dumps(centre)) == centre


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_env_runs_the_model_that_it_is_given_later(make):
    env = make("qenvs/Polling-v0", arrival_rates=[9], service_rates=[1], holding_costs=1)
    env.reset(seed=0)
    base = env.unwrapped
    assert cost_per_job(env) == 1
    base.model = base.model.replace(holding_costs=100.0)
    assert cost_per_job(env) == 100
    with pytest.raises(InputError, match="Make a new env"):
        base.model = qenvs.Polling()
    env.reset(options={"observation": [9, 0]})
    base.model = base.model.replace(capacity=5, holding_costs=2)
    with pytest.raises(InputError, match="so reset it"):
        cost_per_job(env)
    env.reset()
    assert cost_per_job(env) == 2


OWN_AGENTS = """
import planners
def biased(model, bias):
    def score(p, q, state, prices): prices[1] = state[1] - state[0] + bias
    return planners.Rule(model, score)
def beyond(p, q, state, prices): prices[1] = state[7]
"""
SCRIPT = """
import agents, planners, qenvs
model = qenvs.ParallelRouting(arrival_rate=1.0, service_rates=[1.0, 1.0])
for bias in 0, 5:
    print(round(planners.evaluate(model, agents.biased(model, bias)).cost, 4))
try:
    planners.evaluate(model, planners.Rule(model, agents.beyond))
except IndexError as error:
    print(error)
"""


def test_a_users_own_agents_module_is_not_taken_for_ours(tmp_path):
    (tmp_path / "agents.py").write_text(OWN_AGENTS)
    lines = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, text=True
    ).splitlines()
    assert lines[:2] == ["1.4263", "3.4672"]
    assert "beyond(), at line 6" in lines[2]
    assert list(tmp_path.rglob("*.nbc")) == []


def test_rules_from_one_factory_keep_their_own_vectorized_helpers():
    def biased(bias):
        shifted = numba.vectorize(lambda jobs: jobs + bias)

        def score(p, q, state, prices):
            prices[1] = shifted(state[1]) - state[0]

        return planners.Rule(routing(), score)

    assert [cost(routing(), biased(bias)) for bias in (0, 5)] == [BY_BIAS[0], BY_BIAS[5]]
