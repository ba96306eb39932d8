import pickle

import gymnasium as gym
import numpy as np
import pytest

import planners
import qenvs
from qenvs import InputError

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
ROUTING = {"arrival_rate": 1, "service_rates": [1, 2], "capacity": 60}


def routing():
    return gym.make("qenvs/ParallelRouting-v0", **ROUTING)


def shortest(observation):
    return int(observation[1] <= observation[0])


def test_a_random_split_makes_independent_queues():
    found = planners.evaluate(routing(), lambda _: [0.25, 0.75])
    assert found.cost == pytest.approx(0.25 / 0.75 + 0.75 / 1.25)
    assert found.bounds[0] <= found.cost <= found.bounds[1]
    jobs = found.observations[:, :2]
    posts = 0.25 ** jobs[:, 0] * 0.75 * 0.375 ** jobs[:, 1] * 0.625
    arriving = found.observations[:, 2] == 1
    assert found.stationary[arriving] == pytest.approx(posts[arriving] / 4, abs=1e-9)


def test_a_multichain_policy_is_evaluated_over_the_classes_that_it_reaches():
    """The first decision tosses a coin between two designs, each of which is then kept."""
    line = qenvs.BufferSizing(
        service_rates=[1, 1], buffer_costs=1, throughput_value=10, initial_buffers=2
    )

    def toss(observation):
        return [0, 0.3, 0.7] if observation[1] == 2 else [1, 0, 0]

    found = planners.evaluate(line, toss)
    assert found.n_classes == 2
    assert found.cost == pytest.approx(0.3 * (3 - 10 * 4 / 5) + 0.7 * (1 - 10 * 2 / 3))


def test_overflow_is_warned_of():
    with pytest.warns(planners.TruncationWarning, match="Raise capacity"):
        planners.evaluate("qenvs/Polling-v0", lambda _: 0)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda _: np.random.default_rng().integers(2), "two answers"),
        (lambda _: [0.5, 0.6], "sum to 1"),
        (lambda _: [np.nan, 1], "sum to 1"),
        (lambda _: 2, "action = 2"),
        (lambda _: 0.5, "action = 0.5"),
        (lambda _: None, "action"),
        ("shortest_queue", "is no policy"),
    ],
)
def test_what_is_no_policy_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        planners.evaluate(routing(), policy)


def test_a_policy_for_another_model_is_refused():
    with pytest.raises(InputError, match="made for Polling"):
        planners.evaluate(routing(), planners.solve("qenvs/Polling-v0").policy)
    smaller = planners.solve(qenvs.Polling(capacity=5)).policy
    with pytest.raises(InputError, match=r"jobs\[.\] = 6"):
        planners.evaluate("qenvs/Polling-v0", smaller)


def test_observation_and_action_wrappers_are_applied():
    class AppendMask(gym.ObservationWrapper):
        def observation(self, observation):
            return np.append(-observation, self.unwrapped.action_masks())

    def policy(seen):
        assert seen[2] == 0 or seen[4] == (seen[1] > -60)
        return 1 - shortest(-seen)

    env = gym.wrappers.TransformAction(AppendMask(routing()), lambda action: 1 - action, None)
    assert planners.evaluate(env, policy).cost == planners.evaluate(routing(), shortest).cost
    with pytest.raises(InputError, match=r"AppendMask.*unwrapped"):
        planners.solve(env)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.FrameStackObservation(env, 2),
        lambda env: gym.wrappers.StickyAction(env, 0.5),
        gym.wrappers.TimeAwareObservation,
        lambda env: gym.wrappers.vector.FlattenObservation(gym.vector.SyncVectorEnv([lambda: env])),
    ],
)
def test_wrappers_that_cannot_be_applied_are_refused_by_name(wrap):
    env = wrap(routing())
    with pytest.raises(InputError, match=type(env).__name__):
        planners.evaluate(env, shortest)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_vector_envs_are_looked_through(mode):
    env = gym.make_vec("qenvs/ParallelRouting-v0", 2, mode, **ROUTING)
    try:
        wrapped = gym.wrappers.vector.RecordEpisodeStatistics(env)
        assert planners.solve(wrapped).model == routing().unwrapped.model
    finally:
        env.close()


def test_another_env_is_refused():
    with pytest.raises(InputError, match="holds no queueing model"):
        planners.solve(gym.make("CartPole-v1"))


def test_planner_policies_predict_like_trained_models_and_pickle():
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    best = planners.solve("qenvs/Polling-v0")
    env = Monitor(gym.make("qenvs/Polling-v0", max_episode_steps=2000))
    env.reset(seed=0)
    mean, spread = evaluate_policy(pickle.loads(pickle.dumps(best.policy)), env, 8)
    assert abs(mean / 2000 + best.cost) < 4.5 * spread / 2000 / np.sqrt(7)


def test_regret_names_the_one_wrong_decision():
    best = planners.solve(routing())

    def policy(observation):
        return 0 if not observation[:2].any() else best.policy(observation)

    found = planners.regret(routing(), policy, solution=best)
    (mistake,) = found.costliest()
    assert mistake.state == "jobs[0] = 0, jobs[1] = 0, arriving = yes"
    assert (mistake.action, mistake.optimal_action) == ("join queue 0", "join queue 1")
    assert mistake.cost / best.cost == pytest.approx(planners.gap(routing(), policy))
