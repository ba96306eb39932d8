"""Potentials and stationary laws of large chains, refined by multigrid until they pass a check."""

import numpy as np

from planners.errors import ConvergenceError
from planners.markov import kernels, multigrid
from planners.markov.coarsening import Grid
from planners.markov.precision import AIM, AT_WORST, allowed_width, rounding
from qenvs.description import Floats

_PATIENCE, _STEPS = 4, 40
_SHIFT = 1e-10  # as a share of the fastest rate
_BALANCE = 1e-10  # the share of the flow that may stay unbalanced, unless the tolerance is less


def hierarchy(chain: kernels.Rates, grid: Grid | None) -> tuple[multigrid.Level, float]:
    """Return the multigrid's levels, and the small shift that makes their matrices regular."""
    shift = _SHIFT * (float(chain.rates[: chain.first[-1]].max(initial=0)) or 1.0)
    return multigrid.build(chain, shift, grid), shift


def refine_potentials(
    level: multigrid.Level, costs: Floats, tolerance: float | None, is_strict: bool
) -> tuple[Floats, Floats]:
    """Return potentials, and their residuals, whose range brackets the average cost.

    Rounding may put `tolerance` out of reach, above all at an average cost near 0. Unless it
    `is_strict`, the range may then be as wide as `AIM` times the average or the median cost.
    """
    values, residuals, largest = np.zeros(len(costs)), costs.copy(), np.abs(costs).max()
    widths: list[float] = []
    stalled, typical = False, 0.0 if is_strict else max(np.median(np.abs(costs)), 1e-5 * largest)
    while not stalled:
        lower, upper = residuals.min(), residuals.max()
        stalled = not _is_falling(widths)
        noise = np.inf if stalled else rounding(level.diagonal.max(), values)
        goal = allowed_width(tolerance, (lower, upper), largest, noise)
        goal = goal if is_strict else max(goal, min(noise, AIM * max(lower, -upper, typical)))
        if upper - lower <= goal:
            return values, residuals
        widths.append(upper - lower)
        reduction = max(0.3 * goal / (upper - lower), 1e-5)
        step, _ = multigrid.solve(level, residuals - residuals.mean(), reduction, _STEPS)
        values += step - step[0]
        kernels.drift(level.chain, costs, values, residuals)
    raise _unsettled(f"its cost lies between {residuals.min():.6g} and {residuals.max():.6g}")


def refine_law(
    level: multigrid.Level, shift: float, drifts: Floats, costs: Floats, tolerance: float | None
) -> Floats:
    """Return the stationary law, by inverse iteration on a transposed hierarchy.

    Its flows must balance. That alone says little about the split between parts that the chain
    seldom moves between. So it must also give `drifts`, the rates of change of the potentials of
    `costs`, a mean of 0: the mean of `costs` is then the certified one.
    """
    law, balance = np.full(len(costs), 1 / len(costs)), min(tolerance or 1.0, _BALANCE)
    errors: list[float] = []  # as multiples of what is allowed
    while _is_falling(errors):
        imbalance = level.remainder(shift * law, law)
        # Relative to the flow that there is, which may be far slower than the fastest rate.
        flow = kernels.dot(np.abs(law), level.diagonal)
        slack = AT_WORST * (kernels.dot(np.abs(law), np.abs(costs)) + 1e-3 * np.abs(costs).max())
        drift = abs(kernels.dot(law, drifts)) / (slack or 1.0)
        errors.append(max(np.abs(imbalance).sum() / (balance * flow), drift))
        if errors[-1] <= 1:
            law = np.maximum(law, 0)
            return law / law.sum()
        law += multigrid.solve(level, imbalance, max(0.3 / errors[-1], 1e-6), _STEPS)[0]
        law /= law.sum()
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
