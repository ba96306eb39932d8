"""What every registered env must do. A new family inherits these tests."""

import copy
import functools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

import planners
import qenvs

IDS = [env_id for env_id in qenvs.env_ids() if env_id.startswith("qenvs/")]
pytestmark = pytest.mark.parametrize("env_id", IDS)


@functools.cache
def optimum(env_id):
    return planners.solve(env_id)


def random_actions(env, count):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(count)]


def trajectory(env, actions, seed=None):
    if seed is not None:
        env.reset(seed=seed)
    return [env.step(action) for action in actions]


def test_both_checkers_pass_without_warnings(env_id):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id).unwrapped)
        sb3_check_env(gym.make(env_id).unwrapped, skip_render_check=False)
        assert gym.envs.registration.EnvSpec.from_json(gym.make(env_id).spec.to_json()).id == env_id


def test_seeds_decide_the_path(env_id):
    env = gym.make(env_id)
    actions = random_actions(env, 200)
    first = trajectory(env, actions, seed=1)
    assert data_equivalence(first, trajectory(env, actions, seed=1))
    assert not data_equivalence(first, trajectory(env, actions, seed=2))


@pytest.mark.parametrize("make", [gym.make, functools.partial(gym.make_vec, num_envs=3)])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(env_id, make, clone):
    env = make(env_id)
    actions = random_actions(env, 700)
    trajectory(env, actions[:100], seed=0)
    twin = clone(env)
    assert data_equivalence(trajectory(env, actions), trajectory(twin, actions))


def test_a_masked_action_is_the_first_allowed_one(env_id):
    env, twin = gym.make(env_id).unwrapped, gym.make(env_id).unwrapped
    info = env.reset(seed=0)[1]
    twin.reset(seed=0)
    for action in random_actions(env, 500):
        masks = info["action_mask"]
        assert env.action_space.contains(env.action_space.sample(masks))
        masks = masks if isinstance(masks, tuple) else (masks,)
        assert np.array_equal(np.concatenate(masks), env.action_masks())
        options = zip(masks, np.atleast_1d(action), strict=True)
        legal = [option if mask[option] else mask.argmax() for mask, option in options]
        *result, info = env.step(action)
        assert data_equivalence(result, list(twin.step(np.squeeze(legal))[:-1]))
        assert env.observation_space.contains(result[0])


@pytest.mark.parametrize("action", [-1, 10**6, 0.5, "left", None])
def test_an_action_outside_the_space_is_refused(env_id, action):
    for env in gym.make(env_id).unwrapped, gym.make_vec(env_id, 2):
        env.reset(seed=0)
        with pytest.raises(qenvs.InputError, match="action space"):
            env.step(np.full(env.action_space.shape, action))


def test_the_vector_env_steps_each_copy_as_the_single_env_would(env_id):
    vector = gym.make_vec(env_id, num_envs=40)
    singles = [gym.make(env_id).unwrapped for _ in range(40)]
    vector.reset(seed=3)
    draws = np.random.default_rng(3).random((150, 40))
    for single, column in zip(singles, draws.T, strict=True):
        single.reset()
        single._uniforms = column[::-1].tolist()
    for actions in random_actions(vector, 150):
        observations, rewards, *_, info = vector.step(actions)
        steps = [single.step(action) for single, action in zip(singles, actions, strict=True)]
        assert np.array_equal(observations, [step[0] for step in steps])
        assert rewards == pytest.approx([step[1] for step in steps], rel=1e-14)
        assert np.array_equal(info["action_mask"], [single.action_masks() for single in singles])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_truncation_follows_gymnasiums_own_vector_env(env_id, mode):
    ours = gym.make_vec(env_id, 1, max_episode_steps=5, autoreset_mode=mode)
    theirs = gym.make_vec(
        env_id, 1, "sync", max_episode_steps=5, vector_kwargs={"autoreset_mode": mode}
    )
    start = ours.reset(seed=0)[0]
    theirs.reset(seed=0)
    for step, action in enumerate(random_actions(ours, 20)):
        mine, other = ours.step(action), theirs.step(action)
        assert data_equivalence(mine[2:4], other[2:4])
        assert mine[4].keys() == other[4].keys()
        assert step > 4 or data_equivalence(mine[:2], other[:2])
        if mode is AutoresetMode.NEXT_STEP and step % 6 == 5:
            assert data_equivalence(mine[:2], (start, np.zeros(1)))
        if mode is AutoresetMode.DISABLED and mine[3].any():
            for env in ours, theirs:
                assert np.array_equal(env.reset(options={"reset_mask": mine[3]})[0], start)


