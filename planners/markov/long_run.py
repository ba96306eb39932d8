"""Where a chain with any number of recurrent classes spends its time, from a given start."""

from typing import Any

import numpy as np

from planners.markov.classes import recurrent_classes, restarting
from planners.markov.coarsening import Grid
from planners.markov.elimination import stationary_by_elimination
from planners.markov.kernels import as_sparse
from planners.markov.poisson import LAST_RESORT, LongRun, steady_state
from planners.markov.precision import AT_WORST
from qenvs.description import Floats


def long_run(
    chain: Any, costs: Floats, start: Floats, tolerance: float | None, grid: Grid | None
) -> LongRun:
    """Mix the recurrent classes that the distribution `start` reaches, by their probabilities.

    The chain is a sparse matrix or `Rates`.
    """
    rates = as_sparse(chain)
    transient, classes = recurrent_classes(rates, start)
    if len(classes[0]) == len(costs):
        del rates, classes  # memory peaks from here on
        return steady_state(chain, costs, tolerance, grid)
    shares = np.ones(1)
    if len(classes) > 1:
        shares = absorption(restarting(rates, start, transient, classes)[0], len(transient))[1]
    insides = [rates[members][:, members] for members in classes]
    del rates, transient
    distribution, totals = np.zeros(len(costs)), np.zeros(3)
    for members, inside, share in zip(classes, insides, shares, strict=True):
        found = steady_state(inside, costs[members], tolerance, grid and grid.take(members))
        distribution[members] = share * found.distribution
        totals += share * np.array([found.cost, *found.bounds])
    cost, lower, upper = totals.tolist()
    return LongRun(distribution, cost, (lower, upper), len(classes))


def absorption(restarted: Any, transients: int) -> list[Floats]:
    """Return the time in each transient state, and the chance of ending in each class.

    The chain is one from `restarting`, and the unit of time is its mean stay in a class.
    """
    law = stationary_by_elimination(restarted, LAST_RESORT)  # the classes' shares may be tiny
    if law is None:
        in_first = (np.arange(restarted.shape[0]) == transients).astype(float)
        law = steady_state(restarted, in_first, AT_WORST, None).distribution
    return np.split(law / law[transients:].sum(), [transients])
