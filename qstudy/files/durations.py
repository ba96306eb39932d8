"""Measured service times from a file."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenvs.errors import InputError
from qstudy.files.selection import select, split
from qstudy.files.spans import between, looks_like_moments
from qstudy.files.table import Table, read_table
from qstudy.files.values import Column, name_lines

MAX_GROUPS = 50


@dataclass(frozen=True, eq=False)
class Durations:
    """The positive durations in a column, and an account of the other rows.

    Attributes:
        values: The positive durations, in the order of the file.
        column: The name of the column, or its number from "1".
        unit: `"seconds"` if the cells were clock times. Otherwise None: the file's own unit.
        zero: How many durations were 0, and are not in `values`.
        negative: How many were negative.
        missing: How many were empty or marked as missing.
        notes: All that was left out or assumed, with line numbers, to be shown to the user.
    """

    values: NDArray[np.float64]
    column: str
    unit: str | None
    zero: int
    negative: int
    missing: int
    notes: tuple[str, ...]


def read_durations(
    path: str | Path,
    column: str | None = None,
    *,
    start: str | None = None,
    end: str | None = None,
    where: str | Sequence[str] = (),
    **options: Any,
) -> Durations:
    """Read durations, given as numbers or as clock times such as 0:03:25.

    Args:
        path: A file that `read_table` takes.
        column: A column's name, or its number from "1". Needed if several hold numbers.
        start: In place of `column`, the one with the time at which each duration began.
        end: And the one with the time at which it ended.
        where: Conditions on the rows, such as `"outcome=answered"` or `"type!=test"`.
        **options: Those of `read_table`, to settle what the file leaves ambiguous.

    Returns:
        The values, with counts of the entries that were left out, and notes on any guesses.

    Raises:
        InputError: If a cell cannot be read, or no duration is positive.

    Warns:
        UserWarning: If the column seems to hold times of day.
    """
    return read_durations_by(path, None, column, start, end, where, **options)[0]


def read_durations_by(
    path: str | Path,
    by: str | None,
    column: str | None,
    start: str | None,
    end: str | None,
    where: str | Sequence[str],
    **options: Any,
) -> tuple[Durations, dict[str, Durations]]:
    """Return all the durations, and those with each value in the column `by`, which may be none."""
    if (start is None) != (end is None) or (start is not None and column is not None):
        raise InputError("Give either --column, or both --start and --end.")
    table = read_table(path, **options)
    table.split_out(*(each for each in (by, column, start, end) if each is not None))
    selection = select(table, where)
    table = table.take(selection.rows) if where else table
    parsed, name = _read(table, column, start, end)
    values, lines = parsed.values, np.array(table.lines)
    whole = _account(parsed, name, lines, (*table.notes, *selection.notes, *parsed.notes))
    if not whole.values.size:
        notes = " ".join(_account(parsed, name, lines, ()).notes)
        raise InputError(f"{path}, column {name!r} has no positive duration. {notes}")
    if len(values) > 10 and math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=1e-4):
        raise InputError(
            f"{path}, line {lines[-1]}: {values[-1]:g} is the sum of the values above it, so it "
            "looks like a total and not a duration. Remove the row."
        )
    groups = {} if by is None else split(table, by)
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"--by {by} has {len(groups):,} values, and the limit is {MAX_GROUPS}. Choose another "
            "column, or some of its values with --where."
        )
    return whole, {
        value: _account(Column(values[rows], parsed.unit, ()), name, lines[rows], ())
        for value, rows in groups.items()
    }


def _read(
    table: Table, column: str | None, start: str | None, end: str | None
) -> tuple[Column, str]:
    """Return the durations of all rows, and their name."""
    if start is not None and end is not None:
        names = (table.columns[table.find(each)] for each in (start, end))
        return between(table, start, end), " to ".join(names)
    index = _only_column(table) if column is None else table.find(column)
    parsed, name = table.numbers(index), table.columns[index]
    if not looks_like_moments(parsed, name):
        return parsed, name
    doubt = (
        f"The column {name!r} looks like times of day or other readings of a clock, and not like "
        "durations. If so, give --start and --end in place of --column."
    )
    warnings.warn(doubt, stacklevel=4)
    return Column(parsed.values, parsed.unit, (*parsed.notes, doubt)), name


def _account(parsed: Column, name: str, lines: NDArray[Any], notes: Sequence[str]) -> Durations:
    """Keep the positive values, and add a note on each kind of the others."""
    values = parsed.values
    unusable = {"zero": values == 0, "negative": values < 0, "missing": np.isnan(values)}
    left_out = [
        f"Left out {rows.sum():,} {kind} duration{'s' * int(rows.sum() > 1)} of {len(values):,}: "
        f"{name_lines(lines[rows].tolist())}."
        for kind, rows in unusable.items()
        if rows.any()
    ]
    zero, negative, missing = (int(rows.sum()) for rows in unusable.values())
    notes = (*notes, *left_out)
    return Durations(values[values > 0], name, parsed.unit, zero, negative, missing, notes)


def _only_column(table: Table) -> int:
    """Return the one column with digits in it; with several, any choice would be a guess."""
    with_digits = {
        index
        for cells in islice(table.rows(), 1000)
        for index, cell in enumerate(cells)
        if any(map(str.isdigit, cell))
    }
    if len(table.columns) == 1 or len(with_digits) == 1:
        return min(with_digits, default=0)
    names = ", ".join(table.columns[:30]) + ", ..." * (len(table.columns) > 30)
    raise InputError(
        f"{table.source} has {len(table.columns)} columns. Set column to the one with the "
        f"durations: {names}."
    )
