"""Tabular differential Q-learning, as a trainer for a study.

It learns the average reward itself, so it needs no discount. See Wan, Naik and Sutton, "Learning
and Planning in Average-Reward Markov Decision Processes". It makes one choice per step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qenvs.wrappers import Tabular


def train(
    make_env: Callable[..., Any],
    steps: int,
    seed: int,
    report: Callable[..., None],
    step_size: float = 0.1,
    average_step: float = 0.01,  # the average reward's, as a share of step_size
    exploration: float = 0.2,
    restart_every: int = 100,
) -> tuple[Any, Any]:
    env, random = Tabular(make_env()), np.random.default_rng(seed)
    values = np.zeros((env.observation_space.n, env.action_space.n))
    average_reward = 0.0

    def greedy(state: int, mask: np.ndarray) -> int:
        return int(np.where(mask, values[state], -np.inf).argmax())

    for step in range(steps):
        if step % restart_every == 0:  # the policy is judged in rare states too, so visit them
            state, info = env.reset(options={"observation": random.integers(len(values))})
        mask = info["action_mask"]
        explores = random.random() < exploration
        action = random.choice(np.flatnonzero(mask)) if explores else greedy(state, mask)
        following, reward, _, _, info = env.step(action)

        best = values[following, greedy(following, info["action_mask"])]
        error = reward - average_reward + best - values[state, action]
        change = step_size * (1 - step / steps) * error
        values[state, action] += change
        average_reward += average_step * change
        state = following
        if (step + 1) % max(steps // 10, 1) == 0:
            report(step + 1, greedy, env)
    return env, greedy
