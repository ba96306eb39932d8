"""The one solver of stationary laws and of Poisson's equation. It certifies, or it raises.

With rates q and costs c, the average cost and the potentials g satisfy, in every state i,

    c(i) + sum over j of q(i, j) * (g(j) - g(i)) = average cost.

For any g, the least and the greatest left side, its *residuals*, bracket the average cost.

A small chain is solved by elimination, which a rare trap cannot spoil. A large one goes to
multigrid, and if that cannot certify its answer, to elimination after all, however slow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from planners.errors import ConvergenceError
from planners.markov import kernels
from planners.markov.classes import recurrent_classes
from planners.markov.coarsening import Grid
from planners.markov.elimination import (
    is_hopeless,
    potentials_by_elimination,
    stationary_by_elimination,
)
from planners.markov.krylov import dot
from planners.markov.potentials import Potentials
from planners.markov.refinement import refine_law, refine_potentials
from qenvs.description import Floats

FULL_PRECISION = 1e-11  # a tolerance that makes elimination worth more time
_QUICK, _PATIENT, LAST_RESORT = 2e7, 1e9, 3e11  # multiplications in an elimination

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class LongRun:
    """Where a chain spends its time from a given start, and what that costs."""

    distribution: Floats
    cost: float
    bounds: tuple[float, float]
    n_classes: int


def steady_state(
    rates: Any, costs: Floats, tolerance: float | None, grid: Grid | None, is_strict: bool = True
) -> LongRun:
    """Return the stationary law and the average cost of a chain whose states all communicate.

    `rates` may be `kernels.Rates` too. `grid`, here and below, gives the states' coordinates,
    which speed the multigrid up.
    """

    def by_elimination(most_work: float) -> LongRun | None:
        if is_hopeless(len(costs), most_work):
            return None
        if (law := stationary_by_elimination(kernels.as_sparse(rates), most_work)) is None:
            return None
        cost = dot(law, costs)
        return LongRun(law, cost, (cost, cost), 1)

    def by_multigrid() -> LongRun:
        chain = kernels.from_sparse(rates)
        residuals = refine_potentials(chain, grid, costs, tolerance, is_strict)[1]
        law = refine_law(chain, grid, residuals, costs, tolerance)
        lower, upper = float(residuals.min()), float(residuals.max())
        # The residuals' mean is the cost, to far more digits than their range.
        return LongRun(law, min(max(dot(law, residuals), lower), upper), (lower, upper), 1)

    return _solve(by_elimination, by_multigrid, tolerance)


def stationary_law(rates: Any, tolerance: float | None = None, grid: Grid | None = None) -> Floats:
    """Return the stationary law of a dense or sparse chain with one recurrent class."""
    rates = sparse.csr_array(rates)
    [members], law = recurrent_classes(rates)[1], np.zeros(rates.shape[0])
    # These arbitrary costs differ between any two parts of the chain. So certifying their mean
    # brings out a trap that equal costs would hide.
    probe = np.linspace(1, 2, len(members)) + np.random.default_rng(0).random(len(members))
    inside, grid = rates[members][:, members], grid and grid.take(members)
    law[members] = steady_state(inside, probe, tolerance, grid, is_strict=False).distribution
    return law


def solve_poisson(
    rates: Any, costs: Floats, tolerance: float | None = None, grid: Grid | None = None
) -> tuple[float, Potentials]:
    """Return the average cost and the potentials, up to a constant.

    Transient states are allowed, and so are several recurrent classes of equal average cost.
    """

    def by_elimination(most_work: float) -> tuple[float, Potentials] | None:
        members, *others = recurrent_classes(rates)[1]
        law = None if others else stationary_by_elimination(rates[members][:, members], most_work)
        if law is None:
            return None
        # The commonest state is the root, so that the error in the cost does not pile up.
        cost, root = dot(law, costs[members]), members[np.argmax(law)]
        found = potentials_by_elimination(rates, costs, cost, root, most_work)
        return (cost, found) if found else None

    def by_multigrid() -> tuple[float, Potentials]:
        chain = kernels.from_sparse(rates)
        values, residuals = refine_potentials(chain, grid, costs, tolerance, is_strict=False)
        return float(residuals.min() + residuals.max()) / 2, Potentials.of(values)

    return _solve(by_elimination, by_multigrid, tolerance)


def _solve(
    by_elimination: Callable[[float], _Answer | None],
    by_multigrid: Callable[[], _Answer],
    tolerance: float | None,
) -> _Answer:
    try:
        is_patient = tolerance is not None and tolerance <= FULL_PRECISION
        return by_elimination(_PATIENT if is_patient else _QUICK) or by_multigrid()
    except ConvergenceError:
        if (found := by_elimination(LAST_RESORT)) is None:
            raise
        return found
