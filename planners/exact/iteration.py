"""Policy iteration and relative value iteration, both stopped by a certificate.

For any values V, the least and the greatest Bellman residual bracket the optimal average cost,
and the greedy policy costs at most the greatest. So no step needs to be exact.

Policy iteration evaluates the greedy policy with `(shift - Q) step = residual`. A shift of 0 is
Howard's method, and a large one is value iteration. Any positive shift keeps the system regular
when a policy is multichain or nearly so, and makes each new residual an average of old ones, so
the upper bound cannot rise. A step is refined until that holds. If it cannot be, the shift grows
until it can; otherwise the shift shrinks.

Gauss-Seidel sweeps between evaluations move switching curves by many states at a time. They can
raise the upper bound, so they only follow an iteration that set a new record for it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from planners.errors import ConvergenceError
from planners.exact.bellman import Bellman
from planners.markov import multigrid
from planners.markov.precision import rounding
from planners.progress import progress_bar
from qenvs.reprs import short_repr

_FIRST_SHIFT, _LEAST_SHIFT, _GREATEST_SHIFT = 1e-2, 1e-13, 100  # times the uniformization rate
_REFINEMENTS = 8  # of one step
_REDUCTION, _CYCLES = 0.03, 30  # each aims to leave this share of the error, in so many cycles
_FAILURES = 2  # after more failed steps than this, a direct solve is tried in place of multigrid
_RELAXATIONS = 3  # Gauss-Seidel sweeps after a step
_PATIENCE = 12  # iterations without narrower bounds, after which progress has stalled


@dataclass(frozen=True)
class Iteration:
    """One step of a solver.

    Attributes:
        lower: A lower bound on the optimal cost.
        upper: An upper bound on it, and on the cost of this step's greedy policy.
        changes: The number of states whose action changed.
    """

    lower: float
    upper: float
    changes: int

    __repr__ = short_repr


def policy_iteration(bellman: Bellman) -> Iterator[Iteration]:
    """Yield each greedy policy's bounds, then evaluate it approximately."""
    shift, record, failures = _FIRST_SHIFT * bellman.rate, np.inf, 0
    while True:
        bounds = Iteration(*bellman.sweep())
        yield bounds
        while (cost := _evaluate(bellman, shift, bounds.upper, failures > _FAILURES)) is None:
            shift, failures = 30 * shift, failures + 1
        if bounds.upper < record:
            record = bounds.upper
            for _ in range(_RELAXATIONS):
                bellman.relax(cost)
        shift = max(shift / 5, _LEAST_SHIFT * bellman.rate)


def _evaluate(bellman: Bellman, shift: float, upper: float, direct: bool) -> float | None:
    """Move the values towards those of the greedy policy, and return roughly its cost.

    It solves `(shift - Q) step = residuals` for the policy's generator Q, only as well as is needed
    to keep the new residuals below `upper`, the present upper bound. If that fails, it changes
    nothing and returns None, and the caller tries again with a larger shift.
    """
    chain, used, places = bellman.chain()  # on the post-decision states that the policy uses
    grid, decay = bellman.grid and bellman.grid.take(used), shift + bellman.leak
    level = multigrid.build_direct(chain, decay) if direct else None
    level = level or multigrid.build(chain, decay, grid)
    # A constant in the residuals adds a huge constant to the step, and nothing else. So a typical
    # residual, the median of about a thousand, is taken out.
    residuals = bellman.residuals[used]
    centre = float(np.median(residuals[:: len(residuals) // 1000 + 1]))
    residuals -= centre
    step, error = np.zeros(len(used)), residuals
    for _ in range(_REFINEMENTS):
        correction, share_left = multigrid.solve(level, error, _REDUCTION, _CYCLES)
        if not share_left < 0.5:  # also if it is NaN
            break
        step += correction
        error = level.remainder(residuals, step)
        # After the step, a state's residual is `centre + shift * step + error`. The one in the
        # state of least value stands for the policy's cost.
        highest = centre + (error + shift * step).max()
        cost = centre + shift * step[np.argmin(bellman.values[used] + step)]
        slack = 0.01 * abs(upper - cost) + 1e-10 * abs(upper) + rounding(bellman.rate, step)
        if highest <= upper + slack + bellman.noise():
            return bellman.advance(step, places, used, centre, shift)
    if shift < _GREATEST_SHIFT * bellman.rate:
        return None
    _damped_sweep(bellman)  # which is what so large a shift amounts to, and cannot fail
    return centre


def _damped_sweep(bellman: Bellman) -> None:
    """A step of value iteration, damped so that periodic chains converge too."""
    bellman.values += (bellman.residuals - bellman.residuals[0]) * (0.95 / bellman.rate)


def value_iteration(bellman: Bellman) -> Iterator[Iteration]:
    """Yield the bounds of each sweep."""
    while True:
        yield Iteration(*bellman.sweep())
        _damped_sweep(bellman)


METHODS = {"policy_iteration": (policy_iteration, 300), "value_iteration": (value_iteration, 10**6)}


def certify(
    steps: Iterator[Iteration],
    width: Callable[[Iteration, bool], float],
    max_iterations: int,
    progress: bool | None,
) -> list[Iteration]:
    """Run a solver until its bounds are at most `width` apart, or raise.

    `width` is also told whether progress has stalled.
    """
    history, narrowest = [], [np.inf] * _PATIENCE
    with progress_bar("Solving", progress, unit=" iterations") as bar:
        for step in steps:
            history.append(step)
            narrowest = [*narrowest[1:], min(narrowest[-1], step.upper - step.lower)]
            if step.upper - step.lower <= width(step, narrowest[-1] > 0.999 * narrowest[0]):
                return history
            if len(history) >= max_iterations or np.isnan(step.upper):
                break
            bar.set_postfix_str(f"{step.lower:.8g} to {step.upper:.8g}", refresh=False)
            bar.update()
    lower, upper = np.nanmax([[s.lower, -s.upper] for s in history], axis=0) * [1, -1]
    raise ConvergenceError(
        f"The solver has not converged after {len(history)} iterations: the optimum lies between "
        f"{lower:.10g} and {upper:.10g}. Raise max_iterations or tolerance. If the bounds stay "
        "apart, the model may have states, such as a deadlock, from which no policy can return."
    )
