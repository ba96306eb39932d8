"""What a policy sees in each state of a wrapped env, and what becomes of its actions."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from planners.policies.copies import Copies
from qenvs import InputError, Model
from qenvs.compiled.snapshot import is_ours
from qenvs.description import Floats, State
from qenvs.wrappers import Tabular

_MOST_JOINT_ACTIONS = 4096  # that a randomized policy may spread over, under an action wrapper


@dataclass
class View:
    """A model, and the wrappers that change what a policy sees or does, innermost first.

    Attributes:
        model: The model.
        wrappers: Those of one env that change its observations, masks or actions.
        normalizers: Those of a vector env that scale its observations.
        env: The single env with all its wrappers, or the first of a vector env's.
        layers: Every object that the user's env is made of, the outermost last. It is empty for a
            bare model, and for envs in other processes.
        is_stacked: Whether a vector env casts the observations of `env` to their space's type.
    """

    model: Model
    wrappers: list[Any] = field(default_factory=list)
    normalizers: list[Any] = field(default_factory=list)
    env: Any = None
    layers: tuple[Any, ...] = ()
    is_stacked: bool = False
    is_real: ClassVar[bool] = False  # whether the env is stepped, and not put into states

    def names(self) -> str:
        """The wrappers' class names."""
        return ", ".join(type(each).__name__ for each in self.wrappers + self.normalizers)

    def of_type(self, kind: type) -> list[Any]:
        """The wrappers of one kind."""
        return [each for each in self.wrappers if isinstance(each, kind)]

    @property
    def changes_observations(self) -> bool:
        """Whether a policy sees something else than the model's own observations."""
        return bool(self.normalizers or self.of_type(gym.ObservationWrapper))

    @property
    def changes_actions(self) -> bool:
        """Whether a policy's actions are translated on their way to the model."""
        return bool(self.of_type(gym.ActionWrapper))

    @property
    def changes_masks(self) -> bool:
        """Whether a wrapper, or a subclass of the env, has masks of its own."""
        return any(map(has_own_masks, self.wrappers))

    @property
    def is_tabular(self) -> bool:
        """Whether all that the wrappers do is to number the states."""
        is_alone = [type(each) for each in self.wrappers] == [Tabular] and not self.normalizers
        return is_alone and not self.changes_masks

    @property
    def width(self) -> int:
        """The number of a network's inputs, which for a `Discrete` space is one per state."""
        space: Any = self.env.observation_space if self.wrappers else None
        is_sized = isinstance(space, gym.spaces.Discrete | gym.spaces.Box)
        return gym.spaces.flatdim(space) if is_sized else self.model.dynamics.observed

    @cached_property
    def action_space(self) -> gym.Space[Any]:
        """The space that the policy acts in."""
        return self.env.action_space if self.wrappers else self.model.dynamics.action_space()

    @cached_property
    def counts(self) -> list[int]:
        """The number of options in each of the policy's choices; none if they are not discrete."""
        space = self.action_space
        return np.ravel(
            getattr(space, "nvec", space.n if isinstance(space, gym.spaces.Discrete) else [])
        ).tolist()

    def action_of(self, options: Sequence[int]) -> Any:
        """Return the policy's action that takes one option, counted from 0, in each choice."""
        space: Any = self.action_space
        return np.reshape(options, space.shape)[()] + space.start

    def show(self, states: State, with_masks: bool) -> tuple[Any, Any]:
        """Return what the wrapped env would show in `states`, and its masks if they are wanted."""
        dynamics, own_masks = self.model.dynamics, with_masks and self.changes_masks
        seen: Any = dynamics.observe(states)
        masks: Any = dynamics.masks(states) if with_masks and not own_masks else None
        if self.is_tabular:
            seen = self.wrappers[0].index_of(seen)
            seen = seen if self.is_stacked else seen.tolist()
        elif own_masks or self.of_type(gym.ObservationWrapper):
            with self._copies:
                read = self.env.get_wrapper_attr("action_masks") if own_masks else lambda: None
                shown = [(kept(each), kept(read())) for each in self._visit(states)]
            seen = [each for each, _ in shown]
            masks = np.array([np.ravel(mask) for _, mask in shown], bool) if own_masks else masks
            if self.is_stacked:
                seen = rows_of(stacked(seen, self.env.observation_space))
        for normalizer in self.normalizers:
            seen = rows_of(normalized(normalizer, stacked(seen)))
        return seen, masks

    def options(self, states: State, actions: Any) -> State:
        """Return what the model would receive for a policy's actions, with a column per choice."""
        if self.changes_actions:
            with self._copies:
                visits = zip(self._visit(states), actions, strict=True)
                actions = [self._translate(action) for _, action in visits]
        return self.model.dynamics.options(actions, len(states))

    def chances(self, states: State, rows: Floats) -> Floats:
        """Turn the probabilities of a policy's actions into those of the model's."""
        if not self.changes_actions:
            return rows
        with self._copies:
            visits = zip(self._visit(states), rows, strict=True)
            return np.array([self._translate_chances(row) for _, row in visits])

    @cached_property
    def _copies(self) -> Copies:
        single = [self.env]
        while isinstance(single[-1], gym.Wrapper):
            single.append(single[-1].env)
        copies = Copies(single)
        with copies:
            freeze_statistics(single)
        return copies

    def _visit(self, states: State) -> Iterator[Any]:
        """Put the env in each state, and yield its observation. Wrappers may consult either."""
        env, wrappers = self.env.unwrapped, self.of_type(gym.ObservationWrapper)
        for env._state, seen in zip(
            states.copy(), self.model.dynamics.observe(states), strict=True
        ):
            for wrapper in wrappers:
                seen = wrapper.observation(seen)
            yield seen

    def _translate(self, action: Any) -> Any:
        for wrapper in reversed(self.of_type(gym.ActionWrapper)):
            action = wrapper.action(action)
        return kept(action)

    def _translate_chances(self, row: Floats) -> Floats:
        dynamics, parts = self.model.dynamics, np.split(row, np.cumsum(self.counts)[:-1])
        possible = [np.flatnonzero(part).tolist() for part in parts]
        if math.prod(map(len, possible)) > _MOST_JOINT_ACTIONS:
            raise self._not_independent()
        joint: dict[tuple[int, ...], float] = {}
        for options in itertools.product(*possible):
            action = self._translate(self.action_of(options))
            taken = tuple(dynamics.options(action, 1)[0] + dynamics.layout.first_action[:-1])
            chance = math.prod(part[option] for part, option in zip(parts, options, strict=True))
            joint[taken] = joint.get(taken, 0.0) + chance
        found = np.zeros(dynamics.n_actions)
        for taken, chance in joint.items():
            found[list(taken)] += chance
        if any(abs(found[list(taken)].prod() - chance) > 1e-9 for taken, chance in joint.items()):
            raise self._not_independent()
        return found

    def _not_independent(self) -> InputError:
        return InputError(
            f"Through {self.names()}, the policy's draws cannot be shown to be independent between "
            "the model's choices. Use deterministic=True, or a policy that returns one action."
        )


