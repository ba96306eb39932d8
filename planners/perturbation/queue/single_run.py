"""Robbins-Monro optimisation of a GI/G/1 queue while it runs (Suri, section VII)."""

import math
from collections.abc import Callable

import numpy as np

from planners import checks
from planners.estimates import BatchMeans, Estimate, distrust
from planners.perturbation.jobs import JobLog, require_replayable
from planners.perturbation.laws import Parameter
from planners.perturbation.queue.ipa import queue_inputs, stable, system_times
from qenvs.compiled.jit import jit
from qenvs.description import Floats
from qenvs.errors import InputError, shorten

_GRID = 4_097
_PROBE = 0.01


def robbins_monro(
    jobs: JobLog,
    cost: Callable[[float], float],
    *,
    start: float,
    bounds: tuple[float, float],
    gain: float,
    batch: int = 5,
) -> Estimate:
    """Find the scale of the service times that minimises mean time in the system plus `cost`.

    After the k-th batch of jobs the scale moves by `gain / k` times the objective's IPA derivative.
    The queue and its derivative carry over from batch to batch; clearing them would cause bias.

    The standard error is the asymptotic one, `gain / sqrt(2 gain curvature - 1)` times that of the
    derivative. Both are measured by reading the jobs again at the final scale.

    Args:
        jobs: Jobs of one station, with arrival times, and with their service times at scale 1.
        cost: A smooth cost of the scale, such as `lambda mean: 1 / mean`.
        start: The first scale.
        bounds: The least and greatest scale. The queue should be stable at both.
        gain: The first step's size. It should exceed 1 / (2 curvature).
        batch: Jobs between updates.

    Returns:
        The scale that it ends at, with its standard error.

    Warns:
        EstimateWarning: If the gain is too small for the usual rate of convergence. The standard
            error is then infinite.
    """
    require_replayable(jobs)
    low, high = (checks.number("bounds", end, above=0) for end in checks.pair("bounds", bounds))
    scale, gain = checks.number("start", start), checks.number("gain", gain, above=0)
    batch = checks.count("batch", batch)
    if not low <= scale <= high or low == high:
        raise InputError(f"start must lie in a range of bounds; got {scale:g} and {bounds}.")
    if not callable(cost):
        raise InputError(f"cost must be a function of the scale; got {shorten(cost)}.")
    # A table, since compiled code cannot call `cost`.
    grid = np.geomspace(low, high, _GRID)
    costs = checks.numbers("cost(scale)", [cost(float(each)) for each in grid])
    slopes = np.gradient(costs, grid, edge_order=2)
    state = np.array([scale, 0, 0, 0, 0])
    for services, gaps in queue_inputs(jobs):
        _descend(services, gaps, grid, slopes, gain, batch, state)
    scale = state[0]
    noise = _derivative(jobs, scale).estimate()
    below = _derivative(jobs, scale * (1 - _PROBE)).means
    curvature = (noise.value - below) / (scale * _PROBE)
    curvature += np.interp(scale, grid, np.gradient(slopes, grid))
    pull = noise.value + np.interp(scale, grid, slopes)
    # The bound holds the scale when the objective plainly goes on falling beyond it.
    for bound, outwards in ((low, pull), (high, -pull)):
        if outwards > 4 * noise.stderr and math.isclose(scale, bound, rel_tol=_PROBE):
            return Estimate(bound, 0)
    if 2 * gain * curvature <= 1:
        distrust(
            f"gain {gain:g} is too small for the objective's curvature of {curvature:.3g}, so the "
            "search may be far from its limit. A gain near 1 / curvature is best."
        )
        return Estimate(scale, math.inf)
    stderr = noise.stderr * gain / math.sqrt(2 * gain * curvature - 1)
    return Estimate(scale, stderr, noise.degrees_of_freedom)


def _derivative(jobs: JobLog, scale: float) -> BatchMeans:
    scaled = ((services * scale, gaps) for services, gaps in queue_inputs(jobs))
    batches = BatchMeans()
    for times, _ in system_times(stable(scaled), [Parameter.scale(scale)]):
        batches.add(times[:, 1])
    return batches


@jit
def _descend(
    services: Floats,
    gaps: Floats,
    grid: Floats,
    slopes: Floats,
    gain: float,
    batch: int,
    state: Floats,
) -> None:
    scale, wait, derivative, total, served = state[0], state[1], state[2], state[3], state[4]
    cell = 0
    for job in range(len(services)):
        wait += scale * services[job] - gaps[job]
        derivative += services[job]
        total += derivative
        served += 1
        if wait <= 0:
            wait = derivative = 0.0
        if served % batch == 0:
            while cell > 0 and grid[cell] > scale:
                cell -= 1
            while cell < len(grid) - 2 and grid[cell + 1] < scale:
                cell += 1
            along = (scale - grid[cell]) / (grid[cell + 1] - grid[cell])
            slope = slopes[cell] + along * (slopes[cell + 1] - slopes[cell])
            scale -= gain * batch / served * (total / batch + slope)
            scale, total = min(max(scale, grid[0]), grid[-1]), 0.0
    state[0], state[1], state[2], state[3], state[4] = scale, wait, derivative, total, served
