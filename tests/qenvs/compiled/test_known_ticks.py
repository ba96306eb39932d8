"""A batch that looks its ticks up must do just what one does that works them out."""

import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from own_models import mm1
from plain_python import without_compiling

import qenvs
from qenvs.compiled import known_ticks
from qenvs.random_instances import random_instance

BUILT_IN = [each for each in qenvs.env_ids() if each.startswith("qenvs/")]


def life(env, steps):
    """All that a user can see of an env that is stepped, reset in part, pickled and changed."""
    env.action_space.seed(0)
    found, some = [env.reset(seed=0)], np.arange(env.num_envs) % 3 == 0
    for step in range(steps):
        found.append(env.step(env.action_space.sample()))
        if step % 7 == 1:
            found += [env.states, env.action_masks()]
        if step % 17 == 5:
            found += [env.reset(options={"reset_mask": some}), env.action_masks()]
        if step % 17 == 11:
            found += [env.move(some, env.states[1:2]), env.action_masks()]
        if step == steps // 2:
            env = pickle.loads(pickle.dumps(env))
        if step == steps // 3:
            env.model = env.model.replace(uniformization_rate=1.3 * env.model.dynamics.rate)
    return found, env


def agree(monkeypatch, model, copies, steps, **options):
    """Return the env that remembers, once it has done what the other does."""
    lives = []
    for least in 10**9, 1:
        monkeypatch.setattr(known_ticks, "_LEAST_COPIES", least)
        env = qenvs.QueueingVectorEnv(model.replace(), copies, **options)
        lives.append(life(env, steps))
    assert data_equivalence(lives[0][0], lives[1][0], exact=True)
    return lives[1][1]


@pytest.mark.parametrize("env_id", BUILT_IN)
def test_every_family_steps_alike(env_id, monkeypatch):
    monkeypatch.setattr(known_ticks, "_MOST_WIDTH", 1000)
    with without_compiling():
        for seed, mode in enumerate([AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP] * 2):
            model = random_instance(env_id, seed)
            env = agree(monkeypatch, model, 4, 45, max_episode_steps=19, autoreset_mode=mode)
            assert env._remembering._known.places.any()


@pytest.mark.parametrize(
    ("limit", "value"), [("_MOST_DECISIONS", 300), ("_MOST_POST_BYTES", 10**5), (None, None)]
)
def test_it_goes_on_alike_when_the_states_are_too_many(monkeypatch, limit, value):
    if limit:
        monkeypatch.setattr(known_ticks, limit, value)
    env = agree(monkeypatch, qenvs.NetworkScheduling(overflow_cost=3, capacity=9), 1000, 200)
    assert (env._remembering._known is None) == bool(limit)


def costly(p, state, event):
    state[0] += 1 - 2 * event.kind
    return 0.1 * state[0] + event.kind


Costly = mm1(fire=costly)
Costly.__name__ = Costly.__qualname__ = "Costly"
Costly.__module__ = __name__


def test_a_users_model_with_many_lump_costs_steps_alike(monkeypatch):
    env = agree(monkeypatch, Costly(mu=0.1, capacity=None), 50, 400)
    assert env._remembering._known.latest_lump[0] > 2 * known_ticks._COMMON_LUMPS


def test_a_fault_in_a_users_model_is_named_each_time_and_a_bad_action_steps_nothing():
    env, waits = qenvs.QueueingVectorEnv(Costly(floor=-9, capacity=None), 1000), np.zeros(1000, int)
    for _ in range(2):
        env.reset(seed=0)
        with pytest.raises(qenvs.InputError, match=r"'out' sets jobs = -1, out of bounds"):
            env.step(waits)
    assert env._remembering is not None
    env.reset(seed=0)
    with pytest.raises(qenvs.InputError, match="not in the action space"):
        env.step(waits + 9)
    assert not env.states.any()
