"""Recorded Markov paths and line logs, read into what the perturbation estimators take.

A path with a hole in it is another path, so a missing or unusable cell is an error, never skipped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from planners.perturbation import Jobs, SamplePath
from qenvs.errors import InputError, shorten
from qstudy.files.log_columns import Choice, LogColumns
from qstudy.files.table import read_table

_TIME = r"t|(entry|event)?time(stamp)?"


@dataclass(frozen=True, eq=False)
class RecordedPath:
    """A path from `read_path`.

    Attributes:
        path: What the estimators take.
        notes: What was skipped or assumed, to be shown to the user.
    """

    path: SamplePath
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class RecordedJobs:
    """A log from `read_line_log`.

    Attributes:
        jobs: What the estimators take.
        notes: What was skipped or assumed, to be shown to the user.
    """

    jobs: Jobs
    notes: tuple[str, ...]


def read_path(
    path: str | Path,
    *,
    state: str | Sequence[str] | None = None,
    time: Choice = None,
    labels: Sequence[str | int] | None = None,
    date_format: str | None = None,
    **options: Any,
) -> RecordedPath:
    """Read a path with one row for each state entered, oldest first.

    Args:
        path: A file that `read_table` takes.
        state: The column of states; by default "state", or the only column. For a closed network,
            a list of the columns of queue lengths.
        time: The column of entry times, or False for a chain in discrete time. By default "time",
            if there is one. Clock times and dates become seconds.
        labels: The states as the file writes them, in the model's order: words, or numbers such
            as `range(1, 11)`. By default they are numbers from 0.
        date_format: How dates are written if that is not recognised, such as "%d/%m/%Y %H:%M:%S".
        **options: Those of `read_table`, to settle what the file leaves ambiguous.

    Returns:
        The path, and notes on any guesses.
    """
    log = LogColumns(read_table(path, date_format=date_format, **options), date_format)
    if state is None or isinstance(state, str):
        only = state is None and len(log.table.columns) == 1 and not log.matching(_TIME)
        states = log.states(0 if only else log.column(state, "state", "state"), labels)
    elif labels is not None or not state:
        raise InputError("state must be one column, or a list of queue lengths without labels.")
    else:
        states = np.column_stack([log.counts(log.table.find(each)) for each in state])
    times = log.clock(time, "time", _TIME)
    log.check_order()
    return RecordedPath(SamplePath(states, times), log.finish())


def read_line_log(
    path: str | Path,
    *,
    services: Sequence[str] | None = None,
    arrival: Choice = None,
    start: float | None = None,
    date_format: str | None = None,
    **options: Any,
) -> RecordedJobs:
    """Read the log of a queue or a line, with one row for each job, in any order.

    The stations' columns are `service_1`, `service_2` and so on; or, where service times were not
    logged, `departure_1`, `idle_1`, `blocked_1` and so on, as for `Jobs.from_departures`. Jobs
    are sorted by their arrivals, and then by their first departures.

    Args:
        path: A file that `read_table` takes.
        services: The columns of service times, in the line's order, if they have other names.
        arrival: The column of arrival times, or False if the first station never lacked work. By
            default "arrival", if there is one. Clock times and dates become seconds.
        start: When a log of departures began. By default the first arrival less the first idle
            time, or 0 without arrivals.
        date_format: How dates are written if that is not recognised, such as "%d/%m/%Y %H:%M:%S".
        **options: Those of `read_table`, to settle what the file leaves ambiguous.

    Returns:
        The jobs, and notes on any guesses.
    """
    log = LogColumns(read_table(path, date_format=date_format, **options), date_format)
    if services is None:
        groups = log.station_columns()
    else:
        names = [services] if isinstance(services, str) else services
        groups = [[log.table.find(each) for each in names]]
    if not groups[0] or len(set(groups[0])) < len(groups[0]):
        raise InputError(f"services must name each station's column once; got {shorten(services)}.")
    readers = [log.durations] if len(groups) == 1 else [log.times, log.durations, log.durations]
    arrays = [np.column_stack([*map(read, at)]) for read, at in zip(readers, groups, strict=True)]
    arrivals = log.clock(arrival, "arrival", r"arriv(al|ed)(time|at)?")
    departures = None if len(arrays) == 1 else arrays[0][:, 0]
    order = log.order(
        arrivals, departures, work=None if arrays[1:] else arrays[0].sum(axis=0).max()
    )
    arrays, arrivals = (
        [each[order] for each in arrays],
        None if arrivals is None else arrivals[order],
    )
    notes = log.finish()
    if len(arrays) == 1:
        return RecordedJobs(Jobs(arrays[0], arrivals), notes)
    if start is None:
        start = 0 if arrivals is None else arrivals[0] - arrays[1][0, 0]
    try:
        return RecordedJobs(
            Jobs.from_departures(*arrays, arrival_times=arrivals, start=start), notes
        )
    except InputError as error:
        raise InputError(f"{path}, counting [job, station] from 0, oldest first: {error}") from None
