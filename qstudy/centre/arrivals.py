"""When a log's calls came, from a column of timestamps or from one of times and one of dates."""

import warnings
from dataclasses import dataclass

import numpy as np

from qenvs.description import Floats
from qenvs.errors import InputError
from qstudy.files.cells import key_of
from qstudy.files.moments import DAY, SERIAL_DATES
from qstudy.files.spans import holds_plain_numbers
from qstudy.files.table import Table
from qstudy.files.values import name_lines

_DATE_NAMES = ("date", "day", "calldate", "datum")
_SINCE_1970 = 1e8  # seconds from here on, and milliseconds from a thousand times as much
_SERIAL_1970 = 25_569  # a spreadsheet's number for 1 January 1970


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The calls' times.

    Attributes:
        seconds: By row, on the centre's own clock, so that days begin at multiples of 86,400.
        has_calendar: Whether they count from 1970, so that the weekdays are known.
        notes: What was assumed or skipped.
    """

    seconds: Floats
    has_calendar: bool
    notes: list[str]


def read_arrivals(table: Table, column: str, date: str | None, unit: float) -> Arrivals:
    """Return each row's arrival, or NaN. `unit` is the seconds in a plain number."""
    name = table.columns[table.find(column)]
    if holds_plain_numbers(table, column):
        found = _from_numbers(table, table.find(column), unit, date)
    else:
        moments = table.moments(column)
        if not moments.has_times:
            raise InputError(
                f"--arrival {name} has dates but no times of day. Give it as --date, and the "
                "column of times as --arrival."
            )
        found = Arrivals(moments.seconds, moments.has_dates, list(moments.notes))
    if np.isnan(found.seconds).all():
        raise InputError(f"--arrival {name} is empty. Name the column of the calls' times.")
    _doubt_midnights(found.seconds, table, name)
    if date is None and (found.has_calendar or np.nanmax(found.seconds) > DAY):
        return found
    if date is None:
        date = next((each for each in table.columns if key_of(each) in _DATE_NAMES), None)
        found.notes.append(f"Took the dates from the column {date!r}." if date else _one_day(found))
    if date is None:
        return found
    days = _days(table, date)
    return Arrivals(days.seconds + found.seconds % DAY, days.has_calendar, found.notes + days.notes)


def _from_numbers(table: Table, index: int, unit: float, date: str | None) -> Arrivals:
    column, name = table.numbers(index), table.columns[index]
    values, notes = column.values, list(column.notes)
    least, greatest = np.nanmin(values), np.nanmax(values)
    if least > _SINCE_1970 and greatest < 1e5 * _SINCE_1970:
        warnings.warn(f"Took {name!r} as time since 1970, so the hours are UTC.", stacklevel=1)
        return Arrivals(values / (1000 if least > 1000 * _SINCE_1970 else 1), True, notes)
    # Seconds after midnight can lie in the same range as a spreadsheet's days, but are not so fine.
    may_be_days = SERIAL_DATES[0] < least and greatest < SERIAL_DATES[1]
    if may_be_days and np.mean(np.round(values, 3) != values) > 0.5:
        seconds = np.round((values - _SERIAL_1970) * DAY, 3)
        return Arrivals(seconds, True, [*notes, f"Took {name!r} as a spreadsheet's dates."])
    is_unclear = may_be_days and date is None and np.nansum(values % 1) > 0
    if least < 0 or greatest > _SINCE_1970 or is_unclear:
        raise InputError(
            f"--arrival {name} runs from {least:g} to {greatest:g}, in a unit or from a start that "
            "is unknown. Format it as dates with times, such as 2024-05-01 08:30:00."
        )
    if greatest <= 1:  # as a spreadsheet holds a time of day
        return Arrivals(values * DAY, False, [*notes, f"Took {name!r} as shares of a day."])
    note = f"Took {name!r} as the time since a midnight, in units of {unit:g} s."
    return Arrivals(values * unit, False, [*notes, note])


def _days(table: Table, date: str) -> Arrivals:
    """Return the start of each row's day. Small whole numbers count days."""
    if holds_plain_numbers(table, date) and max(map(len, table.cells(date))) < 6:
        column = table.numbers(date)
        has_calendar = bool(np.nanmin(column.values) > SERIAL_DATES[0])
        days = np.floor(column.values) - _SERIAL_1970 * has_calendar
        return Arrivals(DAY * days, has_calendar, list(column.notes))
    moments = table.moments(date)
    if not moments.has_dates:
        raise InputError(f"--date {date} holds no dates. Name the column that does.")
    return Arrivals(moments.seconds // DAY * DAY, True, list(moments.notes))


def _one_day(found: Arrivals) -> str:
    """Times of day alone give a rate only if they are one day's, which their order must show."""
    steps = np.diff(found.seconds[~np.isnan(found.seconds)])
    if min(steps.max(initial=0), -steps.min(initial=0)) > 1800:
        raise InputError(
            "--arrival has times of day that go back and forth, so the number of days is unknown. "
            "Name the column of dates with --date. If all are of one day, sort the rows by time."
        )
    return "The log has no dates, so it is taken as that of one day."


def _doubt_midnights(seconds: Floats, table: Table, name: str) -> None:
    rows = np.flatnonzero(seconds % DAY == 0)
    nearby = np.count_nonzero(seconds % DAY < 7200)
    if len(rows) > 5 and len(rows) > 0.75 * nearby:
        lines = name_lines([table.lines[row] for row in rows.tolist()])
        warnings.warn(
            f"{len(rows):,} calls have 0:00:00 in {name!r}: {lines}. If that stands for no time, "
            "the arrival rates are too low. Choose a column that every call has.",
            stacklevel=1,
        )
