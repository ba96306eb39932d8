"""A law or samples, as weights on a grid of times.

The grid is spaced like floating-point numbers: a first block of equal steps from 0, then one
block for each doubling of time. So its size follows the logarithm of the range of the times and
not the number of samples, and every step's transition matrix is the square of a finer one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qenvs.description import Floats
from qenvs.times.laws import Law

BLOCK_BITS = 6
BLOCK = 2**BLOCK_BITS

# Times under this share of the mean count only as "very short". Otherwise a density that is
# unbounded at 0 would claim most of the phases for times that no queue notices.
_SHORTEST = 2.0**-10
_LONGEST = 2.0**40


@dataclass(frozen=True, eq=False)
class Grid:
    """Times in units of the mean, and their probabilities, each shaped (blocks, BLOCK)."""

    times: Floats
    weights: Floats

    @cached_property
    def lower_quartile(self) -> float:
        """The time by which a quarter of the services have ended; at least one step."""
        index = int(np.searchsorted(np.cumsum(self.weights), 0.25))
        return float(self.times.flat[max(index, 1)])


def sample_grid(samples: Floats) -> Grid:
    """Share each sample between its two neighbours on the grid, which keeps the mean."""
    scaled = samples / samples.mean()
    times = _times(scaled.min(), scaled.max())
    left = np.searchsorted(times, scaled, side="right") - 1
    share = (scaled - times[left]) / (times[left + 1] - times[left])
    weights = np.zeros(len(times))
    np.add.at(weights, left, 1 - share)
    np.add.at(weights, left + 1, share)
    return _grid(times, weights)


def law_grid(law: Law) -> Grid:
    """Give each pair of steps its exact probability, shared out by Simpson's rule."""
    with np.errstate(all="ignore"):
        longest = np.fmin(law.upper_quantile(1e-15) / law.mean, _LONGEST)
        times = _times(law.quantile(1e-7) / law.mean, longest)
        times = np.append(times, 2 * times[-BLOCK])
        edges = times[::2] * law.mean
        below, above = law.cdf(edges), law.survival(edges)
        density = np.nan_to_num(law.pdf(times * law.mean), posinf=0)
    masses = np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0)
    shares = np.array([density[:-1:2], 4 * density[1::2] + 1e-300, density[2::2]])
    shares *= np.nan_to_num(masses) / shares.sum(axis=0)
    weights = np.zeros(len(times))
    weights[:-1:2] += shares[0]
    weights[1::2] += shares[1]
    weights[2::2] += shares[2]
    return _grid(times[:-1], weights[:-1])


def _times(shortest: float, longest: float) -> Floats:
    first = float(np.fmax(shortest, _SHORTEST))
    doublings = math.floor(math.log2(longest * (1 + 2 / BLOCK) / first)) + 1
    steps = np.arange(BLOCK) / BLOCK
    return first * np.append(steps, np.outer(2.0 ** np.arange(doublings), 1 + steps))


def _grid(times: Floats, weights: Floats) -> Grid:
    return Grid(times.reshape(-1, BLOCK), weights.reshape(-1, BLOCK) / weights.sum())