def test_the_mean_reward_of_the_single_env_is_minus_the_exact_cost(env_id):
    best, env = optimum(env_id), gym.make(env_id, max_episode_steps=-1)
    choose = functools.cache(lambda key: best.policy(np.frombuffer(key, np.float32)))
    observation, rewards = env.reset(seed=0)[0], []
    for _ in range(66_000):
        observation, reward, *_ = env.step(choose(observation.tobytes()))
        rewards.append(reward)
    batches = np.reshape(rewards, (33, -1)).mean(axis=1)[1:]
    assert abs(batches.mean() + best.cost) < 4 * batches.std(ddof=1) / np.sqrt(32)


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
def test_the_mean_reward_of_the_vector_env_is_minus_the_exact_cost(env_id):
    """The policy is noisy and ignores the masks, so the fallback must agree as well."""
    best, env = optimum(env_id), gym.make_vec(env_id, 200, max_episode_steps=-1)
    counts = np.diff(best.model.dynamics.layout.first_action)

    class Noisy(planners.Policy):
        def probabilities(self, observations):
            return 0.9 * best.policy.probabilities(observations) + 0.1 / np.repeat(counts, counts)

    policy = Noisy(best.model)
    observations, totals = env.reset(seed=0)[0], np.zeros(200)
    for step in range(4000):
        observations, rewards, *_ = env.step(policy.predict(observations)[0])
        totals += rewards * (step >= 1000) / 3000
    exact = planners.evaluate(env, policy).cost
    assert abs(totals.mean() + exact) < 4 * totals.std(ddof=1) / np.sqrt(200)


def test_simulation_agrees_with_exact_evaluation(env_id):
    best = optimum(env_id)
    runs = [planners.simulate(env_id, best.policy, 200_000, seed) for seed in range(12)]
    exact = planners.evaluate(env_id, best.policy).performance
    costs = [run.cost for run in runs]
    assert abs(np.mean(costs) - best.cost) < 4.5 * np.std(costs, ddof=1) / np.sqrt(12)
    for measure in "throughput", "utilisation":
        for place, value in exact[measure].items():
            found = [run.performance[measure][place] for run in runs]
            assert abs(np.mean(found) - value) < 4.5 * np.std(found, ddof=1) / np.sqrt(12)


def test_the_default_instance_is_hardly_truncated(env_id):
    assert optimum(env_id).overflow_probability < 1e-6


def test_the_default_instance_passes_the_model_checker(env_id):
    assert qenvs.check_model(gym.make(env_id), max_states=300).states > 20


def test_every_instance_steps_and_renders(env_id):
    for name in qenvs.model_class(env_id).instances:
        text, image = (
            gym.make(env_id, instance=name, render_mode=m) for m in ("ansi", "rgb_array")
        )
        frames = []
        for env in text, image:
            env.reset(seed=0)
            first = env.render()
            for action in random_actions(env, 60):
                observation = env.step(action)[0]
            frames.append((first, env.render()))
        assert len(observation) == len(env.unwrapped.observation_names)
        (first_text, last_text), (first_image, last_image) = frames
        assert first_image.shape == last_image.shape
        assert (first_text == last_text) == np.array_equal(first_image, last_image)


def test_subprocess_envs_pass_their_masks(env_id):
    from sb3_contrib.common.maskable.utils import get_action_masks
    from stable_baselines3.common.vec_env import SubprocVecEnv

    workers = SubprocVecEnv([functools.partial(gym.make, f"qenvs:{env_id}")] * 2, "fork")
    try:
        local = gym.make(env_id).unwrapped
        workers.seed(5)
        workers.reset()
        local.reset(seed=5)
        for action in random_actions(local, 30):
            observations = workers.step(np.array([action, action]))[0]
            assert np.array_equal(observations[0], local.step(action)[0])
            assert np.array_equal(get_action_masks(workers)[0], local.action_masks())
        assert planners.evaluate(workers, optimum(env_id).policy).model == local.model
    finally:
        workers.close()
