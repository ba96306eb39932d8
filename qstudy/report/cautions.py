"""Tables with each warning under the row whose figures it concerns."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from qstudy.messages import counted
from qstudy.report import tables
from qstudy.report.tables import WARNED, Table
from qstudy.results import OPTIMAL, ProblemResults
from qstudy.summary import cautions_by_policy, omissions, summarise

_MOST_IN_A_SWEEP = 12


@dataclass(frozen=True)
class Annotated:
    """A table, the warnings under its rows by number, and those that concern none of its rows."""

    table: Table
    under: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    others: list[str] = field(default_factory=list)


def point_in_words(point: dict[str, Any]) -> str:
    """Return the values of a sweep's keywords."""
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def annotated_summary(problem: ProblemResults) -> Annotated:
    """Return a problem's table."""
    found, rows = Annotated(tables.summary_table(problem)), summarise(problem)
    first = len(found.table.rows) - len(rows)  # a lower bound may come before them
    numbers: dict[str | None, int] = {row.policy: at for at, row in enumerate(rows, first)}
    for policy, text in cautions_by_policy(problem):
        (found.under[numbers[policy]] if policy in numbers else found.others).append(text)
    return found


def annotated_sweep(points: list[ProblemResults], most_columns: int) -> list[Annotated]:
    """Return a sweep's table, in parts. Each figure with a warning is marked, and the first few
    warnings are written out."""
    whole, fixed = tables.sweep_table(points), len(points[0].point)
    parts = [Annotated(each) for each in whole.in_parts(fixed, most_columns)]
    cells = {label: (part, at) for part in parts for at, label in enumerate(part.table.headings)}
    lines = [at for at, line in enumerate(whole.rows) if line[fixed - 1] != tables.EPISODE_COST]
    omitted, count = defaultdict(list), 0
    for line, problem in zip(lines, points, strict=True):
        at, missing = point_in_words(problem.point), omissions(problem)
        labels: dict[str | None, str] = {row.policy: row.label for row in summarise(problem)}
        for policy, text in cautions_by_policy(problem):
            if text in missing:
                omitted[text].append(at)
                continue
            part, column = cells.get(labels.get(policy, OPTIMAL), (parts[0], 0))
            row = part.table.rows[line]
            row[column] = row[column].removesuffix(WARNED) + WARNED * (policy in labels)
            count += 1
            part.under[line] += [text] * (count <= _MOST_IN_A_SWEEP)
    if count > _MOST_IN_A_SWEEP:
        more = counted(count - _MOST_IN_A_SWEEP, "more warning")
        parts[-1].others.append(f"There are {more}; results.csv has their figures.")
    for text, (first, *rest) in omitted.items():
        more = f" and {counted(len(rest), 'other point')}" if rest else ""
        parts[-1].others.append(f"At {first}{more}: {text}")
    return parts
