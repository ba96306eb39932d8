"""Tabular and Bounded, alone and as the planners see them."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import DiscretizeObservation, FlattenObservation, RescaleObservation
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from small_models import FAMILIES, listed_process, random_model
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

import agents
import planners
import qenvs
from qenvs import InputError
from qenvs.wrappers import Bounded, Tabular

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # tiny capacities, poor policies

ID, SMALL = "qenvs/Polling-v0", {"capacity": [3, 4], "switchover_times": 0.5}


def polling(**keywords):
    return gym.make(ID, **SMALL | keywords)


def cost(env, policy):
    return pytest.approx(planners.evaluate(env, policy).cost, rel=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_spaces_hold_just_the_reachable_states(family):
    model = random_model(family, 0)
    reached = np.unique(model.dynamics.observe(listed_process(model)[0]), axis=0)
    env, plain = Tabular(qenvs.QueueingEnv(model)), Bounded(qenvs.QueueingEnv(model))
    assert env.observation_space == gym.spaces.Discrete(len(reached))
    assert np.array_equal(env.observations, reached)
    assert np.array_equal(env.index_of(reached), np.arange(len(reached)))
    assert np.array_equal(plain.observation_space.high, np.maximum(reached.max(axis=0), 1))
    (index, info), (seen, _) = env.reset(seed=0), plain.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(100):
        assert index == env.index_of(seen)
        action = env.action_space.sample(info["action_mask"])
        (index, reward, *_, info), (seen, expected, *_) = env.step(action), plain.step(action)
        assert reward == expected


@pytest.mark.parametrize("wrapper", [Tabular, Bounded])
def test_they_are_ordinary_gymnasium_wrappers(wrapper):
    env = wrapper(polling())
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    again.reset(seed=0)
    envs = env, again, pickle.loads(pickle.dumps(env)), copy.deepcopy(env)
    paths = [[each.step(step // 9 % 2)[0] for step in range(50)] for each in envs]
    assert all(np.array_equal(path, paths[0]) for path in paths)


def test_a_reset_takes_an_index_or_an_observation():
    env = Tabular(Bounded(polling()))
    for given in (17, np.int64(17), env.observations[17].tolist()):
        index, info = env.reset(options={"observation": given})
        assert index == 17
        assert np.array_equal(info["action_mask"], env.unwrapped.model.masks(env.observations[17]))
    for given in (-1, 10**6, 1.5, "3", True):
        with pytest.raises(InputError, match="give an index from 0 to"):
            env.reset(options={"observation": given})


def test_a_q_table_is_judged_exactly():
    env = Tabular(polling())
    best = planners.solve(env)
    table = best.q_values(env.observations)
    table[table == -np.inf] = 1e9  # so that the mask matters

    def greedy(index, mask):
        return np.where(mask, table[index], -np.inf).argmax()

    embedding = torch.nn.Embedding.from_pretrained(torch.as_tensor(table))
    envs = gym.make_vec(ID, 2, vectorization_mode="sync", wrappers=[Tabular], **SMALL)
    for each, policy in [(env, greedy), (envs, greedy), (env, embedding), (env, best.policy)]:
        assert best.cost == cost(each, policy)
    assert best.cost == cost(FlattenObservation(env), lambda hot, mask: greedy(hot.argmax(), mask))
    assert planners.regret(env, greedy).total == pytest.approx(0, abs=1e-9)
    runs = [planners.simulate(env, each, 5000, seed=0).cost for each in (greedy, best.policy)]
    assert runs[0] == runs[1]


def test_a_mask_of_ones_own_counts():
    def first(seen, mask):
        return mask.argmax()

    def second_if_allowed(env):
        return np.array([False, True]) if env.unwrapped.action_masks()[1] else np.ones(2, bool)

    masked = ActionMasker(Tabular(polling()), second_if_allowed)
    assert planners.evaluate(masked, first).cost == cost(polling(), lambda seen: 1)


@pytest.mark.parametrize("algorithm", [MaskablePPO, DQN])
def test_agents_train_on_indices(algorithm):
    envs, env = make_vec_env(polling, 2, wrapper_class=Tabular), Tabular(polling())
    callback = agents.GapCallback()
    settings = {"n_steps": 32, "n_epochs": 1} if algorithm is MaskablePPO else {"buffer_size": 99}
    agent = algorithm("MlpPolicy", envs, seed=0, **settings).learn(64, callback=callback)

    def by_hand(seen, mask):
        masks = {"action_masks": mask} if algorithm is MaskablePPO else {}
        return agent.predict(np.array(env.index_of(seen)), deterministic=True, **masks)[0]

    assert callback.curve[-1].cost == cost(env, agent)
    assert callback.curve[-1].cost == cost(polling(), by_hand)
    for other in (polling(), Tabular(polling(capacity=2)), Tabular(polling(capacity=[4, 3]))):
        with pytest.raises(InputError, match="trained on another env"):
            planners.evaluate(other, agent)


def test_gymnasiums_wrappers_work_on_the_bounds():
    env = Bounded(polling())
    best, high = planners.solve(env), env.observation_space.high
    scaled, bins = RescaleObservation(env, -1, 1), tuple(high.astype(int) + 1)
    assert best.cost == cost(scaled, lambda seen: best.policy(np.rint((seen + 1) / 2 * high)))
    cells = DiscretizeObservation(env, bins)
    assert best.cost == cost(cells, lambda cell: best.policy(np.unravel_index(cell, bins)))


def test_a_component_that_is_always_0_can_be_rescaled():
    groups = [{"skills": [0], "agents": agents, "rate": 1} for agents in (0, 2)]
    env = Bounded(qenvs.QueueingEnv(qenvs.CallCenterLoss(arrival_rates=[1], groups=groups)))
    assert 0 in env.unwrapped.model.dynamics.highs
    assert (RescaleObservation(env, -1, 1).reset()[0] == -1).all()


@pytest.mark.parametrize("wrapper", [Tabular, Bounded])
def test_what_cannot_be_wrapped_is_refused(wrapper):
    for env, message in [
        (polling(capacity=None), "Give a capacity"),
        (gym.make_vec(ID, 2), "Wrap each copy"),
        (gym.make("CartPole-v1"), "no queueing env"),
        (ID, "no queueing env"),
        (gym.wrappers.NormalizeObservation(polling()), "inside the wrappers"),
        (Tabular(polling()), "inside the wrappers"),
    ]:
        with pytest.raises(InputError, match=message):
            wrapper(env)


def test_too_many_states_are_refused():
    for env, most in [(polling(capacity=10**6), 2_000_000), (polling(capacity=7), 100)]:
        with pytest.raises(InputError, match="raise max_states"):
            Tabular(env, most)


def test_a_state_of_another_model_has_no_index():
    env = Tabular(polling())
    env.unwrapped.model = env.unwrapped.model.replace(capacity=9)
    with pytest.raises(InputError, match="wrap the env again"):
        env.reset(options={"observation": [0, 5, 0, 0]})
    with pytest.raises(InputError, match="wrap the env again"):
        planners.evaluate(env, lambda index: 0)
