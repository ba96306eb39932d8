"""Charts of the scores across problems. They show only the methods that ran on all of them."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from qstudy.messages import percent
from qstudy.overall.scores import MOST_PAIRED, Method, Overall
from qstudy.report import charts
from qstudy.report.charts import Colours
from qstudy.report.colours import GREY, INK

_BASELINE_STYLES = (INK, (4, 2)), (INK, (1, 1.5)), (GREY, (6, 2, 1, 2)), (GREY, (1, 1.5))


def _drawn(overall: Overall) -> list[Method]:
    return [each for each in overall.methods.values() if each.is_complete][:MOST_PAIRED]


def score_chart(overall: Overall, colours: Colours) -> Figure | None:
    """Return the interquartile mean gaps, with their intervals."""
    marks = [
        (each.label, each.iqm, percent(each.iqm.value))
        for each in _drawn(overall)
        if math.isfinite(each.iqm.value)
    ]
    if not marks:
        return None
    figure, axes = charts.marks_chart(marks, colours)
    charts.gap_scale(axes, "x", [x for _, iqm, _ in marks for x in charts.ends(iqm)], "", room=5)
    axes.set_xlabel("Interquartile mean gap")
    return figure


def profile_chart(overall: Overall, colours: Colours) -> Figure | None:
    """Return the share of each method's runs that come within each gap, with bands."""
    if not (methods := _drawn(overall)):
        return None
    figure, axes = charts.canvas(2.9)
    charts.gap_scale(axes, "x", overall.thresholds, "")
    gaps, lines, baselines = [*overall.thresholds, axes.get_xlim()[1]], [], 0
    for each in methods:
        shares = [*each.profile, each.profile[-1]]
        shade = colours.get(each.label, GREY)
        dashes: tuple[float, ...] = 1, 0
        if each.is_baseline:
            shade, dashes = _BASELINE_STYLES[baselines % len(_BASELINE_STYLES)]
            baselines += 1
        low, high = zip(*map(charts.ends, shares), strict=True)
        axes.fill_between(gaps, low, high, step="post", color=shade, alpha=0.2, lw=0)
        values = [share.value for share in shares]
        lines += axes.step(gaps, values, where="post", color=shade, dashes=dashes, lw=1.5)
    axes.set(xlabel="Gap to the optimum", ylabel="Runs within that gap", ylim=(-0.02, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.grid(True)
    charts.legend(figure, dict(zip((each.label for each in methods), lines, strict=True)))
    return figure
