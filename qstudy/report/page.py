"""Put the report's page together."""

import base64
import functools
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jinja2
from matplotlib.figure import Figure

from planners.exact.units import UNITS
from qstudy.messages import counted, percent
from qstudy.overall.scores import MOST_PAIRED, Overall
from qstudy.report import charts, overall_charts, overall_tables, panels, tables
from qstudy.report.colours import colour
from qstudy.report.performance import performance_table
from qstudy.report.tables import Table
from qstudy.report.terms import terms_in
from qstudy.results import ProblemResults, Results
from qstudy.summary import Row, cautions, omissions, summarise, unit_of, yardstick

# A page stays small enough to send. The files beside it hold everything.
_MOST_SECTIONS, _MOST_DIAGNOSES, _MOST_SWEEP_CHARTS, _MOST_CAUTIONS = 24, 16, 6, 12
_OPEN_DIAGNOSES = 2
_PER_COMPLETION = " Costs and gaps are per completion."
_SCORES = "The interquartile mean gap. Further left is better, and a bar is the 95% interval."
_PROFILES = (
    "Performance profiles: the share of runs that come within each gap. Higher is better, and a "
    "band is the 95% interval at each gap."
)
_OF_INTEREST = ("saved", "trainer", "agent", "function", "planner", "baseline")


@dataclass(frozen=True)
class _Chart:
    encoded: str
    caption: str


@dataclass(frozen=True)
class _Summary:
    name: str
    note: str
    table: Table
    cautions: list[str]
    charts: list[_Chart]


@dataclass(frozen=True)
class _Lead:
    overall: Overall
    scores: Table
    profiles: Table
    chances: Table
    charts: list[_Chart]


@dataclass(frozen=True)
class _Diagnosis:
    row: Row
    headline: str
    strips: list[panels.Strip]
    decisions: Table
    is_open: bool


@dataclass(frozen=True)
class _Section:
    problem: ProblemResults
    anchor: str
    note: str
    keywords: str
    table: Table
    charts: list[_Chart]
    diagnoses: list[_Diagnosis]
    performance: Table


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qstudy.report"),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals.update(side=panels.SIDE, fading=panels.FADING, counted=counted)
    environment.globals.update(most_paired=MOST_PAIRED)
    return environment


def render(results: Results) -> tuple[str, dict[str, bytes]]:
    """Return the page, and its figures by file name."""
    with charts.chart_style():
        page = _Page(results)
        return page.html(), page.figures


