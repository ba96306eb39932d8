"""Solve `(shift - Q) x = b` for a generator Q and a positive shift.

The shift makes the matrix regular for every chain, multichain ones included. The method is GMRES,
preconditioned by a W-cycle of aggregation multigrid. Merged states are weighted by an estimate of
the time spent in them; with equal weights, the cycle diverges where a policy funnels the chain
into a narrow band. Every coarse level is again a Markov chain. The smoother is an incomplete LU,
which is exact for birth-death chains and for pure drift.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csgraph, diags_array, linalg

from planners.markov import kernels
from planners.markov.blocks import LEAST_STATES, Blocks
from planners.markov.coarsening import Grid, coarsen, thin
from planners.markov.kernels import Indices, Rates, Stack
from planners.markov.krylov import solve as solve
from qenvs.compiled.jit import jit
from qenvs.description import Floats

TIGHT = True  # see qenvs/compiled/tight.py
_DENSE = 100  # levels up to this size are solved directly
_DIRECT = 15_000  # states in one class, for which a sparse LU takes about a second at worst
_NO_SHARES = np.empty(0)


@dataclass(frozen=True)
class Transfer:
    """The way to the next level: each state's group, and its share of the group's time."""

    groups: Indices
    shares: Floats
    level: "Level"


@dataclass
class Level:
    """The matrix `shift - Q` on one level, or its transpose, which moves distributions."""

    chain: Rates
    blocks: Blocks
    shift: float
    inverse_pivots: Floats
    inverse: Any = None  # on the last level: a matrix, or an operator
    coarser: Transfer | None = None
    is_transposed: bool = False

    def transposed(self) -> "Level":
        coarser = self.coarser and replace(self.coarser, level=self.coarser.level.transposed())
        inverse = None if self.inverse is None else self.inverse.T
        return replace(self, inverse=inverse, coarser=coarser, is_transposed=True)

    def rough_law(self) -> Floats:
        """Return the last level's stationary law, spread over the states by their shares."""
        if self.coarser:
            return self.coarser.level.rough_law()[self.coarser.groups] * self.coarser.shares
        law = np.ones(self.blocks.size)
        if self.inverse is not None:
            law = np.abs(self.inverse.sum(axis=int(self.is_transposed)))
        return law / law.sum()

    def remainder(self, right: Floats, vector: Floats, out: Floats | None = None) -> Floats:
        """Return `right` less the matrix times `vector`."""
        out = np.empty(len(right)) if out is None else out
        if self.is_transposed:
            out.fill(0.0)
            self.blocks.in_turn(kernels.add_flows, self.chain, self.shift, right, vector, out)
        else:
            self.blocks.each(kernels.drift, self.chain, self.shift, right, vector, out)
        return out

    def precondition(self, right: Floats, out: Floats | None = None) -> Floats:
        """Return the result of one cycle. Smoothing before the descent would not repay its cost."""
        out = np.empty(len(right)) if out is None else out
        if self.inverse is not None:
            out[:] = self.inverse @ right
            return out
        if self.coarser is None:
            groups, shares, coarse = np.zeros(len(out), np.uint32), np.ones(len(out)), np.zeros(1)
        else:
            groups, shares = self.coarser.groups, self.coarser.shares
            coarse = self._correction(self.coarser, right)
        spread = shares if self.is_transposed else _NO_SHARES
        self.blocks.each(kernels.prolong, groups, spread, coarse, out)
        if self.is_transposed:
            self.smooth_law(self.remainder(right, out), shares, groups, coarse, out)
        else:
            arguments = self.chain, self.shift, self.inverse_pivots, right, groups, coarse, out
            self.blocks.there_and_back(kernels.smooth_values, *arguments)
        return out

    def _correction(self, coarser: Transfer, right: Floats) -> Floats:
        below, shares = coarser.level, _NO_SHARES if self.is_transposed else coarser.shares
        coarse = np.zeros(below.blocks.size)
        self.blocks.each(kernels.restrict, coarser.groups, shares, right, coarse)
        return below.cycle_twice(coarse)

    def cycle_twice(self, right: Floats) -> Floats:
        """Return the result of two cycles, or of the inverse."""
        if self._stack is not None:
            return kernels.cycle_twice(self._stack, self.shift, self.is_transposed, right)
        result = self.precondition(right)
        result += self.precondition(self.remainder(right, result))
        return result

    @cached_property
    def _stack(self) -> Stack | None:
        """This level and all below it, if they are small and end with an inverse."""
        levels = [self]
        while levels[-1].coarser:
            levels.append(levels[-1].coarser.level)
        if levels[-1].inverse is None or self.blocks.size >= LEAST_STATES:
            return None
        return _stacked(levels)

    def smooth_law(self, *arguments: Any) -> None:
        self.blocks.there_and_back(kernels.smooth_law, self.chain, self.inverse_pivots, *arguments)


