"""The report's tables, as rows of text."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from planners.exact.units import UNITS
from qstudy.messages import percent
from qstudy.results import LOWER_BOUND, ProblemResults, Results
from qstudy.summary import Row, Spread, differing_episode_cost, summarise, unit_of, yardstick

EPISODE_COST = "Episode cost"
WARNED = " ⚠"  # after a figure that has a warning
_IN_WORDS = {"Problem", "Policy", "Unit", "Start", "Method"}


@dataclass(frozen=True)
class Table:
    """Cells of text under headings. `numeric` names the columns to align on the right."""

    headings: list[str]
    rows: list[list[str]]
    numeric: frozenset[str] = frozenset()

    def in_parts(self, fixed: int, most: int) -> list["Table"]:
        """Return tables that all have the first `fixed` columns, and share out the others."""
        others = len(self.headings) - fixed
        size = math.ceil(others / math.ceil(others / most)) if others > 0 else 1
        starts = range(fixed, fixed + max(others, 1), size)
        lines = [self.headings, *self.rows]
        parts = ([[*line[:fixed], *line[at : at + size]] for line in lines] for at in starts)
        return [Table(headings, rows, self.numeric) for headings, *rows in parts]

    def without_empty_columns(self) -> "Table":
        """Return the table without the columns that no row fills."""
        kept = [k for k in range(len(self.headings)) if any(row[k] for row in self.rows)]
        rows = [[row[k] for k in kept] for row in self.rows]
        return Table([self.headings[k] for k in kept], rows, self.numeric)


def number(value: float | None, digits: int = 4) -> str:
    """Return a figure to some significant digits, with those at the end kept."""
    if value is None:
        return ""
    if math.isinf(value):
        return "unstable"
    if abs(value) >= 10 ** (digits - 1) and abs(value) < 1e12:
        return f"{value:,.0f}"
    if abs(value) < 1e-4:
        return f"{value:.1e}" if value else "0"
    return f"{value:#.{digits}g}"


def cost_in_words(row: Row, value: float | None, digits: int = 4) -> str:
    """Return one of a row's costs. It may be infinite for want of completions."""
    is_unstable = any(run.score and run.score.unstable for run in row.runs)
    return "infinite" if value == math.inf and not is_unstable else number(value, digits)


def signed(value: float) -> str:
    """Return a difference, with its sign."""
    return ("+" if value > 0 else "") + number(value, 3)


def _interval(spread: Spread | None, shown: Callable[[float], str]) -> str:
    if spread is None or spread.interval is None:
        return ""
    return " to ".join(map(shown, spread.interval))


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:,.0f} s"


def _start(row: Row) -> str:
    """Say what a sample-path planner began from, and how often it found nothing better."""
    starts = dict.fromkeys(run.training.start for run in row.runs if run.training.start)
    kept = sum(bool(run.training.kept_start) for run in row.runs)
    how_often = "" if kept == len(row.runs) else f" by {kept} of {len(row.runs)}"
    return " or ".join(starts) + (f" (kept{how_often})" if kept else "")


def _samples(row: Row) -> str:
    """A trainer's seeds may differ in the steps that they take."""
    training = row.typical.training
    if training.budget is None:
        return f"{training.samples:,}" if training.samples else ""
    taken = sorted({run.training.samples or 0 for run in row.runs})
    return " to ".join(f"{each:,}" for each in taken[:1] + taken[1:][-1:]) + _if_over_budget(row)


def _if_over_budget(row: Row) -> str:
    return " (over budget)" * any(run.training.is_over_budget for run in row.runs)


def _cells(row: Row, paired_with: str | None, has_unit: bool) -> dict[str, str]:
    exact = row.score.method == "exact"
    several, discount_gap = len(row.runs) > 1, row.score.discount_gap
    spread = _interval(row.gap, percent) or _interval(row.cost, partial(cost_in_words, row))
    difference = signed(row.difference.value) if row.difference else ""
    return {
        "Policy": row.label,
        "Cost": cost_in_words(row, row.cost.value, 6 if exact else 4),
        EPISODE_COST: _episode_cell(row),
        "Unit": UNITS[row.score.criterion] if has_unit else "",
        "95% interval": "" if several else spread,
        "Gap": percent(row.gap.value) if row.gap else "",
        "Over seeds": spread if several else "",
        "Gap from discounting": "" if discount_gap is None else percent(discount_gap),
        "Gap at most (est.)": "" if row.gap_bound is None else percent(row.gap_bound),
        "Paired difference": "yardstick" if row.policy == paired_with else difference,
        "Its 95% interval": _interval(row.difference, signed),
        "Start": _start(row),
        "Seeds": "" if row.typical.seed is None else str(len(row.runs)),
        "Samples": _samples(row),
        "CPU time": _duration(row.seconds),
        "Method": row.score.method,
    }


