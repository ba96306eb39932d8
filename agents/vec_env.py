"""The batched simulator as a Stable-Baselines3 vector env."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from agents.problem import problem_of
from planners.policies.wrappers import EnvLike
from qenvs import InputError, Model, QueueingVectorEnv
from qenvs.description import Floats
from qenvs.errors import shorten
from qenvs.runs_model import noted
from qenvs.starts import read_options


class QueueingVecEnv(VecEnv):
    """Copies of a model, stepped in one compiled loop, for any Stable-Baselines3 algorithm.

    It has action masks, flags truncation so that the learner bootstraps, and reports episodes as
    `Monitor` does. Different seeds share no random stream, unlike those of `make_vec_env`.

    Args:
        env: An env id, a model or an env.
        n_envs: The number of copies.
        seed: Seeds the first reset. An algorithm's own `seed` replaces it.
        env_kwargs: Keywords for the model, and `max_episode_steps` (-1 for no limit).
        render_mode: `"rgb_array"`, or None.
    """

    def __init__(
        self,
        env: EnvLike,
        n_envs: int = 256,
        seed: int | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
    ) -> None:
        model, horizon = problem_of(env, env_kwargs)
        self.render_mode = render_mode
        self._batch = QueueingVectorEnv(
            model, n_envs, horizon, gym.vector.AutoresetMode.DISABLED, render_mode
        )
        super().__init__(
            self._batch.num_envs,
            self._batch.single_observation_space,
            self._batch.single_action_space,
        )
        self._seed = seed
        self._created = time.time()
        self._restart()

    @property
    def model(self) -> Model:
        """What the planners work on."""
        return self._batch.model

    @model.setter
    def model(self, model: Model) -> None:
        self.set_attr("model", model)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset, and return the seed for each copy. All draw from one generator."""
        self._seed = seed
        return [seed] * self.num_envs

    def reset(self) -> NDArray[np.float32]:
        """Start every copy afresh, as `set_options` says, and return the observations."""
        given = [read_options(each, ("observation",)).get("observation") for each in self._options]
        dynamics, seed, self._seed = self.model.dynamics, self._seed, None
        self._reset_options()
        if all(each is None for each in given):
            return self._restart(seed)
        rows = [dynamics.observe(dynamics.start) if each is None else each for each in given]
        return self._restart(seed, {"observation": rows})

    def step_async(self, actions: NDArray[Any]) -> None:
        """Take one action per copy, for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Run one tick. The copies start together, so they are truncated together.

        Returns:
            The observations, the rewards, whether each episode ended, and an info dict each.
        """
        observations, rewards, _, truncated, info = self._batch.step(self._actions)
        self._masks = info["action_mask"].view(np.bool_)
        self._returns += rewards
        self._length += 1
        rewards = self._shaped(rewards)
        if not truncated[0]:
            return observations, rewards, truncated, [{} for _ in range(self.num_envs)]
        episode = {"l": self._length, "t": time.time() - self._created}
        infos = [
            {
                "terminal_observation": last,
                "TimeLimit.truncated": True,
                "episode": {"r": total, **episode},
            }
            for last, total in zip(observations, self._returns.tolist(), strict=True)
        ]
        return self._restart(), rewards, truncated, infos

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions each copy allows, one flat row per copy."""
        return noted(self._masks.copy())

    def get_images(self) -> Sequence[NDArray[Any] | None]:
        """Return one frame per copy."""
        return self._batch.render() or [None] * self.num_envs

    def close(self) -> None:
        """Release the simulator."""
        self._batch.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute of the simulator, which the copies share, once for each."""
        return [getattr(self._batch, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse, since the copies share one model that cannot change."""
        raise InputError(
            f"{attr_name} = {shorten(value)} cannot be set on the copies, which share one model. "
            "Make a new QueueingVecEnv from model.replace(...)."
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Return each copy's `action_masks()`, the only method that a copy has."""
        if method_name != "action_masks":
            raise AttributeError(f"The copies have no method {method_name!r}, only action_masks.")
        masks = self.action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return True for `Monitor` alone, whose work this env does."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def _shaped(self, rewards: Floats) -> Floats:
        """Return what the agent gets for a tick's rewards. No copy has restarted yet."""
        return rewards

    def _restart(self, seed: int | None = None, options: Any = None) -> NDArray[np.float32]:
        observations, info = self._batch.reset(seed=seed, options=options)
        self._masks = info["action_mask"].view(np.bool_)
        self._returns: Floats = np.zeros(self.num_envs)
        self._length = 0
        return observations
