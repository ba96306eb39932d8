import pickle

import numpy as np
import pytest
from plain_python import Checked, without_compiling
from small_models import FAMILIES, random_model

import planners
import qenvs
from qenvs.compiled.jit import jit
from qenvs.random_instances import random_instance

TIGHT = True
BUILT_IN = [each for each in qenvs.env_ids() if each.startswith("qenvs/")]


def walk(env, steps):
    env.action_space.seed(0)
    found = [env.reset(seed=0)[0]]
    for _ in range(steps):
        observation, reward, *_ = env.step(env.action_space.sample())
        found += [observation, reward, env.action_masks()]
    return found


def models_of(env_id):
    named = [
        qenvs.make_model(env_id, instance=name) for name in qenvs.model_class(env_id).instances
    ]
    return named + [random_instance(env_id, seed) for seed in range(4)]


@pytest.mark.parametrize("env_id", BUILT_IN)
def test_a_family_keeps_its_promises_and_steps_alike_in_python(env_id):
    def walks():
        for model in models_of(env_id):
            yield from walk(qenvs.QueueingEnv(model), 60)
            yield from walk(qenvs.QueueingVectorEnv(model, 3), 20)

    with without_compiling():
        interpreted = list(walks())
    for ours, compiled in zip(interpreted, walks(), strict=True):
        assert type(ours) is type(compiled)
        assert np.array_equal(ours, compiled)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore")
def test_rules_call_the_families_functions_with_no_negative_index(family):
    model = random_model(family, 0)
    with without_compiling():
        states = np.array(walk(qenvs.QueueingEnv(model.replace()), 40)[1::3])
    rules = [each for each in planners.baselines(model).values() if isinstance(each, planners.Rule)]
    assert rules
    with without_compiling():
        for rule in pickle.loads(pickle.dumps(rules)):  # their models have no compiled kernels
            rows = rule.probabilities(states)
            assert rows.sum(axis=1) == pytest.approx(len(model.dynamics.actions))


def last_of(numbers, place, out):
    out[0] = numbers[place - 1] * (place > 1)


def test_the_check_sees_a_broken_promise():
    kernel, numbers = Checked(jit(last_of, cache=False)), np.arange(3.0)
    with pytest.raises(IndexError, match="index -1"):
        kernel(numbers, 0, np.zeros(1))
    with pytest.raises(AssertionError, match="overlap"):
        kernel(numbers, 2, numbers)


def test_a_product_with_a_flag_keeps_its_value():
    kernel, out = jit(last_of, cache=False), np.zeros(1)
    for numbers, place, product in ([2.5, 3.5], 2, 3.5), ([2.5], 1, 0.0), ([np.inf], 1, np.nan):
        kernel(np.array(numbers), place, out)
        assert np.array_equal(out, [product], equal_nan=True)