class _Page:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.figures: dict[str, bytes] = {}
        self._names: set[str] = set()
        self._rows = {problem.name: summarise(problem) for problem in results.problems}
        rows = [row for each in self._rows.values() for row in each]
        learned = {row.label for row in rows if row.typical.kind not in ("optimal", "baseline")}
        self._colours = {label: colour(index) for index, label in enumerate(sorted(learned))}

    def html(self) -> str:
        groups = self.results.groups
        # Of a sweep, the first and the last point get a section.
        shown = [each for group in groups.values() for each in group[:1] + group[1:][-1:]]
        return (
            _templates()
            .get_template("report.html")
            .render(
                results=self.results,
                runs=sum(len(problem.runs) for problem in self.results.problems),
                units=_units(self.results),
                lead=self._lead(),
                overview=self._overview(),
                summaries=[self._summary(name, group) for name, group in groups.items()],
                sections=[self._section(*each) for each in enumerate(shown[:_MOST_SECTIONS], 1)],
                terms=terms_in([tables.study_table(self.results)]),
                trainings=tables.training_table(self.results),
            )
        )

    def _file_name(self, *words: str) -> str:
        """Return a name that is safe in any file system, and not taken."""
        parts = (re.sub(r"[^a-z0-9_]+", "-", word.lower()).strip("-")[:50] for word in words)
        name = stem = "-".join(filter(None, parts))
        while name in self._names:
            name = f"{stem}-{len(self._names)}" if name == stem else f"{name}0"
        self._names.add(name)
        return name

    def _chart(self, figure: Figure | None, caption: str, *words: str) -> list[_Chart]:
        if figure is None:
            return []
        name, files = self._file_name(*words), charts.chart_files(figure)
        self.figures |= {f"{name}.{suffix}": content for suffix, content in files.items()}
        return [_Chart(base64.b64encode(files["svg"]).decode(), caption)]

    def _lead(self) -> _Lead | None:
        if (overall := self.results.overall()) is None:
            return None
        scores = overall_charts.score_chart(overall, self._colours)
        profiles = overall_charts.profile_chart(overall, self._colours)
        return _Lead(
            overall,
            overall_tables.score_table(overall),
            overall_tables.profile_table(overall),
            overall_tables.chance_table(overall),
            self._chart(scores, _SCORES, "overall") + self._chart(profiles, _PROFILES, "profile"),
        )

    def _overview(self) -> _Chart | None:
        rows = {
            each.name: self._rows[each.name] for each in self.results.problems if not each.point
        }
        solved = {name: each for name, each in rows.items() if len(each) > 1 and each[1].gap}
        if not 2 <= len(solved) <= _MOST_SECTIONS:
            return None
        caption = "Every policy's exact gap." + _bars(r for each in solved.values() for r in each)
        return self._chart(charts.overview_chart(solved, self._colours), caption, "overview")[0]

    def _summary(self, name: str, group: list[ProblemResults]) -> _Summary:
        first = group[0]
        if not first.point:
            return _Summary(name, _note(first), tables.summary_table(first), cautions(first), [])
        note = f"{first.env}, at {counted(len(group), 'point')}. A percentage is an exact gap."
        note += _remembering(row for each in group for row in self._rows[each.name])
        note += _PER_COMPLETION * (first.criterion == "customer")
        found = _sweep_cautions(group)
        return _Summary(name, note, tables.sweep_table(group), found, self._sweeps(name, group))

    def _sweeps(self, name: str, group: list[ProblemResults]) -> list[_Chart]:
        """A grid gives one chart per setting of the keywords with fewer values."""
        sizes = {key: len({str(each.point[key]) for each in group}) for key in group[0].point}
        along = max(sizes, key=sizes.__getitem__)
        is_grid = math.prod(sizes.values()) == len(group)
        lines = defaultdict(list)
        for each in group:
            rest = {key: value for key, value in each.point.items() if key != along and is_grid}
            lines[_point(rest)].append((each.point[along], self._rows[each.name]))
        found = []
        for fixed, points in list(lines.items())[:_MOST_SWEEP_CHARTS]:
            caption = f"The policies as {along} varies{f', at {fixed}' if fixed else ''}."
            found += self._chart(charts.sweep_chart(along, points), caption, "sweep", name, fixed)
        return found

    def _section(self, number: int, problem: ProblemResults) -> _Section:
        rows, other = self._rows[problem.name], yardstick(problem)
        gaps = "Exact gaps." + _bars(rows)
        if other:
            gaps = f"Simulated costs minus that of {other.policy}, with paired 95% intervals."
        curves = "The exact gap during training, with the other policies as lines."
        if any(len(row.runs) > 1 and row.typical.training.curve for row in rows):
            curves += " A band runs from the best seed to the worst, around the median."
        if any(
            math.isinf(gap) for row in rows for run in row.runs for _, gap in run.training.curve
        ):
            curves += " Where an agent completes nothing, its gap is infinite and is not drawn."
        return _Section(
            problem=problem,
            anchor=f"problem-{number}",
            note=_note(problem),
            keywords=_keywords(problem.keywords),
            table=tables.summary_table(problem),
            charts=self._chart(charts.gap_chart(rows, self._colours), gaps, "gaps", problem.name)
            + self._chart(
                charts.learning_chart(rows, self._colours), curves, "learning", problem.name
            ),
            diagnoses=self._diagnoses(problem, rows),
            performance=performance_table(problem),
        )

    def _diagnoses(self, problem: ProblemResults, rows: list[Row]) -> list[_Diagnosis]:
        if not problem.reference or not problem.reference.views:
            return []
        optimum, *others = (row for row in rows if row.score.method == "exact")
        others.sort(key=lambda row: (row.score.gap == 0, _OF_INTEREST.index(row.typical.kind)))
        sheet: Any = vars(_templates().get_template("panels.svg").module)["sheet"]
        found = []
        for rank, row in enumerate(others[:_MOST_DIAGNOSES] or [optimum]):
            strips = panels.strips(problem.reference.views, optimum, row)
            name = self._file_name("maps", problem.name, row.policy)
            self.figures[f"{name}.svg"] = str(sheet(strips)).strip().encode()
            decisions = tables.decisions_table(row)
            found.append(_Diagnosis(row, _headline(row), strips, decisions, rank < _OPEN_DIAGNOSES))
        return found


