"""`qenvs compare`: run a study."""

from pathlib import Path
from typing import Annotated

import typer

import qstudy
from qstudy.commands.options import AsJson, print_json
from qstudy.messages import aligned, counted


def _say(line: str) -> None:
    typer.echo(line, err=True)


def compare(
    study: Annotated[str, typer.Argument(help="A TOML file, or a name from qenvs list.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to; out/NAME by default.")
    ] = None,
    jobs: Annotated[int, typer.Option(help="The number of local processes.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address, such as tcp://HOST:8786.")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Only check the study.")] = False,
    as_json: AsJson = False,
) -> None:
    """Run a study, and write its results and report. Run it again to resume."""
    out = out or Path("out", Path(study).stem)
    if not check:
        from qstudy.folder import Folder

        Folder(out).refuse_if_in_use()  # before the study is read, which may load PyTorch
    checked = qstudy.load_study(study)
    if check:
        outline = checked.outline()
        if as_json:
            return print_json({"title": checked.title, "problems": outline})
        return typer.echo(f"The study is valid, with {counted(len(outline), 'problem')}.")
    try:
        results = qstudy.compare(checked, out, jobs=jobs, scheduler=scheduler, say=_say)
    except KeyboardInterrupt:
        _say(f"\nStopped. The finished runs are in {out}; the same command resumes.")
        raise
    _show(results, out, as_json)
    if results.failures:
        _say(f"Error: {counted(len(results.failures), 'run')} failed. The same command retries.")
        raise typer.Exit(1)
    return None


def _show(results: "qstudy.Results", out: Path, as_json: bool) -> None:
    from qstudy.report.tables import summary_table, sweep_table
    from qstudy.results import results_json
    from qstudy.summary import cautions

    for name, group in results.groups.items():
        table = sweep_table(group) if group[0].point else summary_table(group[0])
        if table.rows and not as_json:
            typer.echo(f"\n{name}\n{aligned([table.headings, *table.rows], '  ')}")
        for problem in group:
            for caution in cautions(problem):
                _say(f"Warning: {problem.name}: {caution}")
    if not as_json:
        _show_overall(results)
    typer.echo(results_json(results) if as_json else f"\nReport: {out / 'report.html'}")


def _show_overall(results: "qstudy.Results") -> None:
    """Last, so that it stays on the screen."""
    from qstudy.overall.methods import listed
    from qstudy.report import overall_tables

    if (overall := results.overall()) is None:
        return
    across = f"Across {counted(len(overall.problems), 'problem')}"
    tables = {
        f"{across}: the interquartile mean (IQM) gap": overall_tables.score_table(overall),
        "The share of runs within a gap": overall_tables.profile_table(overall),
        "The chance that one method beats another": overall_tables.chance_table(overall),
    }
    for title, table in tables.items():
        if table.rows:
            typer.echo(f"\n{title}\n{aligned([table.headings, *table.rows], '  ')}")
    if overall.unscored:
        names = listed(overall.unscored)
        typer.echo(f"\nBaselines that only some problems have get no score of their own: {names}.")
    for caution in overall.cautions:
        _say(f"Warning: {across}: {caution}")
