"""What happens in post-decision states: services that end, and queues that are full."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from planners.exact.tables import BATCH, Tables, batches
from qenvs import Averages, Model
from qenvs.compiled.dynamics import Branches
from qenvs.description import Floats, State


def is_full(model: Model, tables: Tables, keys: State) -> NDArray[np.bool_]:
    """Return whether some queue is full in the states that have these keys."""
    found = np.zeros(len(keys), dtype=bool)
    for queue in model.dynamics.queues:
        found |= tables.levels(keys, queue) == tables.radices[queue] - 1
    return found


def overflow(model: Model, tables: Tables, posts: Floats) -> float:
    """Return the probability, under a distribution over the posts, that some queue is full."""
    visited = np.flatnonzero(posts)
    return min(float(posts[visited[is_full(model, tables, tables.post_keys[visited])]].sum()), 1.0)


def averages_of(model: Model, tables: Tables, posts: Floats) -> Averages:
    """Return the means of the state and the rates of the events, under that distribution."""
    dynamics = model.dynamics
    mean, occupied = np.zeros((2, len(dynamics.components)))
    flows = np.zeros(len(dynamics.events))
    for rows, states, branches in branches_of(model, tables, np.flatnonzero(posts)):
        shares = posts[rows]
        mean += shares @ states
        occupied += shares @ (states > 0)
        flows += shares @ branches.rates[:, :-1]
    return Averages(mean, occupied, flows, dynamics.events)


def completion_rates(model: Model, tables: Tables) -> Floats:
    """Return the rate of service completions in each post."""
    rates, flags = np.empty(len(tables.costs)), is_completion(model)
    for rows, _, branches in branches_of(model, tables, np.arange(len(rates))):
        rates[rows] = branches.rates[:, :-1] @ flags
    return rates


def has_stopped_serving(model: Model, tables: Tables, rows: State) -> bool:
    """Return whether no service can end in these posts, although one can in some others."""
    flags = is_completion(model)

    def serves_in(rows: State) -> bool:
        parts = branches_of(model, tables, rows)
        return any((each.rates[:, :-1] @ flags).any() for *_, each in parts)

    return bool(flags.any()) and not serves_in(rows) and serves_in(np.arange(len(tables.costs)))


def is_completion(model: Model) -> Floats:
    """Return 1 for each event that counts as a customer, and 0 for the others."""
    return np.array([event.completion for event in model.dynamics.events], dtype=float)


def branches_of(
    model: Model, tables: Tables, rows: State
) -> Iterator[tuple[State, State, Branches]]:
    """Yield these posts in batches: their numbers, their states, and what can follow them."""
    # A batch stays small beside the tables, whose size is all that the memory estimate knows.
    size = min(BATCH, max(len(tables.costs) // 2, BATCH // 16)) // len(model.dynamics.events) + 1
    for part in batches(len(rows), size):
        states = tables.posts(rows[part])
        yield rows[part], states, model.dynamics.branches(states)
