"""The summary chart: every policy's gap on every problem, each mark with its name beside it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qenvs.drawing.shapes import fitted, text_width
from qstudy.messages import percent
from qstudy.report import charts
from qstudy.report.charts import Colours
from qstudy.report.colours import GREY, INK
from qstudy.report.tables import WARNED, cost_in_words
from qstudy.results import ProblemResults
from qstudy.summary import Row, Spread, summarise, unit_of

# All in points.
_WIDTH, _SIDE, _AXIS, _LANE, _FONT, _CLEAR = 72 * charts.WIDTH, 14, 36, 12.5, 8.5, 6
_PLOT = _WIDTH - 2 * _SIDE
_MOST_LANES = 44  # in one chart, which then fits a printed page


@dataclass(frozen=True)
class _Mark:
    row: Row
    spread: Spread
    text: str
    text_left: float  # from the left of the plot
    extent: tuple[float, float]  # of the dot, the interval and the text


def overview_charts(problems: list[ProblemResults], colours: Colours) -> Iterator[Figure]:
    """Yield the chart, in several parts on one scale if it is long."""
    rows = [[row for row in summarise(e) if row.typical.kind != "optimal"] for e in problems]
    gaps = [end for each in rows for row in each if row.gap for end in charts.ends(row.gap)]
    axes, lanes = _empty(gaps), 0.0
    for problem, own in zip(problems, rows, strict=True):
        warned = charts.warned_of(problem)
        packed = _packed([_mark(axes, row, row.policy in warned) for row in own])
        if lanes and lanes + len(packed) > _MOST_LANES:
            yield _finished(axes, lanes)
            axes, lanes = _empty(gaps), 0.0
        title = fitted(problem.name, 0.6 * _PLOT, _FONT) + unit_of(own[0].score)
        axes.axhspan(lanes, lanes + 1.1, color="#eceff2", lw=0, zorder=2)
        _write(axes, 3, lanes + 0.6, title + WARNED * ("optimal" in warned), INK, "bold")
        for place, lane in enumerate(packed):
            for mark in lane:
                shade = colours.get(mark.row.label, GREY)
                charts.mark(axes, mark.spread, lanes + 1.8 + place, shade)
                _write(axes, mark.text_left, lanes + 1.8 + place, mark.text, INK, "normal")
        lanes += len(packed) + 1.5
    yield _finished(axes, lanes)


def _empty(gaps: list[float]) -> Axes:
    axes = Figure((charts.WIDTH, 1)).add_subplot()
    charts.gap_scale(axes, "x", gaps, "")
    axes.spines["left"].set_visible(False)
    axes.set_yticks([])
    axes.tick_params(labeltop=True)
    return axes


def _finished(axes: Axes, lanes: float) -> Figure:
    figure, height = axes.get_figure(root=True), lanes * _LANE + 1.5 * _AXIS
    assert figure is not None
    figure.set_figheight(height / 72)
    axes.set_position((_SIDE / _WIDTH, _AXIS / height, _PLOT / _WIDTH, lanes * _LANE / height))
    axes.set_ylim(lanes, 0)
    return figure


def _write(axes: Axes, x: float, lane: float, text: str, shade: str, weight: str) -> None:
    place = axes.get_yaxis_transform()
    axes.text(
        x / _PLOT, lane, text, transform=place, size=_FONT, c=shade, weight=weight, va="center"
    )


def _mark(axes: Axes, row: Row, is_warned: bool) -> _Mark:
    """The text goes to the right of the interval, or else to its left, or else across it."""
    is_drawn = row.gap is not None and math.isfinite(row.gap.value)
    figure = percent(row.gap.value) if row.gap and is_drawn else cost_in_words(row, math.inf)
    text = f"{fitted(row.label, 0.36 * _PLOT, _FONT)} {figure}{WARNED * is_warned}"
    width = text_width(text, _FONT)
    if not (row.gap and is_drawn):
        return _Mark(row, Spread(math.nan), text, _PLOT - width, (_PLOT - width, _PLOT))
    low, value, high = (max(gap, 0) for gap in sorted([*charts.ends(row.gap), row.gap.value]))
    to_share = axes.transData + axes.transAxes.inverted()
    left, dot, right = (_PLOT * to_share.transform((gap, 0))[0] for gap in (low, value, high))
    starts = right + _CLEAR, left - _CLEAR - width, dot + _CLEAR, dot - _CLEAR - width
    start = next((each for each in starts if 0 <= each <= _PLOT - width), _PLOT - width)
    extent = min(left - _CLEAR / 2, start), max(right + _CLEAR / 2, start + width)
    return _Mark(row, Spread(value, (low, high)), text, start, extent)


def _packed(marks: list[_Mark]) -> list[list[_Mark]]:
    """Put each mark in the first lane that has room for it."""
    lanes: list[list[_Mark]] = []
    for mark in sorted(marks, key=lambda each: each.extent):
        free = (lane for lane in lanes if lane[-1].extent[1] + 2 * _CLEAR < mark.extent[0])
        if (lane := next(free, None)) is None:
            lanes.append(lane := [])
        lane.append(mark)
    return lanes
