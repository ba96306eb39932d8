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
from planners.exact.steps import damped_sweep, take_step
from planners.progress import progress_bar
from qenvs.reprs import short_repr

_FIRST_SHIFT, _LEAST_SHIFT = 1e-2, 1e-13  # times the uniformization rate
_WARM_SHIFT = 1e-6  # likewise, after a start that is probably near the optimum
_SHRINKAGE, _GROWTH = 7, 30  # of the shift, after a step and after a failure
_REDUCTION = 0.07  # the share of its error that a step aims to leave
_LATE, _LATE_REDUCTION = 0.3, 0.005  # less, once the bounds are within that share of the cost
_NOTABLE = 0.7  # times a step's greatest error: a gain from a new action that is worth following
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
    shift = (_WARM_SHIFT if bellman.is_warm else _FIRST_SHIFT) * bellman.rate
    record, failures = np.inf, 0
    while True:
        bounds = Iteration(*bellman.sweep())
        yield bounds
        is_late = bounds.upper - bounds.lower < _LATE * abs(bounds.upper)
        reduction = max(_LATE_REDUCTION if is_late else _REDUCTION, bellman.narrowing / 10)
        while (error := take_step(bellman, shift, bounds.upper, reduction, failures)) is None:
            shift, failures = _GROWTH * shift, failures + 1
        if bounds.upper < record:
            record = bounds.upper
            bellman.relax(bellman.residuals, _NOTABLE * error)
        shift = max(shift / _SHRINKAGE, _LEAST_SHIFT * bellman.rate)


def follow_picks(bellman: Bellman) -> None:
    """Move the values towards those of the present picks, whether these are greedy or not.

    If that works, policy iteration goes on from there with long steps.
    """
    upper = bellman.sweep(improves=False)[1]
    error = take_step(bellman, _WARM_SHIFT * bellman.rate, upper, _LATE_REDUCTION)
    bellman.is_warm = error is not None


def value_iteration(bellman: Bellman) -> Iterator[Iteration]:
    """Yield the bounds of each sweep."""
    while True:
        yield Iteration(*bellman.sweep())
        damped_sweep(bellman)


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
