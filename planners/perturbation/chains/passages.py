"""Totals over first passages, from every state to each of some target states."""

import numpy as np

from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers


class Passages:
    """The open passages of a path. One opens on a visit, unless one is open already.

    Args:
        targets: The states at which passages close.
        size: The number of states.
        width: The number of quantities that accrue on each step.
    """

    def __init__(self, targets: Integers, size: int, width: int) -> None:
        self._targets = targets
        self._opened = np.zeros((len(targets), size, width + 1))
        self._accrued = np.zeros(width)

    def follow(self, states: Integers, amounts: Floats, sums: Floats) -> None:
        """Add the amounts, then the count, of passages that close to `sums[target, origin]`."""
        _follow(states, amounts, self._targets, self._accrued, self._opened, sums)


@jit
def _follow(
    states: Integers,
    amounts: Floats,
    targets: Integers,
    accrued: Floats,
    opened: Floats,
    sums: Floats,
) -> None:
    width = len(accrued)
    for step in range(len(states)):
        state = states[step]
        for target in range(len(targets)):
            if opened[target, state, width] == 0:
                opened[target, state, width] = 1
                for column in range(width):
                    opened[target, state, column] = accrued[column]
            if targets[target] != state:
                continue
            for origin in range(opened.shape[1]):
                if opened[target, origin, width]:
                    opened[target, origin, width] = 0
                    sums[target, origin, width] += 1
                    for column in range(width):
                        since = opened[target, origin, column]
                        sums[target, origin, column] += accrued[column] - since
        for column in range(width):
            accrued[column] += amounts[step, column]
