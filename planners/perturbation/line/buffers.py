"""Kwon, Park and Chung's coordinate search for buffer sizes, by finite PA on one path."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.estimates import BatchMeans, Estimate
from planners.perturbation.jobs import JobLog, job_chunks, require_replayable, simulate_jobs
from planners.perturbation.laws import Law
from planners.perturbation.line.departures import (
    GAP,
    MAX_BUFFER,
    Chunks,
    buffer_sizes,
    departure_gaps,
    throughput_of,
)
from planners.perturbation.paths import Replay
from qenvs.description import Floats, Integers
from qenvs.errors import InputError
from qenvs.reprs import short_repr

# A log with more service times than this is read again for each design, not held.
_MAX_HELD = 2**24

Method = Literal["exact_pa", "first_order_pa"]


@dataclass(frozen=True)
class BufferSearch:
    """A design that no single step of one place improves on this path. It may not be the best.

    The figures come from the path that chose the design, so they flatter it slightly. For a fair
    one, run `exact_pa` on fresh jobs.

    Attributes:
        buffers: The K - 1 sizes, each counting the place in service.
        throughput: Jobs per unit of time.
        objective: The throughput's value minus the buffers' cost. Higher is better.
        gain: The objective minus that of the starting design.
        evaluations: How many designs were tried.
    """

    buffers: tuple[int, ...]
    throughput: Estimate
    objective: float
    gain: Estimate
    evaluations: int

    __repr__ = short_repr


def search_buffers(
    jobs: JobLog,
    buffer_costs: ArrayLike,
    throughput_value: float,
    *,
    max_buffer: ArrayLike = MAX_BUFFER,
    start: ArrayLike = 1,
    warmup: int = 0,
    capacity: int | None = None,
    method: Method = "exact_pa",
) -> BufferSearch:
    """Size the buffers of a line from one simulated or recorded path.

    Each sweep tries one place more, or else one fewer, at every buffer, and keeps what helps.

    Args:
        jobs: The jobs, with any service times.
        buffer_costs: The cost of a place per unit of time, for all K - 1 buffers or for each.
        throughput_value: The value of a finished job.
        max_buffer: The largest size, for all buffers or for each.
        start: The sizes to start from.
        warmup: How many jobs to leave out while the line fills.
        capacity: As in `exact_pa`.
        method: The estimator. `"first_order_pa"` takes `start` as the nominal sizes, and its bias
            is in the figures too.

    Returns:
        The sizes found, with their estimated throughput and objective.
    """
    checks.choice("method", method, get_args(Method))
    value = checks.number("throughput_value", throughput_value, least=0)
    chunks, stations = _hold(jobs)
    costs = checks.one_each("buffer_costs", buffer_costs, stations - 1, GAP, least=0)
    limits = buffer_sizes("max_buffer", max_buffer, stations)
    first = buffer_sizes("start", start, stations)
    checks.require("start", first, first <= limits, "at most max_buffer")
    nominal = None if method == "exact_pa" else first

    def gaps_with(buffers: ArrayLike) -> Iterator[Floats]:
        return departure_gaps(chunks, buffers, [], warmup, capacity, nominal)

    @cache
    def objective(buffers: tuple[int, ...]) -> float:
        time = count = 0.0
        for gaps in gaps_with(buffers):
            time, count = time + gaps.sum(), count + len(gaps)
        if not count:
            raise InputError(f"warmup ({warmup:,}) leaves no jobs. Use more jobs.")
        return float(value * throughput_of(np.array(time / count)) - costs @ buffers)

    best = _climb(objective, tuple(first.tolist()), limits)
    batches = BatchMeans(2)
    for pair in zip(gaps_with(best), gaps_with(first), strict=True):
        batches.add(np.hstack(pair))

    def figures(means: Floats) -> list[float]:
        after, before = throughput_of(means)
        return [after, value * (after - before) - costs @ (best - first)]

    found = batches.estimate(figures)
    return BufferSearch(best, found[0], objective(best), found[1], objective.cache_info().currsize)


def design_line(
    services: Sequence[Law],
    buffer_costs: ArrayLike,
    throughput_value: float,
    *,
    max_buffer: ArrayLike = MAX_BUFFER,
    start: ArrayLike = 1,
    jobs: int = 100_000,
    seed: int = 0,
    arrivals: Law = None,
    capacity: int | None = None,
    method: Method = "exact_pa",
) -> BufferSearch:
    """Simulate a line once, and run `search_buffers` on it.

    Args:
        services: Each station's law: an exponential rate, a `Constant`, a frozen SciPy
            distribution, or anything with `rvs(size=, random_state=)`.
        buffer_costs: The cost of a place per unit of time, for all K - 1 buffers or for each.
        throughput_value: The value of a finished job.
        max_buffer: The largest size, for all buffers or for each.
        start: The sizes to start from.
        jobs: The path's length. The first twentieth is left out while the line fills.
        seed: Seeds the path.
        arrivals: The law of the time between arrivals. Without it the supply is endless.
        capacity: As in `exact_pa`.
        method: The estimator. `"first_order_pa"` takes `start` as the nominal sizes, and its bias
            is in the figures too.

    Returns:
        The sizes found, with their estimated throughput and objective.
    """
    path = simulate_jobs(services, jobs, arrivals=arrivals, seed=seed)
    return search_buffers(
        path,
        buffer_costs,
        throughput_value,
        max_buffer=max_buffer,
        start=start,
        warmup=jobs // 20,
        capacity=capacity,
        method=method,
    )


def _hold(jobs: JobLog) -> tuple[Chunks, int]:
    """Return chunks that can be read many times, and the number of stations."""
    held, size = [], 0
    for services, arrivals in job_chunks(jobs):
        # Copies, since a reader of chunks may fill the same array again.
        held.append((services.copy(), None if arrivals is None else arrivals.copy()))
        size += services.size
        if size > _MAX_HELD:
            require_replayable(jobs)
            return Replay(lambda: job_chunks(jobs)), services.shape[1]
    return held, held[0][0].shape[1]


def _climb(
    objective: Callable[[tuple[int, ...]], float], buffers: tuple[int, ...], limits: Integers
) -> tuple[int, ...]:
    while True:
        before = buffers
        for index, limit in enumerate(limits):
            for size in (buffers[index] + 1, buffers[index] - 1):
                trial = (*buffers[:index], size, *buffers[index + 1 :])
                if 1 <= size <= limit and objective(trial) > objective(buffers):
                    buffers = trial
                    break
        if buffers == before:
            return buffers
