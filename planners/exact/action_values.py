"""Look up the values of observations and their actions, in the units of the env's rewards.

The solver's values are those of the posts, as lump costs. A lump cost enters a reward times minus
the uniformization rate, and so do they.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners.errors import TooLargeError
from planners.exact.limits import memory_limit
from planners.exact.tables import Tables
from planners.policies.viewed import as_array
from qenvs import InputError, Model
from qenvs.description import Floats, Integers
from qenvs.errors import shorten
from qenvs.reachable import encode, find


class ActionValues:
    """The rewards to come, given the values of the posts and that of the initial state."""

    def __init__(self, model: Model, tables: Tables, values: Floats, at_start: float) -> None:
        self._model, self._tables, self._values = model, tables, values
        self._least_at_start = self._options(np.array([tables.start]))[2].min()
        self._at_start = at_start

    def of_states(self, observations: ArrayLike) -> Any:
        """Return the value of the best action: a float for one observation, else an array."""
        rows = self._rows(observations)
        found = self.of_rows(rows.ravel()).reshape(rows.shape)
        return found if rows.ndim else float(found)

    def of_rows(self, rows: Integers) -> Floats:
        """Likewise for decision states, by number."""
        counts, _, costs = self._options(rows)
        return self._rewards(np.minimum.reduceat(costs, np.cumsum(counts) - counts))

    def of_actions(self, observations: ArrayLike) -> Floats:
        """Return the value of every action, with an axis per choice."""
        rows, shape = self._rows(observations), tuple(map(len, self._model.dynamics.actions))
        if 8 * rows.size * math.prod(shape) > memory_limit(None):
            raise TooLargeError(
                f"{rows.size:,} observations with {math.prod(shape):,} actions each are too many "
                "values to hold. Pass fewer at a time, or raise QENVS_MAX_MEMORY."
            )
        counts, options, costs = self._options(rows.ravel())
        found = np.full((rows.size, math.prod(shape)), -np.inf)
        owners = np.repeat(np.arange(rows.size), counts)
        found[owners, self._tables.option_actions[options]] = self._rewards(costs)
        return found.reshape(rows.shape + shape)

    def _rewards(self, costs: Floats) -> Floats:
        return self._tables.rate * (self._least_at_start - costs) + self._at_start

    def _options(self, rows: Integers) -> tuple[Integers, Integers, Floats]:
        """Return how many options each of some states has, their numbers and their costs."""
        tables = self._tables
        first = tables.first_option[rows].astype(np.int64)
        counts = tables.first_option[rows + 1] - first
        options = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
        costs = tables.option_lumps[options] + self._values[tables.option_posts[options]]
        return counts, options, costs

    def _rows(self, observations: ArrayLike) -> Integers:
        """Return the number of each observation's state, in the shape of the batch."""
        dynamics, tables = self._model.dynamics, self._tables
        try:
            given = np.asarray(as_array(observations), dtype=float)
        except (TypeError, ValueError):
            given = np.empty(())
        if given.shape[-1:] != (dynamics.observed,):
            raise InputError(
                f"observations = {shorten(observations)}: give one number for each of "
                f"{shorten(dynamics.observation_names, 200)}, or a batch of such rows. For an "
                "index of the Tabular wrapper, give its observations[index]."
            )
        states = dynamics.states(given.reshape(-1, dynamics.observed))
        rows = find(tables.decision_keys, encode(tables.radices, states))
        for state in states[rows < 0][:1, : dynamics.observed]:
            raise InputError(
                f"{dynamics.name} never reaches the observation ({dynamics.state_in_words(state)})"
                ", so it has no value. Give observations of an env with the same keywords."
            )
        return rows.reshape(given.shape[:-1])
