"""The E-step of EM: the likelihood of a Coxian on a grid, and what its phases did on average.

Transition matrices for longer and longer times come from squaring that of one tiny tick. Running
the same products backwards gives the derivative of the log-likelihood by the tick's matrix, whose
entries are the expected time in each phase and the expected moves between them. Nothing is
subtracted, and the work does not grow with the spread of the rates, as an ODE solver's does.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qenvs.description import Floats
from qenvs.times.grid import BLOCK, BLOCK_BITS, Grid

# The grid's finest step is 2**_TICK_BITS ticks, so that two moves in one tick can be neglected.
_TICK_BITS = 20

Levels = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Expectations:
    """Per service: the log-likelihood, and for each phase the time spent, exits and moves on."""

    log_likelihood: float
    time: Floats
    exits: Floats
    moves: Floats


def expectations(grid: Grid, exit_rates: Floats, move_rates: Floats) -> Expectations:
    """Run the E-step for phases that end the service or move on at the given rates."""
    rates = exit_rates + np.append(move_rates, 0)
    tick = grid.times[0, 1] / 2**_TICK_BITS
    # Taking the slowest decay out of every phase keeps the density of outliers from underflowing.
    slowest = rates.min()
    blocks = len(grid.times)
    powers = _powers((rates - slowest) * tick, move_rates * tick, _TICK_BITS + BLOCK_BITS + blocks)
    # The first two blocks have the same step, and each later one twice that of the one before.
    step_levels = _TICK_BITS + np.maximum(np.arange(blocks) - 1, 0)
    occupancy = _occupancy(powers, step_levels)
    log_likelihood, pull = _score(grid, occupancy @ exit_rates, slowest)
    by_tick = _backwards(powers, step_levels, occupancy, pull[..., None] * exit_rates)
    return Expectations(
        log_likelihood=log_likelihood,
        time=tick * by_tick.diagonal() * powers[0].diagonal(),
        exits=exit_rates * (pull.ravel() @ occupancy.reshape(-1, len(rates))),
        moves=by_tick.diagonal(1) * powers[0].diagonal(1),
    )


def _score(grid: Grid, density: Floats, slowest: float) -> tuple[float, Floats]:
    """Return the log-likelihood, and its derivative by `density` (which lacks the slow decay)."""
    density = np.maximum(density, 1e-280)
    pull = grid.weights / density
    resolved = np.vdot(grid.weights[1:], np.log(density[1:]) - slowest * grid.times[1:])
    # Of a time in the first block we know only that it lies there. Time 0 is left out, as its
    # density has no bound.
    window = np.append(0, np.exp(-slowest * grid.times[0, 1:]))
    short, mass = grid.weights[0].sum(), max(window @ density[0], 1e-280)
    pull[0] = short * window / mass
    return float(resolved + short * np.log(mass)), pull


def _powers(decay: Floats, moves: Floats, levels: int) -> Floats:
    """Return the transition matrices of 1, 2, 4, ... ticks."""
    phases = len(decay)
    powers = np.zeros((levels, phases, phases))
    diagonals = powers.reshape(levels, -1)[:, :: phases + 1]
    staying = np.exp(-np.outer(2.0 ** np.arange(levels), decay))
    # A move comes in mid-tick. Without this factor, very fast phases would create probability.
    moves = moves * np.sqrt(staying[0, :-1] * staying[0, 1:])
    powers[0] = np.diag(staying[0]) + np.diag(moves, 1)
    for level in range(1, levels):
        np.dot(powers[level - 1], powers[level - 1], out=powers[level])
        diagonals[level] = staying[level]  # squaring would double its rounding error each time
    return powers


def _occupancy(powers: Floats, step_levels: Levels) -> Floats:
    """Return the probability of each phase at each time of the grid."""
    occupancy = np.zeros((len(step_levels), BLOCK, powers.shape[1]))
    occupancy[0, 0, 0] = 1
    occupancy[1:, 0] = powers[step_levels[1:] + BLOCK_BITS, 0]
    for bit in range(BLOCK_BITS):
        known = 2**bit
        occupancy[:, known : 2 * known] = occupancy[:, :known] @ powers[step_levels + bit]
    return occupancy


def _backwards(powers: Floats, step_levels: Levels, occupancy: Floats, pull: Floats) -> Floats:
    """Carry the derivative by the occupancy, `pull`, back to the matrix of one tick."""
    by_power, transposed = np.zeros_like(powers), powers.transpose(0, 2, 1).copy()
    for bit in reversed(range(BLOCK_BITS)):
        known = 2**bit
        later = pull[:, known : 2 * known]
        by_block = occupancy[:, :known].transpose(0, 2, 1) @ later
        by_power[step_levels[0] + bit] += by_block[0]
        by_power[step_levels[1:] + bit] += by_block[1:]
        pull[:, :known] += later @ transposed[step_levels + bit]
    by_power[step_levels[1:] + BLOCK_BITS, 0] += pull[1:, 0]
    total = by_power[-1]
    for power, direct in zip(transposed[-2::-1], by_power[-2::-1], strict=True):
        total = direct + total.dot(power) + power.dot(total)
    return total
