"""The report's charts: gaps, learning curves and sweeps."""

import io
import math
import textwrap
import warnings
from bisect import bisect_right
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from statistics import median
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullLocator

from qenvs.drawing.shapes import fitted, text_width
from qstudy.messages import percent
from qstudy.report.colours import GREY, INK, colour
from qstudy.report.tables import WARNED, signed
from qstudy.results import ProblemResults
from qstudy.summary import Row, Spread, cautions_by_policy, unit_of

WIDTH = 5.4  # inches: a column of a paper, and still legible on a phone
_LINEAR_BELOW = 1e-3  # the gap axis is logarithmic, but must show 0 too
_METADATA: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}
_STYLE = {
    "font.size": 9.5,
    "text.parse_math": False,  # a name may hold dollar signs
    "svg.fonttype": "none",
    "svg.hashsalt": "qenvs",
    "pdf.fonttype": 42,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
}

Colours = dict[str, str]


@contextmanager
def chart_style() -> Iterator[None]:
    """Draw in the report's style, whatever the user's own matplotlib settings are."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the page's browser has more fonts
        yield


def chart_files(figure: Figure) -> dict[str, bytes]:
    """Return a chart in each format, by suffix."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # laying out once is enough
    files = {}
    for suffix, metadata in _METADATA.items():
        file = io.BytesIO()
        figure.savefig(file, format=suffix, dpi=200, metadata=metadata)
        files[suffix] = file.getvalue()
    return files


def canvas(height: float) -> tuple[Figure, Axes]:
    """Return an empty chart."""
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def _short(text: str, width: int = 22) -> str:
    """Names often differ only at the end, which also says whether an agent is model-aided."""
    if len(text) > 2 * width - 4:
        return f"{text[: width - 1]}…\n{text[-width:]}"
    return textwrap.fill(text, width, break_on_hyphens=False)


def gap_scale(axes: Axes, which: str, gaps: Sequence[float], unit: str, room: float = 1.5) -> None:
    """Make the "x" or the "y" axis one of gaps, wide enough for these."""
    gaps = [gap for gap in gaps if math.isfinite(gap)] or [1.0]
    least = math.floor(math.log10(max(min(gaps), _LINEAR_BELOW / 10)))
    top = max(*gaps, 10.0 ** (least + 1) / room * 1.1) * room
    bottom = 0.85 * 10.0**least if 10.0**least >= _LINEAR_BELOW else -0.15 * _LINEAR_BELOW
    powers = range(max(least, -3), math.floor(math.log10(top)) + 1)
    getattr(axes, f"set_{which}scale")("symlog", linthresh=_LINEAR_BELOW, linscale=0.7)
    axis = getattr(axes, f"{which}axis")
    steps = (1, 3) if top < 200 * bottom else (1,)
    decades = powers[:: math.ceil(len(powers) / 6)]
    axis.set_ticks([0, *(step * 10.0**power for power in decades for step in steps)])
    getattr(axes, f"set_{which}lim")(bottom, top)
    axis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:,g}%"))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(f"Exact gap in cost{unit}" if unit else "Exact gap to the optimum")
    axis.grid(True)


def ends(spread: Spread) -> tuple[float, float]:
    """Return what can be drawn of an interval."""
    low, high = spread.interval or (spread.value, spread.value)
    return low, high if math.isfinite(high) else spread.value


def mark(axes: Axes, spread: Spread, place: float, shade: str) -> None:
    """Draw a value as a dot, on the bar of its interval."""
    axes.plot(ends(spread), [place, place], color=shade, lw=2, alpha=0.55)
    axes.plot(spread.value, place, "o", color=shade, ms=6, mec="white", mew=0.6)


def _legend(figure: Figure, colours: Colours) -> None:
    marks = {name: Line2D([], [], color=shade, marker="o", ms=5) for name, shade in colours.items()}
    legend(figure, marks)


def legend(figure: Figure, lines: dict[str, Line2D]) -> None:
    """Name some lines above a chart, which grows to make room."""
    marks = list(lines.values())
    # matplotlib hides a label that starts with an underscore.
    labels = [f" {_short(label, 32)}" for label in lines]
    columns = 3 if max(map(len, labels)) < 19 else 2
    figure.legend(marks, labels, loc="outside upper center", ncols=columns, handletextpad=0.3)
    figure.set_figheight(figure.get_figheight() + 0.24 * math.ceil(len(labels) / columns))


