"""What the verbs share: naming a problem on the command line, and printing JSON."""

import json
import math
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qstudy.messages import aligned

if TYPE_CHECKING:
    from qstudy.study.problems import System

FORMAT_VERSION = 1

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Criterion = Annotated[
    str, typer.Option(help="average: per unit of time. customer: per completion.")
]
Env = Annotated[
    str, typer.Argument(help="An id such as qenvs/Polling-v0 or just polling, or file.py:Class.")
]
Keywords = Annotated[
    list[str] | None,
    typer.Argument(help="The model's keywords, such as capacity=40 or instance=three-queues."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE", help="Keep only such rows; != leaves them out. May be repeated."
    ),
]
SkipBadRows = Annotated[
    bool, typer.Option("--skip-bad-rows", help="Leave out a few rows that cannot be read.")
]


def _reading(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="If the file is ambiguous")


Delimiter = Annotated[str | None, _reading("One character, tab, space or none.")]
Decimal = Annotated[str | None, _reading("The decimal mark: '.' or ','.")]
Clock = Annotated[str | None, _reading("Whether the duration 3:25 is m:s or h:m.")]
HeaderLine = Annotated[int | None, _reading("The line of the column names; 0 if none.")]
Encoding = Annotated[str | None, _reading("Such as cp1250 or shift_jis.")]
Sheet = Annotated[str | None, _reading("A workbook's sheet, by name or by number from 1.")]
DateOrder = Annotated[str | None, _reading("Whether 01/02/2024 is dmy, mdy or ymd.")]
DateFormat = Annotated[str | None, _reading("For unusual dates, such as %d%b%Y:%H:%M:%S.")]
_FILE_OPTIONS = "delimiter decimal clock header_line encoding sheet date_order date_format"


def file_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return those of a verb's arguments that `read_table` takes."""
    return {name: arguments[name] for name in (*_FILE_OPTIONS.split(), "skip_bad_rows")}


def read_system(env: str, keywords: list[str] | None) -> "System":
    """Return the system that an id and `KEY=VALUE` words stand for."""
    from qenvs.errors import InputError, shorten
    from qstudy.study.problems import find_origin, make_system

    given: dict[str, Any] = {}
    for word in keywords or ():
        key, sign, text = word.partition("=")
        if not sign:
            raise InputError(
                f"{shorten(word)} must be KEY=VALUE. Quote a value that has spaces, as in "
                "'service_rates=[1, 2]'."
            )
        if key in given:
            raise InputError(f"{key} is given twice. Keep one.")
        given[key] = _value(text)
    return make_system(find_origin(env, Path()), given)


def _value(text: str) -> Any:
    """Read JSON or TOML; anything else is text."""
    text = re.sub(r"(?<![\w.-])\.(?=\d)", "0.", text)
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    return text


def print_result(result: dict[str, Any], as_json: bool, show: Callable[[Any], None]) -> None:
    """Print a verb's result as JSON, or else in words by `show`."""
    if as_json:
        print_json(result)
    else:
        show(result)


def print_json(content: dict[str, Any]) -> None:
    """Print a verb's result, with null for what is not finite."""
    typer.echo(json.dumps({"format_version": FORMAT_VERSION, **_finite(content)}, indent=2))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_calls(found: dict[str, Any], title: str) -> None:
    """Print a call centre's figures by skill, from a verb's result."""
    from qstudy.report.performance import calls_table

    table = calls_table(found["performance"], found["simulated_measures"], found["keywords"])
    if table.rows:
        lines = aligned([table.headings, *table.rows], "  ", range(1, len(table.headings)))
        typer.echo(f"\n{title}\n{lines}")


def show_figures(figures: dict[str, str | None]) -> None:
    """Print names and values in two columns, without those that are None."""
    typer.echo(aligned([(name, text) for name, text in figures.items() if text is not None]))
