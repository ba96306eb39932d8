"""Potentials and stationary laws of large chains, refined by multigrid until they pass a check."""

from dataclasses import replace

import numpy as np

from planners.errors import ConvergenceError
from planners.markov import kernels, multigrid
from planners.markov.blocks import Blocks
from planners.markov.coarsening import Grid
from planners.markov.kernels import Rates
from planners.markov.krylov import dot
from planners.markov.precision import AIM, AT_WORST, allowed_width, rounding
from qenvs.description import Floats

_PATIENCE, _STEPS = 4, 40
_SLOW = 0.01  # if a round leaves this share of the error, the hierarchy is built again, unthinned
_SHIFT = 1e-10  # as a share of the fastest rate
_LEAST_WEIGHT = 1e-13  # rarer states weigh alike, or errors in them could never be corrected
_BALANCE = 1e-10  # the share of the flow that may stay unbalanced, unless the tolerance is less


def _hierarchy(
    chain: Rates, grid: Grid | None, weights: Floats | None = None, thins: bool = True
) -> multigrid.Level:
    """Return the multigrid's levels, with a small shift that makes their matrices regular."""
    fastest = float(chain.rates.max(initial=0)) or 1.0
    return multigrid.build(chain, _SHIFT * fastest, grid, weights, thins=thins)


def _outflows(chain: Rates) -> Floats:
    outflows = np.empty(chain.size)
    Blocks(chain.size).each(kernels.outflows, chain, outflows)
    return outflows


def refine_potentials(
    chain: Rates, grid: Grid | None, costs: Floats, tolerance: float | None, is_strict: bool
) -> tuple[Floats, Floats]:
    """Return potentials, and their residuals, whose range brackets the average cost.

    Rounding may put `tolerance` out of reach, above all at an average cost near 0. Unless it
    `is_strict`, the range may then be as wide as `AIM` times the average or the median cost.
    """
    values, residuals, largest = np.zeros(len(costs)), costs, np.abs(costs).max()
    widths: list[float] = []
    level, thins, fastest = None, True, _outflows(chain).max()
    stalled, typical = False, 0.0 if is_strict else max(np.median(np.abs(costs)), 1e-5 * largest)
    while not stalled:
        lower, upper = residuals.min(), residuals.max()
        stalled = not _is_falling(widths)
        noise = np.inf if stalled else rounding(fastest, values)
        goal = allowed_width(tolerance, (lower, upper), largest, noise)
        goal = goal if is_strict else max(goal, min(noise, AIM * max(lower, -upper, typical)))
        if upper - lower <= goal:
            return values, residuals
        widths.append(upper - lower)
        reduction = max(0.3 * goal / (upper - lower), 1e-5)
        level = level or _hierarchy(chain, grid, thins=thins)
        step, share_left = multigrid.solve(level, residuals - residuals.mean(), reduction, _STEPS)
        values += step - step[0]
        residuals = replace(level, shift=0.0).remainder(costs, values)
        if thins and share_left > max(reduction, _SLOW):
            level, thins = None, False
    raise _unsettled(f"its cost lies between {residuals.min():.6g} and {residuals.max():.6g}")


def refine_law(
    chain: Rates, grid: Grid | None, residuals: Floats, costs: Floats, tolerance: float | None
) -> Floats:
    """Return the stationary law, by inverse iteration on a transposed hierarchy.

    Its flows must balance. That alone says little about the split between parts that the chain
    seldom moves between. So it must also give `costs` the same mean as the `residuals` of their
    potentials, which is the certified one.
    """
    # A rough law weights the merged states far better than none, and then gives a better one.
    law = _hierarchy(chain, grid).rough_law()
    level = _hierarchy(chain, grid, law + _LEAST_WEIGHT).transposed()
    law, thins, balance = level.rough_law(), True, min(tolerance or 1.0, _BALANCE)
    errors: list[float] = []  # as multiples of what is allowed
    while _is_falling(errors):
        imbalance = level.remainder(level.shift * law, law)
        # Relative to the flow that there is, which may be far slower than the fastest rate.
        flow = dot(np.abs(law), _outflows(chain))
        slack = AT_WORST * (dot(np.abs(law), np.abs(costs)) + 1e-3 * np.abs(costs).max())
        drift = abs(dot(law, residuals - costs)) / (slack or 1.0)
        errors.append(max(np.abs(imbalance).sum() / (balance * flow), drift))
        if errors[-1] <= 1:
            law = np.maximum(law, 0)
            return law / law.sum()
        reduction = max(0.3 / errors[-1], 1e-6)
        step, share_left = multigrid.solve(level, imbalance, reduction, _STEPS)
        law += step
        law /= law.sum()
        del step
        if thins and share_left > max(reduction, _SLOW):
            del level
            level, thins = _hierarchy(chain, grid, thins=False).transposed(), False
    raise _unsettled("its stationary distribution did not settle")


def _is_falling(errors: list[float]) -> bool:
    """Whether the last few rounds have at least halved the error."""
    return len(errors) <= _PATIENCE or min(errors[-_PATIENCE:]) < min(errors[:-_PATIENCE]) / 2


def _unsettled(finding: str) -> ConvergenceError:
    return ConvergenceError(
        f"The Markov chain could not be solved exactly: {finding}. This happens when it enters "
        "some states very rarely and then stays very long, as under a policy that leaves a queue "
        "full. Use fewer states (lower capacity), or simulate it (planners.simulate)."
    )