def has_own_masks(layer: Any) -> bool:
    """Return whether a wrapper or an env defines `action_masks`, other than as our envs do."""
    method = vars(layer).get("action_masks") or getattr(type(layer), "action_masks", None)
    return method is not None and not is_ours(method)


def freeze_statistics(layers: Sequence[Any]) -> None:
    """Stop the normalisers among Gymnasium's wrappers from learning."""
    kinds = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
    for layer in layers:
        if isinstance(layer, kinds):
            layer.update_running_mean = False


def normalized(normalizer: Any, batch: Any) -> Any:
    """Return a batch of observations as a vector env's normaliser scales them now."""
    if not isinstance(normalizer, gym.vector.VectorWrapper):
        return normalizer.normalize_obs(batch)
    frozen: Any = copy.copy(normalizer)
    freeze_statistics([frozen])
    return frozen.observations(batch)


def kept(value: Any) -> Any:
    """Return a copy, since a wrapper may hand out one buffer again and again."""
    return value.copy() if isinstance(value, np.ndarray) else copy.deepcopy(value)


def stacked(rows: Any, space: Any = None) -> Any:
    """Return observations as one batch, as a vector env gives them: in the type of `space`."""
    if isinstance(rows[0], dict):
        return {key: stacked([row[key] for row in rows], space and space[key]) for key in rows[0]}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(map(stacked, zip(*rows, strict=True), space))
    return np.asarray(rows, getattr(space, "dtype", None))


def rows_of(batch: Any) -> Any:
    """Return a batch as a sequence of single observations."""
    if isinstance(batch, dict):
        return [dict(zip(batch, row, strict=True)) for row in rows_of(tuple(batch.values()))]
    return list(zip(*map(rows_of, batch), strict=True)) if isinstance(batch, tuple) else batch
