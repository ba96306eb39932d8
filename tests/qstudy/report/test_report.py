"""The report, its tables, and results from earlier releases."""

import base64
import json
import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest
from result_support import problem
from scipy.stats import binom
from study_support import read_csv

import qstudy
from qenvs import Diagram, InputError, Place, Route
from qstudy.messages import percent
from qstudy.report import charts, exports, panels
from qstudy.report.cautions import annotated_summary, annotated_sweep
from qstudy.report.keywords import keywords_table
from qstudy.report.overview import overview_charts
from qstudy.report.tables import Table, summary_table
from qstudy.results import results_json
from qstudy.summary import Spread, gap_bound, over_seeds, summarise

# Written by release 0.1.0. Never write it again: later releases must open it as it is.
STORED = Path(__file__).with_name("results-v1.json")
NAME = "=1+1 <script>x</script> $\\bad{$ ../a|b_ & 队列"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data

    def values(self, wanted):
        return [value for name, value in self.attributes if name == wanted]


@pytest.fixture(scope="module")
def results():
    return qstudy.load_results(STORED)


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    return qstudy.write_report(results, tmp_path_factory.mktemp("report")).parent


def test_stored_results_still_give_their_report(folder):
    text = Page(folder / "report.html").text
    for expected in (
        *("3.09262", "3.62894", "17.3%"),  # Bhulai's Table 2.11
        *("maskable_ppo (model-aided)", "Gap from discounting", "Its costliest decisions"),
        *("mean wait", "sits at capacity", "unstable", "proven bound", "failed and is left out"),
        *("The optimum settles", "[[problem]]", "queueing-envs 0.1.0", "gamma = "),
    ):
        assert expected in text
    names = {path.name for path in (folder / "figures").iterdir()}
    assert {"learning-polling.pdf", "gaps-polling.png", "sweep-sweep.svg"} <= names
    assert "maps-polling-priority.svg" in names


def test_the_page_needs_nothing_else(folder):
    page = Page(folder / "report.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert {link.removeprefix("#") for link in page.values("href")} <= set(page.values("id"))
    assert len(page.values("src")) >= 3
    for source in page.values("src"):
        ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))


def test_an_estimate_has_no_gap_and_an_unstable_policy_no_cost(results):
    table = summary_table(next(each for each in results.problems if each.name == "unbounded"))
    rows = {row[0]: dict(zip(table.headings, row, strict=True)) for row in table.rows}
    assert "Gap" not in table.headings
    assert {row["Method"] for row in rows.values()} == {"simulated", "proven bound"}
    assert set(rows["stay"].values()) == {"stay", "unstable", "simulated", ""}


def test_a_warning_stands_under_its_row_and_marks_its_figure(results, folder):
    found = annotated_summary(results.problems[0])
    under = {found.table.rows[at][0]: " ".join(texts) for at, texts in found.under.items()}
    assert under.keys() == {"stay", "maskable_ppo (model-aided)"}
    assert under["stay"].startswith("stay sits at capacity")
    assert [text.split()[0] for text in found.others] == ["broken"]
    unbounded = annotated_summary(results.problems[-1])  # whose first row is a bound
    assert [unbounded.table.rows[at][0] for at in unbounded.under] == ["stay"]
    chart = (folder / "figures/gaps-polling.svg").read_text("utf-8")
    assert re.findall(r">([^<]*) ⚠<", chart) == ["883%", "1,856%"]


def test_a_sweeps_warning_stands_at_its_point_and_its_policy(results):
    first, last = results.groups["sweep"]
    *others, run = last.runs
    odd = replace(run, score=replace(run.score, warnings=["It is odd."]))
    parts = annotated_sweep([first, replace(last, runs=[*others, odd])], most_columns=1)
    [part] = [each for each in parts if each.table.headings[1] == run.policy]
    assert [row[1].endswith("⚠") for row in part.table.rows] == [False, True]
    assert part.under == {1: [f"{run.policy}: It is odd."]}


