"""Merge a chain's states into groups, and find the smaller chain between the groups."""

from dataclasses import dataclass

import numpy as np

from planners.markov import kernels
from planners.markov.kernels import Indices, Rates
from qenvs.compiled.jit import jit
from qenvs.description import Floats, State

_NONE = np.uint32(2**32 - 1)
# As shares of a state's fastest rate: a slower transition does not tie it to its neighbour.
_STRONG_IN_BOX, _STRONG_FOR_PAIR = 0.05, 0.25
_LEAST_SHRINKAGE = 3.0


@dataclass(frozen=True)
class Grid:
    """The states' coordinates, packed side by side into the bits of one integer each."""

    codes: State
    widths: tuple[int, ...]
    merged_bits: int = 0

    def take(self, rows: State | Indices) -> "Grid":
        return Grid(self.codes[rows], self.widths, self.merged_bits)

    def box_mask(self) -> int:
        """Return the bits that are equal within a box of twice the present size."""
        mask = 0
        for width in self.widths:
            mask = mask << width | (1 << width) - (1 << min(self.merged_bits + 1, width))
        return mask


@dataclass(frozen=True)
class Coarsening:
    """Each state's group, and the groups' chain, total weights and coordinates."""

    groups: Indices
    chain: Rates
    weights: Floats
    grid: Grid | None


def coarsen(chain: Rates, weights: Floats, grid: Grid | None) -> Coarsening:
    """Halve every coordinate where that works. Where some rates are far faster than others, or
    there are no coordinates, merge pairs along the fastest transitions instead, twice."""
    groups = np.empty(len(weights), dtype=np.uint32)
    if grid is not None:
        leaders = _connect_in_boxes(chain, grid.codes, grid.box_mask(), groups)
        if _LEAST_SHRINKAGE * len(leaders) <= len(weights):
            coarser = Grid(grid.codes[leaders], grid.widths, grid.merged_bits + 1)
            return Coarsening(groups, *_merged(chain, weights, groups, len(leaders)), coarser)
    chain, weights = _merged(chain, weights, groups, _pair_up(chain, groups))
    pairs = np.empty(len(weights), dtype=np.uint32)
    chain, weights = _merged(chain, weights, pairs, _pair_up(chain, pairs))
    return Coarsening(pairs[groups], chain, weights, None)


def _merged(chain: Rates, weights: Floats, groups: Indices, count: int) -> tuple[Rates, Floats]:
    merged, totals = kernels.allocate(count, chain.first[-1] + 1), np.empty(count)
    _merge(chain, groups, weights, merged, totals)
    kernels.split_rows(merged.first, merged.targets, merged.rates, merged)
    return merged, totals


@jit
def _connect_in_boxes(chain: Rates, codes: State, mask: int, groups: Indices) -> Indices:
    """Group the states of a box that strong transitions connect. Return each group's first."""
    first, _, targets, rates = chain
    for row in range(len(groups)):
        groups[row] = row
    for row in range(len(groups)):
        fastest, own = 0.0, np.uint32(row)
        for entry in range(first[row], first[row + 1]):
            fastest = max(fastest, rates[entry])
        while groups[own] != own:
            own = groups[own]
        for entry in range(first[row], first[row + 1]):
            other = targets[entry]
            if (codes[other] ^ codes[row]) & mask == 0 and rates[entry] >= _STRONG_IN_BOX * fastest:
                while groups[other] != other:
                    other = groups[other]
                groups[max(own, other)] = groups[row] = min(own, other)
                own = min(own, other)
    leaders, count = np.empty(len(groups), np.uint32), 0
    for row in range(len(groups)):
        is_leader = groups[row] == row
        leaders[count], groups[row] = row, count if is_leader else groups[groups[row]]
        count += is_leader
    return leaders[:count]


@jit
def _pair_up(chain: Rates, groups: Indices) -> int:
    """Merge each state with the neighbour that it moves to fastest, and count the groups."""
    first, _, targets, rates = chain
    for row in range(len(groups)):
        groups[row] = _NONE
    count = 0
    for row in range(len(groups)):
        if groups[row] != _NONE:
            continue
        fastest, free_rate, nearest, free = 0.0, 0.0, np.int64(row), np.int64(row)
        for entry in range(first[row], first[row + 1]):
            target, rate = np.int64(targets[entry]), rates[entry]
            if rate > fastest:
                fastest, nearest = rate, target
            if rate > free_rate and groups[target] == _NONE:
                free_rate, free = rate, target
        if free_rate >= _STRONG_FOR_PAIR * fastest:
            groups[row] = groups[free] = count
            count += 1
        else:
            groups[row] = groups[nearest]
    return count


@jit
def _merge(chain: Rates, groups: Indices, weights: Floats, out: Rates, totals: Floats) -> None:
    """Write the rates between groups, where time in a group is split by the states' weights."""
    first, _, targets, rates = chain
    head, following = np.empty(len(totals), np.uint32), np.empty(len(groups), np.uint32)
    sums, seen_by = np.zeros(len(totals)), np.zeros(len(totals), np.uint32)
    for group in range(len(totals)):
        head[group] = _NONE
    for row in range(len(groups) - 1, -1, -1):
        following[row], head[groups[row]] = head[groups[row]], row
    filled = 0
    for group in range(len(totals)):
        start, member, total = filled, head[group], 0.0
        while member != _NONE:
            total += weights[member]
            for entry in range(first[member], first[member + 1]):
                target = groups[targets[entry]]
                sums[target] += weights[member] * rates[entry]
                out.targets[filled] = target
                filled += seen_by[target] != group + 1
                seen_by[target] = group + 1
            member = following[member]
        for place in range(start, filled):
            out.rates[place], sums[out.targets[place]] = sums[out.targets[place]] / total, 0.0
        out.first[group + 1], totals[group] = filled, total
