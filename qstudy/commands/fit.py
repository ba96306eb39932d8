"""`qenvs fit`: from measured service times to an entry for a study."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qenvs.errors import InputError
from qstudy.commands import options
from qstudy.commands.options import AsJson, print_result
from qstudy.messages import aligned, collecting_warnings

if TYPE_CHECKING:
    from qenvs.times.fit import Fit
    from qstudy.files import Durations

_WAITS = (
    "These look like waits. They do not measure the callers' patience, since an answer cuts a "
    "wait short. qenvs model --wait ... --outcome ... estimates it."
)


def fit(
    file: Annotated[Path, typer.Argument(help="Measured times: CSV, text or .xlsx, or gzipped.")],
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
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    clock: options.Clock = None,
    header_line: options.HeaderLine = None,
    encoding: options.Encoding = None,
    start: Annotated[
        str | None, typer.Option(help="In place of --column: the column of starting times.")
    ] = None,
    end: Annotated[str | None, typer.Option(help="And that of the ending times.")] = None,
    where: options.Where = None,
    by: Annotated[str | None, typer.Option(help="Fit once for each value in this column.")] = None,
    skip_bad_rows: options.SkipBadRows = False,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    date_format: options.DateFormat = None,
) -> None:
    """Fit a Coxian distribution to measured service times, and print the entry for a study."""
    reading = options.file_options(locals())
    import qenvs
    from qenvs.times.fit import fit_coxian
    from qstudy.commands.fit_plot import MOST_FITS, check_destination, plot_fits
    from qstudy.files.durations import read_durations_by

    if not 0 < divide_by < math.inf:
        raise InputError(f"--divide-by must be a positive number, not {divide_by:g}.")
    plot = None if no_plot else check_destination(plot or Path(f"{file.stem}-fit.png"))
    with collecting_warnings() as doubts:
        whole, groups = read_durations_by(file, by, column, start, end, where or (), **reading)
    unit, title = _unit(whole.unit, divide_by), f"{file.name}, column {whole.column}"
    notes = [*doubts, *whole.notes, *[_WAITS] * bool(re.search("(?i)wait|queue", whole.column))]
    fits, drawn = [], []
    for value, data in (groups or {"": whole}).items():
        times = data.values / divide_by
        if groups and len(set(times[:1000])) < 2:
            notes.append(f"{by} = {value} has too few different durations for a fit.")
            continue
        result = fit_coxian(times, phases, method.lower())
        own = [*(data.notes if groups else notes), *filter(None, [result.warning])]
        fits.append({"value": value} | _summary(data, result, unit) | {"notes": _once(own)})
        drawn.append((f"{by} = {value}" * bool(groups), times, result.coxian))
    if not fits:
        raise InputError(f"No value of --by {by} has two different durations. Choose another.")
    if plot:
        plot_fits(drawn[:MOST_FITS], title, unit, plot)
        notes += [f"The plot shows the first {MOST_FITS}."] * (len(drawn) > MOST_FITS)
    envs = [
        each for each in qenvs.env_ids() if "service_times" in qenvs.model_class(each).model_fields
    ]
    found = {"by": by, "fits": fits, "notes": _once(notes)} if groups else fits[0]
    found.pop("value", None)
    found |= {"warnings": doubts, "plot": plot and str(plot), "envs": envs}
    print_result(found, as_json, _show)


def _once(notes: list[str]) -> list[str]:
    return list(dict.fromkeys(notes))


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
        "rate": 1 / result.mean,
        "scv": result.scv,
        "method": result.method,
        "phases": result.coxian.phases,
        "fitted_scv": result.coxian.scv,
        "second_moment_error": result.second_moment_error,
        "entry": result.coxian.entry(),
    }


def _show(found: dict[str, Any]) -> None:
    fits = found.get("fits", [found])
    lines = [_table(found)] if "fits" in found else _figures(found)
    lines += [f"Plot: {found['plot']}"] * bool(found["plot"])
    lines += [f"{'Warning' if n in found['warnings'] else 'Note'}: {n}" for n in found["notes"]]
    lines += [
        f"Note: {each['value']}: {note}"
        for each in found.get("fits", ())
        for note in each["notes"]
        if not note.startswith("Left out")
    ]
    rate = "the rates above" if "fits" in found else f"rate = {found['rate']:.6g}"
    lines += [
        "",
        f"The call centres and the other envs take a rate and no such entry: for them, use {rate}.",
        "For a whole call centre, qenvs model writes the study.",
        f"Paste this into the service_times list of {' or '.join(found['envs'])}.",
        "The problem's other rates need the same time unit.",
        "",
        *(_entry(each) + (f"  # {each['value']}" if "value" in each else "") for each in fits),
    ]
    typer.echo("\n".join(lines))


def _figures(summary: dict[str, Any]) -> list[str]:
    return [
        "Data: {samples:,} durations from column {column!r}, in {unit}. "
        "Mean {mean:.6g}, scv {scv:.4g}.".format_map(summary),
        "Fit:  {phases}-phase Coxian by {method}. Same mean, scv {fitted_scv:.4g}; "
        "error in the second moment {second_moment_error:+.2%}.".format_map(summary),
    ]


def _table(found: dict[str, Any]) -> str:
    cells = "{value}\n{samples:,}\n{mean:.6g}\n{rate:.6g}\n{scv:.4g}\n{phases}\n{fitted_scv:.4g}"
    headings = found["by"], "Durations", "Mean", "Rate", "scv", "Phases", "Fitted scv"
    rows = [cells.format_map(each).split("\n") for each in found["fits"]]
    first = "Data: column {column!r}, in {unit}. Coxian fits by {method}.".format_map(
        found["fits"][0]
    )
    return f"{first}\n{aligned([headings, *rows], '  ', range(1, len(headings)))}"


def _entry(summary: dict[str, Any]) -> str:
    # repr, because TOML wants a float such as 1.0 to keep its point.
    rates, probs = (
        ", ".join(repr(float(f"{value:.8g}")) for value in summary["entry"][key])
        for key in ("rates", "probs")
    )
    return f'{{ type = "coxian", rates = [{rates}], probs = [{probs}] }}'
