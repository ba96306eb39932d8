"""The columns of a recorded path or line log: which are which, and what each must hold."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from qenvs.description import Floats
from qenvs.errors import InputError, shorten, unknown_name
from qstudy.files.cells import is_missing, is_value
from qstudy.files.moments import DAY, SERIAL_DATES
from qstudy.files.table import Table

# A column's name, False if there is no such column, or None to look for the usual names.
Choice = str | Literal[False] | None

_UNIT = re.compile(r"[(\[](.*)[)\]]")
_SECONDS = re.compile(r"[(\[]\s*(s|secs?|seconds)\s*[)\]]", re.IGNORECASE)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+|.*[a-zA-Z]{3}.* \d+:\d\d|.*\d ?[AaPp]\.?[Mm]|\d{8}T")
_MISSING = "is missing. Fill it in, or end the log there"
_LABELS = re.compile(r"(job|part|customer|step|row|event)?(id|no|number|index)?")


class LogColumns:
    """A table, with an account of the columns that have been read."""

    def __init__(self, table: Table, date_format: str | None) -> None:
        self.table, self._date_format = table, date_format
        self._keys = [
            re.sub(r"[\W_]+", "", _UNIT.sub("", name)).casefold() for name in table.columns
        ]
        self._notes = list(table.notes)
        self._read: set[int] = set()
        self._units: dict[int, str | None] = {}
        self._times: dict[int, Floats] = {}
        self._has_times_of_day = False

    def column(self, given: str | None, option: str, pattern: str) -> int:
        """Return the named column, or else the one whose name fits the pattern."""
        if given is not None:
            return self.table.find(given)
        found = self.matching(pattern)
        if len(found) != 1:
            raise InputError(
                f"{self.table.source} has {len(found)} columns called {option!r}. Set {option} to "
                f"one of {shorten(self.table.columns, 200)}."
            )
        return found[0]

    def clock(self, given: Choice, option: str, pattern: str) -> Floats | None:
        """Return the optional column of times. It is taken as absent only if none could be it."""
        if given is False:
            return None
        if given is not None or self.matching(pattern):
            return self.times(self.column(given, option, pattern))
        for index in self._unread():
            cells = self.table.cells(index)
            counter = cells in ([str(n + first) for n in range(len(cells))] for first in (0, 1))
            named = _LABELS.fullmatch(self._keys[index])
            if not (counter or named) and any(map(str.isdigit, "".join(cells[:100]))):
                raise InputError(
                    f"{self.table.source} has no column called {option!r}, but "
                    f"{self.table.columns[index]!r} may be it. Set {option} to a column's name, or "
                    "to False if there is none."
                )
        self._notes.append(f"There is no {option} column.")
        return None

    def station_columns(self) -> list[list[int]]:
        """Return the columns of service times; or those of departures, idle and blocked times."""
        kinds = [self._numbered(kind) for kind in ("service", "departure", "idle", "blocked")]
        groups = kinds[:1] if kinds[0] else kinds[1:]
        known = {index for kind in kinds for index in kind.values()}
        # A column that is passed over here would silently shorten the line.
        stray = [
            index for index in self.matching(r".*\D\d.*|station|machine") if index not in known
        ]
        numbers = sorted(groups[0])
        whole = numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
        if stray or not numbers or not whole or any(sorted(each) != numbers for each in groups):
            raise InputError(
                f"{self.table.source} needs one row per job, with service_1, service_2, ... "
                "or departure_1, idle_1, blocked_1, ... for every station. It has "
                f"{shorten(self.table.columns, 200)}. Rename them, or list the columns in services."
            )
        return [[each[number] for number in numbers] for each in groups]

    def states(self, index: int, labels: Sequence[str | int] | None) -> Floats:
        """Return state numbers, from 0."""
        if labels is None:
            cells = self.table.cells(index)
            if not any(map(is_value, cells)) and not all(map(is_missing, cells)):
                raise InputError(
                    f"{self.table.source}: the states are not numbers. Set labels to the list of "
                    "their names, in the model's order."
                )
            states = self.counts(index)
            if states.min() > 0:
                self._notes.append("State 0 never occurs. If the file counts from 1, set labels.")
            return states
        order = {str(label).casefold(): at for at, label in enumerate(labels)}
        if len(order) != len(labels) or isinstance(labels, str):
            raise InputError(f"labels must list each state once; got {shorten(labels)}.")
        self._read.add(index)
        cells = self.table.cells(index)
        if all(label.isdigit() for label in order):
            cells = [f"{value:.0f}" for value in self.counts(index)]
        elif self.table.columns[index].casefold() in order:
            raise InputError(f"{self.table.source} seems to have no header. Set header_line to 0.")
        for line, cell in zip(self.table.lines, cells, strict=True):
            if cell.casefold() not in order:
                error = unknown_name("state", cell, list(order)[:50])
                raise InputError(f"{self.table.source}, line {line}: {error}")
        return np.array([order[cell.casefold()] for cell in cells], dtype=float)

    def counts(self, index: int) -> Floats:
        """Return whole numbers, 0 or more."""
        values = self._numbers(index)
        whole = (
            (values >= 0) & (values == np.floor(values)) & (self._units.pop(index, None) is None)
        )
        self._require(index, whole, "must be a whole number, 0 or more")
        return values

    def durations(self, index: int) -> Floats:
        """Return lengths of time."""
        values = self._numbers(index)
        self._require(index, values >= 0, "is negative")
        if zeros := int((values == 0).sum()) * ("service" in self._keys[index]):
            self._notes.append(f"Kept {zeros:,} zero times in {self.table.columns[index]!r}.")
        return values

    def times(self, index: int) -> Floats:
        """Return clock readings."""
        cells = self.table.cells(index)
        dated = self._date_format or (_DATE.match(cells[0]) and not is_value(cells[0]))
        values = self._times[index] = self._dates(index) if dated else self._numbers(index)
        earliest, latest = values.min(), values.max()
        if not dated and SERIAL_DATES[0] < earliest <= latest < min(
            earliest + 366, SERIAL_DATES[1]
        ):
            self._warn(
                f"{cells[0]} looks like a spreadsheet date. If so, the unit of time is a day."
            )
        self._has_times_of_day |= self._units.get(index) == "seconds" and latest <= DAY
        return values

    def check_order(self) -> None:
        """Refuse times that go back."""
        for index, values in self._times.items():
            fault = (
                "is earlier than the row before. Give times and not durations, oldest first, and "
                "with dates if the log passes midnight"
            )
            self._require(index, np.diff(values, prepend=values[0]) >= 0, fault)

    def order(self, arrivals: Floats | None, departures: Floats | None, work: float | None) -> Any:
        """Return the rows, oldest first. `work` is the busiest station's, if it is known."""
        keys = [each for each in (departures, arrivals) if each is not None]
        rows = np.arange(len(self.table.lines))
        if not keys or ((order := np.lexsort(keys)) == rows).all():
            return rows
        times = keys[-1][order]
        # Sorting would hide that a log passes midnight, or that its times are really gaps.
        passes_midnight = self._has_times_of_day and np.diff(times).max() > DAY / 2
        if passes_midnight or (len(rows) >= 20 and (work or 0) > 3 * np.ptp(times)):
            self.check_order()
        if self._has_times_of_day:
            self._warn("Sorted the rows as those of one day, since their times have no dates.")
        else:
            self._notes.append("Sorted the rows by time.")
        return order

    def finish(self) -> tuple[str, ...]:
        """Check that all times share a unit, and return the notes."""
        names = [self.table.columns[index] for index in self._units]
        stated = {match[1].strip().casefold() for name in names if (match := _UNIT.search(name))}
        # Plain numbers may stand beside clock times only where their header says seconds.
        units = {
            "seconds" if _SECONDS.search(name) else unit
            for name, unit in zip(names, self._units.values(), strict=True)
        }
        if len(stated) > 1 or ("seconds" in self._units.values() and len(units) > 1):
            raise InputError(
                f"{self.table.source}: the columns {shorten(names, 200)} do not share one unit of "
                "time. Use one unit; beside clock times or dates, head a column of seconds '(s)'."
            )
        if len(self._keys) == 1 and len(set(np.diff(self.table.lines))) > 1:
            self._warn("Empty lines were skipped. With one column they may be missing values.")
        if unread := [self.table.columns[index] for index in self._unread()]:
            self._notes.append(f"Did not use the columns {shorten(unread, 200)}.")
        return tuple(dict.fromkeys(self._notes))

    def _warn(self, note: str) -> None:
        self._notes.append(note)
        warnings.warn(f"{self.table.source}: {note}", stacklevel=4)

    def _unread(self) -> list[int]:
        return [index for index in range(len(self._keys)) if index not in self._read]

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose names fit, without case, punctuation or units."""
        return [index for index, key in enumerate(self._keys) if re.fullmatch(pattern, key)]

    def _numbered(self, kind: str) -> dict[int, int]:
        """Return the columns of one kind by station number. A lone station needs no number."""
        found = self.matching(rf"{kind}(time)?\d{{0,4}}|station\d{{1,4}}{kind}(time)?")
        columns = {int(re.sub(r"\D", "", self._keys[index]) or 1): index for index in found}
        if len(columns) < len(found):
            raise InputError(f"{self.table.source} has two {kind} columns for the same station.")
        return columns

    def _numbers(self, index: int) -> Floats:
        column = self.table.numbers(index)
        self._require(index, ~np.isnan(column.values), _MISSING)
        self._read.add(index)
        self._notes += column.notes
        if column.values.any():  # a column of zeros fits any unit
            self._units[index] = column.unit
        return column.values

    def _dates(self, index: int) -> Floats:
        moments = self.table.moments(index, *self.matching(r"(arriv|departure).*"))
        self._require(index, ~np.isnan(moments.seconds), _MISSING)
        self._read.add(index)
        self._units[index] = "seconds"
        return moments.seconds - moments.ahead

    def _require(self, index: int, good: Any, fault: str) -> None:
        if not np.all(good):
            row = int(np.argmin(good))
            raise InputError(
                f"{self.table.source}, line {self.table.lines[row]}, column "
                f"{self.table.columns[index]!r}: {shorten(self.table.cells(index)[row])} {fault}."
            )
