"""Draw maps with Matplotlib, as the report draws them in SVG."""

import io
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import PercentFormatter

from qstudy.report.colours import GREY, NO_REGRET, REGRET, colour
from qstudy.report.panels import caption, note, stripes, ticks
from qstudy.results import PolicyMap, View

_PANEL = 3.2  # inches
_INSET = 0.03  # of a cell, on each side
_MOST_ENTRIES = 12  # in one column of a legend
_SHADES = LinearSegmentedColormap.from_list("regret", [NO_REGRET, REGRET])
_KEY = "Pale cells are seldom visited. Routine actions show only in cells that have no others."
_SHARE = "share of the gap"


class NotebookFigure(Figure):
    """A figure that a notebook displays even if pyplot was never loaded."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@dataclass(frozen=True)
class Sheet:
    """The views of one figure, its title, and words for the slice of the states if it shows one."""

    views: list[View]
    title: str
    where: str

    def of_policy(self, maps: list[PolicyMap]) -> Figure:
        """Return a panel for each view, in rows of two."""
        columns = min(len(self.views), 2)
        rows = math.ceil(len(self.views) / columns)
        figure = self._figure(columns * (_PANEL + 2.6), rows)
        for place, (view, found) in enumerate(zip(self.views, maps, strict=True)):
            axes = figure.add_subplot(rows, columns, place + 1)
            _draw_actions(axes, view, found, self._caption(view))
            _add_legend(axes, view, [found])
        return _as_plain_text(figure)

    def of_regret(self, optimal: list[PolicyMap], own: list[PolicyMap]) -> Figure:
        """Return a row for each view: the regret, the policy's actions and the optimal ones."""
        figure = self._figure(3 * _PANEL + 3.8, len(self.views))
        peak = max(value for each in own for value in each.regret)
        rows = figure.subplots(len(self.views), 3, squeeze=False)
        for (first, second, third), view, best, found in zip(
            rows, self.views, optimal, own, strict=True
        ):
            _draw_regret(
                first, view, found, peak, f"Where it loses, as a {_SHARE}\n{self._caption(view)}"
            )
            _draw_actions(second, view, found, "The policy")
            _draw_actions(third, view, best, "The optimum")
            _add_legend(third, view, [best, found])
        return _as_plain_text(figure)

    def _figure(self, width: float, rows: int) -> Figure:
        figure = NotebookFigure(figsize=(width, rows * (_PANEL + 0.5) + 0.6), layout="constrained")
        title = f"{self.title}. Shown{self.where}" if self.where else self.title
        figure.supxlabel(_KEY, fontsize=8, color=GREY)
        figure.suptitle(_wrapped(title, int(10 * width)), fontsize=11)
        return figure

    def _caption(self, view: View) -> str:
        return _wrapped(f"{caption(view, self.views)} {note(view)}", 44)


def _draw_actions(axes: Axes, view: View, found: PolicyMap, title: str) -> None:
    """With one component, each action gets a row of its own."""
    boxes, colours = [], []
    for cell, action, opacity, start, share in stripes(found):
        row, column = divmod(cell, view.x.cells)
        boxes.append(
            _box(column, row, start, share) if view.y else _box(column, action, height=share)
        )
        colours.append(to_rgba(colour(action), opacity))
    axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
    _frame(axes, view, title)
    if view.y is None:
        axes.set(ylabel="action", ylim=(-0.5, len(view.actions) - 0.5))
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _draw_regret(axes: Axes, view: View, found: PolicyMap, peak: float, title: str) -> None:
    """With one component, the regret is drawn as bars."""
    if view.y is None:
        axes.bar(found.cells, found.regret, color=REGRET)
        axes.set(ylabel=_SHARE, ylim=(0, 1.05 * peak or 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        grid = np.full((view.y.cells, view.x.cells), np.nan)
        grid.flat[found.cells] = found.regret
        norm = PowerNorm(0.5, 0, peak or 1)
        image = axes.imshow(
            grid, _SHADES, norm, origin="lower", interpolation="nearest", aspect="auto"
        )
        axes.figure.colorbar(image, ax=axes, format=PercentFormatter(1))
    _frame(axes, view, title)


def _box(column: int, row: int, start: float = 0, width: float = 1, height: float = 1) -> Any:
    """Return the corners of a part of a cell."""
    inner = 1 - 2 * _INSET
    left, bottom = column + (start - 0.5) * inner, row - height * inner / 2
    right, top = left + width * inner, bottom + height * inner
    return [(left, bottom), (right, bottom), (right, top), (left, top)]


def _frame(axes: Axes, view: View, title: str) -> None:
    for side, axis in ("x", view.x), ("y", view.y):
        if axis:
            labels = {cell: _wrapped(text, 12) for cell, text in ticks(axis).items()}
            drawn = {"ticks": list(labels), "ticklabels": list(labels.values())}
            drawn |= {"label": _wrapped(axis.name, 40), "lim": (-0.5, axis.cells - 0.5)}
            axes.set(**{side + name: value for name, value in drawn.items()})
    axes.set_title(title.strip(), fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)


def _add_legend(axes: Axes, view: View, maps: list[PolicyMap]) -> None:
    used = np.flatnonzero(np.sum([cell for each in maps for cell in each.shares], axis=0)).tolist()
    legend = axes.legend(
        [Patch(color=colour(action)) for action in used],
        list(map(str, used)),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(used) / _MOST_ENTRIES),
        frameon=False,
        fontsize=9,
    )
    for text, action in zip(legend.get_texts(), used, strict=True):
        text.set_text(_wrapped(f"{action}: {view.actions[action]}", 30))


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(
        text.encode(errors="replace").decode(), width, max_lines=3, placeholder="…"
    )


def _as_plain_text(figure: Figure) -> Figure:
    """A name with dollar signs is no formula."""
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    return figure