def _summary_cells(problem: ProblemResults, has_unit: bool) -> list[dict[str, str]]:
    other = yardstick(problem)
    rows = [_cells(row, other.policy if other else None, has_unit) for row in summarise(problem)]
    bound = problem.reference.lower_bound if problem.reference else None
    if rows and bound is not None:
        first = {"Policy": LOWER_BOUND, "Cost": number(bound), "Method": "proven bound"}
        rows.insert(0, dict.fromkeys(rows[0], "") | first | {"Unit": rows[0]["Unit"]})
    return rows


def _table(rows: list[dict[str, str]]) -> Table:
    headings = list(rows[0]) if rows else []
    cells = [list(row.values()) for row in rows]
    return Table(headings, cells, frozenset(headings) - _IN_WORDS).without_empty_columns()


def summary_table(problem: ProblemResults) -> Table:
    """Return each policy's cost and gap on one problem."""
    cost = "Cost" if problem.criterion == "average" else f"Cost {UNITS[problem.criterion]}"
    rows = _summary_cells(problem, has_unit=False)
    return _table([{cost if key == "Cost" else key: row[key] for key in row} for row in rows])


def study_table(results: Results) -> Table:
    """Return all the problems' summaries as one table."""
    has_unit = any(each.criterion != "average" for each in results.problems)
    cells = [(each.name, _summary_cells(each, has_unit)) for each in results.problems]
    return _table([{"Problem": name, **row} for name, rows in cells for row in rows])


def decisions_table(row: Row) -> Table:
    """Return a policy's costliest decisions."""
    cells = []
    for each in row.score.costliest:
        state = each.state.replace(" = ", "\u00a0=\u00a0")  # lines break between components
        cells.append(
            [percent(each.share), state, each.action, each.optimal_action, percent(each.frequency)]
        )
    headings = ["Of the gap", "In the state", "The policy does", "The optimum does", "Of steps"]
    return Table(headings, cells, frozenset({headings[0], headings[-1]}))


def sweep_table(points: list[ProblemResults]) -> Table:
    """Return a row per point of a sweep, then one of its episode costs if any differs."""
    found = [{row.label: row for row in summarise(each)} for each in points]
    policies = list(dict.fromkeys(label for rows in found for label in rows))
    lines = []
    for each, rows in zip(points, found, strict=True):
        cells = {
            label: _sweep_cell(row) + _if_kept(row) + _if_over_budget(row)
            for label, row in rows.items()
        }
        episodes = {label: _episode_cell(row) for label, row in rows.items()}
        lines.append([*map(str, each.point.values()), *(cells.get(name, "") for name in policies)])
        if any(episodes.values()):
            blanks = [""] * (len(each.point) - 1)
            lines.append([*blanks, EPISODE_COST, *(episodes.get(name, "") for name in policies)])
    return Table([*points[0].point, *policies], lines, frozenset(policies))


def _episode_cell(row: Row) -> str:
    return cost_in_words(row, differing_episode_cost(row.cost.value, row.episode_cost))


def _if_kept(row: Row) -> str:
    training = row.typical.training
    return f" (kept {training.start})" if training.kept_start else ""


def _sweep_cell(row: Row) -> str:
    if row.gap and row.typical.kind != "optimal":
        return percent(row.gap.value)
    if math.isinf(row.cost.value):
        return cost_in_words(row, row.cost.value)
    if row.score.method == "exact":
        return f"cost {number(row.cost.value, 6)}{unit_of(row.score)}"
    return f"est. cost {number(row.cost.value)}{unit_of(row.score)}"


def training_table(results: Results) -> Table:
    """Return the seeds, start, aids and hyperparameters of each learned policy."""
    users: dict[tuple[str, ...], dict[str, None]] = {}
    for problem in results.problems:
        for row in summarise(problem):
            training = row.typical.training
            if training.samples or training.aids or training.budget:
                seeds = ", ".join(str(run.seed) for run in row.runs if run.seed is not None)
                settings = ", ".join(f"{k} = {v}" for k, v in training.hyperparameters.items())
                alike = row.policy, seeds, _start(row), ", ".join(training.aids), settings
                users.setdefault(alike, {})[problem.group] = None
    rows = [[f"{name} on {', '.join(on)}", *rest] for (name, *rest), on in users.items()]
    return Table(
        ["Policy", "Seeds", "Start", "Aids", "Hyperparameters"], rows
    ).without_empty_columns()
