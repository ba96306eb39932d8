"""A model as a Gymnasium environment."""

from contextlib import nullcontext
from itertools import pairwise
from operator import index
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from qenvs.compiled import kernels
from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.small_jobs import Interpreted, is_early, small_job
from qenvs.model import Model
from qenvs.registry import build_model
from qenvs.rendering import RENDER_MODES, check_render_mode, render
from qenvs.runs_model import RunsModel, noted
from qenvs.starts import read_options, start_states

_UNIFORMS = 512  # drawn at once, since a call to the generator costs as much as a tick
_NO_CONTEXT = nullcontext()


class QueueingEnv(RunsModel, gym.Env[NDArray[np.float32], Any]):
    """One step is one tick of a model's uniformized clock.

    The reward is `-(cost rate + uniformization rate * lump costs)`, so the long-run mean reward
    per step is minus the average cost per unit of time. The task never terminates.

    Args:
        model: A model, or a model class (also as `"module:Class"`) to build from `keywords`.
        render_mode: `"ansi"`, `"rgb_array"` or None.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 8}  # noqa: RUF012

    def __init__(
        self, model: Model | type[Model] | str, render_mode: str | None = None, **keywords: Any
    ) -> None:
        self.model = build_model(model, keywords)
        self.render_mode = check_render_mode(render_mode)
        dynamics = self.model.dynamics
        self.observation_names = dynamics.observation_names
        self.observation_space = dynamics.observation_space()
        self.action_space = dynamics.action_space()
        self._state = dynamics.start.copy()
        self._options = np.zeros(len(dynamics.actions), dtype=np.int64)
        self._sizes = dynamics.observed, dynamics.n_actions
        bounds = pairwise(dynamics.layout.first_action.tolist())
        self._choices = [slice(*pair) for pair in bounds] if len(self._options) > 1 else []
        self._uniforms: list[float] = []
        self._drawn_from: np.random.Generator | None = None

    @property
    def np_random(self) -> np.random.Generator:
        """The generator. One that is assigned takes effect at the next step."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed, self._drawn_from = generator, -1, None

    def _renew_spaces(self, dynamics: Dynamics) -> None:
        self.observation_space = dynamics.observation_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start afresh, and return the first observation and an info dict.

        That is the model's initial state, or `options["observation"]` if the model can reach it.
        """
        given = read_options(options, ("observation",)).get("observation")
        state = self.model.dynamics.start if given is None else start_states(self.model, given)[0]
        super().reset(seed=seed)
        self._uniforms = []
        self._state = state.copy()
        mask = self.action_masks().view(np.int8)
        return self.model.dynamics.observe(self._state), self._info(mask)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Apply an action, or the first allowed one if it is masked, and run one tick.

        Returns:
            The observation, the reward, `terminated` (always False), `truncated` and an info dict.
        """
        if self._kernel is None or (self._is_current and self._is_behind()):  # spares a call
            self._compile()
        kernel, values, layout = self._kernel
        options = self._options
        try:
            if not self._choices:
                options[0] = index(action)
            elif action.dtype.kind == "i" and action.shape == options.shape:
                options[...] = action
            else:
                raise TypeError
        except (TypeError, AttributeError, OverflowError):
            options[...] = self.model.dynamics.options(action, 1)[0]
        uniforms = self._uniforms
        if not uniforms or self._np_random is not self._drawn_from:
            self._drawn_from = self.np_random
            uniforms[:] = self._drawn_from.random(_UNIFORMS)[::-1].tolist()
        observed, actions = self._sizes
        observation, mask = np.empty(observed, _FLOAT32), np.empty(actions, _INT8)
        reward = kernel(values, layout, self._state, options, uniforms[-1], observation, mask)
        if reward is None:
            raise self.model.dynamics.bad_action(action)
        uniforms.pop()
        return observation, reward, False, False, self._info(mask)

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are allowed, as sb3-contrib expects: one flat vector."""
        is_compiled = self._kernel is not None and self._is_current is not _never
        with _NO_CONTEXT if is_compiled else small_job(is_early("mask")):
            return noted(self.model.dynamics.masks(self._state[None])[0])

    def render(self) -> Any:
        """Return the current state as text or as an image."""
        return render(self.model, self._state, self.render_mode)

    def _info(self, mask: NDArray[np.int8]) -> dict[str, Any]:
        """The mask as `action_space.sample` takes it."""
        if self._choices:
            return {"action_mask": tuple(map(mask.__getitem__, self._choices))}
        return {"action_mask": mask}

    def _compile(self) -> None:
        dynamics = self._catch_up(self._state[None])
        model = dynamics.values, dynamics.layout
        outputs = np.empty(1, np.float32), np.empty(1, np.int8)
        arguments = *model, self._state, self._options, 0.0, *outputs
        with small_job(is_early("step")):
            kernel = dynamics.kernel(kernels.step_one, *arguments)
        self._kernel = kernel, *model
        if isinstance(kernel, Interpreted):
            self._is_current = _never  # so the next step asks again

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_drawn_from": state.get("_np_random"), **state})


def _never() -> bool:
    return False


_FLOAT32, _INT8 = np.dtype(np.float32), np.dtype(np.int8)
