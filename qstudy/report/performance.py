"""The tables of what operators ask for: waits, utilisation, and a call centre's shares."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qenvs.description import TOTAL
from qenvs.families.parts.call_shares import HANGS_UP, LOST, SERVICE_LEVEL, WAITS
from qstudy.messages import percent
from qstudy.report.tables import Table, number
from qstudy.results import ProblemResults
from qstudy.summary import Row, summarise

_MOST_PLACES = 12  # per measure; beyond that, the mean and the extremes stand for them
_SIMULATED = " (simulated)"
_SHARES = (SERVICE_LEVEL, WAITS, HANGS_UP, LOST)
_Figures = Mapping[str, Mapping[str, float | None]]


def performance_table(problem: ProblemResults) -> Table:
    """Return a row per measure and place, with a column per stable policy."""
    rows = [row for row in summarise(problem) if not row.score.unstable]
    is_solved = bool(problem.reference and problem.reference.method == "exact")
    columns = [_column(row, problem.keywords) for row in rows]
    keys = dict.fromkeys(key for column in columns for key in column)
    cells = [[*key, *(column.get(key, "") for column in columns)] for key in keys]
    cells = [_starred(line) for line in cells if set(line[2:]) != {"0"}]
    names = [row.label + _SIMULATED * (is_solved and row.score.method != "exact") for row in rows]
    return Table(["Measure", "Where", *names], cells, frozenset(names))


def calls_table(performance: _Figures, simulated: Sequence[str], keywords: dict[str, Any]) -> Table:
    """Return one policy's figures with a row per skill; no rows unless it is a call centre's."""
    measures = _for_callers(performance)
    places = performance[LOST] if measures else {}
    columns = [
        [
            _cell(each, performance[each][place], each in simulated)
            if place in performance[each]
            else ""
            for place in places
        ]
        for each in measures
    ]
    headings = [_heading(each, keywords).capitalize() for each in measures]
    rows = [list(row) for row in zip(places, *columns, strict=True)]
    return Table(["Skill", *headings], rows, frozenset(headings))


def _for_callers(performance: _Figures) -> list[str]:
    """Return the measures that a call centre is judged by, which come first."""
    is_centre = LOST in performance and {"utilisation", "loss rate"} <= set(performance)
    return [each for each in (*_SHARES, "mean wait") if each in performance and is_centre]


def _column(row: Row, keywords: dict[str, Any]) -> dict[tuple[str, str], str]:
    found, score = {}, row.score
    for measure in dict.fromkeys([*_for_callers(score.performance), *score.performance]):
        for place, value in _shortened(score.performance[measure]).items():
            is_simulated = measure in score.simulated_measures
            found[_heading(measure, keywords), place] = _cell(measure, value, is_simulated)
    return found | {("share of time full", "any queue"): _cell("", score.overflow_probability)}


def _starred(line: list[str]) -> list[str]:
    """Say once in a row that some figures are simulated, so that its columns stay narrow."""
    measure, place, *cells = line
    starred = [cell.replace(_SIMULATED, "*") for cell in cells]
    return [measure + " (*\u00a0simulated)" * (starred != cells), place, *starred]


def _shortened(places: Mapping[str, float | None]) -> Mapping[str, float | None]:
    values = [math.inf if x is None else x for place, x in places.items() if place != TOTAL]
    if len(values) <= _MOST_PLACES:
        return places
    mean, total = sum(values) / len(values), {TOTAL: places[TOTAL]} if TOTAL in places else {}
    return {f"mean of {len(values)}": mean, "least": min(values), "greatest": max(values), **total}


def _heading(measure: str, keywords: dict[str, Any]) -> str:
    time = keywords.get("answer_within")
    has_time = measure == SERVICE_LEVEL and isinstance(time, float)
    return f"{measure} (within {time:.4g})" if has_time else measure


def _cell(measure: str, value: float | None, is_simulated: bool = False) -> str:
    if value is None or math.isinf(value):
        return "unknown" if measure in _SHARES else "not finite"
    value = value if abs(value) > 1e-12 else 0.0  # rounding leaves traces
    text = percent(value) if measure in _SHARES else number(value, 3)
    return text + _SIMULATED * is_simulated
