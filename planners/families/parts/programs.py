"""Bounds from linear programmes over long-run averages, which every policy's averages satisfy.

Flows must balance, no server works more than all the time, and a job in service is present. An
arrival is lost only at a full queue, so losing at rate `r` keeps that queue full for a share of at
least `r / peak arrival rate` of the time. Without capacities, flows balance under every policy of
finite cost, provided that all holding costs are positive.

A bound is None where this argument does not hold, or no policy has a finite cost.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from qenvs import Model

MOST_PAIRS = 20_000  # of a skill and a group, or of a server and a class
_WIDEST_RANGE = 1e7  # of the coefficients; the solver treats far smaller ones as 0

_Terms = Iterable[tuple[Hashable, float]]


class Program:
    """A linear programme in named variables, all of them 0 or more."""

    def __init__(self) -> None:
        self.columns: dict[Hashable, int] = defaultdict(lambda: len(self.columns))
        self.rows: dict[str, list[tuple[list[tuple[int, float]], float]]] = {"eq": [], "ub": []}

    def equal(self, terms: _Terms, total: float) -> None:
        self.rows["eq"].append((self._numbered(terms), total))

    def at_most(self, terms: _Terms, total: float) -> None:
        self.rows["ub"].append((self._numbered(terms), total))

    def minimum(self, terms: _Terms) -> float | None:
        numbered = self._numbered(terms)
        costs = self._matrix([numbered]).toarray()[0]
        arguments: dict[str, Any] = {}
        for kind, rows in self.rows.items():
            matrix = self._matrix([row for row, _ in rows])
            sizes = np.abs(np.append(matrix.data, [total for _, total in rows if total]))
            if np.abs(np.log(sizes)).max(initial=0) > np.log(_WIDEST_RANGE):
                return None
            arguments |= {f"A_{kind}": matrix, f"b_{kind}": [total for _, total in rows]}
        scale = costs.max() or 1.0
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        found = linprog(costs / scale, **arguments, options=tight)
        return scale * found.fun if found.success else None

    def _numbered(self, terms: _Terms) -> list[tuple[int, float]]:
        return [(self.columns[name], weight) for name, weight in terms if weight]

    def _matrix(self, rows: list[list[tuple[int, float]]]) -> Any:
        entries = [(row, *term) for row, terms in enumerate(rows) for term in terms]
        at_row, at_column, weights = np.array(entries).reshape(-1, 3).T
        places = at_row.astype(int), at_column.astype(int)
        return coo_array((weights, places), shape=(len(rows), len(self.columns)))


def staffed(p: Any) -> Program:
    """Return a call centre's programme, in which no group has more agents busy than it has."""
    program = Program()
    for group, agents in enumerate(p.agents):
        skills = np.flatnonzero(p.capable[:, group]).tolist()
        program.at_most([((skill, group), 1) for skill in skills], agents)
    return program


def answered(p: Any, skill: int, unit: float) -> list[tuple[Hashable, float]]:
    """Return the terms of the rate at which a skill's calls are answered."""
    groups = np.flatnonzero(p.capable[skill]).tolist()
    return [((skill, group), unit * p.skill_rates[skill, group]) for group in groups]


def balances(model: Any) -> bool:
    """Return whether the flows balance under every policy of finite cost."""
    return model.capacity is not None or bool(model.dynamics.parameters.holding_costs.all())


def unless_tiny(flow: float) -> float:
    """Return a flow, or 0 if the solver could not tell it from 0."""
    return flow if flow * _WIDEST_RANGE > 1 else 0.0


def time_unit(model: Model) -> float:
    """Return a unit of time in which the rates are of moderate size."""
    rates = [clock.max_rate for clock in model.dynamics.clocks if clock.max_rate]
    return 1 / float(np.median(rates))
