"""Policy maps and regret maps, as the shapes that `panels.svg` draws.

A report has hundreds of them. As plain SVG they take milliseconds, and wrap on a narrow page.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from qenvs.drawing.shapes import fitted
from qstudy.messages import percent
from qstudy.report.colours import NO_REGRET, REGRET, colour
from qstudy.results import Axis, PolicyMap, View
from qstudy.summary import Row

SIDE = 180  # of a panel's plot, in the SVG's units
# A cell that gets at least this share of the steps is drawn with this opacity.
FADING = ((1e-3, 1.0), (1e-4, 0.65), (1e-6, 0.38), (0.0, 0.16))
_REGRET_SHADES, _FONT = 10, 11


@dataclass(frozen=True)
class Panel:
    """One square plot: paths by colour and opacity, and the axes' ticks by position."""

    title: str
    paths: dict[tuple[str, float], str]
    x_name: str
    x_ticks: dict[float, str]
    y_name: str
    y_ticks: dict[float, str]


@dataclass(frozen=True)
class Strip:
    """One view of one policy: the optimum's map, the policy's, and where it loses."""

    title: str
    note: str
    panels: list[Panel]
    legend: list[tuple[str, str]]  # colours, and what they mean


def strips(views: list[View], optimum: Row, row: Row) -> list[Strip]:
    """Return a policy's maps beside the optimal ones."""
    excess = row.score.cost - optimum.score.cost
    peak = max((value for each in row.score.maps for value in each.regret), default=0.0)
    found = []
    for view, best, own in zip(views, optimum.score.maps, row.score.maps, strict=True):
        panels = [_actions("optimal", view, best), _actions(row.policy, view, own)]
        used = [each.shares for each in (best, own)]
        legend = [
            (colour(action), name)
            for action, name in enumerate(view.actions)
            if any(cell[action] for shares in used for cell in shares)
        ]
        if row.score.gap != 0 and excess > 0 and peak > 0:
            panels.append(_regret(view, own, peak))
            most = f"{percent(min(peak / excess, 1))} of the gap in one cell"
            legend.append((REGRET, most if math.isfinite(excess) else "where it loses most"))
        found.append(Strip(caption(view, views), note(view), panels, legend))
    return found


def caption(view: View, views: list[View]) -> str:
    """Return what tells a view from the others."""
    several = len({each.choice for each in views}) > 1
    choice = f"Choice {view.choice}. " if several else ""
    return (f"{choice}Where {view.title}." if view.title else choice).strip()


def note(view: View) -> str:
    """Return what a view sums over."""
    if len(view.hidden) > 6:
        return f"Summed over {len(view.hidden)} other components."
    return f"Summed over {', '.join(view.hidden)}." if view.hidden else ""


def _box(view: View, cell: int, start: float = 0.0, share: float = 1.0) -> str:
    """Return the path of a cell, or of an upright stripe of it."""
    width, height = SIDE / view.x.cells, SIDE / (view.y.cells if view.y else 1)
    row, column = divmod(cell, view.x.cells)
    gap = min(width, height) / 16
    inner, top = width - gap, SIDE - (row + 1) * height
    left, wide = column * width + start * inner, share * inner
    return f"M{left:.1f} {top:.1f}h{wide:.1f}v{height - gap:.1f}h-{wide:.1f}z"


def _actions(title: str, view: View, found: PolicyMap) -> Panel:
    paths: dict[tuple[str, float], str] = defaultdict(str)
    for cell, action, opacity, start, share in stripes(found):
        paths[colour(action), opacity] += _box(view, cell, start, share)
    return _panel(title, view, paths)


def stripes(found: PolicyMap) -> Iterator[tuple[int, int, float, float, float]]:
    """Yield each cell and action with its opacity, and where in the cell it starts and how wide."""
    for cell, visits, shares in zip(found.cells, found.visits, found.shares, strict=True):
        opacity = next(opacity for least, opacity in FADING if abs(visits) >= least)
        start, total = 0.0, sum(shares)
        for action, share in enumerate(shares):
            if share:
                yield cell, action, opacity, start, share / total
                start += share / total


def _regret(view: View, found: PolicyMap, peak: float) -> Panel:
    paths: dict[tuple[str, float], str] = defaultdict(str)
    for cell, regret in zip(found.cells, found.regret, strict=True):
        shade = round(_REGRET_SHADES * math.sqrt(max(regret, 0.0) / peak)) / _REGRET_SHADES
        paths[(REGRET, shade) if shade else (NO_REGRET, 1.0)] += _box(view, cell)
    return _panel("where it loses", view, paths)


def _panel(title: str, view: View, paths: dict[tuple[str, float], str]) -> Panel:
    y_ticks = {SIDE - place: text for place, text in _ticks(view.y).items()} if view.y else {}
    x_name, y_name = (fitted(e.name, SIDE, _FONT) if e else "" for e in (view.x, view.y))
    return Panel(
        fitted(title, SIDE, _FONT + 2), dict(paths), x_name, _ticks(view.x), y_name, y_ticks
    )


def _ticks(axis: Axis) -> dict[float, str]:
    places = {
        round((cell + 0.5) * SIDE / axis.cells, 1): text for cell, text in ticks(axis).items()
    }
    room = min([60, *(far - near - 2 for near, far in pairwise(places))]) if axis.labels else SIDE
    return {place: fitted(text, room, _FONT) for place, text in places.items()}


def ticks(axis: Axis) -> dict[int, str]:
    """Return the labels of a few cells along an axis."""
    last, step = (
        axis.cells - 1,
        math.ceil(axis.cells / (4 if axis.labels or axis.cells * axis.width > 999 else 7)),
    )
    cells = [*(cell for cell in range(0, last, step) if last - cell >= 0.7 * step), last]
    return {
        cell: axis.labels[cell]
        if cell < len(axis.labels)
        else f"{cell * axis.width}{'+' if axis.is_open and cell == last else ''}"
        for cell in cells
    }
