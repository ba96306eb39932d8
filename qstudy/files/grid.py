"""A table's rows as one array: each cell's number, or a code for what else it holds."""

import functools
import math
import re
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qenvs.description import Floats, Integers
from qenvs.errors import InputError
from qstudy.files.cells import clock_seconds, is_missing, is_moment, key_of, number, tidy
from qstudy.files.layout import Row

Flags = NDArray[np.bool_]

# No measured value is anywhere near the codes. From TEXT on, they are kinds of text.
BLANK, MISSING, MOMENT, TEXT, HEADING, STATISTIC = -1e300 * np.arange(1, 7)
AVERAGE, TOTAL, WITH_AVERAGE, WITH_TOTAL = -1e300 * np.arange(7, 11)
_MOST_CELLS = 10**8
_TOTALS = r"(grand |sub[- ]?)?totals?|sum|summe|gesamt"
_AVERAGES = r"average|avg|mean|median"
_WORDS = {
    TOTAL: re.compile(rf"\W*({_TOTALS})\W*"),
    AVERAGE: re.compile(rf"\W*({_AVERAGES})\W*"),
    STATISTIC: re.compile(r"\W*(min|max)(imum)?\W*|\W*(count|st(d|andard)? ?(dev(iation)?)?)\W*"),
    # Such a word may also be part of a name, so it only gives cause to check the row.
    WITH_AVERAGE: re.compile(
        rf"(.*[\W_])?({_AVERAGES}|durchschnitt|mittelwert|moyenne|promedio|平均)([\W_].*)?"
    ),
    WITH_TOTAL: re.compile(
        rf"(.*[\W_])?({_TOTALS}|overall|(sub|sous-|deel)?tota+l[et]?|totaux|somm?[ea]?|\w*summe"
        r"|summa|suma|\w*gesamt\w*|\w*ergebnis|razem|celkem|toplam|yhteensä|итог[ои]?|всего)"
        r"([\W_].*)?|.*([合小総总][計计]|集計|汇总|합계).*"
    ),
}


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows below a table's header.

    Attributes:
        cells: By row and column. The cells that a short row lacks are blank.
        lines: Where each row starts in the file.
        lengths: How many cells each row has.
        overhangs: Whether a row has anything beyond the last column.
        empty_lines: The lines without content between the rows.
    """

    cells: Floats
    lines: Integers
    lengths: Integers
    overhangs: Flags
    empty_lines: list[int]

    @classmethod
    def of(cls, rows: Iterable[Row], names: list[str], decimal: str, source: str) -> "Grid":
        """Read rows under these column names. `decimal` is the likelier mark."""
        headings, width = {key_of(name) for name in names}, len(names)
        code = functools.lru_cache(2**18)(functools.partial(_code, headings, decimal))
        cells, facts, empty_lines, following = array("d"), array("q"), list[int](), math.inf
        for line, row in rows:
            if following < line:
                empty_lines += range(int(following), line)
            following = line + 1 + "".join(row).count("\n")
            facts.extend((line, len(row), len(row) > width and bool("".join(row[width:]).strip())))
            cells.extend(map(code, row if len(row) == width else (row + [""] * width)[:width]))
            if len(cells) > _MOST_CELLS:
                raise InputError(f"{source} has over {_MOST_CELLS:,} cells. Use a part of it.")
        lines, lengths, overhangs = np.array(facts).reshape(-1, 3).T
        return cls(np.asarray(cells).reshape(-1, width), lines, lengths, overhangs > 0, empty_lines)

    @cached_property
    def is_filled(self) -> Flags:
        """By cell, whether it holds anything, be it a word for a missing value."""
        return self.cells != BLANK

    @cached_property
    def is_text(self) -> Flags:
        """By cell, whether it holds words."""
        return self.cells <= TEXT

    @cached_property
    def is_value(self) -> Flags:
        """By cell, whether it holds a number, a time or a date."""
        return (self.cells > BLANK) | (self.cells == MOMENT)

    @cached_property
    def holds_values(self) -> Flags:
        """By column, whether most of its cells that say anything are values."""
        values = self.is_value.sum(axis=0)
        return (values > 0) & (values >= self.is_text.sum(axis=0))

    @cached_property
    def first_filled(self) -> Floats:
        """By row, its first cell that holds anything."""
        return self.cells[np.arange(len(self.cells)), self.is_filled.argmax(axis=1)]


def _code(headings: set[str], decimal: str, cell: str) -> float:
    if cell.isdigit() and cell.isascii() and len(cell) < 100:  # most cells, and much faster
        return float(cell)
    if not (cell := tidy(cell)):
        return BLANK
    if is_missing(cell):
        return MISSING
    if not cell[0].isalpha():
        value = clock_seconds(cell, "m:s") if ":" in cell else number(cell, decimal)
        if value is None and is_moment(cell):
            return MOMENT
        value = number(cell, "," if decimal == "." else ".") if value is None else value
        if value is not None:
            return min(max(value, -1e200), 1e200)
    if key_of(cell[:100]) in headings:
        return HEADING
    words = cell.casefold() if len(cell) <= 100 else ""
    return next((code for code, pattern in _WORDS.items() if pattern.fullmatch(words)), TEXT)
