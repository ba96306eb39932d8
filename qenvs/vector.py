"""Many copies of a model as one Gymnasium vector environment, stepped in one compiled loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from qenvs.compiled.batch import Batch, new_batch, step_batch
from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.known_ticks import Remembering, pays_to_remember
from qenvs.description import State
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.model import Model
from qenvs.registry import build_model
from qenvs.rendering import RENDER_MODES, check_render_mode, render
from qenvs.runs_model import RunsModel, noted
from qenvs.starts import read_options, start_states

Flags = NDArray[np.bool_]
Observations = NDArray[np.float32]

MAX_ENVS = 2**20
_NEVER = 2**62
_BOOL, _INT8, _INT64, _FLOAT32 = map(np.dtype, (bool, np.int8, np.int64, np.float32))


class QueueingVectorEnv(RunsModel, VectorEnv):
    """The batch behind `gym.make_vec`. Its copies draw from one generator, in turn.

    `info["action_mask"]` and `action_masks()` have one flat row per copy.

    Args:
        model: A model, or a model class (also as `"module:Class"`) to build from `keywords`.
        num_envs: The number of copies.
        max_episode_steps: Steps until truncation; None or -1 for no limit.
        autoreset_mode: Any of Gymnasium's three modes.
        render_mode: `"ansi"`, `"rgb_array"` or None.
    """

    _remembering: Remembering | None = None  # pickles hold none

    def __init__(
        self,
        model: Model | type[Model] | str,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or not 1 <= num_envs <= MAX_ENVS:
            raise InputError(f"num_envs = {shorten(num_envs)}: give a number from 1 to {MAX_ENVS}.")
        self.num_envs = int(num_envs)
        self.model = build_model(model, keywords)
        self.render_mode = check_render_mode(render_mode)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {
            "render_modes": RENDER_MODES,
            "render_fps": 8,
            "autoreset_mode": self.autoreset_mode,
        }
        dynamics = self.model.dynamics
        self.observation_names = dynamics.observation_names
        self.single_observation_space = dynamics.observation_space()
        self.single_action_space = dynamics.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch = _batch_of(dynamics, np.tile(dynamics.start, (self.num_envs, 1)))
        self._horizon = _horizon(max_episode_steps)
        self._steps = 0
        # Deadlines, unlike counters, need no update on the steps between truncations.
        self._deadlines = np.full(self.num_envs, self._horizon)
        self._next_deadline = self._horizon

    def _renew_spaces(self, dynamics: Dynamics) -> None:
        self.single_observation_space = dynamics.observation_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Reset all copies, or those in `options["reset_mask"]`. Return observations and info.

        They start from `options["observation"]` if it is given: one for all, or a row per copy.
        After a truncation a copy starts from the model's initial state.
        """
        given = read_options(options, ("observation", "reset_mask"))
        chosen = np.asarray(given.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise InputError(f"reset_mask = {shorten(chosen)}: give one bool per env.")
        observation = given.get("observation")
        states = None if observation is None else start_states(self.model, observation, chosen)
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
        else:
            self.np_random = np.random.default_rng(list(seed))
        observations, masks = self._restart(chosen, states)
        return observations, self._info(masks)

    def step(
        self, actions: Any
    ) -> tuple[Observations, NDArray[np.float64], Flags, Flags, dict[str, Any]]:
        """Run one tick in every copy, and return what `QueueingEnv.step` does, in arrays."""
        options, count = np.asarray(actions), self.num_envs
        if options.dtype is not _INT64 or options.shape != self.action_space.shape:
            options = self._options(actions)
        if self._kernel is None or (self._is_current and self._is_behind()):  # spares a call
            self._compile()
        kernel, values, layout, actions_each = self._kernel
        observations = np.empty((count, layout.observed), _FLOAT32)
        rewards, masks = np.empty(count), np.empty((count, actions_each), _INT8)
        inputs = options.ravel(), self.np_random.random(count)
        refused = kernel(values, layout, self._batch, *inputs, rewards, observations, masks)
        if refused >= 0:
            raise self.model.dynamics.bad_action(options[refused].squeeze().tolist())
        self._steps += 1
        terminated, truncated = np.zeros(count, _BOOL), np.zeros(count, _BOOL)
        if self._steps < self._next_deadline:
            info = {"action_mask": masks, "_action_mask": ~terminated}
            return observations, rewards, terminated, truncated, info
        overdue, final = self._deadlines < self._steps, {}
        if self.autoreset_mode is AutoresetMode.NEXT_STEP and overdue.any():
            observations, masks = self._restart(overdue)
            rewards[overdue] = 0.0
        truncated = self._deadlines <= self._steps
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = _final_info(observations, masks, truncated)
            observations, masks = self._restart(truncated)
        return observations, rewards, terminated, truncated, self._info(masks) | final

    def action_masks(self) -> Flags:
        """Return which actions each copy allows."""
        if self._is_behind():
            return noted(self.model.dynamics.masks(self.states))
        return noted(self._current().masks.astype(bool, order="C"))

    @property
    def states(self) -> State:
        """A copy of each env's state: its observation, and its controls at 0."""
        return self._current().states.copy()

    def move(self, copies: Flags, states: State) -> Observations:
        """Put some copies into states that the model can reach, and return all observations.

        Unlike `reset`, this checks nothing, and the copies' episodes go on.
        """
        dynamics, batch = self.model.dynamics, self._current(copies)
        batch.states[copies], batch.masks[copies] = states, dynamics.masks(states)
        return dynamics.observe(batch.states)

    def render(self) -> Any:
        """Return one frame per copy."""
        if self.render_mode is None:
            return None
        return tuple(render(self.model, state, self.render_mode) for state in self.states)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_batch": self._current(), "_remembering": None}

    def _current(self, released: Flags | None = None) -> Batch:
        if self._remembering is not None:
            self._remembering.write_back(self._batch, released)
        return self._batch

    def _options(self, actions: Any) -> State:
        given = np.asarray(actions)
        if given.dtype.kind == "i" and given.shape == self.action_space.shape:
            return given.astype(np.int64)
        return self.model.dynamics.options(actions, self.num_envs)

    def _compile(self) -> None:
        dynamics = self._catch_up(self.states)
        self._batch, self._remembering = _batch_of(dynamics, self.states), None
        model, floats = (dynamics.values, dynamics.layout), np.empty(1)
        outputs = floats, np.empty((1, 1), _FLOAT32), np.empty((1, 1), _INT8)
        arguments = *model, self._batch, np.empty(1, _INT64), floats, *outputs
        kernel = dynamics.kernel(step_batch, *arguments)
        if pays_to_remember(dynamics, self.num_envs):
            kernel = self._remembering = Remembering(dynamics, kernel, *arguments)
        self._kernel = kernel, *model, dynamics.n_actions

    def _restart(
        self, chosen: Flags, states: State | None = None
    ) -> tuple[Observations, NDArray[np.int8]]:
        observations = self.move(
            chosen, self.model.dynamics.start[None] if states is None else states
        )
        self._deadlines[chosen] = self._steps + self._horizon
        self._next_deadline = int(self._deadlines.min())
        return observations, self._batch.masks.copy()

    def _info(self, masks: NDArray[np.int8]) -> dict[str, Any]:
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, dtype=bool)}


def _batch_of(dynamics: Dynamics, states: State) -> Batch:
    batch = new_batch(dynamics.layout, states)
    batch.masks[:] = dynamics.masks(states)
    return batch


def _final_info(observations: Observations, masks: Any, ended: Flags) -> dict[str, Any]:
    final = np.full(len(ended), None, dtype=object)
    for row in np.flatnonzero(ended):
        final[row] = observations[row]
    return {
        "final_obs": final,
        "_final_obs": ended.copy(),
        "final_info": {"action_mask": masks, "_action_mask": ended.copy()},
        "_final_info": ended.copy(),
    }


def _horizon(steps: int | None) -> int:
    if steps is None or steps == -1:
        return _NEVER
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(
            f"max_episode_steps = {shorten(steps)}: give a positive number, or -1 for no limit."
        )
    return min(int(steps), _NEVER)


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        raise unknown_name("autoreset_mode", mode, [each.value for each in AutoresetMode]) from None
