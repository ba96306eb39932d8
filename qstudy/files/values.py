"""From the cells of a column to numbers. One convention must hold for the whole column."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenvs.errors import InputError, shorten
from qstudy.files.cells import clock_seconds, is_missing, is_moment, is_value, number

_Readings = dict[str, float | None]
_Locate = Callable[[str], str]
_FEW_ROWS, _FEW_SHARE = 10, 0.1


@dataclass(frozen=True, eq=False)
class Column:
    """The numbers in one column.

    Attributes:
        values: One value for each row, NaN where it is missing.
        unit: `"seconds"` if the cells were clock times, otherwise None.
        notes: What was assumed in reading them.
    """

    values: NDArray[np.float64]
    unit: str | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class BadRows:
    """What is done with rows that cannot be read: they are refused, or skipped if they are few."""

    may_skip: bool

    def skip(self, lines: Sequence[int], rows: int, fault: str) -> str:
        """Return the note on skipping these lines of so many rows. `fault` is that of the first."""
        count = f"{len(lines):,} bad row{'s' * (len(lines) > 1)} of {rows:,}"
        if len(lines) >= rows or len(lines) > max(_FEW_ROWS, _FEW_SHARE * rows):
            raise InputError(
                f"{fault} There are {count}, too many to skip." if lines[1:] else fault
            )
        which = f"{count}: {name_lines(lines, 10)}"
        if not self.may_skip:
            raise InputError(f"{fault} Or pass --skip-bad-rows to leave out the {which}.")
        return f"Skipped {which}."


@dataclass(frozen=True, eq=False)
class Cells:
    """The text of one column, and where it stands.

    Attributes:
        texts: One for each row.
        lines: Likewise.
        source: The file's name.
        name: The column's.
        bad_rows: What is done with cells that cannot be read.
    """

    texts: list[str]
    lines: Sequence[int]
    source: str
    name: str
    bad_rows: BadRows

    def present(self) -> list[str]:
        """Return the distinct texts that are not missing."""
        return [cell for cell in dict.fromkeys(self.texts) if not is_missing(cell)]

    def locate(self, cell: str, line: int | None = None) -> str:
        """Return a cell with its place, for a message."""
        line = line or self.lines[self.texts.index(cell)]
        return f"{self.source}, line {line}, column {self.name!r}: {shorten(cell)}"

    def unread(self, readings: Mapping[str, Any], fault: Callable[[str], str]) -> list[str]:
        """Refuse the cells whose reading is None, or return the note that they are skipped."""
        bad = dict.fromkeys(cell for cell, value in readings.items() if value is None)
        if not bad:
            return []
        lines = [line for line, cell in zip(self.lines, self.texts, strict=True) if cell in bad]
        first = next(iter(bad))
        return [self.bad_rows.skip(lines, len(self.lines), f"{self.locate(first)} {fault(first)}")]


def name_lines(lines: Sequence[int], most: int = 3) -> str:
    """Word a list of line numbers, such as "lines 3, 8, 9 and 12 more"."""
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"


def parse_column(
    cells: Cells, decimal: str | None, likely_decimal: str, clock: str | None
) -> Column:
    """Read numbers or clock times. A cell that is skipped counts as missing."""
    present = cells.present()
    clocks = sum(":" in cell for cell in present)
    is_clock = clocks > 0 and 2 * clocks >= sum(cell != "0" and is_value(cell) for cell in present)
    notes: list[str] = []
    if is_clock:
        readings = _clock_times(present, cells.locate, clock)
    elif decimal:
        readings = {cell: number(cell, decimal) for cell in present}
    else:
        readings, notes = _either_convention(present, cells.locate, likely_decimal)
    readings |= {cell: None for cell, value in readings.items() if value and math.isinf(value)}
    notes += cells.unread(readings, lambda cell: _fault(cell, is_clock))
    values = np.array([readings.get(cell) for cell in cells.texts], dtype=float)
    return Column(values, "seconds" if is_clock else None, tuple(notes))


def _fault(cell: str, is_clock: bool) -> str:
    if is_moment(cell) and not is_value(cell):
        return (
            "is a date or a time of day. For the time between two columns, use --start and --end; "
            "if it is part of a title, set header_line."
        )
    if not is_value(cell):
        return (
            "is not a number or a duration such as 0:03:25. Correct it, without words or units; "
            "empty the cell to count it as missing; or set header_line if it is part of a title."
        )
    if is_clock:
        return "is a plain number among clock times, so its unit is unknown. Write all alike."
    if ":" in cell:
        return "is a clock time among plain numbers, whose unit is unknown. Write all alike."
    return "is too large, or does not fit the decimal mark of the other values. Write all alike."


def _clock_times(cells: list[str], locate: _Locate, clock: str | None) -> _Readings:
    readings: _Readings = {}
    for cell in cells:
        readings[cell] = 0.0 if cell == "0" else clock_seconds(cell, clock or "m:s")
        if clock is None and ":" in cell and readings[cell] != clock_seconds(cell, "h:m"):
            raise InputError(
                f"{locate(cell)} may be minutes and seconds, or hours and minutes. "
                "Set clock to 'm:s' or 'h:m'."
            )
    return readings


def _either_convention(
    cells: list[str], locate: _Locate, likely: str
) -> tuple[_Readings, list[str]]:
    """Use the decimal mark that reads the most cells."""
    chosen = {cell: number(cell, likely) for cell in cells}
    other: _Readings = {}
    unread = sum(value is None for value in chosen.values())
    for cell in cells:
        other[cell] = number(cell, "," if likely == "." else ".")
        unread -= other[cell] is None
        if unread < 0:
            return chosen, []
    if unread > 0:
        return other, []
    doubtful = next((cell for cell in cells if chosen[cell] != other[cell]), None)
    if doubtful is None or None in (chosen[doubtful], other[doubtful]):
        return chosen, []
    # Three decimals in every cell are a fixed format; beside whole numbers they may be thousands.
    if all(likely in cell or chosen[cell] == 0 for cell in cells):
        return chosen, [f"Read {likely!r} in {shorten(doubtful)} as the decimal mark."]
    raise InputError(
        f"{locate(doubtful)} may mean {chosen[doubtful]:g} or {other[doubtful]:g}. "
        "Set decimal to '.' or ',' to say which is the decimal mark."
    )
