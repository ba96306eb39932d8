"""Find the model inside an env, and what the wrappers around it do to a policy's view.

Stable-Baselines3's classes are recognised by name, so that planners work without it.
"""

import copy
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np

from qenvs import InputError, Model, QueueingEnv, make_model
from qenvs.description import State
from qenvs.errors import shorten

# These step the env and leave observations and actions alone. Costs are always the model's own.
_HARMLESS = frozenset(
    "Autoreset ClipReward DictInfoToList HumanRendering Monitor NormalizeReward OrderEnforcing "  # noqa: SIM905
    "PassiveEnvChecker RecordEpisodeStatistics RecordVideo RenderCollection TimeLimit "
    "TransformReward VecCheckNan VecMonitor VecVideoRecorder VectorizeTransformReward".split()
)


class _VecEnv(Protocol):
    """A Stable-Baselines3 vector env."""

    def get_attr(self, attr_name: str) -> list[Any]: ...


EnvLike: TypeAlias = str | Model | gym.Env[Any, Any] | gym.vector.VectorEnv | _VecEnv
"""An env id, a model, an env, or a vector env of Gymnasium or Stable-Baselines3."""


@dataclass
class View:
    """A model, and the wrappers that change what a policy sees or does, innermost first."""

    model: Model
    wrappers: list[Any] = field(default_factory=list)
    normalizers: list[Any] = field(default_factory=list)  # VecNormalize, outside the wrappers

    def names(self) -> str:
        """The wrappers' class names."""
        return ", ".join(type(each).__name__ for each in self.wrappers + self.normalizers)

    def of_type(self, kind: type) -> list[Any]:
        """The wrappers of one kind."""
        return [each for each in self.wrappers if isinstance(each, kind)]

    def observations(self, states: State) -> Any:
        """Return what the wrapped env would show in `states`."""
        seen: Any = self.model.dynamics.observe(states)
        for wrapper in self.of_type(gym.ObservationWrapper):
            if isinstance(wrapper, gym.wrappers.NormalizeObservation):
                wrapper = copy.copy(wrapper)
                wrapper.update_running_mean = False
            seen = self._each(states, wrapper.observation, seen)
        for normalizer in self.normalizers:
            seen = normalizer.normalize_obs(np.asarray(seen))
        return seen

    def masks(self, states: State) -> Any:
        """Return the masks that the wrapped env would give in `states`."""
        masker = next((each for each in reversed(self.wrappers) if _has_masks(each)), None)
        if masker is None:
            return self.model.dynamics.masks(states)
        return np.array(self._each(states, lambda _: masker.action_masks(), states))

    def actions(self, states: State, actions: Any) -> Any:
        """Return what the model would receive for `actions`."""
        for wrapper in reversed(self.of_type(gym.ActionWrapper)):
            actions = self._each(states, wrapper.action, actions)
        return actions

    def _each(self, states: State, function: Callable[[Any], Any], items: Any) -> list[Any]:
        """Wrappers may consult the env itself, so it is put in each state in turn."""
        env = self.wrappers[0].unwrapped
        original, results = env._state, []
        try:
            for env._state, item in zip(states, items, strict=True):
                results.append(function(item))
        finally:
            env._state = original
        return results


def model_of(env: EnvLike) -> Model:
    """Return the model for a planner whose policy will read the model's own observations."""
    view = view_of(env)
    if view.normalizers or view.of_type(gym.ObservationWrapper) or view.of_type(gym.ActionWrapper):
        raise InputError(
            f"The env is wrapped in {view.names()}, which changes observations or actions, so a "
            "planner's policy would not fit it. Pass env.unwrapped, or the model."
        )
    return view.model


def view_of(env: EnvLike) -> View:
    """Look inside an env id, a model, a wrapped env or a vector env of either library."""
    if isinstance(env, str):
        return View(make_model(env))
    if isinstance(env, Model):
        return View(env)
    if isinstance(env, gym.Wrapper):
        view = view_of(env.env)
        if _changes_view(env):
            view.wrappers.append(env)
        return view
    if isinstance(env, gym.vector.VectorWrapper) or hasattr(env, "venv"):
        return _vector_wrapper_view(env)
    if isinstance(model := getattr(env, "model", None), Model):
        return View(model)
    if hasattr(env, "envs"):
        return _common([view_of(each) for each in env.envs])
    if hasattr(env, "get_attr"):
        return _remote_view(env)
    raise InputError(
        f"env = {shorten(env)} holds no queueing model. Pass an env made from an id in "
        "qenvs.env_ids(), or a qenvs.Model."
    )


def _has_masks(wrapper: Any) -> bool:
    return hasattr(type(wrapper), "action_masks") or "action_masks" in vars(wrapper)


def _is_harmless(wrapper: Any) -> bool:
    cls = type(wrapper)
    is_stock = cls.__module__.startswith(("gymnasium.", "stable_baselines3."))
    return is_stock and cls.__name__ in _HARMLESS


def _changes_view(wrapper: Any) -> bool:
    if _is_harmless(wrapper):
        return False
    for base in (gym.ObservationWrapper, gym.ActionWrapper, gym.RewardWrapper, gym.Wrapper):
        cls = type(wrapper)
        if isinstance(wrapper, base) and cls.step is base.step and cls.reset is base.reset:
            return base in (gym.ObservationWrapper, gym.ActionWrapper) or _has_masks(wrapper)
    raise _refusal(type(wrapper).__name__)


def _vector_wrapper_view(wrapper: Any) -> View:
    view = view_of(wrapper.venv if hasattr(wrapper, "venv") else wrapper.env)
    if hasattr(wrapper, "normalize_obs"):
        view.normalizers += [wrapper] if wrapper.norm_obs else []
    elif not _is_harmless(wrapper):
        raise _refusal(type(wrapper).__name__)
    return view


def _remote_view(remote: Any) -> View:
    """Envs in other processes can only be asked for their wrappers' names."""
    call = getattr(remote, "env_method", None) or remote.call
    for text in call("__str__"):
        names = re.findall(r"<(\w+)", text)
        if QueueingEnv.__name__ not in names:
            raise InputError(f"env = {text} holds no queueing model.")
        for name in set(names[: names.index(QueueingEnv.__name__)]) - _HARMLESS:
            raise _refusal(f"{name}, in another process,")
    return _common([View(model) for model in remote.get_attr("model")])


def _common(views: Sequence[View]) -> View:
    if any(view.model != views[0].model or view.names() != views[0].names() for view in views):
        raise InputError("The copies in the vector env differ. Pass one of them.")
    return views[0]


def _refusal(name: str) -> InputError:
    return InputError(
        f"The wrapper {name} may change observations or actions in a way that cannot be applied "
        "state by state. If it leaves both alone, pass env.unwrapped. Otherwise write it as a "
        "gym.ObservationWrapper or gym.ActionWrapper without memory, in this process."
    )
