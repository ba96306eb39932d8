"""From a sheet of an `.xlsx` workbook to CSV text, in which line n is the sheet's row n."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import openpyxl

from qenvs.errors import InputError, shorten, unknown_name
from qstudy.files.cells import starts_as_number
from qstudy.files.layout import MAX_COLUMNS
from qstudy.files.text import check_unpacked_size

_MOST_CELLS, _MOST_ROWS = 50_000_000, 2**20  # empty ones included


def sheet_text(
    data: bytes, source: str, sheet: str | None, decimal: str, max_bytes: int
) -> tuple[str, list[str]]:
    """Return a sheet as text with commas between its cells, and a note if it was chosen for you."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # it never yields more than it declares
            size = sum(each.file_size for each in archive.infolist())
        check_unpacked_size(size, source, max_bytes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and other ornaments
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {each.title: each for each in book.worksheets}
            name = _only_sheet(sheets, source) if sheet is None else _find(sheets, sheet, source)
            rows = list(_rows(sheets[name], source, decimal))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise InputError(
            f"{source} is a zip archive, but no .xlsx spreadsheet that can be read "
            f"({shorten(str(error))}). Unpack it, or save it as .xlsx or CSV."
        ) from None
    text, width = io.StringIO(), max(map(len, rows), default=0)
    _check_size(source, width * sum(map(bool, rows)), len(rows), width)
    padded = (row and row + [""] * (width - len(row)) for row in rows)
    csv.writer(text, lineterminator="\n").writerows(padded)
    check_unpacked_size(text.tell(), source, max_bytes)
    is_chosen = sheet is None and len(sheets) > 1
    return text.getvalue(), [f"Read the sheet {name!r}, the only one with a table."] * is_chosen


def _find(sheets: dict[str, Any], wanted: str, source: str) -> str:
    numbered = {str(number): name for number, name in enumerate(sheets, 1)}
    known = numbered | {name.strip().casefold(): name for name in sheets}
    if (name := known.get(str(wanted).strip().casefold())) is None:
        raise InputError(f"{source}: {unknown_name('sheet', wanted, sheets)}")
    return name


def _only_sheet(sheets: dict[str, Any], source: str) -> str:
    """A cover sheet with a date or two is no table, and a hidden sheet is not meant."""
    if len(sheets) == 1:
        return next(iter(sheets))
    counts = {
        name: sum(any(map(starts_as_number, row)) for row in islice(_rows(each, source, "."), 200))
        for name, each in sheets.items()
        if each.sheet_state == "visible"
    }
    tables = [name for name in counts if counts[name] > 1] or [n for n in counts if counts[n]]
    if len(tables) != 1:
        raise InputError(
            f"{source} has {len(sheets)} sheets, {shorten(list(sheets), 300)}. Set --sheet to one."
        )
    return tables[0]


def _rows(sheet: Any, source: str, decimal: str) -> Iterator[list[str]]:
    """Yield each row, without the empty cells at its end."""
    sheet.reset_dimensions()  # some programs declare too few rows
    cells = characters = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        texts = {at: _text(value, decimal) for at, value in enumerate(values) if value is not None}
        row = [texts.get(at, "") for at in range(max(texts, default=-1) + 1)]
        # One long text can be shared by any number of cells.
        cells, characters = cells + len(values), characters + sum(map(len, row))
        _check_size(source, max(cells, characters // 2), number, len(row))
        yield row


def _check_size(source: str, cells: int, rows: int, columns: int) -> None:
    if cells > _MOST_CELLS or rows > _MOST_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{source} is over the limit of {MAX_COLUMNS:,} columns or {_MOST_CELLS:,} cells, "
            "empty ones included. Copy the table to a workbook of its own."
        )


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a number with thousands.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value)).replace(".", decimal)
    if isinstance(value, dt.datetime) and value.year == 1900:  # a day or more, shown as a time
        value -= dt.datetime(1899, 12, 31)
    return " ".join(str(value).splitlines())
