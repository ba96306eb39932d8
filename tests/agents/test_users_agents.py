"""Agents that users train with Stable-Baselines3 alone, in the planners."""

import itertools
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from agent_support import KEYWORDS, NETWORK_ID, ROUTING_ID, every_observation, small
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import agents
import planners
import qenvs
from qenvs import InputError

OPTIONS = {
    PPO: {"n_steps": 32, "n_epochs": 1},
    MaskablePPO: {"n_steps": 32, "n_epochs": 1},
    A2C: {"n_steps": 32},
    DQN: {"buffer_size": 100, "learning_starts": 32, "exploration_final_eps": 0.3},
}
CASES = [each for each in itertools.product(OPTIONS, KEYWORDS) if each != (DQN, NETWORK_ID)]


def trained(cls, env_id, normalized=False):
    env = make_vec_env(env_id, 2, env_kwargs=KEYWORDS[env_id])
    env = VecNormalize(env) if normalized else env
    agent = cls("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **OPTIONS[cls]).learn(64)
    for parameter in agent.policy.parameters():  # so that the actions depend on the state
        torch.nn.init.normal_(parameter)
    return agent


def chances(agent, seen, masks, actions, deterministic):
    """The probability of one joint action in every state, by another route than the planners'."""
    extra = {"action_masks": masks} if isinstance(agent, MaskablePPO) else {}
    if deterministic or isinstance(agent, DQN):
        chosen = agent.predict(seen, deterministic=True, **extra)[0].reshape(actions.shape)
        exploring = 0 if deterministic else agent.exploration_rate
        return (1 - exploring) * (chosen == actions).all(axis=1) + exploring / masks.shape[1]
    tensors = torch.as_tensor(seen), torch.as_tensor(actions).squeeze(1)
    return agent.policy.evaluate_actions(*tensors, **extra)[1].exp().detach().numpy()


def dense_cost(model, agent, scale, deterministic):
    """The average cost from the start, by squaring the whole transition matrix."""
    dynamics, observations = model.dynamics, every_observation(model)
    states = dynamics.states(observations)
    index = {tuple(state): row for row, state in enumerate(states)}
    matrix, costs = np.zeros((len(states), len(states))), np.zeros(len(states))
    for action in itertools.product(*(range(len(each)) for each in dynamics.actions)):
        actions = np.tile(action, (len(states), 1))
        chance = chances(agent, scale(observations), dynamics.masks(states), actions, deterministic)
        posts, lumps = dynamics.decide(states, actions)
        step = dynamics.branches(posts)
        costs += chance * (step.costs + dynamics.rate * lumps + (step.rates * step.lumps).sum(1))
        for row, event in np.argwhere(step.rates > 0):
            column = index[tuple(step.successors[row, event])]
            matrix[row, column] += chance[row] * step.rates[row, event] / dynamics.rate
    matrix += np.eye(len(states))
    for _ in range(50):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix[index[tuple(dynamics.start)]] @ costs


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(("cls", "env_id"), CASES)
def test_exact_costs_of_live_and_saved_agents(cls, env_id, normalized, tmp_path):
    agent, model = trained(cls, env_id, normalized), small(env_id)
    agent.save(tmp_path / "agent")
    loaded, env, scale = agents.load(tmp_path / "agent"), gym.make(env_id, **KEYWORDS[env_id]), abs
    assert type(loaded) is cls
    if normalized:
        with pytest.raises(InputError, match="scaled observations"):
            planners.evaluate(env, loaded)
        agent.get_env().save(tmp_path / "statistics")
        env = agents.load_normalized_env(tmp_path / "statistics", model)
        scale = agent.get_env().normalize_obs
    for deterministic in (True, False):
        expected = pytest.approx(dense_cost(model, agent, scale, deterministic), rel=1e-5)
        for pair in [(env, loaded), (model, agent), (agent.get_env(), agent)]:
            assert planners.evaluate(*pair, deterministic=deterministic).cost == expected


def test_an_agent_or_statistics_for_another_env_are_refused(tmp_path):
    agent = trained(PPO, ROUTING_ID, normalized=True)
    agent.save(tmp_path / "agent")
    agent.get_env().save(tmp_path / "statistics")
    polling = qenvs.make_model("qenvs/Polling-v0")
    spaces = polling.dynamics.observation_space(), polling.dynamics.action_space()
    assert (spaces[0].shape, spaces[1]) == (agent.observation_space.shape, agent.action_space)
    for model in (polling, small(NETWORK_ID)):
        with pytest.raises(InputError, match="another env"):
            planners.evaluate(model, agents.load(tmp_path / "agent"))
        with pytest.raises(InputError, match="another env"):
            agents.load_normalized_env(tmp_path / "statistics", model)
    with pytest.raises(InputError, match="another env"):
        planners.evaluate(polling, A2C("MlpPolicy", "CartPole-v1"))


def test_loading_leaves_the_global_generators_alone(tmp_path):
    trained(A2C, ROUTING_ID).save(tmp_path / "agent")
    before = torch.get_rng_state(), np.random.get_state()[1]  # noqa: NPY002
    agents.load(tmp_path / "agent")
    assert torch.equal(before[0], torch.get_rng_state())
    np.testing.assert_array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize(
    ("cls", "policy"),
    [(QRDQN, "MlpPolicy"), (TRPO, "MlpPolicy"), (ARS, "MlpPolicy"), (ARS, "LinearPolicy")],
)
def test_the_other_algorithms_load_as_what_they_are(cls, policy, tmp_path):
    model = small(ROUTING_ID)
    agent = cls(policy, qenvs.QueueingEnv(model), seed=0)
    agent.save(tmp_path / "agent")
    loaded = agents.load(tmp_path / "agent")
    assert type(loaded) is cls
    assert planners.evaluate(model, loaded).cost == planners.evaluate(model, agent).cost


def test_an_algorithm_with_continuous_actions_is_refused(tmp_path):
    SAC("MlpPolicy", "Pendulum-v1", buffer_size=1).save(tmp_path / "agent")
    with pytest.raises(InputError, match="no model of an algorithm with discrete actions"):
        agents.load(tmp_path / "agent")


def test_files_that_hold_no_agent_are_named(tmp_path):
    (tmp_path / "text.zip").write_text("not a zip")
    zipfile.ZipFile(tmp_path / "empty.zip", "w").close()
    for name in ("missing.zip", "text.zip", "empty.zip"):
        with pytest.raises(InputError, match=name):
            agents.load(tmp_path / name)
        with pytest.raises(InputError, match=name):
            agents.load_normalized_env(tmp_path / name, ROUTING_ID)
