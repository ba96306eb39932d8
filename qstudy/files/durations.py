"""Measured service times from one column of a file."""

import math
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenvs.errors import InputError
from qstudy.files.table import Table, name_lines, read_table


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


def read_durations(path: str | Path, column: str | None = None, **options: Any) -> Durations:
    """Read durations, given as numbers or as clock times such as 0:03:25.

    Args:
        path: A CSV or text file.
        column: A column's name, or its number from "1". Needed if several hold numbers.
        **options: Those of `read_table`, to settle what the file leaves ambiguous.

    Returns:
        The values, with counts of the entries that were left out, and notes on any guesses.

    Raises:
        InputError: If a cell cannot be read, or no duration is positive.
    """
    table = read_table(path, **options)
    index = _only_column(table) if column is None else table.find(column)
    parsed, name = table.numbers(index), table.columns[index]
    values, lines = parsed.values, np.array(table.lines)
    unusable = {"zero": values == 0, "negative": values < 0, "missing": np.isnan(values)}
    left_out = [
        f"Left out {rows.sum():,} {kind} duration{'s' * int(rows.sum() > 1)} of {len(values):,}: "
        f"{name_lines(lines[rows].tolist())}."
        for kind, rows in unusable.items()
        if rows.any()
    ]
    positive = values[values > 0]
    if not positive.size:
        raise InputError(f"{path}, column {name!r} has no positive duration. {' '.join(left_out)}")
    if len(values) > 10 and math.isclose(values[-1], np.nansum(values[:-1]), rel_tol=1e-4):
        raise InputError(
            f"{path}, line {lines[-1]}: {values[-1]:g} is the sum of the values above it, so it "
            "looks like a total and not a duration. Remove the row."
        )
    zero, negative, missing = (int(rows.sum()) for rows in unusable.values())
    notes = (*table.notes, *parsed.notes, *left_out)
    return Durations(positive, name, parsed.unit, zero, negative, missing, notes)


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
