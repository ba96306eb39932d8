"""Compiled loops over the rates of a chain. Each works on the states from `start` to `end`.

A chain's rows are in CSR form. Entries may repeat, and those on the diagonal count for nothing.
*Values* are vectors that the generator Q multiplies, and *laws* those that its transpose does.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from planners.markov.blocks import LEAST_STATES, Blocks
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers

TIGHT = True  # see qenvs/compiled/tight.py
Indices = NDArray[np.uint32]
_LEAST_HALF = 1000


class Rates(NamedTuple):
    """The rates between states."""

    first: Indices
    targets: Indices
    rates: Floats

    @property
    def size(self) -> int:
        return len(self.first) - 1

    def sources(self) -> Indices:
        """Return the row of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.uint32), np.diff(self.first))

    def blocks(self) -> Blocks:
        """Return the blocks in which threads can work on this chain."""
        if self.size < LEAST_STATES:
            return Blocks(self.size)
        return Blocks(self.size, max(Blocks(self.size).each(_reach, self)))


def from_sparse(matrix: Any) -> Rates:
    """Return the entries of a scipy CSR matrix, in its own arrays where their types allow."""
    if isinstance(matrix, Rates):
        return matrix
    first, targets = (
        np.require(each, np.int32, ["C", "W"]).view(np.uint32)
        for each in (matrix.indptr, matrix.indices)
    )
    return Rates(first, targets, np.require(matrix.data, float, ["C", "W"]))


def as_sparse(chain: Any) -> Any:
    """Return `Rates` as a new scipy CSR array without diagonal, and a sparse matrix as it is."""
    if not isinstance(chain, Rates):
        return chain
    indices = chain.targets.view(np.int32).copy(), chain.first.view(np.int32).copy()
    rates = np.where(chain.targets == chain.sources(), 0.0, chain.rates)
    matrix = csr_array((rates, *indices), shape=(chain.size, chain.size))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()  # scipy's search for components never ends on repeated entries
    return matrix


@partial(jit, forceinline=True, _nrt=False)
def _row_at(index: int, backward: bool, start: int, end: int) -> int:
    """The order of the incomplete LU. It goes through both halves of a long range by turns.

    A state must wait for the one before it, and meanwhile the processor works on the other half.
    """
    place, half = end - 1 - index if backward else index - start, (end - start + 1) >> 1
    return start + (place if half < _LEAST_HALF else (place >> 1) + (place & 1) * half)


@partial(jit, forceinline=True, _nrt=False)
def _rise(chain: Rates, values: Floats, row: int, own: float) -> float:
    """Return the rate at which `values` rise from `own`. Most rows have three or four entries."""
    first, targets, rates = chain
    at, total = np.int64(first[row]), 0.0
    if 3 <= first[row + 1] - at <= 4:
        total = rates[at] * (values[targets[at]] - own)
        total += rates[at + 1] * (values[targets[at + 1]] - own)
        total += rates[at + 2] * (values[targets[at + 2]] - own)
        if first[row + 1] - at == 4:
            total += rates[at + 3] * (values[targets[at + 3]] - own)
        return total
    for entry in range(at, first[row + 1]):
        total += rates[entry] * (values[targets[entry]] - own)
    return total


@partial(jit, forceinline=True, _nrt=False)
def _spread(chain: Rates, row: int, amount: float, out: Floats) -> None:
    """Add the flows from `amount` in one state to the other states' entries in `out`.

    Many processors read nothing until they know where earlier writes go. So the targets come first.
    """
    first, targets, rates = chain
    at, end, own = np.int64(first[row]), np.int64(first[row + 1]), out[row]
    if end - at >= 3:
        last = min(at + 3, end - 1)
        one, two, three, four = targets[at], targets[at + 1], targets[at + 2], targets[last]
        out[one] += rates[at] * amount
        out[two] += rates[at + 1] * amount
        out[three] += rates[at + 2] * amount
        if last == at + 3:
            out[four] += rates[last] * amount
        at = last + 1
    for entry in range(at, end):
        out[targets[entry]] += rates[entry] * amount
    out[row] = own


@jit
def _reach(chain: Rates, start: int, end: int) -> int:
    reach = 0
    for row in range(start, end):
        for entry in range(chain.first[row], chain.first[row + 1]):
            reach = max(reach, abs(int(chain.targets[entry] - np.int64(row))))
    return reach


@jit
def outflows(chain: Rates, out: Floats, start: int, end: int) -> None:
    """Write the rate at which each state is left."""
    first, targets, rates = chain
    for row in range(start, end):
        total = 0.0
        for entry in range(first[row], first[row + 1]):
            total += rates[entry] if targets[entry] != row else 0.0
        out[row] = total


@jit
def factorise(chain: Rates, shift: float, inverse_pivots: Floats, start: int, end: int) -> None:
    """Find the pivots of the incomplete LU of `shift - Q`. Those still to come must be 0."""
    first, targets, rates = chain
    for index in range(start, end):
        row, pivot = _row_at(index, False, start, end), shift
        for entry in range(first[row], first[row + 1]):
            target, back = targets[entry], 0.0
            if inverse_pivots[target] > 0.0:
                for other in range(first[target], first[target + 1]):
                    back += rates[other] if targets[other] == row else 0.0
            if target != row:
                pivot += rates[entry] * max(1.0 - back * inverse_pivots[target], 0.0)
        inverse_pivots[row] = 1.0 / pivot


