"""Derivatives with no table of potentials: Cao and Wan's Algorithms 3c and 3p.

Each observed move is weighted by the relative change in its probability, and multiplied by the cost
of the window that follows. In continuous time the change in how long states last is a separate
term, which needs no window. A move that never happens is never weighted, so a direction that opens
a new arc is refused.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from planners.estimates import BatchMeans, Estimate
from planners.perturbation.chains.systems import (
    MarkovSystem,
    check_system,
    directions_of,
    observed_moves,
)
from planners.perturbation.paths import Path, Steps, numbered_steps, with_windows
from qenvs.description import Floats, Integers
from qenvs.errors import InputError

# For each step and direction, the relative change in the move's rate and in the rate of leaving;
# and each step's rate of leaving.
_Weights = Callable[[Integers], tuple[Floats, Floats, Floats]]


def direct_derivative(
    path: Path, system: MarkovSystem, direction: Any, *, window: float, centred: bool = True
) -> Estimate:
    """Return the average cost's derivative, estimated by Algorithm 3c (chain) or 3p (process).

    Args:
        path: A simulated or recorded path of `system`.
        system: The chain or process. Nothing is solved, so it may be large.
        direction: A matrix whose rows sum to 0, or a list of them for a gradient.
        window: Steps, or time, over which a move's effect is counted. A short window is biased
            and a long one noisy.
        centred: Subtract the average cost from each window, and count each jump once in place of
            weighting it by its sojourn. The limit is the same, and the error several times
            smaller. False gives the algorithm as published.

    Raises:
        InputError: If the direction opens an arc; `estimate_potentials` can handle that.
    """
    check_system("system", system)
    matrices, pick = directions_of(direction, len(system.costs))
    for matrix in matrices:
        refuse_new_arcs("direction", matrix, system.moves, diagonal=not system.timed)
    leaving = system.moves.sum(axis=1)
    speedups = np.column_stack([-matrix.diagonal() * system.timed for matrix in matrices])

    def weights(states: Integers) -> tuple[Floats, Floats, Floats]:
        nominal = observed_moves(system.moves, states)
        sources, targets = states[:-1], states[1:]
        changes = np.column_stack([matrix[sources, targets] for matrix in matrices])
        rates = leaving[sources]
        return changes / nominal[:, None], speedups[sources] / rates[:, None], rates

    steps = numbered_steps(path, len(system.costs), system.timed)
    found = weigh_moves(steps, system.costs.__getitem__, weights, len(matrices), window, centred)
    return found[pick]


def weigh_moves(
    stretches: Iterable[Steps],
    cost_of: Callable[[Integers], Floats],
    weights_of: _Weights,
    width: int,
    window: float,
    centred: bool,
    slope_of: Callable[[Integers], Any] = lambda states: 0.0,
) -> Estimate:
    """Return the mean of each move's weight times the cost of the window after it."""
    batches = BatchMeans((4, width))
    for steps, costs, windows in with_windows(stretches, cost_of, window):
        move, speedup, leaving = weights_of(steps.states)
        sojourns = steps.sojourns[:, None]
        accrued = costs[:, None] * sojourns
        routing = move - speedup
        if steps.timed and not centred:
            routing *= sojourns * leaving[:, None]
        # The estimate is linear in the average cost, which is known only at the end.
        fixed = routing * windows[1:, None] - speedup * accrued
        fixed += slope_of(steps.states[:-1]) * sojourns
        per_average = speedup * sojourns - centred * window * routing
        batches.add(np.stack(np.broadcast_arrays(sojourns, accrued, fixed, per_average), axis=1))
    return batches.estimate(lambda means: (means[2] + means[3] * means[1] / means[0]) / means[0])


def refuse_new_arcs(name: str, change: Any, nominal: Any, diagonal: bool) -> None:
    """Raise if `change` touches a move that never happens."""
    sources, targets = change.nonzero()
    if not len(sources):
        return
    new = (nominal[sources, targets] == 0) & (diagonal | (sources != targets))
    if new.any():
        raise InputError(
            f"{name} changes the move from {sources[new][0]} to {targets[new][0]}, which never "
            "happens, so Algorithm 3 would converge to a wrong value. Use "
            "estimate_potentials(path, costs).derivative(direction), which allows new arcs."
        )
