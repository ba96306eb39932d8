"""The rewards that an agent trains on. No result is ever computed from them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.limits import LimitCharge, long_queues
from agents.potential import Ticks
from agents.settings import Settings
from agents.vec_env import QueueingVecEnv
from qenvs import Model
from qenvs.description import Floats, State

_CENTRE_MEMORY = 200  # ticks
_SCALE_MEMORY = 200
_RETURN_DECAY = 0.99
_VISIT = 128  # ticks that a copy spends among long queues before it is moved again
_USUAL_JOBS = 1.5  # times the mean, at which remoteness is 2


class RewardScaler:
    """Subtracts the recent mean reward, and divides by the recent spread of returns.

    Neither changes which policy is best. Centring removes an offset of cost / (1 - gamma) from
    the values. Nothing is clipped, since that would forgive long queues. Only the first `copies`
    are measured, and a return loses `1 - decay` of its worth per tick.
    """

    def __init__(self, copies: int, decay: float = _RETURN_DECAY) -> None:
        self._ticks, self._decay = 0, decay
        self._centre = self._variance = 0.0
        self._returns = np.zeros(copies)

    def __call__(self, rewards: Floats) -> Floats:
        self._ticks += 1
        copies = len(self._returns)
        self._centre += (rewards[:copies].mean() - self._centre) / min(self._ticks, _CENTRE_MEMORY)
        centred = rewards - self._centre
        self._returns = self._decay * self._returns + centred[:copies]
        # Early sums have few terms. Scaling them up to full length keeps early rewards small.
        full = self._returns / np.sqrt(1 - self._decay ** (2 * self._ticks))
        square = full @ full / len(full)
        self._variance += (square - self._variance) / min(self._ticks, _SCALE_MEMORY)
        return centred / np.sqrt(self._variance) if self._variance > 0 else centred


class TrainingVecEnv(QueueingVecEnv):
    """The simulator with rewards and starts made for learning.

    The last few copies are moved to long queues again and again. The others are the *regular*
    ones, and only they report episodes, with the true rewards.

    Args:
        model: The model.
        settings: The agent's.
        steps: The length of training.
        shape: Gives the rewards of ticks, in place of the env's.
    """

    def __init__(
        self, model: Model, settings: Settings, steps: int, shape: Callable[[Ticks], Floats] | None
    ) -> None:
        super().__init__(
            model, settings.n_envs, env_kwargs={"max_episode_steps": settings.max_episode_steps}
        )
        self._shape, self._queues = shape, model.dynamics.queues
        self._first_states: State | None = None
        has_limits = any(model.dynamics.components[queue].high for queue in self._queues)
        self._regular = self.num_envs - int(settings.long_queue_share * self.num_envs) * has_limits
        self._long_queues: State | None = None
        self._charge = LimitCharge(model, settings.full_queue_charge, steps // self.num_envs)
        # With a potential in the rewards, the values that are left are as small as one reward.
        decay = 0.0 if settings.fit_potential else _RETURN_DECAY
        self._scaler = RewardScaler(self._regular, decay) if settings.scale_rewards else None
        self._ticks, self._jobs = 0, 0.0

    def start_from(self, states: State) -> None:
        """Have the next reset spread the copies over these states."""
        rows = np.linspace(0, len(states) - 1, self.num_envs).astype(int)
        self._first_states = states[rows]

    def reset(self) -> NDArray[np.float32]:
        """Start every copy afresh, and return the observations."""
        observations = super().reset()
        if self._first_states is None:
            return observations
        states, self._first_states = self._first_states, None
        return self._restart(options={"observation": self.model.dynamics.observe(states)})

    def step_wait(self) -> VecEnvStepReturn:
        """Run one tick."""
        self._before = self._batch.states
        observations: Any
        observations, rewards, truncated, infos = super().step_wait()
        if self._regular == self.num_envs or not (truncated[0] or self._ticks % _VISIT == 1):
            return observations, rewards, truncated, infos
        for copy in range(self._regular, self.num_envs):
            last = infos[copy].get("terminal_observation", observations[copy])
            infos[copy] = {"terminal_observation": last, "TimeLimit.truncated": True}
        is_moved = np.arange(self.num_envs) >= self._regular
        return self._moved(is_moved), rewards, truncated | is_moved, infos

    def remoteness(self, states: NDArray[Any]) -> Floats:
        """Return a factor from 1 up that grows with the jobs in states or observations.

        The noise of a tick grows with it, and so do the features.
        """
        jobs = states[..., self._queues].sum(axis=-1)
        return 1 + jobs / (_USUAL_JOBS * (1 + self._jobs))

    def _shaped(self, rewards: Floats) -> Floats:
        before, regular = self._before, self._before[: self._regular]
        self._ticks += 1
        jobs = regular[:, self._queues].sum() / self._regular
        self._jobs += (jobs - self._jobs) / min(self._ticks, _VISIT / 4)
        charges = self._charge(before, rewards, regular)
        if self._shape is not None:
            actions = np.array(self._actions, dtype=np.int64).reshape(self.num_envs, -1)
            weights = self.remoteness(before) ** -3
            rewards = self._shape(
                Ticks(before, actions, -rewards, self._batch.states, charges, weights)
            )
        return self._scaler(rewards - charges) if self._scaler else rewards - charges

    def _moved(self, is_moved: NDArray[np.bool_]) -> NDArray[np.float32]:
        generator = self._batch.np_random
        if self._long_queues is None:
            self._long_queues = long_queues(self.model, generator)
        observations = self._batch.move(
            is_moved, generator.choice(self._long_queues, self.num_envs - self._regular)
        )
        self._masks = self.model.dynamics.masks(self._batch.states)
        return observations
