"""Find the model inside an env, and sort the wrappers around it: ignored, applied or refused.

A wrapper is known by whose code steps and resets it, which no attribute can disguise.
Stable-Baselines3's classes are recognised by name, so that planners work without it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import gymnasium as gym

from planners.errors import HasMemoryError
from planners.policies.view import View, has_own_masks
from qenvs import InputError, Model, QueueingEnv, QueueingVectorEnv, make_model
from qenvs.compiled.snapshot import is_ours
from qenvs.errors import shorten

# These write files or draw, so a trial run passes them by.
RECORDERS = frozenset(
    "HumanRendering Monitor RecordVideo RenderCollection VecMonitor VecVideoRecorder".split()  # noqa: SIM905
)
# These leave observations and actions alone. Costs are always the model's own.
_HARMLESS = RECORDERS | frozenset(
    "Autoreset ClipReward DictInfoToList NormalizeReward OrderEnforcing PassiveEnvChecker "  # noqa: SIM905
    "RecordEpisodeStatistics TimeLimit TransformReward VecCheckNan".split()
)
_BASES = frozenset(
    "RewardWrapper VecEnv VecEnvWrapper VectorRewardWrapper VectorWrapper Wrapper".split()  # noqa: SIM905
)
_STEPPING = ("step", "reset")
_VEC_ENV_STEPPING = (*_STEPPING, "step_async", "step_wait", "env_method")


class _VecEnv(Protocol):
    """A Stable-Baselines3 vector env."""

    def get_attr(self, attr_name: str) -> list[Any]: ...


EnvLike: TypeAlias = str | Model | gym.Env[Any, Any] | gym.vector.VectorEnv | _VecEnv
"""An env id, a model, an env, or a vector env of Gymnasium or Stable-Baselines3."""


def model_of(env: EnvLike, or_tabular: bool = False) -> Model:
    """Return the model for a planner whose policy will read the model's own observations.

    With `or_tabular` the env may number its states, since planners judge their policies on it too.
    """
    view = view_of(env)
    if (view.changes_observations or view.changes_actions) and not (or_tabular and view.is_tabular):
        raise InputError(
            f"The env is wrapped in {view.names()}, which changes observations or actions, so a "
            "planner's policy would not fit it. Pass env.unwrapped, or the model."
        )
    return view.model


def view_of(env: Any) -> View:
    """Look inside an env id, a model, a wrapped env or a vector env of either library."""
    if isinstance(env, str):
        return View(make_model(env))
    if isinstance(env, Model):
        return View(env)
    if isinstance(env, gym.Env):
        return _single_view(env)
    if isinstance(env, gym.vector.VectorWrapper) or is_a(env, "VecEnvWrapper"):
        return _vector_wrapper_view(env)
    if isinstance(env, gym.vector.VectorEnv) or is_a(env, "VecEnv"):
        return _vector_view(env)
    if isinstance(model := getattr(env, "model", None), Model):  # such as a solution
        return View(model)
    raise no_model(shorten(env))


def is_a(thing: Any, name: str) -> bool:
    """Return whether something is an instance of the Stable-Baselines3 class with this name."""
    return any(cls.__name__ == name and is_stock(cls) for cls in type(thing).__mro__)


def is_stock(code: Any) -> bool:
    """Return whether a class or a function is Gymnasium's or Stable-Baselines3's."""
    return getattr(code, "__module__", "").startswith(("gymnasium.", "stable_baselines3."))


def steppers(layer: Any) -> set[str]:
    """Return the stock classes whose code steps it, bases aside, and `"?"` for any other code."""
    methods = _VEC_ENV_STEPPING if is_a(layer, "VecEnv") else _STEPPING
    found = set()
    for name in methods:
        method = vars(layer).get(name) or getattr(type(layer), name)
        if is_stock(method) and name not in vars(layer):
            found.add(method.__qualname__.partition(".")[0])
        elif not is_ours(method):
            found.add("?")
    return found - _BASES


def is_applied(layer: Any) -> bool:
    """Return whether a layer of a single env changes observations, masks or actions."""
    return isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper) or has_own_masks(layer)


def _single_view(env: Any) -> View:
    if isinstance(env, QueueingEnv):
        view = View(env.model)  # a subclass's own steps are left to the trial run
    elif isinstance(env, gym.Wrapper):
        view = view_of(env.env)
        if steppers(env) - _HARMLESS not in (set(), {"ObservationWrapper"}, {"ActionWrapper"}):
            raise _refusal(type(env).__name__)
    else:
        raise no_model(shorten(env))
    wrappers = view.wrappers + [env] * is_applied(env)
    return replace(view, wrappers=wrappers, env=env, layers=(*view.layers, env))


def _vector_wrapper_view(wrapper: Any) -> View:
    is_gymnasiums = isinstance(wrapper, gym.vector.VectorWrapper)
    view, code = view_of(wrapper.env if is_gymnasiums else wrapper.venv), steppers(wrapper)
    if isinstance(wrapper, gym.wrappers.vector.NormalizeObservation):
        scales, code = True, code - {"NormalizeObservation", "VectorObservationWrapper"}
    else:
        scales, code = "VecNormalize" in code and wrapper.norm_obs, code - {"VecNormalize"}
    if code - _HARMLESS or has_own_masks(wrapper):
        raise _refusal(type(wrapper).__name__, "around each single env, ")
    layers = (*view.layers, wrapper) if view.layers else ()
    return replace(view, normalizers=view.normalizers + [wrapper] * scales, layers=layers)


def _vector_view(env: Any) -> View:
    batch = vars(env).get("_batch") if is_a(env, "VecEnv") else env
    if has_own_masks(env):
        raise _refusal(type(env).__name__, "around each single env, ")
    if isinstance(batch, QueueingVectorEnv):
        return View(batch.model, layers=(env,) if batch is env else (batch, env))
    if isinstance(env, gym.vector.SyncVectorEnv) or is_a(env, "DummyVecEnv"):
        views = [view_of(each) for each in env.envs]
        layers = *(layer for view in views for layer in view.layers), env
        return replace(_common(views), layers=layers, is_stacked=True)
    if steppers(env) in ({"AsyncVectorEnv"}, {"SubprocVecEnv"}):
        return _remote_view(env)
    raise _refusal(type(env).__name__)


def _remote_view(remote: Any) -> View:
    """Envs in other processes can only be asked for their wrappers' names."""
    call = remote.env_method if is_a(remote, "VecEnv") else remote.call
    for text in call("__str__"):
        names = re.findall(r"<(\w+)", text)
        if QueueingEnv.__name__ not in names:
            raise no_model(text)
        for name in set(names[: names.index(QueueingEnv.__name__)]) - _HARMLESS:
            raise _refusal(f"{name}, in another process,")
    return _common([View(env.model) for env in remote.get_attr("unwrapped")])


def _common(views: Sequence[View]) -> View:
    if any(view.model != views[0].model or view.names() != views[0].names() for view in views):
        raise InputError("The copies in the vector env differ. Pass one of them.")
    return views[0]


def no_model(shown: str) -> InputError:
    """Return the error for an env that is none of ours."""
    return InputError(
        f"env = {shown} holds no queueing model. Pass an env made from an id in "
        "qenvs.env_ids(), or a qenvs.Model."
    )


def _refusal(name: str, where: str = "") -> InputError:
    return HasMemoryError(
        f"The wrapper {name} may change observations or actions in a way that cannot be applied "
        "state by state. If it leaves both alone, pass env.unwrapped. Otherwise write it as a "
        f"gym.ObservationWrapper or gym.ActionWrapper without memory, {where}in this process, or "
        "use planners.simulate, which steps the real env."
    )
