"""Put the report's page together."""

import base64
import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jinja2
from matplotlib.figure import Figure

import qenvs
from planners.exact.units import UNITS
from qenvs.registry import is_built_in
from qstudy.messages import counted, percent
from qstudy.overall.methods import why_no_gaps
from qstudy.overall.scores import MOST_PAIRED, Overall
from qstudy.report import charts, overall_charts, overall_tables, panels, tables
from qstudy.report.cautions import Annotated, annotated_summary, annotated_sweep, point_in_words
from qstudy.report.colours import colour
from qstudy.report.keywords import keywords_table
from qstudy.report.overview import overview_charts
from qstudy.report.performance import performance_table
from qstudy.report.tables import Table
from qstudy.report.terms import terms_in
from qstudy.report.verdict import OF_INTEREST, Verdict, verdict
from qstudy.results import ProblemResults, Results
from qstudy.summary import Row, cautions_by_policy, summarise, unit_of, yardstick

# A page stays small enough to send. The files beside it hold everything.
_MOST_SECTIONS, _MOST_DIAGNOSES, _MOST_SWEEP_CHARTS = 24, 16, 6
_OPEN_DIAGNOSES = 2
_MOST_COLUMNS = 6  # of policies, in a table that must fit a printed page
_PER_COMPLETION = " Costs and gaps are per completion."
_SCORES = "The mean of the middle half of the gaps. Left is better, and a bar is the 95% interval."
_PROFILES = (
    "Performance profiles: the share of runs that come within each gap. Higher is better, and a "
    "band is the 95% interval at each gap."
)


@dataclass(frozen=True)
class _Chart:
    encoded: str
    caption: str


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
    cautions: list[str]
    strips: list[panels.Strip]
    decisions: Table
    is_open: bool


