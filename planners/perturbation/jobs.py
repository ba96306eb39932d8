"""The jobs that passed through a queue or a line: recorded, or simulated."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.perturbation.laws import Law, draw, law_of, laws_of
from planners.perturbation.paths import Replay, check_clock, chunk_sizes, records, rising_times
from qenvs.description import Floats
from qenvs.errors import InputError
from qenvs.reprs import short_repr


@dataclass(frozen=True, eq=False, init=False)
class Jobs:
    """Jobs in order of arrival: a whole log, or one chunk of it.

    Estimators take one `Jobs` or any iterable of consecutive ones, and start from an empty system.

    Attributes:
        service_times: One row per job and one column per station. A flat array is one station.
        arrival_times: When each job arrived. Leave it out if the first station never lacks work.
    """

    service_times: Floats
    arrival_times: Floats | None

    __repr__ = short_repr

    def __init__(self, service_times: ArrayLike, arrival_times: ArrayLike | None = None) -> None:
        services = _by_job("service_times", service_times, least=0)
        object.__setattr__(self, "service_times", services)
        if arrival_times is not None:
            arrival_times = rising_times("arrival_times", arrival_times, len(services))
        object.__setattr__(self, "arrival_times", arrival_times)

    @classmethod
    def from_departures(
        cls,
        departures: ArrayLike,
        idle: ArrayLike,
        blocked: ArrayLike,
        *,
        arrival_times: ArrayLike | None = None,
        start: ArrayLike = 0,
    ) -> "Jobs":
        """Return the jobs of a log without service times. Arrays are by job, then station.

        Args:
            departures: When the job left the station.
            idle: How long the station had waited for the job.
            blocked: How long the finished job waited there for room downstream.
            arrival_times: When each job arrived.
            start: When the stations began to wait for the first job. For a later chunk, give the
                last row of departures of the chunk before.
        """
        left = _by_job("departures", departures)
        waits = _by_job("idle", idle, least=0), _by_job("blocked", blocked, least=0)
        if any(each.shape != left.shape for each in waits):
            raise InputError(
                f"departures, idle and blocked need one shape; got {left.shape}, "
                f"{waits[0].shape} and {waits[1].shape}."
            )
        begin = checks.one_each("start", start, left.shape[1], "station")
        services = np.diff(left, axis=0, prepend=begin[None]) - waits[0] - waits[1]
        rounding = 1e-12 * np.abs(left)
        name = "Time since the last departure, less idle and blocked time, at "
        checks.require(name, services, services >= -rounding, "at least 0")
        _check_start(left, services)
        return cls(np.maximum(services, 0), arrival_times)


JobLog = Jobs | Iterable[Jobs]


def simulate_jobs(
    services: Law | Sequence[Law], jobs: int, *, arrivals: Law = None, seed: int = 0
) -> Replay[Jobs]:
    """Return independent jobs, in chunks that are drawn as they are read.

    The result can be read many times, and is the same each time. Each station has its own stream
    of random numbers, so changing one law leaves the others' samples as they were.

    Args:
        services: Each station's law: an exponential rate, a `Constant`, a frozen SciPy
            distribution, or anything with `rvs(size=, random_state=)`.
        jobs: How many.
        arrivals: The law of the time between arrivals. Without it the supply is endless.
        seed: Seeds the draws.
    """
    laws = laws_of("services", services)
    jobs, seed = checks.count("jobs", jobs), checks.seed(seed)
    gaps = None if arrivals is None else law_of("arrivals", arrivals)

    def play() -> Iterator[Jobs]:
        arrival_stream, *streams = np.random.default_rng(seed).spawn(len(laws) + 1)
        clock = 0.0
        for size in chunk_sizes(jobs, len(laws)):
            columns = [
                draw(f"services[{station}]", law, size, streams[station])
                for station, law in enumerate(laws)
            ]
            times = None
            if gaps is not None:
                times = clock + np.cumsum(draw("arrivals", gaps, size, arrival_stream))
                clock = times[-1]
            yield Jobs(np.column_stack(columns), times)

    return Replay(play)


def job_chunks(jobs: JobLog) -> Iterator[tuple[Floats, Floats | None]]:
    """Yield service times and arrival times in chunks of bounded size, checking that they join."""
    layout, clock, count = None, -np.inf, 0
    for chunk in records("jobs", jobs, Jobs):
        services, arrivals = chunk.service_times, chunk.arrival_times
        layout = layout or (services.shape[1], arrivals is None)
        if layout != (services.shape[1], arrivals is None):
            raise InputError(
                "Every chunk of jobs needs the same stations, and all or none need arrival_times."
            )
        if arrivals is not None and len(arrivals):
            check_clock("arrival_times", clock, arrivals[0])
            clock = arrivals[-1]
        start, count = 0, count + len(services)
        for size in chunk_sizes(*services.shape):
            span, start = slice(start, start + size), start + size
            yield services[span], None if arrivals is None else arrivals[span]
    if not count:
        raise InputError("There are no jobs. An iterator of chunks can be read only once.")


def require_replayable(jobs: JobLog) -> None:
    """Raise if the jobs can be read only once."""
    if isinstance(jobs, Iterator):
        raise InputError(
            "These jobs are read more than once, which an iterator does not allow. Give a list, "
            "or an object whose __iter__ starts again."
        )


def _by_job(name: str, value: ArrayLike, least: float | None = None) -> Floats:
    array = checks.numbers(name, value, least=least)
    if array.ndim == 1:
        return array[:, None]
    if array.ndim != 2 or not array.shape[1]:
        raise InputError(
            f"{name} needs one row per job and one column per station; got shape {array.shape}."
        )
    return array


def _check_start(departures: Floats, services: Floats) -> None:
    """Catch a clock that did not start at `start`, which would make the first job enormous."""
    if len(departures) >= 20 and (services[0] > 10 * (departures[-1] - departures[0])).all():
        raise InputError(
            f"The first job would take {services[0, 0]:g}, far longer than all the rest. "
            "Give start, the time at which the log began."
        )
