"""Other observation spaces for an env: a number for each state, or a box within the capacities."""

import math
import zlib
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qenvs.compiled.dynamics import Dynamics
from qenvs.description import State
from qenvs.env import QueueingEnv
from qenvs.errors import InputError, shorten
from qenvs.reachable import Search, encode, find

__all__ = ["Bounded", "Tabular"]

_OPTIONS_PER_STATE = 16  # on average, or listing `max_states` states would take too long

_NUMBERINGS: "WeakKeyDictionary[Dynamics, _Numbering]" = WeakKeyDictionary()


class Bounded(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Declares a `Box` as tight as the capacities, and leaves the observations as they are.

    Gymnasium's `RescaleObservation` and `DiscretizeObservation` read those bounds. A component
    that is always 0 gets the bounds 0 and 1, as a range of no width cannot be rescaled.

    Args:
        env: One env whose queues all have a capacity.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        dynamics = _dynamics_inside(env, "Bounded")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        high = np.maximum(dynamics.observe(dynamics.highs), 1)
        self.observation_space = gym.spaces.Box(0, high, dtype=np.float32)
        vars(self.observation_space)["component_names"] = dynamics.observation_names


class Tabular(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Shows each state as its index among those that the model can reach: a `Discrete` space.

    The order is that of the planners' arrays and tables. `reset(options={"observation": ...})`
    takes an index, or one of the model's own observations.

    Args:
        env: One env whose queues all have a capacity.
        max_states: A model with more states is refused.
    """

    def __init__(self, env: gym.Env[Any, Any], max_states: int = 2_000_000) -> None:
        dynamics = _dynamics_inside(env, "Tabular")
        if not isinstance(max_states, int | np.integer) or max_states < 1:
            raise InputError(f"max_states = {shorten(max_states)}: give a whole number, 1 or more.")
        gym.utils.RecordConstructorArgs.__init__(self, max_states=max_states)
        gym.ObservationWrapper.__init__(self, env)
        self._numbering = _numbering_of(dynamics, int(max_states))
        self.observation_space = gym.spaces.Discrete(len(self._numbering.keys))
        # Agents save their spaces, so this tells later whether their indices mean the same states.
        vars(self.observation_space)["numbering"] = self._numbering.checksum

    @property
    def observations(self) -> NDArray[np.float32]:
        """The model's own observation for each index, a row each."""
        return self._numbering.observations

    def index_of(self, observations: ArrayLike) -> Any:
        """Return the index of one of the model's own observations, or an array for a batch."""
        given, numbering = np.asarray(observations), self._numbering
        dynamics = self.env.unwrapped.model.dynamics  # type: ignore[attr-defined]
        rows = dynamics.states(np.atleast_2d(given))[:, : dynamics.observed]
        found = find(numbering.keys, encode(numbering.radices, rows))
        for row in rows[(found < 0) | (rows >= numbering.radices).any(axis=1)][:1]:
            raise InputError(
                f"Tabular has no index for ({dynamics.state_in_words(row)}): the model that it was "
                "made for never reaches that. If the env's model has changed, wrap the env again."
            )
        return found if given.ndim == 2 else int(found[0])

    def observation(self, observation: Any) -> int:
        """Return the index of an observation."""
        index = self._numbering.index(np.asarray(observation).tolist())
        return self.index_of(observation) if index is None else index

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        """Start afresh, and return the first index and an info dict."""
        given = options.get("observation") if isinstance(options, dict) else None
        if options and (np.isscalar(given) or getattr(given, "ndim", None) == 0):
            index, count = np.asarray(given), len(self._numbering.keys)
            if index.dtype.kind not in "iu" or not 0 <= index < count:
                raise InputError(
                    f"observation = {shorten(given)}: give an index from 0 to {count - 1}, or one "
                    "of the model's own observations."
                )
            options = {**options, "observation": self.observations[index]}
        return super().reset(seed=seed, options=options)


class _Numbering:
    """The keys of the observations that a model can produce, in order. It never changes."""

    def __init__(self, keys: State, radices: State) -> None:
        self.keys, self.radices = keys, radices
        self.checksum = zlib.crc32(np.append(radices, keys).astype("<i8").tobytes())
        self._radices = radices.tolist()

    @cached_property
    def observations(self) -> NDArray[np.float32]:
        rows, rest = np.empty((len(self.keys), len(self.radices)), np.float32), self.keys
        for component in reversed(range(len(self.radices))):
            rest, rows[:, component] = np.divmod(rest, self.radices[component])
        rows.flags.writeable = False
        return rows

    def index(self, values: Any) -> int | None:
        """Return the place of one observation, if it has one, much faster than arrays would."""
        if not isinstance(values, list) or len(values) != len(self._radices):
            return None
        key = 0
        for value, radix in zip(values, self._radices, strict=True):
            if not isinstance(value, float | int) or not 0 <= value < radix or value % 1:
                return None
            key = key * radix + int(value)
        place = int(self.keys.searchsorted(key))
        return place if place < len(self.keys) and self.keys[place] == key else None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Numbering, (self.keys, self.radices)


def _numbering_of(dynamics: Dynamics, most: int) -> _Numbering:
    known = _NUMBERINGS.get(dynamics)
    if known is not None and len(known.keys) <= most:
        return known
    radices = dynamics.highs + 1
    is_countable = known is None and math.prod(radices.tolist()) < 2**62
    most_options = _OPTIONS_PER_STATE * max(most, 2**20)
    actions = math.prod(map(len, dynamics.actions))
    if is_countable and dynamics.least_states <= most and actions <= most_options:
        search = Search(dynamics)
        if all(each.decisions <= most and each.options <= most_options for each in search.run()):
            keys = search.decision_keys() // np.prod(radices[dynamics.observed :])
            return _NUMBERINGS.setdefault(dynamics, _Numbering(keys, radices[: dynamics.observed]))
    raise InputError(
        f"{dynamics.name} has too many states, or actions in them, for Tabular with max_states = "
        f"{most:,}. Lower capacity or the other sizes, or raise max_states."
    )


def _dynamics_inside(env: Any, wrapper: str) -> Dynamics:
    """Return the dynamics of one env that shows its model's own observations, all bounded."""
    if hasattr(env, "num_envs"):
        raise InputError(
            f"{wrapper} wraps one env, and {type(env).__name__} is a vector env. Wrap each copy: "
            f'gym.make_vec(id, n, vectorization_mode="sync", wrappers=[{wrapper}]), or '
            f"make_vec_env(id, n, wrapper_class={wrapper}) in Stable-Baselines3."
        )
    if not (isinstance(env, gym.Env) and isinstance(env.unwrapped, QueueingEnv)):
        raise InputError(
            f"env = {shorten(env)} is no queueing env. Give {wrapper} one from gym.make, with an "
            "id in qenvs.env_ids(), or a qenvs.QueueingEnv(model)."
        )
    dynamics, space = env.unwrapped.model.dynamics, env.observation_space
    for name in (each.name for each in dynamics.components if each.high is None):
        raise InputError(
            f"{wrapper} needs a limit on every queue, and {name} has none. Give a capacity."
        )
    highs = dynamics.observe(dynamics.highs)
    is_box = isinstance(space, gym.spaces.Box) and space.shape == highs.shape
    if not is_box or space.low.any() or (space.high < highs).any():  # type: ignore[attr-defined]
        raise InputError(
            f"{wrapper} needs the model's own observations, but {type(env).__name__} gives "
            f"{shorten(space)}. Put {wrapper} inside the wrappers that change them."
        )
    return dynamics