def test_every_mark_of_the_summary_chart_has_its_name():
    gaps = {f"rule_{k}": 0.02 + 0.001 * k for k in range(9)} | {
        "ppo": [0.01, 0.5],
        "lost": math.inf,
    }
    figures = list(overview_charts([problem(f"p{k}", **gaps) for k in range(6)], {}))
    assert len(figures) > 1
    labels = [text.get_text() for figure in figures for text in figure.axes[0].texts]
    expected = ["rule_0 2.00%", "rule_8 2.80%", "ppo 25.5%", "lost infinite"]
    assert [labels.count(each) for each in expected] == [6] * 4
    assert len(labels) == 6 * (1 + len(gaps))


def test_keywords_are_a_table_in_words():
    keywords = {
        "rates": [1.0] * 50 + [2.5],
        "groups": [{"skills": [0, 2], "rate": 1 / 3, "name": None}],
        "modulation": {"factors": [0.5, 2.0], "rates": None},
        "preemptive": False,
        "capacity": None,
        "routing": None,
    }
    assert keywords_table(keywords).rows == [
        ["rates", "1 (50 times), 2.5"],
        ["groups[0]", "skills: 0, 2; rate: 0.333333"],
        ["modulation.factors", "0.5, 2"],
        ["preemptive", "no"],
        ["capacity", "no limit"],
    ]
    rows = keywords_table({"routing": [list(range(100))] * 100}).rows
    assert (len(rows), rows[-1][1]) == (24, "and 77 more entries")
    assert rows[0][1].endswith("23, and so on: 100 in all")


def test_a_problem_is_drawn_from_its_keywords_or_from_its_stored_diagram(results, folder, tmp_path):
    assert "rate 6" in (folder / "figures/system-polling.svg").read_text("utf-8")
    diagram = Diagram([Place("<b>till")], [Route(None, 0, "rate 7")], ["A shop."])
    own = problem("shop")
    own = replace(own, env="os:system", reference=replace(own.reference, diagram=diagram))
    (tmp_path / "results.json").write_bytes(results_json(replace(results, problems=[own])))
    page = Page(qstudy.write_report(qstudy.load_results(tmp_path), tmp_path / "out"))
    assert all(each in page.text for each in ("<b>till", "rate 7", "A shop."))
    assert "b" not in page.tags


def test_the_summary_is_the_median_of_the_runs(folder):
    def agent(path):
        return [row for row in read_csv(folder / path) if row["policy"] == "maskable_ppo"]

    (summary,) = agent("tables/summary.csv")
    gaps = sorted(float(row["gap"]) for row in agent("results.csv"))
    assert [float(summary[key]) for key in ("gap_low", "gap", "gap_high")] == gaps


def test_names_stay_text(results, tmp_path):
    problem = results.problems[0]
    runs = [problem.runs[0], *(replace(run, policy=NAME) for run in problem.runs if run.file)]
    problem = replace(problem, name=NAME, group=NAME, runs=runs)
    twin = replace(problem, name=NAME.upper(), group=NAME.upper())
    out = tmp_path / "out"
    qstudy.write_report(replace(results, title=NAME, study=NAME, problems=[problem, twin]), out)
    page = Page(out / "report.html")
    assert "script" not in page.tags
    assert page.text.count(NAME) > 5
    assert read_csv(out / "results.csv")[-1]["policy"] == f"'{NAME}"
    assert list(tmp_path.iterdir()) == [out]
    assert len(list(out.glob("figures/learning-*.svg"))) == 2
    for path in (out / "figures").glob("*.svg"):
        assert re.fullmatch(r"[a-z0-9_-]+", path.stem)
        assert "<script>x" in "".join(ElementTree.parse(path).getroot().itertext()).lower()


