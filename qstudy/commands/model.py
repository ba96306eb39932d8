"""`qenvs model`: from a call centre's log to a study."""

import math
import shlex
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from qstudy.commands import options
from qstudy.commands.options import AsJson, print_result
from qstudy.messages import aligned, collecting_warnings, counted, percent

_COLUMNS, _CALLS, _STUDY = "The log's columns", "Which calls", "The study"


def _option(panel: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **more)


def model(
    file: Annotated[Path, typer.Argument(help="A row per call: CSV, text or .xlsx, or gzipped.")],
    arrival: Annotated[str | None, _option(_COLUMNS, "When the call came.")] = None,
    date: Annotated[str | None, _option(_COLUMNS, "Its date, if that stands apart.")] = None,
    call_type: Annotated[str | None, _option(_COLUMNS, "Its type, or skill.", "--type")] = None,
    wait: Annotated[str | None, _option(_COLUMNS, "How long it waited; or START..END.")] = None,
    talk: Annotated[str | None, _option(_COLUMNS, "How long it talked; or START..END.")] = None,
    outcome: Annotated[str | None, _option(_COLUMNS, "How it ended.")] = None,
    answered: Annotated[
        list[str] | None, _option(_COLUMNS, "The outcome of an answered call. May be repeated.")
    ] = None,
    hung_up: Annotated[
        list[str] | None, _option(_COLUMNS, "That of a hang-up, if there are other outcomes too.")
    ] = None,
    log_unit: Annotated[
        str | None, _option(_COLUMNS, "The unit of plain numbers; by default seconds.")
    ] = None,
    hours: Annotated[str | None, _option(_CALLS, "Such as 10-12 or 9:30-17:00.")] = None,
    weekdays: Annotated[str | None, _option(_CALLS, "Such as mon-fri, or sat,sun.")] = None,
    where: options.Where = None,
    merge: Annotated[
        list[str] | None, _option(_CALLS, "Join types. May be repeated.", metavar="NAME=TYPE,TYPE")
    ] = None,
    skip_instant_hang_ups: Annotated[
        bool, _option(_CALLS, "Leave out hang-ups without a wait.", "--skip-instant-hang-ups")
    ] = False,
    agents: Annotated[int | None, _option(_STUDY, "One group, with all the skills.")] = None,
    group: Annotated[
        list[str] | None,
        _option(_STUDY, "A group of agents. May be repeated.", metavar="NAME=AGENTS:TYPE,TYPE"),
    ] = None,
    answer_within: Annotated[float, _option(_STUDY, "The service level's time, in seconds.")] = 20,
    unit: Annotated[str, _option(_STUDY, "Rates are per second, minute or hour.")] = "minute",
    out: Annotated[Path | None, _option(_STUDY, "Its file; NAME-study.toml by default.")] = None,
    as_json: AsJson = False,
    skip_bad_rows: options.SkipBadRows = False,
    sheet: options.Sheet = None,
    date_order: options.DateOrder = None,
    date_format: options.DateFormat = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    clock: options.Clock = None,
    header_line: options.HeaderLine = None,
    encoding: options.Encoding = None,
) -> None:
    """Estimate a call centre from its log, and write a study for qenvs compare.

    With only some of the columns, it prints what those tell.
    """
    arguments = dict(locals())
    from qenvs import InputError
    from qstudy.centre import doubts, estimates, staffing, study
    from qstudy.centre.log import SECONDS, Request, read_log, unit_named
    from qstudy.files import read_table

    unit, has_staff = unit_named("--unit", unit), agents is not None or bool(group)
    if not 0 <= answer_within < math.inf:
        raise InputError(f"--answer-within must be 0 seconds or more, not {answer_within:g}.")
    needed = {"--arrival": arrival, "--talk": talk, "--agents or --group": has_staff}
    needed |= {"--wait": wait} if outcome else {}
    lacking = ", ".join(name for name, given in needed.items() if not given)
    if lacking and (out or not (arrival or wait or talk)):
        raise InputError(f"A study needs {lacking}. qenvs model --help describes them.")
    out = out or Path(f"{file.name.partition('.')[0]}-study.toml")
    if not lacking:
        study.check_destination(out)
    with collecting_warnings() as cautions:
        asked = Request(**{each.name: arguments[each.name] for each in fields(Request)})
        log = read_log(read_table(file, **options.file_options(arguments)), asked)
        types = estimates.estimate(log, SECONDS[unit], answer_within)
        cautions += doubts.contradictions(log)
        keywords = None
        if not lacking:
            groups = staffing.read_groups(agents, group or [], log.names)
            keywords = staffing.keywords_of(types, groups, answer_within / SECONDS[unit])
    period, coverage = counted(len(log.types), "call"), log.coverage
    period += f" from {coverage.hours} on {counted(len(coverage.days), 'day')}" if coverage else ""
    found = {
        "log": file.name,
        "period": period,
        "days": coverage and len(coverage.days),
        "covered_seconds": coverage and float(coverage.exposures.sum()),
        "unit": unit,
        "answer_within_seconds": answer_within,
        "types": list(map(asdict, types)),
        "warnings": cautions,
        "notes": list(dict.fromkeys(log.notes)),
        "keywords": keywords,
        "study": keywords and str(out),
        "lacking": lacking or None,
    }
    states = study.write_study(out, found, types, keywords) if keywords else None
    found |= {"least_states": states, "is_simulated": (states or 0) > study.MOST_STATES}
    for caution in cautions:
        typer.echo(f"Warning: {caution}", err=True)
    print_result(found, as_json, _show)