def build(
    chain: Rates,
    shift: float,
    grid: Grid | None = None,
    weights: Floats | None = None,
    blocks: Blocks | None = None,
    thins: bool = True,
) -> Level:
    """Return the hierarchy for `shift - Q`. `weights` are a guess at the time in each state.

    It `thins` the merged chains, which helps a walk, and harms a chain with many deep wells.
    """
    shift = float(shift)
    if chain.size <= _DENSE:
        rates = np.zeros((chain.size, chain.size))
        np.add.at(rates, (chain.sources(), chain.targets), chain.rates)
        np.fill_diagonal(rates, 0.0)
        inverse = np.linalg.inv(np.diag(shift + rates.sum(axis=1)) - rates)
        return Level(chain, Blocks(chain.size), shift, _NO_SHARES, inverse)
    level = Level(chain, blocks or chain.blocks(), shift, np.zeros(chain.size))
    level.blocks.in_turn(kernels.factorise, chain, shift, level.inverse_pivots)
    weights = _towards_balance(level, np.ones(chain.size) if weights is None else weights)
    coarse = coarsen(chain, level.blocks, weights, grid)
    if len(coarse.weights) > 0.9 * chain.size:  # hardly any transitions are left
        return level
    level.blocks.each(_to_shares, coarse.groups, coarse.weights, weights)
    if thins:
        thin(coarse.chain, coarse.weights)
    coarser = build(coarse.chain, shift, coarse.grid, coarse.weights, thins=thins)
    level.coarser = Transfer(coarse.groups, weights, coarser)
    return level


def build_direct(chain: Rates, shift: float) -> Level | None:
    """Return one level with a sparse LU, unless the chain is too large for that.

    It serves where merging blurs many recurrent classes into one another.
    """
    rates = kernels.as_sparse(chain)
    sizes = np.bincount(csgraph.connected_components(rates, connection="strong")[1])
    if sizes @ sizes.astype(float) > _DIRECT**2:
        return None
    matrix = diags_array(shift + rates.sum(axis=1)) - rates
    factors = linalg.splu(matrix.tocsc(), diag_pivot_thresh=0.0)
    inverse = linalg.LinearOperator(rates.shape, factors.solve, dtype=float)
    return Level(chain, chain.blocks(), shift, _NO_SHARES, inverse)


def _stacked(levels: list[Level]) -> Stack:
    edges = np.cumsum([0, *(level.blocks.size for level in levels)])
    no_states = np.empty(0, np.uint32)
    parts = [(np.zeros(1, np.uint32), no_states, _NO_SHARES, _NO_SHARES, no_states, _NO_SHARES)]
    for level, (start, end) in zip(levels, pairwise(edges.tolist()), strict=True):
        if level.coarser:
            (first, targets, rates), before = level.chain, parts[-1][0][-1]
            rows = first[1:] + before, targets + start, rates, level.inverse_pivots
            parts.append((*rows, level.coarser.groups + end, level.coarser.shares))
    first, targets, rates, pivots, groups, shares = map(np.concatenate, zip(*parts, strict=True))
    inverse = np.ascontiguousarray(levels[-1].inverse.T)
    return Stack(Rates(first, targets, rates), pivots, groups, shares, edges, inverse)


def _towards_balance(level: Level, weights: Floats) -> Floats:
    """One smoothing step finds the ratios between neighbours, which is all that merging needs."""
    nothing, inflows, better = np.zeros(len(weights)), np.zeros(len(weights)), weights.copy()
    level.blocks.in_turn(kernels.add_flows, level.chain, 0.0, nothing, weights, inflows)
    level.smooth_law(inflows, weights, np.zeros(len(weights), np.uint32), np.ones(1), better)
    level.blocks.each(_keep_positive, weights, better)
    return better


@jit
def _keep_positive(before: Floats, weights: Floats, start: int, end: int) -> None:
    for row in range(start, end):
        weights[row] = max(weights[row], 1e-6 * before[row])


@jit
def _to_shares(groups: Indices, totals: Floats, weights: Floats, start: int, end: int) -> None:
    for row in range(start, end):
        weights[row] /= totals[groups[row]]
