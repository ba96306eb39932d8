"""`qenvs report`: write a report again, without computing anything."""

from pathlib import Path
from typing import Annotated

import typer

import qstudy


def report(
    results: Annotated[Path, typer.Argument(help="A results.json, or its folder.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to; by default the results' own.")
    ] = None,
) -> None:
    """Write the report, the tables and the figures again from a study's results."""
    own = results if results.is_dir() else results.parent
    typer.echo(f"Report: {qstudy.write_report(qstudy.load_results(results), out or own)}")
