"""An env does what it is told: a new generator, and a reset to a given observation."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from small_models import FAMILIES, listed_process, random_model

import agents
import qenvs
from qenvs import InputError

POLLING = "qenvs/Polling-v0"


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_new_generator_takes_effect_at_the_next_step(make):
    def future(env, seed):
        if seed is not None:
            env.np_random = np.random.default_rng(seed)
        return [env.step(action)[0].tolist() for _ in range(60)]

    env = make(POLLING)
    action = np.zeros(env.action_space.shape, int)
    start = env.reset(seed=0) and env.step(action)[0]
    one, two, same = (future(copy.deepcopy(env), seed) for seed in (1, 2, None))
    assert one != two
    assert same == future(env, None)
    env.reset(seed=1, options={"observation": start})
    assert future(env, None) == one
    env.reset(options={"observation": start})
    generator = env.np_random
    env.step(action)
    generator.bit_generator.state = np.random.default_rng(2).bit_generator.state
    env.np_random = generator
    assert future(copy.deepcopy(env), 2) == future(env, None)


def test_a_reset_starts_where_it_is_told():
    env = gym.make(POLLING, switchover_times=1)
    seen, info = env.reset(seed=0, options={"observation": [5, 7, 1, 1]})
    assert (seen.tolist(), info["action_mask"].tolist()) == ([5, 7, 1, 1], [0, 1])
    assert env.step(0)[1] == -(2 * 5 + 7)
    assert env.reset()[0].tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_so_does_a_vector_env(mode):
    env = gym.make_vec(POLLING, 2, mode)
    assert env.reset(options={"observation": [5, 7, 1]})[0].tolist() == [[5, 7, 1]] * 2
    second = {"observation": [1, 0, 0], "reset_mask": np.array([False, True])}
    assert env.reset(options=second)[0].tolist() == [[5, 7, 1], [1, 0, 0]]
    assert env.step(np.array([1, 0]))[1].tolist() == [-17, -2]


def test_each_copy_can_have_its_own():
    rows = [[5, 7, 1], [1, 0, 0]]
    assert gym.make_vec(POLLING, 2).reset(options={"observation": rows})[0].tolist() == rows
    env = agents.QueueingVecEnv(POLLING, 3)
    env.set_options([{"observation": rows[0]}, {}, {"observation": rows[1]}])
    assert env.reset().tolist() == [rows[0], [0, 0, 0], rows[1]]
    assert not env.reset().any()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_bad_options(make):
    env = make(POLLING)
    with pytest.warns(UserWarning, match="Unknown reset option 'state'.*observation"):
        assert not env.reset(options={"state": [5, 5, 0]})[0].any()
    for bad in (
        [31, 0, 0],
        [-1, 0, 0],
        [0.5, 0, 0],
        [np.nan, 0, 0],
        [1, 1],
        [1],
        1,
        "full",
        [[1, 1, 1]] * 2,
    ):
        with pytest.raises(InputError, match="observation"):
            env.reset(options={"observation": bad})


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_just_the_reachable_observations_are_taken(family, seed):
    model = random_model(family, seed)
    env, dynamics = qenvs.QueueingEnv(model), model.dynamics
    taken = set()
    for seen in itertools.product(*map(range, dynamics.highs[: dynamics.observed] + 1)):
        try:
            taken.add(tuple(env.reset(options={"observation": seen})[0]))
        except InputError:
            continue
    assert taken == set(map(tuple, listed_process(model)[0][:, : dynamics.observed]))


LARGE = [
    (qenvs.ParallelRouting, {"capacity": None}, [0, 9000, 1, 0, 0], "phase must be 0"),
    (
        qenvs.ParallelRouting,
        {"instance": "hundred-queues", "capacity": 1},
        [1] * 101,
        "lost at once",
    ),
    (qenvs.Polling, {"arrival_rates": [0, 1], "capacity": None}, [1, 9000, 0], "ever arrives"),
    (qenvs.CallCenterQueue, {"instance": "ten-skills"}, [2] + [0] * 30, "may not idle"),
    (qenvs.ServiceRateControl, {"customers": 9000}, [1, 1, 1], "customers = 9000"),
    (
        qenvs.BufferSizing,
        {"instance": "twenty-stations"},
        [2] * 19 + [1] * 19 + [0] * 20,
        "at least",
    ),
    (
        qenvs.CallCenterLoss,
        {"instance": "ten-skills", "arrival_rates": [0] + [1] * 9},
        [0] * 20 + [1],
        "skill 0",
    ),
]


@pytest.mark.parametrize(("cls", "keywords", "unreachable", "reason"), LARGE)
def test_a_model_too_large_to_list_takes_what_it_visits_and_knows_what_it_cannot(
    cls, keywords, unreachable, reason
):
    env = qenvs.QueueingVectorEnv(cls(**keywords), 50)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(300):
        visited = env.step(env.action_space.sample())[0]
    np.testing.assert_array_equal(env.reset(options={"observation": visited})[0], visited)
    with pytest.raises(InputError, match=f"never reaches.*{reason}"):
        env.reset(options={"observation": unreachable})


def test_queues_without_limit_are_listed_at_a_smaller_capacity():
    # Here some event happens in every tick, and only an arrival can during a switch-over.
    env = gym.make(POLLING, switchover_times=0.01, capacity=None)
    assert env.reset(options={"observation": [5000, 0, 1, 1]})[0][0] == 5000
    with pytest.raises(InputError, match="no actions and events lead there"):
        env.reset(options={"observation": [0, 0, 1, 1]})
