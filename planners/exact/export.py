"""A model as a standard Markov decision process, for other solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planners.exact.tables import tables_of
from planners.policies.table import split_actions
from planners.policies.wrappers import EnvLike, view_of
from qenvs.description import Floats, State
from qenvs.reprs import short_repr


@dataclass(frozen=True, eq=False)
class SparseModel:
    """The env's states, and one row for each action that a state allows.

    Attributes:
        transitions: A scipy CSR array of one-step probabilities, from rows to states.
        costs: Minus the expected reward of each row. Their long-run mean is the average cost.
        states: The state of each row; rows are sorted by it.
        actions: The action of each row, with one column per choice.
        observations: The observation of each state.
        start: The initial state.
    """

    transitions: Any
    costs: Floats
    states: State
    actions: State
    observations: NDArray[np.float32]
    start: int

    __repr__ = short_repr


def to_sparse(env: EnvLike, *, max_memory: float | None = None) -> SparseModel:
    """Return an env's model as a sparse matrix with costs. `max_memory` is as in `solve`."""
    model = view_of(env).model
    tables = tables_of(model, max_memory)
    transitions = tables.event_matrix()[tables.option_posts] / tables.rate
    transitions.sum_duplicates()
    return SparseModel(
        transitions=transitions,
        costs=tables.costs[tables.option_posts] + tables.rate * tables.option_lumps,
        states=tables.owners().astype(np.int64),
        actions=split_actions(model, tables.option_actions),
        observations=model.dynamics.observe(tables.decisions()),
        start=tables.start,
    )
