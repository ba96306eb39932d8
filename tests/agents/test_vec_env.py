"""The vector env, the observation scaling and the training rewards."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from agent_support import KEYWORDS, NETWORK_ID, ROUTING_ID, every_observation, small, ticks_of
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported

import agents
import planners
import qenvs
from agents.masked_policy import MaskedPolicy
from agents.rewards import RewardScaler
from agents.variance_reduction import ExpectedReward
from planners.approximation.potential import Potential

FAMILIES = {
    ROUTING_ID: {"capacity": 4},
    "qenvs/Polling-v0": {"capacity": 5},
    "qenvs/CallCenterLoss-v0": {},
    "qenvs/CallCenterQueue-v0": {"capacity": 2, "patience_rates": 1, "abandonment_costs": 2},
    "qenvs/ServiceRateControl-v0": {},
    "qenvs/BufferSizing-v0": {"max_buffer": 2},
    NETWORK_ID: KEYWORDS[NETWORK_ID],
}


class Arbitrary(planners.Policy):
    """A sure action that jumps about from state to state, and is often masked."""

    def probabilities(self, observations):
        dynamics = self.model.dynamics
        mixed = (np.asarray(observations) @ np.arange(3, 3 + dynamics.observed) ** 2).astype(int)
        return np.hstack([np.eye(len(each))[mixed // 3 % len(each)] for each in dynamics.actions])


def path(env, ticks):
    env.reset()
    return np.array([env.step(np.zeros(env.num_envs, dtype=int))[0] for _ in range(ticks)])


def test_seeds_repeat_and_neighbouring_seeds_share_no_stream():
    first, again, other = (
        path(agents.QueueingVecEnv(small(ROUTING_ID), 8, seed), 100) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first, again)
    copies = np.concatenate([first, other], axis=1).swapaxes(0, 1).reshape(16, -1)
    assert len(np.unique(copies, axis=0)) == 16


def test_truncation_hands_over_the_last_observation_and_restarts():
    env = gym.make(ROUTING_ID, max_episode_steps=20, **KEYWORDS[ROUTING_ID])
    short = agents.QueueingVecEnv(env, 16, seed=0)
    endless = agents.QueueingVecEnv(env, 16, seed=0, env_kwargs={"max_episode_steps": -1})
    start, _ = short.reset(), endless.reset()
    actions, total = np.zeros(16, dtype=int), 0.0
    for tick in range(1, 21):
        observations, _, ended, infos = short.step(actions)
        going_on, rewards, never, _ = endless.step(actions)
        total += rewards
        assert (ended == (tick == 20)).all()
        assert not never.any()
    np.testing.assert_array_equal(observations, start)
    np.testing.assert_array_equal([info["terminal_observation"] for info in infos], going_on)
    np.testing.assert_array_equal([info["episode"]["r"] for info in infos], total)
    assert going_on.any()
    assert all(info["TimeLimit.truncated"] for info in infos)


@pytest.mark.parametrize("env_id", KEYWORDS)
def test_masks_and_mean_reward_agree_with_the_model(env_id):
    model = small(env_id)
    env = agents.QueueingVecEnv(model, 200, seed=0, env_kwargs={"max_episode_steps": 1200})
    policy, observations, rewards = Arbitrary(model), env.reset(), []
    assert is_masking_supported(env)
    for tick in range(1200):
        observations, reward, _, _ = env.step(policy.predict(observations)[0])
        rewards.append(reward)
        if tick % 100 == 99:  # the last of these follows a restart
            expected = model.dynamics.masks(model.dynamics.states(observations))
            np.testing.assert_array_equal(get_action_masks(env), expected)
    costs = -np.mean(rewards[400:], axis=0)
    error = costs.std(ddof=1) / np.sqrt(len(costs))
    assert costs.mean() == pytest.approx(planners.evaluate(env, policy).cost, abs=4 * error)


def test_scaled_observations_are_distinct_and_ignore_capacity():
    model = qenvs.make_model(ROUTING_ID, capacity=4, overflow_cost=1)
    observations = torch.as_tensor(every_observation(model))

    def inputs(each):
        keywords = agents.scaling_kwargs(each)["features_extractor_kwargs"]
        return agents.ScaledObservation(each.dynamics.observation_space(), **keywords)(observations)

    assert len(inputs(model).unique(dim=0)) == len(observations)
    assert inputs(model).abs().max() <= 1
    assert torch.equal(inputs(model), inputs(model.replace(capacity=90)))


def test_reward_scaling_forgets_offset_and_unit_and_clips_nothing():
    rewards = np.random.default_rng(0).exponential(size=(50, 32))
    rewards[-1, 0] = 1e4
    plain, moved = RewardScaler(32), RewardScaler(32)
    for row in rewards:
        scaled = plain(row)
        np.testing.assert_allclose(scaled, moved(1000 * row - 77), atol=1e-9)
    assert np.corrcoef(scaled, row)[0, 1] == pytest.approx(1)
    assert not RewardScaler(4)(np.ones(4)).any()


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
@pytest.mark.parametrize("env_id", FAMILIES)
def test_the_variance_reduced_reward_keeps_average_costs(env_id):
    model = qenvs.make_model(env_id, **FAMILIES[env_id])
    reward = ExpectedReward(model)
    reward.fitted.weights = np.random.default_rng(0).normal(0, 10, len(reward.fitted.weights))
    reward.closed_form = planners.approximate_values(model)  # as in a large model
    for policy in (Arbitrary(model), planners.solve(model).policy):
        exact = planners.evaluate(model, policy, tolerance=1e-11)
        actions = policy.predict(exact.observations)[0]
        rewards = reward.rewards(model.dynamics.states(exact.observations), actions)
        assert -exact.stationary @ rewards == pytest.approx(exact.cost, rel=1e-6)


def test_the_fitted_values_remove_most_of_the_noise():
    model = qenvs.make_model(NETWORK_ID, instance="criss-cross-il")
    env, reward = agents.QueueingVecEnv(model, 1024, seed=0), ExpectedReward(model)
    policy, observations = planners.solve(model).policy, env.reset()
    for _ in range(250):
        actions = policy.predict(observations)[0]
        reduced = reward(ticks_of(model.dynamics.states(observations), actions))
        observations, plain, _, _ = env.step(actions)
    assert reduced.var() < plain.var() / 10


@pytest.mark.parametrize("instance", ["bhulai-2.1-1", "hundred-queues"])
def test_the_potential_is_the_weighted_sum_of_its_terms(instance):
    model, generator = qenvs.make_model(ROUTING_ID, instance=instance), np.random.default_rng(0)
    features = ExpectedReward(model).fitted.features
    weights = generator.normal(size=len(features))
    highs = np.minimum(model.dynamics.highs, 40)
    states = generator.integers(highs + 1, size=(20, len(highs)))
    values = features.matrix(np.vstack([0 * states[0], states])) @ weights
    np.testing.assert_allclose(Potential(features, weights)(states), values[1:] - values[0])


@pytest.mark.parametrize("env_id", KEYWORDS)
def test_the_fast_policy_computes_what_sb3_contrib_does(env_id):
    dynamics = small(env_id).dynamics
    torch.manual_seed(0)
    spaces = dynamics.observation_space(), dynamics.action_space()
    policy = MaskedPolicy(*spaces, lambda _: 0.0, ortho_init=False)
    seen = np.repeat(every_observation(small(env_id)), 200, axis=0)
    observations = torch.as_tensor(seen)
    masks = torch.as_tensor(dynamics.masks(dynamics.states(seen)))
    with torch.no_grad():
        actions, values, logs = policy(observations, action_masks=masks.numpy())

    def outputs(cls):
        found = cls.evaluate_actions(policy, observations, actions, masks.float())
        return found, torch.autograd.grad(sum(map(torch.mean, found)), list(policy.parameters()))

    theirs = outputs(MaskableActorCriticPolicy)
    torch.testing.assert_close(outputs(MaskedPolicy), theirs, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close((values, logs), theirs[0][:2])
    # If the draws follow the distribution, their surprise is the entropy on average.
    excess = (logs + theirs[0][2]).detach()
    assert abs(excess.mean()) < 4 * excess.std() / len(excess) ** 0.5
