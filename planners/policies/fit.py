"""Tell whether an agent meets the env that it was trained on, as far as its file shows."""

import warnings
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from planners.errors import PolicyWarning, user_level
from planners.policies.view import View
from planners.policies.wrappers import is_a, view_of
from qenvs import InputError
from qenvs.errors import shorten

_AS_IN_TRAINING = (
    "Wrap the env as in training, and bring the statistics along: with VecNormalize.load(file, "
    "env), or by setting a NormalizeObservation's obs_rms to the trained one's."
)


def attached_normalizer(agent: Any) -> Any:
    """Return the VecNormalize that scales the observations of an agent still holding its env."""
    normalizer = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return normalizer if normalizer is not None and normalizer.norm_obs else None


def warn_of_empty_statistics(view: View, policy: Any) -> None:
    """Warn of a normaliser that has seen nothing, or only the observation after a reset."""
    outer = view.normalizers or filter(None, [attached_normalizer(policy)])
    for normalizer in *view.of_type(gym.wrappers.NormalizeObservation), *outer:
        if all(map(_is_empty, _statistics(normalizer))):
            warn_of_misfit(
                f"The env's {type(normalizer).__name__} has seen no data, so it does not scale as "
                f"it did in training, and the cost is another policy's. {_AS_IN_TRAINING}"
            )


def _statistics(normalizer: Any) -> list[Any]:
    found = normalizer.obs_rms
    return list(found.values()) if isinstance(found, dict) else [found]


def _is_empty(statistics: Any) -> bool:
    is_new = not np.any(statistics.mean) and np.all(statistics.var == 1)
    # The prior, of weight 1e-4, is all the variance that equal observations leave.
    prior = 2e-4 * (1 + np.square(statistics.mean)) / statistics.count
    return bool(is_new or (statistics.count >= 1 and np.all(statistics.var <= prior)))


def check_fit(view: View, agent: Any) -> None:
    """Refuse an agent that was trained on other observations or actions than it will get."""
    dynamics = view.model.dynamics
    actions = getattr(agent, "action_space", None)
    if actions not in (None, view.action_space) and not view.changes_actions:
        raise _other_env(view, f"has the action space {actions}", str(view.action_space))
    space = getattr(agent, "observation_space", None)
    names, is_wrapped = dynamics.observation_names, bool(view.of_type(gym.ObservationWrapper))
    if (
        space is not None
        and not is_wrapped
        and (space.shape != (len(names),) or getattr(space, "component_names", names) != names)
    ):
        seen = getattr(space, "component_names", f"an array of shape {space.shape}")
        raise _other_env(view, f"observes {shorten(seen, 200)}", shorten(names, 200))
    _check_numbering(view, space)
    if getattr(agent, "num_timesteps", 1):
        check_scaling(view, agent, space)
        _warn_of_missing_wrappers(view, agent)


def _check_numbering(view: View, space: Any) -> None:
    """Refuse an agent for which the indices of `Tabular` would stand for other states."""
    shown = getattr(view.env, "observation_space", None)
    if space is None or (ours := getattr(shown, "numbering", None)) is None:
        return
    if space != shown or getattr(space, "numbering", ours) != ours:
        raise _other_env(view, f"observes {shorten(space)}", f"its own {shown} under Tabular")


def _other_env(view: View, has: str, expected: str) -> InputError:
    return InputError(
        f"The agent was trained on another env: it {has}, where {view.model.dynamics.name} has "
        f"{expected}. Pass the env, keywords and wrappers that it was trained with."
    )


def check_scaling(view: View, agent: Any, space: Any) -> None:
    """An agent's file holds its observation space, and usually its last observation."""
    own, last = attached_normalizer(agent), getattr(agent, "_last_obs", None)
    was_counts = isinstance(last, np.ndarray) and (np.abs(np.rint(last)) == last).all()
    was_scaled = last is not None and not was_counts
    was_signed = isinstance(space, gym.spaces.Box) and (space.low < 0).any()
    if not (view.changes_observations or own) and (was_scaled or (was_signed and not was_counts)):
        raise InputError(
            "The agent was trained on scaled observations, but the env gives plain counts. "
            + _AS_IN_TRAINING
        )
    if not hasattr(agent, "_last_original_obs"):
        return
    had_normalizer = agent._last_original_obs is not None  # loading with an env keeps this one
    has_normalizer = bool(view.normalizers) or agent.get_vec_normalize_env() is not None
    has_normalizer |= any(is_a(layer, "VecNormalize") for layer in view.layers)
    if had_normalizer and not (has_normalizer or was_counts):
        warn_of_misfit(
            "The agent was trained inside VecNormalize, which this env lacks. Unless that scaled "
            f"only rewards, the cost is another policy's. {_AS_IN_TRAINING}"
        )
    elif view.normalizers and was_counts and not had_normalizer:
        warn_of_misfit(
            f"The agent was trained on plain counts, but the env scales them, in {view.names()}."
        )
    elif own and view.normalizers and _disagree(own, view.normalizers[0]):
        warn_of_misfit(
            f"The env's statistics are not those that the agent trained with. {_AS_IN_TRAINING}"
        )


def _disagree(own: Any, given: Any) -> bool:
    """Empty statistics have their own warning."""
    return not all(
        _is_empty(theirs) or np.allclose([ours.mean, ours.var], [theirs.mean, theirs.var], 0.01)
        for ours, theirs in zip(_statistics(own), _statistics(given), strict=False)
    )


def _warn_of_missing_wrappers(view: View, agent: Any) -> None:
    """An agent that still holds its env shows what it was trained through."""
    trained_with = set()
    with suppress(
        InputError, AttributeError, OSError, EOFError
    ):  # it may have none, or a closed one
        trained_with = {type(each).__name__ for each in view_of(agent.get_env()).wrappers}
    if missing := trained_with - {type(each).__name__ for each in view.wrappers}:
        warn_of_misfit(
            f"The agent was trained through {', '.join(sorted(missing))}, which this env lacks, so "
            "it may act otherwise here. To judge it as it was trained, pass agent.get_env()."
        )


def warn_of_misfit(message: str) -> None:
    """Warn that the policy that is judged may not be the one that the user means."""
    warnings.warn(message, PolicyWarning, stacklevel=user_level())
