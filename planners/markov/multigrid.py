"""Solve `(shift - Q) x = b` for a generator Q and a positive shift.

The shift makes the matrix regular for every chain, multichain ones included. The method is GMRES,
preconditioned by a W-cycle of aggregation multigrid. Merged states are weighted by an estimate of
the time spent in them; with equal weights, the cycle diverges where a policy funnels the chain
into a narrow band. Every coarse level is again a Markov chain. The smoother is an incomplete LU,
which is exact for birth-death chains and for pure drift.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csgraph, diags_array, linalg

from planners.markov import kernels
from planners.markov.coarsening import Grid, coarsen
from planners.markov.kernels import Indices, Rates, add, dot
from qenvs.description import Floats

_DENSE = 100  # levels up to this size are solved directly
_DIRECT = 15_000  # states in one class, for which a sparse LU takes about a second at worst
_RESTART, _LARGE_RESTART, _LARGE = 40, 7, 300_000  # each step holds two vectors
_STAGNANT = 0.3


@dataclass(frozen=True)
class Transfer:
    """The way to the next level: each state's group, and its share of the group's time."""

    groups: Indices
    shares: Floats
    level: "Level"


@dataclass(frozen=True)
class Level:
    """The matrix `shift - Q` on one level."""

    chain: Rates
    diagonal: Floats
    inverse_pivots: Floats
    inverse: Any = None  # on the last level: a matrix, or an operator
    coarser: Transfer | None = None
    is_transposed: bool = False

    def times(self, vector: Floats) -> Floats:
        product = np.empty_like(vector)
        kernels.multiply(self.chain, self.diagonal, vector, product)
        return product

    def remainder(self, right: Floats, vector: Floats) -> Floats:
        rest = np.empty_like(vector)
        kernels.remainder(self.chain, self.diagonal, right, vector, rest)
        return rest

    def smoothed(self, vector: Floats) -> Floats:
        kernels.smooth(self.chain, self.inverse_pivots, vector)
        return vector

    def transposed(self) -> "Level":
        """Return the hierarchy for `shift - Q.T`, which moves distributions."""
        coarser = self.coarser and replace(self.coarser, level=self.coarser.level.transposed())
        inverse = None if self.inverse is None else self.inverse.T
        chain = kernels.reverse(self.chain)
        return replace(self, chain=chain, inverse=inverse, coarser=coarser, is_transposed=True)


def build(
    chain: Rates, shift: float, grid: Grid | None = None, weights: Floats | None = None
) -> Level:
    """Return the hierarchy for `shift - Q`."""
    level, size = _single_level(chain, shift), len(chain.middle)
    if size <= _DENSE:
        dense = np.diag(level.diagonal)
        rows, used = np.repeat(np.arange(size), np.diff(chain.first)), slice(chain.first[-1])
        np.subtract.at(dense, (rows, chain.targets[used]), chain.rates[used])
        return replace(level, inverse=np.linalg.inv(dense))
    weights = np.ones(size) if weights is None else weights
    weights = _towards_balance(level.transposed(), shift, weights)
    coarse = coarsen(chain, weights, grid)
    if len(coarse.weights) > 0.9 * size:  # hardly any transitions are left
        return level
    shares = weights / coarse.weights[coarse.groups]
    coarser = build(coarse.chain, shift, coarse.grid, coarse.weights)
    return replace(level, coarser=Transfer(coarse.groups, shares, coarser))


def build_direct(chain: Rates, shift: float) -> Level | None:
    """Return one level with a sparse LU, unless the chain is too large for that.

    It serves where merging blurs many recurrent classes into one another.
    """
    level, rates = _single_level(chain, shift), kernels.to_sparse(chain)
    sizes = np.bincount(csgraph.connected_components(rates, connection="strong")[1])
    if sizes @ sizes.astype(float) > _DIRECT**2:
        return None
    factors = linalg.splu((diags_array(level.diagonal) - rates).tocsc(), diag_pivot_thresh=0.0)
    return replace(level, inverse=linalg.LinearOperator(rates.shape, factors.solve, dtype=float))


def _single_level(chain: Rates, shift: float) -> Level:
    diagonal, inverse_pivots = np.empty((2, len(chain.middle)))
    kernels.factorise(chain, shift, diagonal, inverse_pivots)
    return Level(chain, diagonal, inverse_pivots)


def _towards_balance(flow: Level, shift: float, weights: Floats) -> Floats:
    """One smoothing step finds the ratios between neighbours, which is all that merging needs."""
    step = flow.smoothed(flow.remainder(shift * weights, weights))
    return np.maximum(weights + step, 1e-6 * weights)


def _precondition(level: Level, right: Floats, is_finest: bool = False) -> Floats:
    if level.inverse is not None:
        return level.inverse @ right
    if level.coarser is None:
        return level.smoothed(right.copy())
    # On the finest level, smoothing before the descent as well costs more than it gains.
    result = np.zeros(len(right)) if is_finest else level.smoothed(right.copy())
    rest = right if is_finest else level.remainder(right, result)
    groups, shares, below = level.coarser.groups, level.coarser.shares, level.coarser.level
    coarse = kernels.restrict(groups, shares, not level.is_transposed, rest, len(below.diagonal))
    correction = _precondition(below, coarse)
    if below.inverse is None:
        correction += _precondition(below, below.remainder(coarse, correction))
    kernels.prolong(groups, shares, level.is_transposed, correction, result)
    kernels.improve(level.chain, level.diagonal, level.inverse_pivots, right, result)
    return result


def solve(level: Level, right: Floats, reduction: float, steps: int) -> tuple[Floats, float]:
    """Return an approximate solution, and its residual's norm as a share of `right`'s."""
    solution, residual = np.zeros(len(right)), right
    start = norm = math.sqrt(dot(right, right))
    restart, done = _RESTART if len(right) < _LARGE else _LARGE_RESTART, 0
    while done < steps and reduction * start < norm < math.inf:
        if done:
            residual = level.remainder(right, solution)
        before, run = norm, min(restart, steps - done)
        norm, done = _gmres(level, residual, reduction * start, run, solution), done + run
        if norm > _STAGNANT * before:  # a chain that is nearly decomposable needs the longer memory
            restart = _RESTART
    return solution, norm / start if start else 0.0


def _gmres(level: Level, right: Floats, goal: float, steps: int, solution: Floats) -> float:
    """Add the best combination of at most `steps` cycles to `solution`; return what is left."""
    hessenberg, target = np.zeros((steps + 1, steps)), np.zeros(steps + 1)
    left = target[0] = math.sqrt(dot(right, right))
    basis, directions = [right / left], []
    normal = np.eye(steps + 1)[0]  # to the Hessenberg matrix's columns; it measures what is left
    for step in range(steps):
        direction = _precondition(level, basis[-1], is_finest=True)
        image = level.times(direction)
        for row, vector in enumerate(basis):
            hessenberg[row, step] = dot(image, vector)
            add(-hessenberg[row, step], vector, image)
        length = hessenberg[step + 1, step] = math.sqrt(dot(image, image))
        if not length < math.inf:
            break
        directions.append(direction)
        overlap = float(normal @ hessenberg[:, step])
        if length <= 1e-14 * abs(overlap):
            break
        normal[step + 1] = -overlap / length
        if target[0] <= goal * math.sqrt(normal @ normal):
            break
        image /= length
        basis.append(image)
    columns = hessenberg[:, : len(directions)]
    mix = np.linalg.lstsq(columns, target)[0]
    for share, direction in zip(mix, directions, strict=True):
        add(share, direction, solution)
    return math.hypot(*(columns @ mix - target))