@dataclass
class _Section:
    """A problem or a sweep. One of a great many has only its table."""

    name: str
    anchor: str
    note: str
    tables: list[Annotated]
    charts: list[_Chart] = field(default_factory=list)
    problem: ProblemResults | None = None
    drawing: qenvs.Drawing | None = None
    keywords: Table | None = None
    diagnoses: list[_Diagnosis] = field(default_factory=list)
    performance: list[Table] = field(default_factory=list)


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qstudy.report"),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals.update(side=panels.SIDE, fading=panels.FADING, counted=counted)
    environment.globals.update(most_paired=MOST_PAIRED, warned=tables.WARNED)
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
        results, overall = self.results, self.results.overall()
        answers, sections = verdict(results, overall), self._sections()
        template = _templates().get_template("report.html")
        return template.render(
            results=results,
            runs=sum(len(problem.runs) for problem in results.problems),
            units=_units(results),
            verdict=answers,
            first_charts=self._first_charts(overall, sections),
            first_strip=self._first_strip(answers),
            lead=overall and self._lead(overall),
            overview=self._overview(),
            sections=sections,
            terms=terms_in([tables.study_table(results)]),
            trainings=tables.training_table(results),
        )

    def _sections(self) -> list[_Section]:
        """Of a sweep, the first and the last point get a section of their own."""
        found: list[_Section] = []
        room = _MOST_SECTIONS
        for name, group in self.results.groups.items():
            if group[0].point:
                found.append(self._sweep(name, f"problem-{len(found) + 1}", group))
            for problem in group[:1] + group[1:][-1:]:
                anchor, room = f"problem-{len(found) + 1}", room - 1
                table = annotated_summary(problem)
                section = _Section(problem.name, anchor, _note(problem), [table])
                if room >= 0:
                    self._add_details(section, problem)
                found += [section] * (room >= 0 or not problem.point)
        return found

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

    def _first_charts(self, overall: Overall | None, sections: list[_Section]) -> list[_Chart]:
        if overall:
            scores = overall_charts.score_chart(overall, self._colours)
            return self._chart(scores, _SCORES, "overall")
        return sections[0].charts[:1] if len(self.results.groups) == 1 else []

    def _first_strip(self, answers: Verdict) -> tuple[str, panels.Strip] | None:
        """Return the view that holds most of the loss that the verdict tells of, with a caption."""
        if answers.fault is None:
            return None
        problem, row = answers.fault
        if not (problem.reference and problem.reference.views and row.score.costliest):
            return None
        strips = panels.strips(problem.reference.views, self._rows[problem.name][0], row)
        losses = [sum(each.regret) for each in row.score.maps]
        return f"{row.policy} on {problem.name}.", strips[losses.index(max(losses))]

    def _lead(self, overall: Overall) -> _Lead:
        profiles = overall_charts.profile_chart(overall, self._colours)
        return _Lead(
            overall,
            overall_tables.score_table(overall),
            overall_tables.profile_table(overall),
            overall_tables.chance_table(overall),
            self._chart(profiles, _PROFILES, "profile"),
        )

    def _overview(self) -> list[_Chart]:
        solved = [
            each for each in self.results.problems if not each.point and not why_no_gaps(each)
        ]
        solved = [each for each in solved if len(self._rows[each.name]) > 1]
        if not 2 <= len(solved) <= _MOST_SECTIONS:
            return []
        rows = [row for each in solved for row in self._rows[each.name]]
        caption = "Every policy's gap. Baselines are grey." + _bars(rows) + _if_warned(*solved)
        figures = overview_charts(solved, self._colours)
        return [chart for each in figures for chart in self._chart(each, caption, "overview")]

    def _sweep(self, name: str, anchor: str, group: list[ProblemResults]) -> _Section:
        first = group[0]
        note = f"{first.env}, at {counted(len(group), 'point')}. A percentage is an exact gap."
        note += _remembering(row for each in group for row in self._rows[each.name])
        note += _PER_COMPLETION * (first.criterion == "customer")
        parts = annotated_sweep(group, _MOST_COLUMNS)
        return _Section(name, anchor, note, parts, self._sweeps(name, group))

    def _sweeps(self, name: str, group: list[ProblemResults]) -> list[_Chart]:
        """A grid gives one chart per setting of the keywords with fewer values."""
        sizes = {key: len({str(each.point[key]) for each in group}) for key in group[0].point}
        along = max(sizes, key=sizes.__getitem__)
        is_grid = math.prod(sizes.values()) == len(group)
        lines = defaultdict(list)
        for each in group:
            rest = {key: value for key, value in each.point.items() if key != along and is_grid}
            lines[point_in_words(rest)].append((each.point[along], self._rows[each.name]))
        found = []
        for fixed, points in list(lines.items())[:_MOST_SWEEP_CHARTS]:
            caption = f"The policies as {along} varies{f', at {fixed}' if fixed else ''}."
            caption += " The table has warnings." * any(map(charts.warned_of, group))
            found += self._chart(charts.sweep_chart(along, points), caption, "sweep", name, fixed)
        return found

    def _add_details(self, section: _Section, problem: ProblemResults) -> None:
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
        gap_chart = charts.gap_chart(rows, self._colours, charts.warned_of(problem))
        section.charts += self._chart(gap_chart, gaps + _if_warned(problem), "gaps", problem.name)
        learning = charts.learning_chart(rows, self._colours)
        section.charts += self._chart(learning, curves, "learning", problem.name)
        section.problem, section.keywords = problem, keywords_table(problem.keywords)
        section.diagnoses = self._diagnoses(problem, rows)
        section.performance = performance_table(problem).in_parts(2, _MOST_COLUMNS)
        section.drawing = _drawing(problem)
        if section.drawing:
            file = f"{self._file_name('system', problem.name)}.svg"
            self.figures[file] = section.drawing.svg(problem.name).encode()

    def _diagnoses(self, problem: ProblemResults, rows: list[Row]) -> list[_Diagnosis]:
        if not problem.reference or not problem.reference.views:
            return []
        optimum, *others = (row for row in rows if row.score.method == "exact")
        others.sort(key=lambda row: (row.score.gap == 0, OF_INTEREST.index(row.typical.kind)))
        sheet: Any = vars(_templates().get_template("panels.svg").module)["sheet"]
        found, cautions = [], cautions_by_policy(problem)
        for rank, row in enumerate(others[:_MOST_DIAGNOSES] or [optimum]):
            strips = panels.strips(problem.reference.views, optimum, row)
            name = self._file_name("maps", problem.name, row.policy)
            self.figures[f"{name}.svg"] = str(sheet(strips)).strip().encode()
            own = [text for policy, text in cautions if policy == row.policy]
            decisions, is_open = tables.decisions_table(row), rank < _OPEN_DIAGNOSES
            found.append(_Diagnosis(row, _headline(row), own, strips, decisions, is_open))
        return found


def _drawing(problem: ProblemResults) -> qenvs.Drawing | None:
    if problem.reference and problem.reference.diagram:
        return qenvs.Drawing(problem.reference.diagram)
    with suppress(qenvs.InputError):  # the keywords of a later release
        if is_built_in(problem.env):
            return qenvs.draw(qenvs.make_model(problem.env, **problem.keywords))
    return None


def _if_warned(*problems: ProblemResults) -> str:
    is_warned = any(charts.warned_of(each) - {None} for each in problems)
    return f"{tables.WARNED} stands for a warning in the problem's table." * is_warned


def _bars(rows: Iterable[Row]) -> str:
    rows = list(rows)
    several = any(len(row.runs) > 1 for row in rows)
    bars = " A bar is the interval over seeds, around the median." if several else ""
    return bars + _remembering(rows)


def _remembering(rows: Iterable[Row]) -> str:
    names = ", ".join(dict.fromkeys(row.policy for row in rows if row.score.gap_interval))
    return f" Agents with memory are simulated, and have a 95% interval: {names}." if names else ""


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
