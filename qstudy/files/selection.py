"""Choose a table's rows by the values in their columns, and split them by a column."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from qenvs.errors import InputError, shorten, unknown_name
from qstudy.files.cells import number, tidy
from qstudy.files.grid import Flags
from qstudy.files.table import Table

BLANK_NAME = "(blank)"


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that meet some conditions.

    Attributes:
        by_column: For each column with conditions, the rows that meet those.
        rows: The indices of the rows that meet all.
        notes: How many they are.
    """

    by_column: dict[int, Flags]
    rows: list[int]
    notes: tuple[str, ...]


def select(table: Table, where: str | Sequence[str]) -> Selection:
    """Apply conditions such as `type=sales` or `type!=test`. Values for one column are choices."""
    conditions = [where] if isinstance(where, str) else list(where)
    wanted: dict[int, tuple[list[str], list[str]]] = {}
    for condition in conditions:
        column, sign, value = condition.partition("=")
        if not sign or not column.removesuffix("!").strip():
            raise InputError(f"--where {shorten(condition)} must be COLUMN=VALUE or COLUMN!=VALUE.")
        index = table.find(column.removesuffix("!").strip())
        wanted.setdefault(index, ([], []))[column.endswith("!")].append(value)
    table.split_out(*wanted)
    by_column = {
        index: (has_value(table, index, kept) | (not kept)) & ~has_value(table, index, dropped)
        for index, (kept, dropped) in wanted.items()
    }
    rows = np.flatnonzero(np.all([np.ones(len(table.lines)), *by_column.values()], axis=0))
    said = ", ".join(conditions)
    if not len(rows):
        raise InputError(f"No row of {table.source} has {said}. Drop a condition.")
    note = f"Kept {len(rows):,} of {len(table.lines):,} rows, with {said}."
    return Selection(by_column, rows.tolist(), (note,) * bool(conditions))


def has_value(table: Table, column: str | int, values: Iterable[str]) -> Flags:
    """Return which rows have one of some values. One that no row has is taken as misspelt."""
    groups, found = split(table, column), np.zeros(len(table.lines), dtype=bool)
    by_key = {value_key(name): rows for name, rows in groups.items()}
    for value in values:
        if (key := value_key(value)) not in by_key:
            what = f"value of {table.columns[table.find(column)]!r}:"
            raise InputError(f"{table.source}: {unknown_name(what, value, list(groups)[:50])}")
        found[by_key[key]] = True
    return found


def split(table: Table, column: str | int) -> dict[str, list[int]]:
    """Return the rows with each value, the commonest first, under its commonest spelling."""
    cells, names = table.cells(column), dict[str, str]()
    spelt = {
        cell: names.setdefault(value_key(cell), " ".join(cell.split()) or BLANK_NAME)
        for cell, _ in Counter(cells).most_common()
    }
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        groups.setdefault(spelt[cell], []).append(row)
    return dict(sorted(groups.items(), key=lambda each: -len(each[1])))


def value_key(value: str) -> str:
    """Return what is compared of a value: letter case, spaces and a decimal 0 do not matter."""
    text = " ".join(tidy(value).casefold().split()) or BLANK_NAME
    return text[:-2] if text.endswith(".0") and number(text, ".") is not None else text
