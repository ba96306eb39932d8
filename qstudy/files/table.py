"""Delimited tables, and plain lists of numbers, which are tables of one column."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from qenvs.errors import InputError, shorten, unknown_name
from qstudy.files import layout
from qstudy.files.cells import is_value, tidy
from qstudy.files.text import MAX_BYTES, read_text
from qstudy.files.values import Column, parse_column

MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000

_SUMMARY = re.compile(
    r"\W*((?P<total>(grand |sub-?)?totals?|sum|summe|gesamt)"
    r"|(?P<average>average|avg|mean|median))\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Table:
    """A table from `read_table`. A column is split out when asked for, so wide files stay small.

    Attributes:
        source: The file's name, for messages.
        columns: The column names. A column without one goes by its number, from "1".
        lines: The line of the file on which each data row starts.
        notes: What was skipped, to be shown to the user.
    """

    source: str
    columns: tuple[str, ...]
    lines: Sequence[int] = field(repr=False)
    notes: tuple[str, ...]
    _text: str = field(repr=False)
    _delimiter: str
    _decimal: str | None
    _clock: str | None

    def find(self, column: str | int) -> int:
        """Return the index of a column, given as an index, a name, or a number from "1" in a str.

        Letter case, spaces and punctuation in a name do not matter.
        """
        if isinstance(column, int):
            return range(len(self.columns))[column]
        for key in (str, _name_key):
            found = [index for index, name in enumerate(self.columns) if key(name) == key(column)]
            if len(found) == 1:
                return found[0]
        if found:
            raise InputError(
                f"{self.source} has {len(found)} columns called {shorten(column)}. Pick one by "
                f"its number: {' or '.join(str(index + 1) for index in found)}."
            )
        if re.fullmatch(r"[0-9]{1,9}", column) and 1 <= int(column) <= len(self.columns):
            return int(column) - 1
        raise InputError(f"{self.source}: {unknown_name('column', column, self.columns)}")

    def cells(self, column: str | int) -> list[str]:
        """Return the trimmed text of a column, one cell for each data row."""
        index = self.find(column)
        return [tidy(cells[index]) if index < len(cells) else "" for cells in self.rows()]

    def numbers(self, column: str | int) -> Column:
        """Return a column as numbers; clock times such as 0:03:25 become seconds.

        Raises:
            InputError: If a cell is neither a number nor missing, or could be read in two ways.
        """
        cells, name = self.cells(column), self.columns[self.find(column)]

        def locate(cell: str) -> str:
            line = self.lines[cells.index(cell)]
            return f"{self.source}, line {line}, column {name!r}: {shorten(cell)}"

        likely_decimal = "," if self._delimiter == ";" else "."
        return parse_column(cells, locate, self._decimal, likely_decimal, self._clock)

    def rows(self) -> Iterator[list[str]]:
        """Yield the cells of each data row, as they were written."""
        every_row = layout.rows(self._text, self._delimiter, self.source)
        for wanted in self.lines:
            line, cells = next(every_row)
            while line != wanted:
                line, cells = next(every_row)
            yield cells


def read_table(
    path: str | Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    clock: str | None = None,
    header_line: int | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Table:
    """Read a CSV or text file. What is not given is detected, or asked for if it is ambiguous.

    Args:
        path: The file.
        delimiter: One character, `"tab"`, `"space"`, or `"none"` for a single column.
        decimal: The decimal mark, `"."` or `","`.
        clock: Whether a time such as 3:25 is `"m:s"` or `"h:m"`.
        header_line: The line of the column names, from 1, or 0 if there are none.
        encoding: As for `read_text`.
        max_bytes: As for `read_text`.

    Returns:
        The table, with its columns' names and notes on any guesses.

    Raises:
        InputError: If the file has no rows, or its layout is broken or ambiguous.
    """
    for option, value, choices in [("decimal", decimal, ".,"), ("clock", clock, ("m:s", "h:m"))]:
        if value not in (None, *choices):
            raise InputError(f"{option} must be {choices[0]!r} or {choices[1]!r}, not {value!r}.")
    text, source = read_text(path, max_bytes=max_bytes, encoding=encoding), str(path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{source} has over {MAX_ROWS:,} lines, the limit. Use a part of it.")
    delimiter = layout.find_delimiter(text, source, delimiter, decimal)
    first = layout.sample(text, delimiter, source)
    if not first:
        cause = "starts with a cell too long to read" if len(text) > 10**5 else "is empty"
        raise InputError(f"{source} {cause}.")
    if max(len(row.cells) for row in first) > MAX_COLUMNS:
        raise InputError(f"{source} has over {MAX_COLUMNS:,} columns. Put one record on a line.")
    columns, start, notes = _head(first, header_line, source)
    table = Table(source, columns, (), (), text, delimiter, decimal, clock)
    lines, skipped = _body(table, start)
    return replace(table, lines=lines, notes=(*notes, *skipped))


def name_lines(lines: Sequence[int]) -> str:
    """Word a list of line numbers, such as "lines 3, 8, 9 and 12 more"."""
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


def _head(
    first: list[layout.Row], header_line: int | None, source: str
) -> tuple[tuple[str, ...], int, list[str]]:
    """Return the column names, the first line that may hold data, and notes."""
    if header_line is None:
        header, units = layout.find_header(first)
    else:
        header, units = next((row for row in first if row.line == header_line), None), None
        if header is None and header_line != 0:
            raise InputError(f"header_line is {header_line}, but no row of {source} starts there.")
    if header:
        names, start = header.cells, (units or header).line + 1
    else:
        names = [""] * max(len(row.cells) for row in first[len(first) // 2 :])
        start = 1 if header_line == 0 else layout.after_title(first)
    skipped = [row for row in first if row.line < start and row != header]
    notes = [
        f"Skipped {name_lines([row.line for row in skipped])} above the data, starting "
        f"{shorten(' '.join(row.cells).strip(), 40)}."
        for row in skipped[:1]
    ]
    if header and len(names) == 1 and any(map(is_value, names[0].split())):
        notes.append(f"Took line {header.line}, {shorten(names[0], 40)}, as the header.")
    printable = ("".join(c if c.isprintable() else " " for c in name[:100]) for name in names)
    return tuple(name or str(number) for number, name in enumerate(printable, 1)), start, notes


def _body(table: Table, start: int) -> tuple[list[int], list[str]]:
    """Check every row, and return the lines of the data rows and notes on the others."""
    lines, totals, averages, empty = (list[int]() for _ in range(4))
    width, following = len(table.columns), start
    for line, cells in layout.rows(table._text, table._delimiter, table.source):
        if line < start:
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{table.source}, line {line} has {len(cells)} cells, but the table has {width} "
                f"columns: {shorten(cells)}. Quote the cells that contain {table._delimiter!r}, "
                "or set delimiter or header_line."
            )
        if lines and following < line:
            empty += range(following, line)
        following = line + 1 + "".join(cells).count("\n")
        label = next(filter(None, cells))
        summary = _SUMMARY.fullmatch(label)
        (totals if summary and summary["total"] else lines).append(line)
        if summary and summary["average"]:
            averages.append(line)
    # Further up, "average" is likelier a category than a summary.
    if averages and averages == lines[-len(averages) :] and len(averages) <= 2:
        lines, totals = lines[: -len(averages)], sorted(totals + averages)
    if not lines:
        raise InputError(f"{table.source} has no rows of data.")
    skipped = [("totals or averages", totals), ("empty rows", empty)]
    return lines, [f"Skipped {what}: {name_lines(where)}." for what, where in skipped if where]


def _name_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name
