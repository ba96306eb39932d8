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
    by_column = {}
    for index, (kept, dropped) in wanted.items():
        values = Values(table, index)
        by_column[index] = (values.among(kept) | (not kept)) & ~values.among(dropped)
    rows = np.flatnonzero(np.all([np.ones(len(table.lines)), *by_column.values()], axis=0))
    said = ", ".join(conditions)
    if not len(rows):
        raise InputError(f"No row of {table.source} has {said}. Drop a condition.")
    note = f"Kept {len(rows):,} of {len(table.lines):,} rows, with {said}."
    return Selection(by_column, rows.tolist(), (note,) * bool(conditions))


class Values:
    """A column's values.

    Attributes:
        rows: Those with each value, as `split` returns them.
    """

    def __init__(self, table: Table, column: str | int) -> None:
        self._table, self._name = table, table.columns[table.find(column)]
        self.rows = split(table, column)

    def among(self, values: Iterable[str]) -> Flags:
        """Return which rows have one of some values. One that no row has is taken as misspelt."""
        found = np.zeros(len(self._table.lines), dtype=bool)
        by_key = {value_key(name): rows for name, rows in self.rows.items()}
        for value in values:
            if (key := value_key(value)) not in by_key:
                error = unknown_name(f"value of {self._name!r}:", value, list(self.rows)[:50])
                raise InputError(f"{self._table.source}: {error}")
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
