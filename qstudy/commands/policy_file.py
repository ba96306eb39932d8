"""The optimal policy as a CSV file, written without pandas."""

import csv
import io
import re
from functools import cache
from pathlib import Path
from typing import Any

from planners.exact.solution import Solution, policy_columns
from planners.exact.tables import batches
from qenvs import InputError
from qenvs.atomic import atomic_file
from qstudy.report.exports import safe_cell

_MOST_HEADER_BYTES = 2**20


def check_destination(path: Path) -> None:
    """Raise unless a policy may be written there. Only another policy's table is overwritten."""
    if path.suffix.lower() != ".csv" or not path.parent.is_dir():
        raise InputError(f"--policy {path} must name a .csv file in a folder that exists.")
    if path.exists() and not (path.is_file() and _is_replaceable(path)):
        raise InputError(
            f"--policy {path} holds something else than a policy. Choose another path."
        )


def _is_replaceable(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.readline(_MOST_HEADER_BYTES)
    return not header or re.search(rb",action( \d+)? index,value\r?\n", header) is not None


def write_policy(solution: Solution, path: Path) -> None:
    """Write the table of `solution.to_frame()`."""
    columns = policy_columns(solution)
    with atomic_file(path) as file:
        file.write(_lines([map(safe_cell, columns)]))
        for rows in batches(len(columns["value"])):
            file.write(
                _lines(zip(*(safe_cells(each[rows]) for each in columns.values()), strict=True))
            )


def safe_cells(column: Any) -> Any:
    values = column.tolist()
    return map(cache(safe_cell), values) if column.dtype == object else values


def _lines(rows: Any) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")
