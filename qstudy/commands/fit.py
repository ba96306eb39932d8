"""`qenvs fit`: from measured service times to an entry for a study."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qenvs.errors import InputError
from qstudy.commands.options import AsJson, print_result

if TYPE_CHECKING:
    from qenvs.times.fit import Fit
    from qstudy.files import Durations


def _reading(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="If the file is ambiguous")


def fit(
    file: Annotated[Path, typer.Argument(help="A CSV or text file of measured service times.")],
    column: Annotated[
        str | None, typer.Option(help="The column's name, or its number from 1.")
    ] = None,
    phases: Annotated[
        int | None, typer.Option(help="The number of phases; 5 by default for em.")
    ] = None,
    method: Annotated[
        str, typer.Option(help="em follows the shape; moments matches the mean and variance.")
    ] = "em",
    divide_by: Annotated[
        float, typer.Option(help="Change the time unit: 60 turns seconds into minutes.")
    ] = 1.0,
    plot: Annotated[
        Path | None, typer.Option(help="A .png, .svg or .pdf file; NAME-fit.png by default.")
    ] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Draw no plot.")] = False,
    as_json: AsJson = False,
    delimiter: Annotated[str | None, _reading("One character, tab, space or none.")] = None,
    decimal: Annotated[str | None, _reading("The decimal mark: '.' or ','.")] = None,
    clock: Annotated[str | None, _reading("Whether 3:25 is m:s or h:m.")] = None,
    header_line: Annotated[int | None, _reading("The line of the column names; 0 if none.")] = None,
    encoding: Annotated[str | None, _reading("Such as cp1250 or shift_jis.")] = None,
) -> None:
    """Fit a Coxian distribution to measured service times, and print the entry for a study."""
    from qenvs.times.fit import fit_coxian
    from qstudy.commands.fit_plot import check_destination, plot_fit
    from qstudy.files import read_durations

    if not 0 < divide_by < math.inf:
        raise InputError(f"--divide-by must be a positive number, not {divide_by:g}.")
    plot = None if no_plot else check_destination(plot or Path(f"{file.stem}-fit.png"))
    layout = {"delimiter": delimiter, "decimal": decimal, "header_line": header_line}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = read_durations(file, column, clock=clock, encoding=encoding, **layout)
    times = data.values / divide_by
    result = fit_coxian(times, phases, method.lower())
    unit = _unit(data.unit, divide_by)
    if plot:
        plot_fit(times, result.coxian, f"{file.name}, column {data.column}", unit, plot)
    notes = [*(str(each.message) for each in caught), *data.notes, *filter(None, [result.warning])]
    summary = _summary(data, result, unit) | {"notes": notes, "plot": plot and str(plot)}
    print_result(summary, as_json, lambda found: typer.echo(_text(found)))


def _unit(unit: str | None, divide_by: float) -> str:
    if unit == "seconds" and divide_by in (60, 3600):
        return "minutes" if divide_by == 60 else "hours"
    unit = unit or "the file's units"
    return unit if divide_by == 1 else f"{unit} / {divide_by:g}"


def _summary(data: "Durations", result: "Fit", unit: str) -> dict[str, Any]:
    return {
        "column": data.column,
        "unit": unit,
        "samples": len(data.values),
        "left_out": {"zero": data.zero, "negative": data.negative, "missing": data.missing},
        "mean": result.mean,
        "scv": result.scv,
        "method": result.method,
        "phases": result.coxian.phases,
        "fitted_scv": result.coxian.scv,
        "second_moment_error": result.second_moment_error,
        "entry": result.coxian.entry(),
    }


def _text(summary: dict[str, Any]) -> str:
    # repr, because TOML wants a float such as 1.0 to keep its point.
    rates, probs = (
        ", ".join(repr(float(f"{value:.8g}")) for value in summary["entry"][key])
        for key in ("rates", "probs")
    )
    lines = [
        "Data: {samples:,} durations from column {column!r}, in {unit}. "
        "Mean {mean:.6g}, scv {scv:.4g}.".format_map(summary),
        "Fit:  {phases}-phase Coxian by {method}. Same mean, scv {fitted_scv:.4g}; "
        "error in the second moment {second_moment_error:+.2%}.".format_map(summary),
        *([f"Plot: {summary['plot']}"] if summary["plot"] else []),
        *(f"Note: {note}" for note in summary["notes"]),
        "",
        "Paste this into a problem's service_times list. Its other rates need the same time unit.",
        "",
        f'{{ type = "coxian", rates = [{rates}], probs = [{probs}] }}',
    ]
    return "\n".join(lines)
