"""Where the table is in a text: its delimiter and its header."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from qenvs.errors import InputError, shorten
from qstudy.files.cells import DATE, TIME, is_missing, is_moment, is_value, starts_as_number, tidy

SINGLE_COLUMN = "\x1f"  # a delimiter that no text contains
MAX_LINE = 1_000_000
MAX_COLUMNS = 2_000

_SAMPLE_ROWS = 200
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "none": SINGLE_COLUMN}
_UNIT = re.compile(
    r"[(\[].*[)\]]|m?s|h|(milli)?(sec|second|min|minute|hr|hour|day)s?|[hms]+(:[hms]+)+",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def rows(text: str, delimiter: str, source: str, *, strict: bool = True) -> Iterator[Row]:
    """Yield each row that is not empty, with the line on which it starts. Cells are not trimmed."""
    lines = _lines(text, delimiter, source)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip(" \t\xa0\0\x1a"):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"{source}, line {line}: a quoted cell is not closed properly, or a cell is too "
                f"long ({error}). Mend the quotes, or export the file again."
            ) from None


def _lines(text: str, delimiter: str, source: str) -> Iterator[str]:
    for number, match in enumerate(re.finditer(r".*\n|.+", text), 1):
        line = match[0]
        if len(line) > MAX_LINE:
            raise InputError(
                f"{source}, line {number} has over {MAX_LINE:,} characters. Put one row on a line."
            )
        if line.startswith(("```", "sep=")):
            line = ""
        yield line.strip().removeprefix("# ") if delimiter == " " else line


def sample(text: str, delimiter: str, source: str) -> list[Row]:
    """Return the first rows, tidied."""
    first = islice(rows(text[: 2 * MAX_LINE], delimiter, source, strict=False), _SAMPLE_ROWS)
    return [Row(line, [tidy(cell) for cell in cells]) for line, cells in first]


def find_delimiter(text: str, source: str, given: str | None, decimal: str | None) -> str:
    """Return the given or declared delimiter, or the one that splits most rows alike."""
    if given is not None:
        delimiter = _DELIMITER_NAMES.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(
                f"delimiter must be one character, 'tab', 'space' or 'none', not {shorten(given)}."
            )
        return delimiter
    if declared := re.match(r"sep=([,;|\t])", text):
        return declared[1]
    fits = {each: _rows_alike(sample(text, each, source)) for each in "\t;|,"}
    delimiter = max(fits, key=lambda each: fits[each])
    if not fits[delimiter] or (delimiter == "," and _commas_are_decimal(text, source)):
        if not _has_spaced_columns(text, source):
            return SINGLE_COLUMN
        delimiter = " "
    if delimiter in ", " and _splits_numbers(text, delimiter, source, decimal):
        return SINGLE_COLUMN
    return delimiter


def _has_spaced_columns(text: str, source: str) -> bool:
    """Tell columns with spaces between them from one column of cells such as `3 min`."""
    split = sample(text, " ", source)
    named = [len(row.cells) for row in split if not any(map(starts_as_number, row.cells))]

    def is_columns(cells: list[str]) -> bool:
        values = [is_value(cell) or is_moment(cell) for cell in cells]
        has_unit = any(
            is_value(before) and _UNIT.fullmatch(cell) for before, cell in pairwise(cells)
        )
        if len(cells) in named and values[-1] and (sum(values) > 1 or not values[0]):
            return True
        return sum(values) > 1 and not has_unit and not is_moment(" ".join(cells))

    data = [row for row in split if is_columns(row.cells)]
    return bool(_rows_alike(data)) and 2 * len(data) >= len(split)


def _commas_are_decimal(text: str, source: str) -> bool:
    """Whether the commas stand only inside numbers, in rows with several numbers and spaces."""
    rows = [row.cells for row in sample(text, " ", source)]
    split = [cells for cells in rows if any("," in cell for cell in cells)]
    return all(
        all(is_value(cell) for cell in cells if "," in cell)
        and sum(map(starts_as_number, cells)) > 1
        and not is_value(" ".join(cells))
        for cells in split
    ) and _has_spaced_columns(text, source)


def with_whole_timestamps(text: str, source: str) -> str:
    """Quote the timestamps in text with spaces between its cells, if the header names each once."""

    def is_named(text: str) -> bool:
        first = sample(text, " ", source)
        header = find_header(first)[0] if first else None
        return bool(header and len(header.cells) == usual_width(first))

    if is_named(text):
        return text
    for pattern in rf"{TIME}(?<=[Mm])", rf"{DATE} +{TIME}":  # with AM or PM, and with a date
        if is_named(quoted := re.sub(rf"(?<!\S){pattern}(?!\S)", r'"\g<0>"', text)):
            return quoted
    return text


def usual_width(first: list[Row]) -> int:
    """Return the commonest number of cells in the later rows, which are past any titles."""
    later, every = (Counter(len(row.cells) for row in first[at:]) for at in (len(first) // 2, 0))
    return max(later, key=lambda width: (later[width], every[width], width))


def _rows_alike(split: list[Row]) -> int:
    """Count the rows of the commonest width, if half of the later rows are split at all."""
    later = split[len(split) // 2 :]
    if 2 * sum(len(row.cells) > 1 for row in later) < max(len(later), 1):
        return 0
    return max(Counter(len(row.cells) for row in split if len(row.cells) > 1).values())


def _splits_numbers(text: str, delimiter: str, source: str, decimal: str | None) -> bool:
    """Tell one column of numbers such as 12,5 from two columns of whole numbers."""
    split = sample(text, delimiter, source)
    whole = {line: cells[0] for line, cells in sample(text, SINGLE_COLUMN, source)}
    data = [row for row in split if starts_as_number(row.cells[0])]
    numbers = [row for row in data if is_value(whole.get(row.line, ""))]
    if not numbers or len(numbers) < 0.9 * len(data):
        return False
    widths = {len(row.cells) for row in numbers}
    above = [row for row in split if row.line < data[0].line]
    names = above[-1].cells if above and above[-1].line == data[0].line - 1 else []
    if len(names) == max(widths) and decimal != delimiter:
        # Two names mean two columns, unless they read as "Duration, s" or the values as 12,05.
        has_unit = (
            delimiter == ","
            and _UNIT.fullmatch(names[-1])
            and ", " in whole.get(above[-1].line, "")
        )
        if decimal or not (has_unit or any(re.match(r"0\d", row.cells[-1]) for row in numbers)):
            return False
    elif names or decimal or len(widths) > 1:
        return True
    raise InputError(
        f"{source}, line {numbers[0].line}: {shorten(whole[numbers[0].line])} may be one number or "
        f"several columns. Set delimiter to 'none' for one number, or to {delimiter!r} for columns."
    )


def find_header(first: list[Row]) -> tuple[Row | None, Row | None]:
    """Return the header and the row of units under it, where there are such rows.

    The header is the row above the first values that names the most columns of values.
    """
    later, width = first[len(first) // 2 :], usual_width(first)
    columns = [index for index in range(width) if _holds_values(later, index)]
    if not columns:
        return max(first, key=lambda row: sum(map(bool, row.cells))), None
    above = list(takewhile(lambda row: not _is_data(row, columns, width), first))
    # A title does not reach across the table.
    named = [row for row in above if _names(row, columns) and len(row.cells) >= min(width, 2)]
    if not named:
        return None, None
    units = named.pop() if len(named) > 1 and _is_units(named[-1], columns) else None
    return max(reversed(named), key=lambda row: _rank(row, columns)), units


def _holds_values(later: list[Row], index: int) -> bool:
    cells = [cell for row in later for cell in row.cells[index : index + 1] if not is_missing(cell)]
    return bool(cells) and 2 * sum(map(starts_as_number, cells)) >= len(cells)


def _cells(row: Row, columns: list[int]) -> list[str]:
    return [row.cells[index] for index in columns if index < len(row.cells)]


def _names(row: Row, columns: list[int]) -> list[str]:
    return [
        cell for cell in _cells(row, columns) if not (is_missing(cell) or starts_as_number(cell))
    ]


def _is_data(row: Row, columns: list[int], width: int) -> bool:
    # Such as "2024 calls" or "Exported:,2024-05-01".
    is_title = (len(row.cells) == 1 < width and not is_value(row.cells[0])) or row.cells[0][
        -1:
    ] == ":"
    return not is_title and 2 * sum(map(starts_as_number, _cells(row, columns))) > len(columns)


def _is_units(row: Row, columns: list[int]) -> bool:
    names = _names(row, columns)
    return 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) >= len(names)


def _rank(row: Row, columns: list[int]) -> tuple[int, bool, int]:
    """A cell such as "about 12" is likelier a spoilt value than a name."""
    names = _names(row, columns)
    spoilt = any(is_value(word) for name in names for word in name.split())
    return len(names), not spoilt, sum(map(bool, row.cells))


def after_title(first: list[Row]) -> int:
    """Return the line on which a table without a header starts."""
    if len(first[-1].cells) == 1:
        return 1
    titles = takewhile(lambda row: len(row.cells) == 1 and not is_value(row.cells[0]), first)
    return max((row.line for row in titles), default=0) + 1
