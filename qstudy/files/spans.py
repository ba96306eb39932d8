"""Durations from a column of starts and one of ends, and starts that were taken for durations."""

import re

import numpy as np

from qenvs.description import Floats
from qenvs.errors import InputError
from qstudy.files.cells import is_missing, is_value
from qstudy.files.grid import Flags
from qstudy.files.moments import DAY, SERIAL_DATES
from qstudy.files.table import Table
from qstudy.files.values import Column, name_lines

_HOUR = 3600.0
_WHEN = re.compile(
    r"(?<![a-z])(start(ed)?|begin|began|end(ed)?|finish(ed)?|stop|entry|exit|arriv(al|ed)|departure"
    r"|(time)?stamp|time.?of.?day|clock|at$|(start|end)time|beginn|ende|uhrzeit)(?![a-z])"
)
_HOW_LONG = re.compile(r"durat|dauer|length|elapsed|inter|gap|end.?to.?end|since|until|between")


def holds_plain_numbers(table: Table, column: str | int) -> bool:
    """Return whether most of a column's first cells are numbers, and not times or dates."""
    first = [cell for cell in table.cells(column) if not is_missing(cell)][:1000]
    plain = sum(is_value(cell) and ":" not in cell and cell != "0" for cell in first)
    return 2 * plain > sum(cell != "0" for cell in first)


def between(table: Table, start: str | int, end: str | int) -> Column:
    """Return the time from one column to another, in seconds unless both hold plain numbers."""
    columns = table.split_out(start, end)
    plain = [holds_plain_numbers(table, each) for each in columns]
    if columns[0] == columns[1] or plain[0] != plain[1]:
        raise InputError(
            f"{table.source}: start and end are {table.columns[columns[0]]!r} and "
            f"{table.columns[columns[1]]!r}. Give two columns of times, or two of plain numbers."
        )
    if plain[0] or table._clock == "m:s":
        return _difference(*map(table.numbers, columns))
    first, last = table.moments(start, end), table.moments(end, start)
    if first.has_zones != last.has_zones:
        raise InputError(f"{table.source}: give both start and end a time zone, or neither.")
    if not (first.has_times or last.has_times):
        raise InputError(f"{table.source}: start and end have dates, but no times of day.")
    lengths = (last.seconds - last.ahead) - (first.seconds - first.ahead)
    notes = [*first.notes, *last.notes]
    if not (first.has_dates and last.has_dates):
        # An end just before its start is a fault of the log, and no duration of nearly a day.
        is_mixed = first.has_dates or last.has_dates
        lengths = last.seconds % DAY - first.seconds % DAY if is_mixed else lengths
        is_overnight = (lengths < -DAY / 2) & (lengths > -DAY)
        lengths = lengths + DAY * is_overnight
        is_unset = _is_unset(lengths, (first.seconds == 0) != (last.seconds == 0))
        lengths[is_unset], lines = np.nan, np.array(table.lines)
        said = {"Took the end to be on the next day": is_overnight & ~is_unset}
        said["Took 0:00:00 to stand for no time at all"] = is_unset
        notes += [
            f"{what}: {name_lines(lines[at].tolist())}." for what, at in said.items() if at.any()
        ]
    return Column(lengths.round(6), "seconds", tuple(notes))


def _difference(first: Column, last: Column) -> Column:
    notes, starts = (*first.notes, *last.notes), first.values[first.values > 0]
    lengths = last.values - first.values
    is_serial = ((starts > SERIAL_DATES[0]) & (starts < SERIAL_DATES[1])).all()
    if is_serial and (lengths > 0).any() and np.nanmax(lengths) < 1:
        notes += ("The times look like a spreadsheet's dates. If so, the unit is a day.",)
    is_unset = _is_unset(lengths, first.values == 0)
    return Column(np.where(is_unset, np.nan, lengths), first.unit, notes)


def _is_unset(lengths: Floats, is_zero: Flags) -> Flags:
    """Some logs write a zero for a time that they lack. It shows in an outlandish duration."""
    others = lengths[~is_zero & (lengths > 0)]
    return is_zero & (lengths > (max(5 * others.max(), _HOUR) if len(others) else np.inf))


def looks_like_moments(column: Column, name: str) -> bool:
    """Return whether a column seems to say when things happened, and not how long they took."""
    values = column.values[column.values > 0]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    if not len(values) or _HOW_LONG.search(words):
        return False
    rises = len(values) >= 5 and (np.diff(values) > 0).mean() >= 0.9
    if column.unit is None:
        return bool(_WHEN.search(words) or (rises and len(values) >= 20))
    return bool(values.max() <= DAY and (_WHEN.search(words) or rises or np.median(values) > _HOUR))
