"""Tables as CSV, Markdown and LaTeX, in which users' names stay text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from planners.frames import frame
from qstudy.report.tables import Table
from qstudy.results import LOWER_BOUND, ProblemResults, Results, Run
from qstudy.summary import Spread, gap_bound, paired_difference, summarise, yardstick

if TYPE_CHECKING:
    import pandas

_RUN_COLUMNS = (
    *("problem", "policy", "seed", "cost", "gap", "method", "cost_low", "cost_high", "kind"),
    *("model_aids", "samples", "cpu_seconds", "discount_gap", "overflow_probability", "unstable"),
    *("gap_at_most", "paired_with", "difference", "difference_low", "difference_high", "group"),
)
_LATER = ("episode_cost", "trapped")  # last, so that the other columns keep their places
_LATEST = ("criterion", "start", "kept_start", "budget", "over_budget")
_SUMMARY_COLUMNS = (
    *("problem", "policy", "method", "seeds", "cost", "cost_low", "cost_high", "gap", "gap_low"),
    *("gap_high", "model_aids", "samples", "cpu_seconds", "discount_gap", "gap_at_most"),
    *("episode_cost", *_LATEST),
)
_TYPES = {  # that a column with empty cells would not get by itself
    "Int64": "seed samples budget",
    "boolean": "unstable trapped kept_start over_budget",
    "float64": "cost gap cost_low cost_high cpu_seconds discount_gap overflow_probability "
    "gap_at_most difference difference_low difference_high episode_cost",
}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, it would open an argument
    "*": "{*}",
}


def safe_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet runs text that starts like a formula.
    is_formula = isinstance(value, str) and re.match(r"\s*[-=+@]", value)
    return f"'{value}" if is_formula else value


def csv_of(columns: Iterable[str], rows: Iterable[dict[str, Any]]) -> bytes:
    """Return rows as CSV."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: safe_cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode()


def _effort(run: Run) -> dict[str, Any]:
    return {
        "model_aids": "; ".join(run.training.aids),
        "samples": run.training.samples,
        "budget": run.training.budget,
        "over_budget": None if run.training.budget is None else run.training.is_over_budget,
        "discount_gap": run.score and run.score.discount_gap,
    }


def _run_rows(problem: ProblemResults) -> Iterator[dict[str, Any]]:
    if problem.reference and problem.reference.lower_bound is not None:
        yield {"policy": LOWER_BOUND, "cost": problem.reference.lower_bound, "method": "bound"}
    other = yardstick(problem)
    for run in problem.runs:
        row: dict[str, Any] = {"policy": run.policy, "seed": run.seed, "kind": run.kind}
        row |= {"cpu_seconds": run.training.seconds, **_effort(run)}
        row |= {"start": run.training.start, "kept_start": run.training.kept_start}
        if run.score is None:
            yield row | {"method": "failed", "error": run.error}
            continue
        for name in ("cost", "gap", "method", "overflow_probability", "unstable", *_LATER):
            row[name] = getattr(run.score, name)
        if not run.score.unstable:
            row |= Spread(run.score.cost, run.score.interval).columns("cost")
            row["gap_at_most"] = gap_bound(problem, run.score.cost)
        if other and (difference := paired_difference(run, other)):
            row |= {"paired_with": other.policy, **difference.columns("difference")}
        yield row


def _all_run_rows(results: Results) -> tuple[list[str], Iterator[dict[str, Any]]]:
    swept = dict.fromkeys(f"sweep.{key}" for each in results.problems for key in each.point)
    rows = (
        {"problem": each.name, "group": each.group, "criterion": each.criterion, **row}
        | {f"sweep.{key}": value for key, value in each.point.items()}
        for each in results.problems
        for row in _run_rows(each)
    )
    return [*_RUN_COLUMNS, *swept, "error", *_LATER, *_LATEST], rows


def runs_csv(results: Results) -> bytes:
    """Return `results.csv`: one row per run, and one column per swept keyword."""
    return csv_of(*_all_run_rows(results))


def runs_frame(results: Results) -> "pandas.DataFrame":
    """Return the same as a data frame, without the lower bounds, which are no runs."""
    columns, rows = _all_run_rows(results)
    runs = [row for row in rows if row["method"] != "bound"]
    types = {name: kind for kind, names in _TYPES.items() for name in names.split()}
    return frame({name: [row.get(name) for row in runs] for name in columns}).astype(types)


def summary_csv(results: Results) -> bytes:
    """Return one row per problem and policy, with the medians over seeds in full precision."""
    rows = (
        {"problem": problem.name, "policy": row.policy, "method": row.score.method}
        | {"seeds": len(row.runs), **row.cost.columns("cost")}
        | (row.gap.columns("gap") if row.gap else {})
        | {"cpu_seconds": row.seconds, "gap_at_most": row.gap_bound, **_effort(row.typical)}
        | {"episode_cost": row.episode_cost, "criterion": problem.criterion}
        | {"start": row.typical.training.start, "kept_start": row.typical.training.kept_start}
        | ({"over_budget": True} if any(run.training.is_over_budget for run in row.runs) else {})
        for problem in results.problems
        for row in summarise(problem)
    )
    return csv_of(_SUMMARY_COLUMNS, rows)


def performance_csv(results: Results) -> bytes:
    """Return every run's queue lengths, waits and so on, one figure per row."""
    columns = ("problem", "policy", "seed", "method", "measure", "place", "value")
    rows = (
        (problem.name, run.policy, run.seed, run.score.method_of(measure), measure, *item)
        for problem in results.problems
        for run in problem.runs
        if run.score and not run.score.unstable
        for measure, places in run.score.performance.items()
        for item in places.items()
    )
    return csv_of(columns, (dict(zip(columns, row, strict=True)) for row in rows))


def markdown(table: Table) -> bytes:
    """Return a table in Markdown."""

    def line(cells: list[str]) -> str:
        # An underscore inside a word is no emphasis, and is easier to read left alone.
        escaped = (re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", c) for c in cells)
        return (
            "| " + " | ".join(c.replace("&", "&amp;").replace("<", "&lt;") for c in escaped) + " |"
        )

    rule = "|" + "".join("--:|" if each in table.numeric else "---|" for each in table.headings)
    return "\n".join([line(table.headings), rule, *map(line, table.rows), ""]).encode()


def latex(table: Table) -> bytes:
    """Return a table as a LaTeX `tabular` that needs the booktabs package."""

    def line(cells: list[str]) -> str:
        return " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    columns = "".join("r" if each in table.numeric else "l" for each in table.headings)
    head = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    body = [line(table.headings), r"\midrule", *map(line, table.rows)]
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""]).encode()