def _show(found: dict[str, Any]) -> None:
    def rate(name: str) -> Any:
        return lambda each: _figure(each[name]) + _figure(each[f"{name}_stderr"], " +- {:.2g}")

    def plain(name: str) -> Any:
        return lambda each: _figure(each[name])

    def share(name: str) -> Any:
        return lambda each: percent(each[name]) if math.isfinite(each[name]) else ""

    tables = {
        f"Rates per {found['unit']}, with standard errors": {
            "Calls": lambda each: f"{each['calls']:,}",
            "Arrivals": rate("arrival_rate"),
            "Service": rate("service_rate"),
            "Patience": rate("patience_rate"),
        },
        "Mean times in seconds": {
            "Talk": plain("mean_talk"),
            "Its scv": plain("talk_scv"),
            "Patience": plain("mean_patience"),
            "Wait": plain("mean_wait"),
            "Wait of those who hung up": plain("mean_wait_of_hang_ups"),
        },
        "What the log shows, to set beside the report": {
            f"Answered within {found['answer_within_seconds']:g} s": share("service_level"),
            "Waited": share("share_that_waits"),
            "Hung up": share("share_that_hangs_up"),
        },
    }
    lines = [f"{found['log']}: {found['period']}."]
    for title, columns in tables.items():
        cells = [[name, *map(cell, found["types"])] for name, cell in columns.items()]
        cells = [
            ["Type", *(each["name"] for each in found["types"])],
            *(c for c in cells if any(c[1:])),
        ]
        lines += ["", title, aligned(list(zip(*cells, strict=True)), "  ", range(1, len(cells)))]
    typer.echo("\n".join([*lines, "", *(f"Note: {note}" for note in found["notes"]), _next(found)]))


def _figure(value: float, form: str = "{:.4g}") -> str:
    return form.format(value) if math.isfinite(value) else ""


def _next(found: dict[str, Any]) -> str:
    if found["lacking"]:
        return f"No study was written. That needs {found['lacking']}."
    large = "The model has too many states to solve quickly, so the study simulates it.\n"
    if len(names := [each["name"] for each in found["types"]]) > 3:
        merged = shlex.quote(f"other={','.join(names[2:])}")
        large += f"For an exact optimum, join the rare types, as with --merge {merged}\n"
    path = found["study"]
    return f"{large * found['is_simulated']}Wrote {path}. Next: qenvs compare {path}"
