"""Steps per second against CartPole, and the cost of more queues."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from measure import heading, median_times, row

import planners
import qenvs

STEPS, COPIES, BATCH_STEPS = 20_000, 1024, 2_000


def random_walk(env: Any, steps: int) -> Callable[[], None]:
    """Return a run of random actions, drawn beforehand. Vector envs reset themselves."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def single() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    def batch() -> None:
        for action in actions:
            env.step(action)

    return batch if isinstance(env, gym.vector.VectorEnv) else single


def against_cartpole() -> None:
    heading("Env", "One env", "Against CartPole", f"{COPIES:,} envs", "Against CartPole")
    kinds = [
        (gym.make, STEPS, 1),
        (functools.partial(gym.make_vec, num_envs=COPIES), BATCH_STEPS, COPIES),
    ]
    for env_id in qenvs.env_ids():
        cells = []
        for make, steps, copies in kinds:
            walks = (random_walk(make(each), steps) for each in (env_id, "CartPole-v1"))
            ours, theirs = median_times(*walks, repeats=9)
            cells += [f"{steps * copies / ours / 1e6:.3g}M", f"{theirs / ours:.2f}x"]
        row(env_id, *cells)


def ten_and_a_hundred_queues() -> None:
    heading("Queues", "One env", f"{COPIES:,} envs", "`simulate`, `shortest_delay`")
    env_id, tasks, counts = "qenvs/ParallelRouting-v0", [], (STEPS, BATCH_STEPS * COPIES, 2**22)
    for queues in 10, 100:
        system = {"arrival_rate": 1.35 * queues, "service_rates": [1, 2] * (queues // 2)}
        env = gym.make(env_id, **system, capacity=None)
        batch = gym.make_vec(env_id, COPIES, **system, capacity=None)
        rule = planners.baselines(env, "shortest_delay")["shortest_delay"]
        simulate = functools.partial(planners.simulate, env, rule, counts[2], seed=0, warmup=0)
        tasks += [random_walk(env, STEPS), random_walk(batch, BATCH_STEPS), simulate]
    ten, hundred = 1e9 * np.reshape(median_times(*tasks), (2, 3)) / counts
    row(10, *(f"{each:,.0f} ns" for each in ten))
    row(100, *(f"{each:,.0f} ns" for each in hundred))
    row("Ratio", *(f"{each:.1f}x" for each in hundred / ten))
