"""The plot of a fitted Coxian over its data."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qenvs.errors import InputError
from qenvs.times.coxian import Coxian

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Kept in the file's metadata, so that a later run may replace this plot and no other file.
_SIGNATURE = "Drawn by the command qenvs fit"
_SIGNATURE_KEYS = {".png": "Software", ".svg": "Creator", ".pdf": "Creator"}
MOST_FITS = 12  # in one plot
_DATA_COLOUR, _FIT_COLOUR = "#9db4c8", "#c2410c"


def check_destination(path: Path) -> Path:
    """Return `path` if a plot may be written there."""
    if path.suffix.lower() not in _SIGNATURE_KEYS:
        raise InputError(f"--plot must end in .png, .svg or .pdf, not {path.name!r}.")
    if not path.parent.is_dir():
        raise InputError(f"--plot is in the folder {path.parent}, which does not exist.")
    if path.exists() and not _is_our_plot(path):
        raise InputError(
            f"{path} exists and was not drawn by this command. Choose another name with --plot, "
            "or pass --no-plot."
        )
    return path


def _is_our_plot(path: Path) -> bool:
    return (
        path.is_file() and path.stat().st_size < 10**7 and _SIGNATURE.encode() in path.read_bytes()
    )


def plot_fits(
    fits: list[tuple[str, NDArray[np.float64], Coxian]], title: str, unit: str, path: Path
) -> None:
    """Draw a row for each named fit: its density over a histogram, and its tail over the data's."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1.2 + 2.8 * len(fits)), layout="constrained")
    rows = figure.subplots(len(fits), 2, squeeze=False)
    for (body, tail), (name, times, coxian) in zip(rows, fits, strict=True):
        _draw_body(body, times, coxian)
        _draw_tail(tail, np.sort(times), coxian)
        for axes in (body, tail):
            axes.set_xlabel(f"Service time, in {unit}")
            axes.spines[["top", "right"]].set_visible(False)
        body.legend([f"{len(times):,} durations", f"{coxian.phases}-phase Coxian"], frameon=False)
        body.set_title(name[:60].encode(errors="replace").decode(), loc="left", parse_math=False)
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a title in another script
        figure.savefig(path, dpi=130, metadata={_SIGNATURE_KEYS[path.suffix.lower()]: _SIGNATURE})


def _draw_body(axes: "Axes", times: NDArray[np.float64], coxian: Coxian) -> None:
    end = 1.1 * np.quantile(times, 0.98)
    width = end / np.clip(np.sqrt(len(times)), 10, 60)
    # Bins that hold equally many of the values that rounded data can take, or they show as a comb.
    gaps = np.diff(np.unique(times))
    step = gaps.min() if gaps.size and end / 1000 < gaps.min() < end / 5 else 0
    width = step * np.ceil(width / step) if step else width
    edges = np.arange(step / 2, end + width, width)
    heights = np.histogram(times, edges)[0] / (len(times) * width)
    axes.stairs(heights, edges, fill=True, color=_DATA_COLOUR)
    grid = np.linspace(0, edges[-1], 400)
    density = coxian.pdf(grid)
    axes.plot(grid, density, color=_FIT_COLOUR)
    top = np.clip(density.max(), heights.max(), 2 * heights.max())
    axes.set(ylabel="Density", xlim=(0, edges[-1]), ylim=(0, 1.05 * top))


def _draw_tail(axes: "Axes", ordered: NDArray[np.float64], coxian: Coxian) -> None:
    ranks = np.unique(np.geomspace(1, len(ordered), 1000).round().astype(int))
    axes.plot(ordered[-ranks], ranks / len(ordered), ".", color=_DATA_COLOUR)
    grid = np.linspace(0, 1.05 * ordered[-1], 400)
    axes.plot(grid, np.maximum(1 - coxian.cdf(grid), 1e-15), color=_FIT_COLOUR)
    axes.set(ylabel="Share that take at least this long", yscale="log")
    axes.set(xlim=(0, grid[-1]), ylim=(0.2 / len(ordered), 1.2))