def _sweep_cautions(group: list[ProblemResults]) -> list[str]:
    """Only the first few are shown, but every baseline that is left out is named, once."""
    found, omitted = [], defaultdict(list)
    for each in group:
        at, missing = _point(each.point), omissions(each)
        found += [f"At {at}: {text}" for text in cautions(each) if text not in missing]
        for text in missing:
            omitted[text].append(at)
    if len(found) > _MOST_CAUTIONS:
        more = counted(len(found) - _MOST_CAUTIONS, "more warning")
        found[_MOST_CAUTIONS:] = [f"There are {more}; results.csv has their figures."]
    for text, (first, *others) in omitted.items():
        more = f" and {counted(len(others), 'other point')}" if others else ""
        found.append(f"At {first}{more}: {text}")
    return found


def _bars(rows: Iterable[Row]) -> str:
    rows = list(rows)
    several = any(len(row.runs) > 1 for row in rows)
    bars = " A bar is the interval over seeds, around the median." if several else ""
    return bars + _remembering(rows)


def _remembering(rows: Iterable[Row]) -> str:
    names = ", ".join(dict.fromkeys(row.policy for row in rows if row.score.gap_interval))
    return f" Agents with memory are simulated, and have a 95% interval: {names}." if names else ""


def _point(point: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def _keywords(keywords: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        text = json.dumps(value, ensure_ascii=False)
        return text if len(text) <= 400 else text[:400] + " …"

    given = {
        key: value for key, value in keywords.items() if value is not None or key == "capacity"
    }
    return _point({key: shown(value) for key, value in given.items()})


def _headline(row: Row) -> str:
    gap = "" if row.score.gap is None else f", gap {percent(row.score.gap)}"
    seed = f" (seed {row.typical.seed}, the median)" if len(row.runs) > 1 else ""
    return f"cost {tables.cost_in_words(row, row.score.cost, 6)}{unit_of(row.score)}{gap}{seed}"


def _units(results: Results) -> str:
    units = {UNITS[problem.criterion] for problem in results.problems}
    return (
        units.pop() if len(units) == 1 else "per unit of time, or per completion where it says so"
    )


def _note(problem: ProblemResults) -> str:
    return _method(problem).rstrip() + _PER_COMPLETION * (problem.criterion == "customer")


def _method(problem: ProblemResults) -> str:
    reference, settings = problem.reference, problem.settings
    if reference is None:
        return f"{problem.env}."
    if reference.method == "exact":
        check = reference.truncation if reference.settled else ""
        return f"{problem.env}, solved over {counted(reference.n_states or 0, 'state')}. {check}"
    bound = f" The lower bound: {reference.bound_method}." if reference.bound_method else ""
    paths = counted(settings["simulation_paths"], "path")
    is_steadied = any(run.score and run.score.control_variate for run in problem.runs)
    steadied = ", and with a control variate where that was sharper" * is_steadied
    return (
        f"{problem.env}. {reference.reason} Each policy was simulated for "
        f"{settings['simulation_steps']:,} steps over {paths}, "
        f"with seed {settings['simulation_seed']}{steadied}.{bound}"
    )
