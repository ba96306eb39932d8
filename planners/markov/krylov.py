"""GMRES, with few passes over its vectors and a bound on how many it holds."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from planners.markov.blocks import Blocks
from qenvs.compiled.jit import jit
from qenvs.description import Floats

TIGHT = True  # see qenvs/compiled/tight.py
# Steps between restarts. A large system has fewer, to save memory, and more only if it stagnates.
_STEPS, _LARGE_STEPS, _LARGE = 40, 8, 300_000
_MOST_NUMBERS, _HUGE_STEPS = 2**28, 20  # in the basis, unless that leaves fewer steps than this
_STAGNANT = 0.3
_CHUNK = 256  # numbers of a vector that stay in the fastest cache while all others pass by


class System(Protocol):
    """A matrix, and something like its inverse."""

    @property
    def blocks(self) -> Blocks: ...

    def remainder(self, right: Floats, vector: Floats, out: Floats | None = None) -> Floats: ...

    def precondition(self, right: Floats, out: Floats | None = None) -> Floats: ...


def most_bytes(size: int) -> int:
    """Return the most memory that `solve` takes for its basis, with so many states or fewer."""
    return 8 * max(min(size * (_STEPS + 2), _MOST_NUMBERS), size * (_HUGE_STEPS + 2))


def dot(left: Floats, right: Floats) -> float:
    """BLAS would use threads here, and its result would depend on how many."""
    return float(_products(Blocks(len(left)), left[None], right)[0])


def solve(system: System, right: Floats, reduction: float, steps: int) -> tuple[Floats, float]:
    """Return an approximate solution, and its residual's norm as a share of `right`'s."""
    solution, is_large = np.zeros(len(right)), len(right) >= _LARGE
    start = norm = math.sqrt(dot(right, right))
    restart, done = _LARGE_STEPS if is_large else _STEPS, 0
    while done < steps and reduction * start < norm < math.inf:
        before, run = norm, min(restart, steps - done)
        # Pages that are never written take no memory.
        vectors = np.empty((run + 2 if is_large else min(2 * run + 1, _STEPS + 2), len(right)))
        if done:
            system.remainder(right, solution, vectors[0])
        else:
            vectors[0] = right
        norm, done = _gmres(system, vectors, reduction * start, run, solution), done + run
        del vectors
        if norm > _STAGNANT * before:  # a chain that is nearly decomposable needs the longer memory
            restart = min(_STEPS, max(_MOST_NUMBERS // len(right) - 2, _HUGE_STEPS))
    return solution, norm / start if start else 0.0


def _gmres(system: System, vectors: Floats, goal: float, steps: int, solution: Floats) -> float:
    """Add the best combination of at most `steps` cycles to `solution`; return what is left.

    The basis fills `vectors` from the front, where the residual lies, and is not normalised. Its
    preconditioned vectors fill them from the back. If the two meet, the latter are given up, which
    costs one more cycle at the end.
    """
    blocks, hessenberg = system.blocks, np.zeros((steps + 1, steps))
    lengths, target, normal = np.zeros((3, steps + 1))
    lengths[0] = target[0] = math.sqrt(dot(vectors[0], vectors[0]))
    normal[0], used, keeps_all = 1.0, 0, True  # normal to the columns, it measures what is left
    for step in range(steps if lengths[0] > 0 else 0):
        keeps_all = 2 * step + 3 <= len(vectors)
        direction = system.precondition(vectors[step], vectors[-1 - step * keeps_all])
        # This is the basis vector less its image, of which less cancels than of the image itself.
        rest = system.remainder(vectors[step], direction, vectors[step + 1])
        overlaps, length = _orthogonalise(blocks, vectors[: step + 1], lengths[: step + 1], rest)
        if not length < math.inf:
            break
        hessenberg[: step + 2, step] = np.append(-overlaps, -length) / lengths[step]
        hessenberg[step, step] += 1.0
        lengths[step + 1], used = length, step + 1
        overlap, below = float(normal @ hessenberg[:, step]), hessenberg[step + 1, step]
        if abs(below) <= 1e-14 * abs(overlap):
            break
        normal[step + 1] = -overlap / below
        if target[0] <= goal * math.sqrt(normal @ normal):
            break
    columns = hessenberg[: used + 1, :used]
    mix = np.linalg.lstsq(columns, target[: used + 1])[0]
    shares = mix / lengths[:used]
    if keeps_all:
        blocks.each(_add, shares[::-1].copy(), vectors[len(vectors) - used :], solution)
    else:
        vectors[used] = 0.0
        blocks.each(_add, shares, vectors[:used], vectors[used])
        blocks.each(
            _add, np.ones(1), system.precondition(vectors[used], vectors[-1])[None], solution
        )
    return math.hypot(*(columns @ mix - target[: used + 1]))


def _orthogonalise(
    blocks: Blocks, basis: Floats, lengths: Floats, vector: Floats
) -> tuple[Floats, float]:
    """Take the basis out of a vector. Return its parts along the basis, and the length left."""
    overlaps = np.zeros(len(basis))
    for _ in range(2):
        more = _products(blocks, basis, vector) / lengths
        overlaps += more
        length = math.sqrt(sum(blocks.each(_add, -more / lengths, basis, vector)))
        if not length < 0.03 * math.hypot(*more):  # or so much has cancelled that rounding shows
            break
    return overlaps, length


def _products(blocks: Blocks, basis: Floats, vector: Floats) -> Floats:
    add: Callable[..., Floats] = sum
    return add(blocks.each(_dots, basis, vector))


@jit
def _dots(basis: Floats, vector: Floats, start: int, end: int) -> Floats:
    """Many sums run side by side, in an order that is the same on every processor."""
    sums, products = np.zeros((len(basis), _CHUNK)), np.zeros(len(basis))
    for chunk in range(start, end, _CHUNK):
        for row in range(len(basis)):
            for at in range(min(_CHUNK, end - chunk)):
                sums[row, at] += basis[row, chunk + at] * vector[chunk + at]
    for row in range(len(basis)):
        for at in range(min(_CHUNK, end - start)):
            products[row] += sums[row, at]
    return products


@jit
def _add(shares: Floats, basis: Floats, vector: Floats, start: int, end: int) -> float:
    """Add a combination of the basis to `vector`, and return its new squared length."""
    sums, total = np.zeros(_CHUNK), 0.0
    for chunk in range(start, end, _CHUNK):
        count = min(_CHUNK, end - chunk)
        for row in range(len(basis)):
            share = shares[row]
            for at in range(count):
                vector[chunk + at] += share * basis[row, chunk + at]
        for at in range(count):
            sums[at] += vector[chunk + at] * vector[chunk + at]
    for at in range(min(_CHUNK, end - start)):
        total += sums[at]
    return total