def marks_chart(marks: list[tuple[str, Spread, str]], colours: Colours) -> tuple[Figure, Axes]:
    """Return a chart with a line for each label: a dot, its interval and some text."""
    figure, axes = canvas(0.75 + 0.32 * len(marks))
    for place, (label, spread, text) in enumerate(marks):
        mark(axes, spread, place, colours.get(label, GREY))
        offset: Any = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
        beside = max(ends(spread)[1], 0)  # or the line at 0 would run through the text
        axes.annotate(text, (beside, place), fontsize=8.5, color=INK, **offset)
    axes.set_yticks(range(len(marks)), [_short(label) for label, _, _ in marks])
    axes.set_ylim(len(marks) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    return figure, axes


def warned_of(problem: ProblemResults) -> set[str | None]:
    """Return the policies whose figures have a warning."""
    return {policy for policy, _ in cautions_by_policy(problem)}


def gap_chart(
    rows: list[Row], colours: Colours, warned: Container[str | None] = ()
) -> Figure | None:
    """Return one problem's gaps, or its simulated costs against the yardstick's."""
    exact = any(row.gap for row in rows)
    marks = [(row, row.gap if exact else row.difference) for row in rows]
    shown = [(row, spread) for row, spread in marks if spread and row.typical.kind != "optimal"]
    shown = [(row, spread) for row, spread in shown if math.isfinite(spread.value)]
    if not shown:
        return None
    unit = unit_of(rows[0].score)
    in_words = percent if exact else signed
    texts = [in_words(x.value) + WARNED * (row.policy in warned) for row, x in shown]
    named = [(row.label, x, text) for (row, x), text in zip(shown, texts, strict=True)]
    figure, axes = marks_chart(named, colours)
    if exact:
        gap_scale(axes, "x", [end for _, spread in shown for end in ends(spread)], unit, room=5)
    else:
        axes.axvline(0, color=INK, lw=0.8)
        axes.margins(x=0.18)
        axes.set_xlabel(f"Simulated cost{unit} minus the yardstick's")
    return figure


def learning_chart(rows: list[Row], colours: Colours) -> Figure | None:
    """Return the agents' exact gaps against steps, with the other policies as lines."""
    learners = [row for row in rows if any(gap < math.inf for _, gap in row.typical.training.curve)]
    if not learners:
        return None
    others = [r for r in rows if not r.typical.training.curve and r.typical.kind != "optimal"]
    levels = [(row.gap.value, row) for row in others if row.gap and row.gap.value < math.inf]
    figure, axes = canvas(max(3.1, 0.6 + 0.17 * len(levels)))
    seen = [gap for row in learners for gap in _curve(axes, row, colours[row.label])]
    gap_scale(axes, "y", seen + [gap for gap, _ in levels], unit_of(rows[0].score))
    axes.set_xlim(left=0)
    axes.set_xlabel("Env steps")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.grid(False)
    _levels(axes, levels, colours)
    _legend(figure, {row.label: colours[row.label] for row in learners})
    return figure


def _curve(axes: Axes, row: Row, shade: str) -> list[float]:
    curves = [sorted(dict(run.training.curve).items()) for run in row.runs]
    at = sorted({steps for curve in curves for steps, _ in curve})
    # A trainer's seeds may report at different steps. Each then counts with its latest point.
    by_steps: dict[int, list[float]] = {steps: [] for steps in at}
    for curve in curves:
        for steps in at:
            if reached := bisect_right(curve, (steps, math.inf)):
                by_steps[steps].append(max(curve[reached - 1][1], 0.0))
    # An infinite gap leaves a hole in the curve.
    low, middle, high = ([of(by_steps[steps]) for steps in at] for of in (min, median, max))
    axes.fill_between(at, low, high, color=shade, alpha=0.18, lw=0)
    axes.plot(at, middle, "o-", color=shade, ms=3, lw=1.6)
    return [*low, *high]


def _levels(axes: Axes, levels: list[tuple[float, Row]], colours: Colours) -> None:
    """Draw gaps as lines, and name them in the margin, moved apart where they would collide."""
    levels = sorted(levels, key=lambda level: level[0])
    to_axes = axes.transData + axes.transAxes.inverted()
    pitch = min(0.058, 1 / max(len(levels), 1))
    below = -1.0
    for rank, (gap, row) in enumerate(levels):
        shade = colours.get(row.label, GREY)
        axes.axhline(gap, color=shade, lw=0.9, ls=(0, (4, 3)), zorder=1)
        height = float(to_axes.transform((0, gap))[1])
        below = min(max(height, below + pitch), 1 - pitch * (len(levels) - 1 - rank))
        name = fitted(row.policy, 110, 8.5)
        link = {"arrowstyle": "-", "color": shade, "lw": 0.6, "relpos": (0, 0.5), "shrinkB": 0}
        style: Any = {"fontsize": 8.5, "color": colours.get(row.label, INK), "va": "center"}
        axes.annotate(name, (1, height), (1.04, below), "axes fraction", arrowprops=link, **style)


def sweep_chart(keyword: str, points: list[tuple[Any, list[Row]]]) -> Figure | None:
    """Return each policy's gap against a keyword, or its cost if some point was not solved."""
    exact = all(row.gap for _, rows in points for row in rows)
    numeric = all(type(value) in (int, float) for value, _ in points)
    lines: dict[str, list[tuple[float, Spread]]] = {}
    for place, (value, rows) in enumerate(points):
        for row in rows:
            spread = row.gap if exact else row.cost
            if spread and not (exact and row.typical.kind == "optimal"):
                lines.setdefault(row.label, []).append((value if numeric else place, spread))
    if not lines:
        return None
    unit = next(unit_of(row.score) for _, rows in points for row in rows)
    figure, axes = canvas(3.0)
    colours = {label: colour(index) for index, label in enumerate(sorted(lines))}
    for label, line in lines.items():
        at, spreads = zip(*sorted(line, key=lambda point: point[0]), strict=True)
        axes.plot(at, [each.value for each in spreads], "o-", color=colours[label], ms=4)
        low, high = zip(*map(ends, spreads), strict=True)
        axes.fill_between(at, low, high, color=colours[label], alpha=0.18, lw=0)
    if exact:
        gaps = [end for line in lines.values() for _, spread in line for end in ends(spread)]
        gap_scale(axes, "y", gaps, unit)
    else:
        axes.set_ylabel(f"Cost{unit} (estimated where simulated)")
    if not numeric:
        ticks = range(0, len(points), math.ceil(len(points) / 12))
        labels = [fitted(str(points[tick][0]), 110, 9.5) for tick in ticks]
        longest = max(text_width(label, 9.5) for label in labels)
        is_upright = longest * len(labels) > 220  # points
        axes.set_xticks(ticks, labels, rotation=90 * is_upright)
        figure.set_figheight(figure.get_figheight() + is_upright * longest / 72)
    axes.set_xlabel(keyword)
    _legend(figure, colours)
    return figure
