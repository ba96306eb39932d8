"""Delimited tables, and plain lists of numbers, which are tables of one column."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from qenvs.errors import InputError, shorten, unknown_name
from qstudy.files import layout
from qstudy.files.body import Body
from qstudy.files.cells import is_value, key_of, tidy
from qstudy.files.grid import Grid
from qstudy.files.layout import MAX_COLUMNS
from qstudy.files.moments import DATE_ORDERS, Moments, parse_moments
from qstudy.files.text import MAX_BYTES, ZIP, decode, read_bytes, unpacked
from qstudy.files.values import BadRows, Cells, Column, name_lines, parse_column

MAX_ROWS = 5_000_000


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
    _date_order: str | None = None
    _date_format: str | None = None
    _bad_rows: BadRows = field(default=BadRows(may_skip=False), repr=False)
    _split: dict[int, list[str]] = field(default_factory=dict, repr=False)
    _whole: "Table | None" = field(default=None, repr=False)  # that these rows were taken from

    def find(self, column: str | int) -> int:
        """Return the index of a column, given as an index, a name, or a number from "1" in a str.

        Letter case, spaces and punctuation in a name do not matter.
        """
        if isinstance(column, int):
            return range(len(self.columns))[column]
        for key in (str, key_of):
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
        [index] = self.split_out(column)
        return list(self._split[index])

    def split_out(self, *columns: str | int) -> list[int]:
        """Return the indices of some columns, and keep their text, which takes one pass for all."""
        indices = list(map(self.find, columns))
        new: dict[int, list[str]] = {index: [] for index in indices if index not in self._split}
        for cells in self.rows() if new else ():
            for index, texts in new.items():
                texts.append(tidy(cells[index]) if index < len(cells) else "")
        self._split.update(new)
        return indices

    def numbers(self, column: str | int) -> Column:
        """Return a column as numbers; clock times such as 0:03:25 become seconds.

        Raises:
            InputError: If a cell is neither a number nor missing, or could be read in two ways.
        """
        return parse_column(self._placed(column), self._decimal, self._likely_decimal, self._clock)

    def moments(self, column: str | int, *alike: str | int) -> Moments:
        """Return a column of timestamps, dates or times of day.

        The columns `alike` have the same order of day and month, and may show which it is.

        Raises:
            InputError: If a cell is none of these, or the order of day and month is unknown.
        """
        others = (cell for each in (column, *alike) for cell in (self._whole or self).cells(each))
        return parse_moments(self._placed(column), self._date_order, self._date_format, others)

    def skip(self, rows: Sequence[int], column: str | int, fault: str) -> list[str]:
        """Refuse rows for a fault in a column, or return the note that they may be skipped."""
        if not len(rows):
            return []
        cells, lines = self._placed(column), [self.lines[row] for row in rows]
        fault = f"{cells.locate(cells.texts[rows[0]], lines[0])} {fault}"
        return [self._bad_rows.skip(lines, len(self.lines), fault)]

    def take(self, rows: Sequence[int]) -> "Table":
        """Return the table of some rows, given by their indices in rising order."""
        split = {index: [texts[row] for row in rows] for index, texts in self._split.items()}
        lines = [self.lines[row] for row in rows]
        return replace(self, lines=lines, _split=split, _whole=self._whole or self)

    def rows(self) -> Iterator[list[str]]:
        """Yield the cells of each data row, as they were written."""
        return self._rows_at(self.lines)

    def _rows_at(self, lines: Sequence[int]) -> Iterator[list[str]]:
        every_row = layout.rows(self._text, self._delimiter, self.source)
        for wanted in lines:
            line, cells = next(every_row)
            while line != wanted:
                line, cells = next(every_row)
            yield cells

    def _placed(self, column: str | int) -> Cells:
        name = self.columns[self.find(column)]
        return Cells(self.cells(column), self.lines, self.source, name, self._bad_rows)

    @property
    def _likely_decimal(self) -> str:
        return self._decimal or ("," if self._delimiter == ";" else ".")


def read_table(
    path: str | Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    clock: str | None = None,
    header_line: int | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    sheet: str | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    skip_bad_rows: bool = False,
) -> Table:
    """Read a table. What is not given is detected, or asked for if it is ambiguous.

    Args:
        path: A CSV, text or `.xlsx` file, which may be compressed with gzip.
        delimiter: One character, `"tab"`, `"space"`, or `"none"` for a single column.
        decimal: The decimal mark, `"."` or `","`.
        clock: Whether a time such as 3:25 is `"m:s"` or `"h:m"`.
        header_line: The line of the column names, from 1, or 0 if there are none.
        encoding: As for `read_text`.
        max_bytes: A file that is larger, before or after unpacking, is refused.
        sheet: A workbook's sheet, by its name or its number from "1".
        date_order: Whether a date such as 01/02/2024 is `"dmy"`, `"mdy"` or `"ymd"`.
        date_format: For dates that are not recognised, a pattern such as "%d%b%Y:%H:%M:%S".
        skip_bad_rows: Whether a few rows that cannot be read are skipped, with a note.

    Returns:
        The table, with its columns' names and notes on any guesses.

    Raises:
        InputError: If the file has no rows, or its layout is broken or ambiguous.
    """
    for option, value, choices in [
        ("decimal", decimal, ".,"),
        ("clock", clock, ("m:s", "h:m")),
        ("date_order", date_order, DATE_ORDERS),
    ]:
        if value not in (None, *choices):
            raise InputError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    data, source = unpacked(read_bytes(Path(path), max_bytes), path, max_bytes), str(path)
    if data.startswith(ZIP):
        from qstudy.files.workbook import sheet_text  # openpyxl is slow to load

        (text, notes), delimiter = sheet_text(data, source, sheet, decimal or ".", max_bytes), ","
    elif sheet is None:
        text, notes = decode(data, path, encoding), []
        if text.count("\n") > MAX_ROWS:
            raise InputError(f"{source} has over {MAX_ROWS:,} lines, the limit. Use a part of it.")
        delimiter = layout.find_delimiter(text, source, delimiter, decimal)
    else:
        raise InputError(f"sheet is {shorten(sheet)}, but {source} is no workbook. Leave it out.")
    text = layout.with_whole_timestamps(text, source) if delimiter == " " else text
    first = layout.sample(text, delimiter, source)
    if not first:
        cause = "starts with a cell too long to read" if len(text) > 10**5 else "is empty"
        raise InputError(f"{source} {cause}.")
    if max(len(row.cells) for row in first) > MAX_COLUMNS:
        raise InputError(f"{source} has over {MAX_COLUMNS:,} columns. Put one record on a line.")
    names, start, above = _head(first, header_line, source)
    printable = ("".join(c if c.isprintable() else " " for c in name) for name in names)
    columns = tuple(name or str(number) for number, name in enumerate(printable, 1))
    options = delimiter, decimal, clock, date_order, date_format, BadRows(skip_bad_rows)
    table = Table(source, columns, (), (), text, *options)
    below = (row for row in layout.rows(text, delimiter, source) if row.line >= start)
    body = Body(Grid.of(below, names, table._likely_decimal, source), names, table._rows_at, source)
    if not (lines := body.data_lines(table._bad_rows, is_cut_off=not text.endswith("\n"))):
        raise InputError(f"{source} has no rows of data.")
    return replace(table, lines=lines, notes=(*notes, *above, *body.notes))


def _head(
    first: list[layout.Row], header_line: int | None, source: str
) -> tuple[list[str], int, list[str]]:
    """Return the header's cells, the first line that may hold data, and notes."""
    if header_line is None:
        header, units = layout.find_header(first)
    else:
        header, units = next((row for row in first if row.line == header_line), None), None
        if header is None and header_line != 0:
            raise InputError(f"header_line is {header_line}, but no row of {source} starts there.")
    if header:
        names, start = header.cells, (units or header).line + 1
        below = [row.cells for row in first if row.line >= start]
        numbered = [[str(number), len(names) + 1] for number in range(1, len(below) + 1)]
        if below[1:] and [[cells[0], len(cells)] for cells in below] == numbered and names[1:]:
            names = ["", *names]  # R gives its column of row numbers no name
    else:
        names = [""] * layout.usual_width(first)
        start = 1 if header_line == 0 else layout.after_title(first)
    skipped = [row for row in first if row.line < start and row != header]
    notes = [
        f"Skipped {name_lines([row.line for row in skipped])} above the data, starting "
        f"{shorten(' '.join(row.cells).strip(), 40)}."
        for row in skipped[:1]
    ]
    if header and len(names) == 1 and any(map(is_value, names[0].split())):
        notes.append(f"Took line {header.line}, {shorten(names[0], 40)}, as the header.")
    return [name[:100] for name in names], start, notes
