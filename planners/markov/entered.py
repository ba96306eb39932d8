"""Solve `(shift - Q) x = b` on the states that some transition enters, and then on the others.

Where a policy leaves many states at once, as a server does that moves on, the chain proper is far
smaller than its list of states. The others would also tie its groups together wrongly.
"""

import numpy as np
from numpy.typing import NDArray

from planners.markov import kernels, multigrid
from planners.markov.blocks import Blocks
from planners.markov.coarsening import Grid
from planners.markov.kernels import Indices, Rates
from qenvs.compiled.jit import jit
from qenvs.description import Floats

TIGHT = True  # see qenvs/compiled/tight.py
_FAILURES = 2  # after more than this, a direct solve is tried in place of multigrid
_NEARLY_ALL = 0.95  # if this share is entered, a copy without the rest does not pay


class Solver:
    """Multigrid for one chain and shift. After `failures` of earlier ones, it takes more care."""

    def __init__(
        self, chain: Rates, blocks: Blocks, shift: float, grid: Grid | None, failures: int
    ) -> None:
        self._whole = chain, shift
        self._blocks, self._rows = blocks, None
        self._is_entered = np.zeros(chain.size, np.bool_)
        blocks.each(_mark, chain, self._is_entered)
        if np.count_nonzero(self._is_entered) < _NEARLY_ALL * chain.size:
            self._rows = np.flatnonzero(self._is_entered).astype(np.uint32)
            chain, grid = _part(chain, self._rows), grid and grid.take(self._rows)
            blocks = chain.blocks()
        level = multigrid.build_direct(chain, shift) if failures > _FAILURES else None
        self._level = level or multigrid.build(
            chain, shift, grid, blocks=blocks, thins=not failures
        )

    def solve(self, right: Floats, reduction: float, steps: int) -> tuple[Floats, float]:
        """Return what `multigrid.solve` does."""
        if self._rows is None:
            return multigrid.solve(self._level, right, reduction, steps)
        part, share_left = multigrid.solve(self._level, right[self._rows], reduction, steps)
        solution = np.empty(len(right))
        solution[self._rows] = part
        self._blocks.each(_complete, *self._whole, self._is_entered, right, solution)
        return solution, share_left

    def remainder(self, right: Floats, vector: Floats) -> Floats:
        """Return `right` less the matrix times `vector`."""
        rest = np.empty(len(right))
        self._blocks.each(kernels.drift, *self._whole, right, vector, rest)
        return rest


def _part(chain: Rates, rows: Indices) -> Rates:
    numbers, first = np.empty(chain.size, np.uint32), np.zeros(len(rows) + 1, np.uint32)
    numbers[rows] = np.arange(len(rows), dtype=np.uint32)
    np.cumsum(np.diff(chain.first)[rows], out=first[1:])
    part = Rates(first, np.empty(first[-1], np.uint32), np.empty(first[-1]))
    Blocks(len(rows)).each(_copy_rows, chain, rows, numbers, part)
    return part


@jit
def _mark(chain: Rates, is_entered: NDArray[np.bool_], start: int, end: int) -> None:
    for entry in range(chain.first[start], chain.first[end]):
        is_entered[chain.targets[entry]] = True


@jit
def _copy_rows(
    chain: Rates, rows: Indices, numbers: Indices, part: Rates, start: int, end: int
) -> None:
    entry = np.int64(part.first[start])
    for row in range(start, end):
        for source in range(chain.first[rows[row]], chain.first[rows[row] + 1]):
            part.targets[entry] = numbers[chain.targets[source]]
            part.rates[entry] = chain.rates[source]
            entry += 1


@jit
def _complete(
    chain: Rates,
    shift: float,
    is_entered: NDArray[np.bool_],
    right: Floats,
    solution: Floats,
    start: int,
    end: int,
) -> None:
    """Each row has an entry, as every row of a uniformized chain has."""
    first, targets, rates = chain
    for row in range(start, end):
        if not is_entered[row]:
            base = solution[targets[first[row]]]
            total, leaving = right[row] - shift * base, shift
            for entry in range(first[row], first[row + 1]):
                total += rates[entry] * (solution[targets[entry]] - base)
                leaving += rates[entry]
            solution[row] = base + total / leaving
