"""Turn whatever a user calls a policy into a `Policy`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from planners.policies import networks
from planners.policies.policy import Policy, choice_slices, one_hot
from planners.policies.wrappers import EnvLike, View, view_of
from qenvs import InputError, Model
from qenvs.description import Floats, State
from qenvs.errors import shorten

_NETWORK_BATCH = 4096  # rows whose activations still fit the processor's cache


class _Agent(Protocol):
    """A trained Stable-Baselines3 model, or anything that answers as one does."""

    def predict(self, observation: Any, /) -> tuple[Any, Any]: ...


PolicyLike: TypeAlias = Policy | _Agent | Callable[[Any], Any]
"""A planner's policy, a trained model, or a function of one observation."""


def as_policy(env: EnvLike, policy: PolicyLike, deterministic: bool = True) -> tuple[Model, Policy]:
    """Return the env's model, and `policy` as a function of the model's own observations."""
    view = view_of(env)
    if isinstance(policy, Policy):
        _check_fit(view.model, policy.model)
        return view.model, policy
    if hasattr(policy, "predict"):
        normalizer = networks.attached_normalizer(policy)
        if normalizer is not None and not view.normalizers:
            view = replace(view, normalizers=[normalizer])
        networks.check_fit(view, policy)
        return view.model, Predictor(view, policy, deterministic)
    if callable(policy):
        return view.model, Function(view, policy)
    raise InputError(
        f"policy = {shorten(policy)} is no policy. Give a function of the observation, a trained "
        "model with predict(), or a value from planners.baselines(env)."
    )


def _check_fit(model: Model, other: Model) -> None:
    ours, theirs = model.dynamics, other.dynamics
    shapes = [(each.observation_names, each.action_space()) for each in (ours, theirs)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The policy was made for {theirs.name} with {shorten(shapes[1], 200)}, but the env is "
            f"{ours.name} with {shorten(shapes[0], 200)}. Make the policy from this env."
        )


class Function(Policy):
    """A function from one observation to an action, or to the probabilities of the actions."""

    def __init__(self, view: View, function: Any) -> None:
        super().__init__(view.model)
        self.view, self.function = view, function

    def probabilities(self, observations: ArrayLike) -> Floats:
        dynamics = self.model.dynamics
        states = dynamics.states(observations)
        answers = [self.function(seen) for seen in self.view.observations(states)]
        answers = self.view.actions(states, answers)
        choices = len(dynamics.actions)
        if all(isinstance(answer, int | np.integer) for answer in answers):
            return one_hot(self.model, dynamics.options(answers, len(answers)))
        rows = np.zeros((len(states), dynamics.n_actions))
        flat = [self._flatten(answer) for answer in answers]
        sure = np.array([len(answer) == choices for answer in flat])
        actions = [answer for answer in flat if len(answer) == choices]
        rows[sure] = one_hot(self.model, dynamics.options(actions, len(actions)))
        if not sure.all():
            rows[~sure] = [answer for answer in flat if len(answer) != choices]
        return normalised(self.model, states, rows)

    def _flatten(self, answer: Any) -> Floats:
        dynamics = self.model.dynamics
        try:
            parts = answer if isinstance(answer, list | tuple) else [answer]
            flat = np.concatenate([np.ravel(part) for part in parts], dtype=float)
        except (TypeError, ValueError):
            raise dynamics.bad_action(answer) from None
        if len(flat) not in (len(dynamics.actions), dynamics.n_actions):
            raise dynamics.bad_action(answer)
        return flat


class Predictor(Policy):
    """An object with Stable-Baselines3's `predict`, asked in batches."""

    def __init__(self, view: View, agent: Any, deterministic: bool) -> None:
        super().__init__(view.model)
        self.view, self.agent, self.deterministic = view, agent, deterministic
        self.keywords = inspect.signature(agent.predict).parameters
        if not deterministic and view.of_type(gym.ActionWrapper):
            raise InputError(
                f"deterministic=False cannot be evaluated through {view.names()}. Use "
                "deterministic=True, or give a function that returns the actions' probabilities."
            )

    def probabilities(self, observations: ArrayLike) -> Floats:
        states = self.model.dynamics.states(observations)
        starts = range(_NETWORK_BATCH, len(states), _NETWORK_BATCH)
        return np.concatenate([self._batch(part) for part in np.split(states, starts)])

    def _batch(self, states: State) -> Floats:
        seen = self.view.observations(states)
        if isinstance(seen[0], dict):
            seen = {key: np.array([row[key] for row in seen]) for key in seen[0]}
        else:
            seen = np.asarray(seen)
        options: dict[str, Any] = {}
        if "action_masks" in self.keywords:
            options["action_masks"] = self.view.masks(states)
        if not self.deterministic:
            rows = networks.action_probabilities(self.agent, seen, **options)
            return normalised(self.model, states, rows)
        takes_any = any(each.kind is each.VAR_KEYWORD for each in self.keywords.values())
        if takes_any or "deterministic" in self.keywords:
            options["deterministic"] = True
        actions = self.view.actions(states, self.agent.predict(seen, **options)[0])
        return one_hot(self.model, self.model.dynamics.options(actions, len(states)))


def normalised(model: Model, states: State, rows: Floats) -> Floats:
    """Check probabilities, and remove the rounding of single precision from their sums."""
    for columns in choice_slices(model):
        part = rows[:, columns]
        totals = part.sum(axis=1)
        for row in np.flatnonzero(~((np.abs(totals - 1) < 1e-4) & (part >= 0).all(axis=1)))[:1]:
            state = model.dynamics.state_in_words(states[row, : model.dynamics.observed])
            raise InputError(
                f"In state ({state}) the policy gives the probabilities "
                f"{shorten(part[row].tolist())}. They must be 0 or more, and sum to 1."
            )
        part /= totals[:, None]
    return rows