def test_markdown_and_latex_are_escaped():
    table = Table(["Name", "Gap"], [["[a]|<b> one_step _c_ $&\\", "5%"]], frozenset({"Gap"}))
    assert exports.markdown(table).decode().splitlines()[1:] == [
        "|---|--:|",
        r"| \[a\]\|&lt;b> one_step \_c\_ \$&amp;\\ | 5% |",
    ]
    assert (
        r"{[}a]\textbar{}\textless{}b\textgreater{} one\_step \_c\_ \$\&\textbackslash{} & 5\% \\"
        in exports.latex(table).decode().splitlines()
    )


def test_old_figures_go_and_other_files_stay(results, tmp_path):
    unbounded = [each for each in results.problems if each.name == "unbounded"]
    qstudy.write_report(replace(results, problems=unbounded), tmp_path)
    mine = tmp_path / "figures" / "gaps-other.svg"
    mine.write_text("mine")
    qstudy.write_report(replace(results, problems=[]), tmp_path)
    assert list((tmp_path / "figures").iterdir()) == [mine]
    with pytest.raises(InputError, match="not written by qenvs"):
        qstudy.write_report(
            replace(results, problems=[replace(unbounded[0], name="other")]), tmp_path
        )
    assert mine.read_text() == "mine"


def test_the_line_at_zero_crosses_no_label(results):
    row = summarise(results.problems[0])[1]
    rows = [replace(row, gap=None, difference=Spread(value)) for value in (-2.0, 30.0)]
    figure = charts.gap_chart(rows, {})
    figure.draw_without_rendering()
    (axes,) = figure.axes
    zero = axes.transData.transform((0, 0))[0]
    assert [text.get_window_extent().containsx(zero) for text in axes.texts] == [False, False]


def test_a_map_is_drawn_the_right_way_up(results):
    problem = results.problems[0]
    rows = {row.policy: row for row in summarise(problem)}
    strip = panels.strips(problem.reference.views, rows["optimal"], rows["priority"])[0]
    second = next(fill for fill, meaning in strip.legend if meaning == "serve queue 1")
    panel = strip.panels[1]
    corners = {
        opacity: [tuple(map(float, each)) for each in re.findall(r"M([\d.]+) ([-\d.]+)", path)]
        for (fill, opacity), path in panel.paths.items()
        if fill == second
    }
    # Priority serves queue 1 only where queue 0 is empty, and long queues are rare.
    assert (panel.x_name, panel.y_name) == ("jobs[0]", "jobs[1]")
    assert {x for each in corners.values() for x, _ in each} == {0}
    assert min(y for _, y in corners[1.0]) > max(y for _, y in corners[min(corners)])


@pytest.mark.parametrize("count", [2, 5, 6, 8, 9, 20, 101, 1000])
def test_the_interval_over_seeds_is_the_narrowest_with_95_percent(count):
    found = over_seeds(list(reversed(range(count))))
    low, high = found.interval
    assert (found.value, low + high) == ((count - 1) / 2, count - 1)
    assert low == 0 or 2 * binom.cdf(low, count, 0.5) <= 0.05
    assert 2 * binom.cdf(low + 1, count, 0.5) > 0.05


@pytest.mark.parametrize(
    ("bound", "cost", "most"), [(2, 3, 0.5), (-4, -3, 0.25), (-1, 1, None), (0, 1, None)]
)
def test_the_gap_is_bounded_only_if_the_optimum_cannot_be_zero(results, bound, cost, most):
    problem = results.problems[0]
    problem = replace(problem, reference=replace(problem.reference, lower_bound=bound))
    assert gap_bound(problem, cost) == most


def test_a_small_gap_is_never_shown_as_none():
    shown = [percent(gap) for gap in (0, 1e-7, 3e-5, 0.0123, 0.173, 25.6)]
    assert shown == ["0%", "<0.001%", "0.003%", "1.23%", "17.3%", "2,560%"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"format": "other"}, "not written by qenvs"),
        ({"problems": [{}]}, "damaged at problems.0.name"),
    ],
)
def test_other_results_are_refused(tmp_path, change, message):
    (tmp_path / "results.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(InputError, match=message):
        qstudy.load_results(tmp_path)
