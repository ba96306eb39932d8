"""Find the model and the episode length in whatever a user trains on."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from planners.policies.wrappers import EnvLike, model_of, view_of
from qenvs import InputError, Model, make_model
from qenvs.errors import shorten
from qenvs.registry import EPISODE_STEPS, build_model

_REWARD_WRAPPERS = (
    gym.RewardWrapper,
    gym.wrappers.NormalizeReward,
    gym.vector.VectorRewardWrapper,
    gym.wrappers.vector.NormalizeReward,
)


def problem_of(env: EnvLike, env_kwargs: Mapping[str, Any] | None = None) -> tuple[Model, int]:
    """Return the model behind an id, a model or an env, and the steps until its truncation."""
    if not isinstance(env_kwargs, Mapping | None) or not all(
        isinstance(name, str) for name in env_kwargs or ()
    ):
        raise InputError(f"env_kwargs = {shorten(env_kwargs)}: give a dict of the env's keywords.")
    keywords = dict(env_kwargs or {})
    horizon = keywords.pop("max_episode_steps", None)
    spec: Any
    if isinstance(env, str):
        model, spec = make_model(env, **keywords), gym.spec(env)
    else:
        _refuse_reward_wrappers(env)
        if (view := view_of(env)).changes_masks:
            raise _left_out(view.names())
        model, spec = build_model(model_of(env), keywords), getattr(env, "spec", None)
    if horizon is None:
        horizon = getattr(spec, "max_episode_steps", None) or EPISODE_STEPS
    return model, horizon


def _refuse_reward_wrappers(env: EnvLike) -> None:
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        if isinstance(env, _REWARD_WRAPPERS):
            raise _left_out(type(env).__name__)
        env = env.env


def _left_out(names: str) -> InputError:
    return InputError(
        f"The env is wrapped in {names}, which the batched simulator would leave out. Pass "
        "env.unwrapped, or give the wrapped env to Stable-Baselines3."
    )
