"""Compiled loops over the rates of a chain.

A chain's rows are in CSR form without diagonal. Within a row, the entries that lead to
lower-numbered states come first and end at `middle`.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qenvs.compiled.jit import jit
from qenvs.description import Floats

Indices = NDArray[np.uint32]


class Rates(NamedTuple):
    """The rates between distinct states."""

    first: Indices
    middle: Indices
    targets: Indices
    rates: Floats


def allocate(states: int, entries: int) -> Rates:
    """Return empty arrays. Pages that are never written take no memory."""
    first, middle = np.zeros(states + 1, np.uint32), np.empty(states, np.uint32)
    return Rates(first, middle, np.empty(entries, np.uint32), np.empty(entries))


def from_sparse(matrix: Any) -> Rates:
    """Return the off-diagonal entries of a scipy CSR matrix."""
    chain = allocate(matrix.shape[0], matrix.nnz + 1)
    first, targets = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    split_rows(first, targets, np.require(matrix.data, float, "W"), chain)
    return chain


def to_sparse(chain: Rates) -> Any:
    """Return the rates as a scipy CSR array."""
    used, size = slice(chain.first[-1]), len(chain.middle)
    indices = chain.targets[used].view(np.int32), chain.first.view(np.int32)
    matrix = csr_array((chain.rates[used], *indices), shape=(size, size), copy=True)
    matrix.sum_duplicates()  # scipy's search for components never ends on repeated entries
    return matrix


def reverse(chain: Rates) -> Rates:
    """Return the transposed matrix."""
    out = allocate(len(chain.middle), chain.first[-1])
    _transpose(chain, out)
    return out


@jit
def split_rows(first: Indices, targets: Indices, rates: Floats, out: Rates) -> None:
    """Copy any CSR matrix into `out`, without its diagonal and zeros. Both may share arrays."""
    longest = np.int64(0)
    for row in range(len(first) - 1):
        longest = max(longest, np.int64(first[row + 1] - first[row]))
    later_targets, later_rates = np.empty(longest + 1, np.uint32), np.empty(longest + 1)
    entry, end = 0, first[0]
    for row in range(len(first) - 1):
        start, end, later = end, first[row + 1], 0
        for source in range(start, end):
            target, rate = targets[source], rates[source]
            out.targets[entry], out.rates[entry] = target, rate
            later_targets[later], later_rates[later] = target, rate
            entry += (target < row) & (rate > 0)
            later += (target > row) & (rate > 0)
        out.middle[row] = entry
        for place in range(later):
            out.targets[entry], out.rates[entry] = later_targets[place], later_rates[place]
            entry += 1
        out.first[row + 1] = entry


@jit
def _transpose(chain: Rates, out: Rates) -> None:
    first, middle, targets, rates = chain
    states = len(middle)
    for entry in range(first[states]):
        out.first[targets[entry] + 1] += 1
    for row in range(states):
        out.first[row + 1] += out.first[row]
    filled = out.first[:states].copy()
    for row in range(states):
        out.middle[row] = filled[row]
        for entry in range(first[row], first[row + 1]):
            target = targets[entry]
            out.targets[filled[target]], out.rates[filled[target]] = row, rates[entry]
            filled[target] += 1


@jit
def factorise(chain: Rates, shift: float, diagonal: Floats, inverse_pivots: Floats) -> None:
    """Find the diagonal of `shift - generator`, and the pivots of its incomplete LU."""
    first, middle, targets, rates = chain
    for row in range(len(middle)):
        total = pivot = shift
        for entry in range(first[row], middle[row]):
            lower, back = targets[entry], 0.0
            for other in range(middle[lower], first[lower + 1]):
                back += rates[other] * (targets[other] == row)
            total += rates[entry]
            pivot += rates[entry] * max(1.0 - back * inverse_pivots[lower], 0.0)
        for entry in range(middle[row], first[row + 1]):
            total += rates[entry]
            pivot += rates[entry]
        diagonal[row], inverse_pivots[row] = total, 1.0 / pivot


@jit
def smooth(chain: Rates, inverse_pivots: Floats, vector: Floats) -> None:
    """Apply the inverse of the incomplete LU, in place."""
    first, middle, targets, rates = chain
    for row in range(len(middle)):
        total = vector[row]
        for entry in range(first[row], middle[row]):
            total += rates[entry] * vector[targets[entry]]
        vector[row] = total * inverse_pivots[row]
    for row in range(len(middle) - 1, -1, -1):
        total = 0.0
        for entry in range(middle[row], first[row + 1]):
            total += rates[entry] * vector[targets[entry]]
        vector[row] += total * inverse_pivots[row]


@jit
def multiply(chain: Rates, diagonal: Floats, vector: Floats, out: Floats) -> None:
    first, _, targets, rates = chain
    for row in range(len(diagonal)):
        total = diagonal[row] * vector[row]
        for entry in range(first[row], first[row + 1]):
            total -= rates[entry] * vector[targets[entry]]
        out[row] = total


@jit
def remainder(chain: Rates, diagonal: Floats, right: Floats, vector: Floats, out: Floats) -> None:
    first, _, targets, rates = chain
    for row in range(len(diagonal)):
        total = right[row] - diagonal[row] * vector[row]
        for entry in range(first[row], first[row + 1]):
            total += rates[entry] * vector[targets[entry]]
        out[row] = total


@jit
def drift(chain: Rates, costs: Floats, values: Floats, out: Floats) -> None:
    """Write `costs + generator @ values`, by differences, which large values do not spoil."""
    first, _, targets, rates = chain
    for row in range(len(costs)):
        total = costs[row]
        for entry in range(first[row], first[row + 1]):
            total += rates[entry] * (values[targets[entry]] - values[row])
        out[row] = total


@jit
def restrict(groups: Indices, shares: Floats, weigh: bool, vector: Floats, count: int) -> Floats:
    coarse = np.zeros(count)
    for row in range(len(groups)):
        coarse[groups[row]] += (shares[row] if weigh else 1.0) * vector[row]
    return coarse


@jit
def prolong(groups: Indices, shares: Floats, weigh: bool, coarse: Floats, vector: Floats) -> None:
    for row in range(len(groups)):
        vector[row] += (shares[row] if weigh else 1.0) * coarse[groups[row]]


@jit
def improve(
    chain: Rates, diagonal: Floats, inverse_pivots: Floats, right: Floats, vector: Floats
) -> None:
    """Add the smoothed remainder to `vector`."""
    rest = np.empty(len(right))
    remainder(chain, diagonal, right, vector, rest)
    smooth(chain, inverse_pivots, rest)
    add(1.0, rest, vector)


@partial(jit, fastmath={"reassoc"})
def dot(left: Floats, right: Floats) -> float:
    """BLAS would use threads here, and its result would depend on how many."""
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@jit
def add(factor: float, source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] += factor * source[index]
