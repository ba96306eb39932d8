"""Where a reset starts: the `options` that it takes, and whether the model can be there."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qenvs.compiled.dynamics import Dynamics
from qenvs.description import State
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.model import Model
from qenvs.reachable import Search, encode, find

_MOST_STATES, _MOST_OPTIONS = 2**21, 2**24  # to list; a reset should not wait for more
_CAPACITIES = (1024, 256, 64, 16)  # that stand in for a larger one, or for none


class _Listing(NamedTuple):
    """The keys of the states that a model reaches, perhaps at a smaller capacity."""

    keys: State
    radices: State
    covered: State  # per component, up to where the list tells what the model itself reaches


_LISTINGS: "WeakKeyDictionary[Dynamics, _Listing | None]" = WeakKeyDictionary()


def read_options(options: Any, known: tuple[str, ...]) -> Mapping[str, Any]:
    """Return a reset's options. An unknown one only draws a warning, as it may be a wrapper's."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options = {shorten(options)}: give a dict, with the key 'observation'.")
    for name in options or ():
        if name not in known:
            unknown = unknown_name("reset option", name, known)
            warnings.warn(f"{unknown} It is ignored.", stacklevel=3)
    return options or {}


def start_states(model: Model, observation: Any, chosen: Any = (True,)) -> State:
    """Return the state of each chosen copy, from one observation for all or one per copy."""
    dynamics = model.dynamics
    try:
        rows = np.broadcast_to(np.asarray(observation, float), (len(chosen), dynamics.observed))
    except (TypeError, ValueError):
        rows = None
    if rows is None or np.shape(observation)[-1:] != (dynamics.observed,):
        each = f", or {len(chosen)} such rows" if len(chosen) > 1 else ""
        raise InputError(
            f"observation = {shorten(observation)}: give one number for each of "
            f"{shorten(dynamics.observation_names, 200)}{each}."
        )
    states = dynamics.states(rows[np.asarray(chosen)])
    refuse_unreachable(model, states)
    return states


def refuse_unreachable(model: Model, states: State) -> None:
    """Raise if the model can never be in one of these states, which are within its bounds."""
    dynamics, states = model.dynamics, np.unique(states, axis=0)
    for state in states:
        if reason := model.why_unreachable(dynamics.without_period(state)):
            raise _unreachable(dynamics, state, reason)
    if dynamics not in _LISTINGS:
        _LISTINGS[dynamics] = _listing(model)
    if (listing := _LISTINGS[dynamics]) is not None:
        states = states[(states <= listing.covered).all(axis=1)]
        for state in states[find(listing.keys, encode(listing.radices, states)) < 0][:1]:
            raise _unreachable(dynamics, state, "no actions and events lead there from the start")


def _unreachable(dynamics: Dynamics, state: State, reason: str) -> InputError:
    words = dynamics.state_in_words(state[: dynamics.observed])
    return InputError(
        f"{dynamics.name} never reaches the observation ({words}): {reason}. Reset to one that it "
        "can produce."
    )


def _listing(model: Model) -> _Listing | None:
    dynamics = model.dynamics
    if (keys := _keys(dynamics)) is not None:
        return _Listing(keys, dynamics.highs + 1, dynamics.highs)
    queues = dynamics.queues
    for capacity in _CAPACITIES if "capacity" in type(model).model_fields and len(queues) else ():
        if capacity > dynamics.highs[queues].min() or capacity ** len(queues) > _MOST_STATES:
            continue
        with suppress(InputError):  # a model of one's own may not take that capacity
            smaller = model.replace(capacity=capacity).dynamics
            if (
                smaller.observation_names == dynamics.observation_names
                and (keys := _keys(smaller)) is not None
            ):
                covered = smaller.highs.copy()
                covered[queues] //= 2  # the way to a state may lead through longer queues
                return _Listing(keys, smaller.highs + 1, covered)
    return None


def _keys(dynamics: Dynamics) -> State | None:
    """Return the keys of the decision states, unless they are too many."""
    box = math.prod(high + 1 for high in dynamics.highs.tolist())
    actions = math.prod(map(len, dynamics.actions))
    if box >= 2**62 or dynamics.least_states > _MOST_STATES or actions > _MOST_OPTIONS:
        return None
    search = Search(dynamics)
    if any(each.decisions > _MOST_STATES or each.options > _MOST_OPTIONS for each in search.run()):
        return None
    return search.decision_keys()
