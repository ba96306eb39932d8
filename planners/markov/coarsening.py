"""Merge a chain's states into groups, and find the smaller chain between the groups."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from planners.markov.blocks import Blocks, share
from planners.markov.kernels import Indices, Rates
from qenvs.compiled.jit import jit
from qenvs.description import Floats, State

TIGHT = True  # see qenvs/compiled/tight.py
_NONE = np.uint32(2**32 - 1)
# As shares of a state's fastest rate: a slower transition does not tie it to its neighbour.
_STRONG_IN_BOX, _STRONG_FOR_PAIR = 0.05, 0.25
_LEAST_SHRINKAGE = 3.0
_THINNING = 0.45  # a half is right for a walk, but a W-cycle would cancel where it is not one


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


def coarsen(chain: Rates, blocks: Blocks, weights: Floats, grid: Grid | None) -> Coarsening:
    """Halve every coordinate where that works. Where some rates are far faster than others, or
    there are no coordinates, merge pairs along the fastest transitions instead, twice.

    A group lies within one block, so that each block can be merged by itself.
    """
    groups = np.empty(len(weights), dtype=np.uint32)
    if grid is not None:
        codes = blocks.each(_connect_in_boxes, chain, grid.codes, grid.box_mask(), groups)
        if _LEAST_SHRINKAGE * sum(counts := list(map(len, codes))) <= len(weights):
            coarser = Grid(np.concatenate(codes), grid.widths, grid.merged_bits + 1)
            return Coarsening(
                groups, *_merged(chain, blocks.ranges, weights, groups, counts), coarser
            )
    counts = blocks.each(_pair_up, chain, groups)
    chain, weights = _merged(chain, blocks.ranges, weights, groups, counts)
    pairs, ranges = np.empty(len(weights), dtype=np.uint32), _ranges(counts)
    counts = share(lambda block: _pair_up(chain, pairs, *block), ranges)
    chain, weights = _merged(chain, ranges, weights, pairs, counts)
    return Coarsening(pairs[groups], chain, weights, None)


def thin(chain: Rates, weights: Floats) -> None:
    """Take part of the flow that goes both ways out of a merged chain.

    A merged walk drifts as fast as the walk itself, but spreads twice as fast. In heavy traffic
    spreading is what takes the time, so its corrections would be half as large as they should be.
    """
    Blocks(chain.size).each(_thin, chain, weights)


def _ranges(counts: list[int]) -> list[tuple[int, int]]:
    return list(pairwise(accumulate(counts, initial=0)))


def _merged(
    chain: Rates, ranges: list[tuple[int, int]], weights: Floats, groups: Indices, counts: list[int]
) -> tuple[Rates, Floats]:
    """Each block has numbered its groups from 0. Here they get their final numbers."""
    blocks = list(zip(ranges, _ranges(counts), strict=True))
    for (start, end), (offset, _) in blocks[1:]:
        groups[start:end] += offset
    first, totals = np.zeros(sum(counts) + 1, np.uint32), np.empty(sum(counts))
    arguments = chain, groups, weights, first[1:], totals
    parts = share(lambda block: _merge(*arguments, *block[0], *block[1]), blocks)
    np.cumsum(first, out=first)
    return Rates(first, *map(np.concatenate, zip(*parts, strict=True))), totals


@jit
def _connect_in_boxes(
    chain: Rates, codes: State, mask: int, groups: Indices, start: int, end: int
) -> State:
    """Group the states of a box that strong transitions connect. Return each group's code."""
    first, targets, rates = chain
    for row in range(start, end):
        groups[row] = row
    for row in range(start, end):
        fastest, own = 0.0, np.uint32(row)
        for entry in range(first[row], first[row + 1]):
            fastest = max(fastest, rates[entry] if targets[entry] != row else 0.0)
        while groups[own] != own:
            own = groups[own]
        for entry in range(first[row], first[row + 1]):
            other, is_strong = targets[entry], rates[entry] >= _STRONG_IN_BOX * fastest
            if (codes[other] ^ codes[row]) & mask == 0 and is_strong and start <= other < end:
                while groups[other] != other:
                    other = groups[other]
                groups[max(own, other)] = groups[row] = min(own, other)
                own = min(own, other)
    leading, count = np.empty(end - start, np.int64), 0
    for row in range(start, end):
        is_leader = groups[row] == row
        leading[count], groups[row] = codes[row], count if is_leader else groups[groups[row]]
        count += is_leader
    return leading[:count]


@jit
def _pair_up(chain: Rates, groups: Indices, start: int, end: int) -> int:
    """Merge each state with the neighbour that it moves to fastest, and count the groups."""
    first, targets, rates = chain
    for row in range(start, end):
        groups[row] = _NONE
    count = 0
    for row in range(start, end):
        if groups[row] != _NONE:
            continue
        fastest, free_rate, nearest, free = 0.0, 0.0, np.int64(row), np.int64(row)
        for entry in range(first[row], first[row + 1]):
            target, rate = np.int64(targets[entry]), rates[entry]
            if target == row or not start <= target < end:
                continue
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
def _merge(
    chain: Rates,
    groups: Indices,
    weights: Floats,
    lengths: Indices,
    totals: Floats,
    start: int,
    end: int,
    first_group: int,
    end_group: int,
) -> tuple[Indices, Floats]:
    """Return the targets and rates of some groups, whose time is split by their states' weights."""
    first, targets, rates = chain
    head, following = np.empty(end_group - first_group, np.uint32), np.empty(end - start, np.uint32)
    for group in range(len(head)):
        head[group] = _NONE
    for row in range(end - 1, start - 1, -1):
        group = groups[row] - first_group
        following[row - start], head[group] = head[group], row
    room = np.int64(first[end]) - first[start] + 1  # pages that are never written take no memory
    new_targets, new_rates = np.empty(room, np.uint32), np.empty(room)
    places, filled = np.zeros(len(totals), np.uint32), 0  # by group, one past its latest entry
    for group in range(first_group, end_group):
        begun, member, total = filled, head[group - first_group], 0.0
        while member != _NONE:
            weight = weights[member]
            for entry in range(first[member], first[member + 1]):
                target = groups[targets[entry]]
                if target == group:
                    continue
                if places[target] <= begun:
                    new_targets[filled], new_rates[filled] = target, 0.0
                    places[target] = filled = filled + 1
                new_rates[places[target] - 1] += weight * rates[entry]
            member, total = following[member - start], total + weight
        for place in range(begun, filled):
            new_rates[place] /= total
        lengths[group], totals[group] = filled - begun, total
    return new_targets[:filled], new_rates[:filled]


@jit
def _thin(chain: Rates, weights: Floats, start: int, end: int) -> None:
    """The lower state of each pair changes both rates, so no two threads touch the same one."""
    first, targets, rates = chain
    for row in range(start, end):
        for entry in range(first[row], first[row + 1]):
            other = targets[entry]
            if other > row:
                for back in range(first[other], first[other + 1]):
                    if targets[back] == row:
                        both = min(weights[row] * rates[entry], weights[other] * rates[back])
                        rates[entry] -= _THINNING * both / weights[row]
                        rates[back] -= _THINNING * both / weights[other]