@jit
def smooth_values(
    chain: Rates,
    shift: float,
    inverse_pivots: Floats,
    right: Floats,
    groups: Indices,
    coarse: Floats,
    values: Floats,
    backward: bool,
    start: int,
    end: int,
) -> None:
    """Correct `values`, which are `coarse[groups]` at first, by the incomplete LU.

    Its two triangular solves and the remainder before them come to this same sweep, once each way.
    """
    for index in range(start, end):
        row = _row_at(index, backward, start, end)
        values[row] = own = coarse[groups[row]]
        total = right[row] - shift * own + _rise(chain, values, row, own)
        values[row] = own + total * inverse_pivots[row]


@jit
def smooth_law(
    chain: Rates,
    inverse_pivots: Floats,
    inflows: Floats,
    shares: Floats,
    groups: Indices,
    coarse: Floats,
    law: Floats,
    backward: bool,
    start: int,
    end: int,
) -> None:
    """Likewise for a `law`, which is `shares * coarse[groups]` at first.

    `inflows` starts as its remainder. Each state adds its change to those that it leads to.
    """
    for index in range(start, end):
        row = _row_at(index, backward, start, end)
        new = shares[row] * coarse[groups[row]] + inflows[row] * inverse_pivots[row]
        change, law[row] = new - law[row], new
        _spread(chain, row, change, inflows)


@jit
def drift(
    chain: Rates, shift: float, right: Floats, values: Floats, out: Floats, start: int, end: int
) -> None:
    """Write `right + (Q - shift) @ values`, by differences, which large values do not spoil."""
    for row in range(start, end):
        out[row] = right[row] - shift * values[row] + _rise(chain, values, row, values[row])


@jit
def add_flows(
    chain: Rates, shift: float, right: Floats, law: Floats, out: Floats, start: int, end: int
) -> None:
    """Add `right + law @ (Q - shift)` to `out`."""
    first, targets, rates = chain
    for row in range(start, end):
        leaving = shift
        for entry in range(first[row], first[row + 1]):
            leaving += rates[entry] if targets[entry] != row else 0.0
        out[row] += right[row] - leaving * law[row]
        _spread(chain, row, law[row], out)


@jit
def restrict(
    groups: Indices, shares: Floats, vector: Floats, coarse: Floats, start: int, end: int
) -> None:
    """Add each state's entry to its group's, times its share unless `shares` is empty."""
    for row in range(start, end):
        coarse[groups[row]] += shares[row] * vector[row] if len(shares) else vector[row]


@jit
def prolong(
    groups: Indices, shares: Floats, coarse: Floats, vector: Floats, start: int, end: int
) -> None:
    """Give each state its group's entry, times its share unless `shares` is empty."""
    for row in range(start, end):
        vector[row] = shares[row] * coarse[groups[row]] if len(shares) else coarse[groups[row]]


class Stack(NamedTuple):
    """The last levels of a hierarchy end to end. Their states are numbered through."""

    chain: Rates
    inverse_pivots: Floats
    groups: Indices
    shares: Floats
    edges: Integers  # where each level starts, and where the last one ends
    inverse: Floats  # of the last level, by columns. That level has nothing in the other arrays.


@jit
def cycle_twice(stack: Stack, shift: float, is_transposed: bool, given: Floats) -> Floats:
    """Do what `Level.cycle_twice` does, whose many short calls would take most of the time."""
    chain, pivots, groups, shares, edges, inverse = stack
    size, last, nothing = edges[len(edges) - 1], len(edges) - 2, shares[:0]
    rights, rests, sums = np.empty(size), np.empty(size), np.empty(size)
    results, scratch = np.empty(size), np.empty(size)
    visits, level = np.zeros(len(edges), np.int64), 0
    for row in range(len(given)):
        rights[row], rests[row], sums[row] = given[row], given[row], 0.0
    while True:
        while level < last:
            for row in range(edges[level + 1], edges[level + 2]):
                rights[row] = 0.0
            weights = nothing if is_transposed else shares
            restrict(groups, weights, rests, rights, edges[level], edges[level + 1])
            level += 1
            for row in range(edges[level], edges[level + 1]):
                rests[row], sums[row] = rights[row], 0.0
        for source in range(len(inverse)):
            for row in range(len(inverse)):
                sums[edges[last] + row] += inverse[source, row] * rights[edges[last] + source]
        while level == last or visits[level] == 2:
            if level == 0:
                return sums[: len(given)]
            visits[level], level = 0, level - 1
            start, end = edges[level], edges[level + 1]
            prolong(groups, shares if is_transposed else nothing, sums, results, start, end)
            if is_transposed:
                _remainder(chain, shift, is_transposed, rests, results, scratch, start, end)
            for back in (False, True):
                if is_transposed:
                    smooth_law(
                        chain, pivots, scratch, shares, groups, sums, results, back, start, end
                    )
                else:
                    smooth_values(
                        chain, shift, pivots, rests, groups, sums, results, back, start, end
                    )
            for row in range(start, end):
                sums[row] += results[row]
            visits[level] += 1
        _remainder(chain, shift, is_transposed, rights, sums, rests, edges[level], edges[level + 1])


@jit
def _remainder(
    chain: Rates,
    shift: float,
    is_transposed: bool,
    right: Floats,
    vector: Floats,
    out: Floats,
    start: int,
    end: int,
) -> None:
    if is_transposed:
        for row in range(start, end):
            out[row] = 0.0
        add_flows(chain, shift, right, vector, out, start, end)
    else:
        drift(chain, shift, right, vector, out, start, end)
