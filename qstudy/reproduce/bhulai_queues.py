"""Bhulai's Tables 2.6 to 2.10: a call centre with three skills, specialists and generalists."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import planners
import qenvs
from planners.families import call_center_queue
from qenvs.families.call_center_queue import specialists_and_generalists
from qstudy.reproduce import printed_formula
from qstudy.reproduce.comparison import Comparison
from qstudy.reproduce.handover import Handover

CONVENTIONS = (
    "Mean calls present: g for the static policy, g' for the one-step policy, g* at best. The "
    "figures imply that each skill is cut off at 25 calls, that the M/M/s formula is used beyond "
    "load 1, and that value iteration stopped early, which the tolerance allows for."
)
# From the last of these on, longer queues move a cost by about the tolerance or more.
_OVERFLOWS = (1e-2, 1e-3, 3e-5)
_HANDOVER = (
    "The printed optimum is that of the model on the next line, in which a generalist may take "
    "over a call from a specialist. The paper's equation (2.11) is the one solved here."
)
_ROUNDING = (
    "Probably rounding. Ours uses the exact M/M/s values. The paper's formula for them cancels in "
    "floating point, and the printed figure lies among the costs that it then gives."
)
_NUDGED = "The formula as printed, in floats, as the last bits of the generalists' load vary."
_UNKNOWN = "We do not know why."


class Row(NamedTuple):
    """The arguments of `specialists_and_generalists`, and the printed g, g' and g*."""

    name: str
    centre: tuple[Any, Any, Any, float, int]
    printed: tuple[float, float, float]


def compare(rows: Sequence[Row]) -> Iterator[Comparison]:
    """Recompute each row. One that does not fit in memory is reported as not computed."""
    for row in rows:
        model = qenvs.CallCenterQueue(**specialists_and_generalists(*row.centre))
        try:
            with warnings.catch_warnings(action="ignore", category=planners.TruncationWarning):
                comparisons = list(_compare(row, model))
        except planners.TooLargeError as error:
            comparisons = [
                Comparison(row.name, quantity, printed, None, 0, str(error))
                for quantity, printed in zip(("g", "g'", "g*"), row.printed, strict=True)
            ]
        yield from comparisons


def _compare(row: Row, model: qenvs.CallCenterQueue) -> Iterator[Comparison]:
    # Half a printed digit, and what stopping at a span of 1e-4 per step leaves.
    tolerance = 5e-4 + 5e-5 * model.dynamics.rate
    static = planners.evaluate(model, call_center_queue.static(model), tolerance=1e-6)
    compared = Comparison(
        row.name, "g", row.printed[0], static.cost, tolerance, _truncation(static)
    )
    yield compared.if_differs(_UNKNOWN)
    yield from compare_one_step(row.name, model, row.printed[1], tolerance)
    best, printed = planners.solve(model, tolerance=1e-6), row.printed[2]
    if abs(best.cost - printed) <= tolerance:
        yield Comparison(row.name, "g*", printed, best.cost, tolerance, _truncation(best))
        return
    other = planners.solve(Handover.like(model), tolerance=1e-6)
    is_explained = abs(other.cost - printed) <= tolerance
    note = _HANDOVER if is_explained else "Not reproducible, with or without handover."
    yield Comparison(row.name, "g*", printed, best.cost, tolerance, note)
    note = _truncation(other) if is_explained else note
    yield Comparison(row.name, "g* with handover", printed, other.cost, tolerance, note)


def compare_one_step(
    row: str, model: qenvs.CallCenterQueue, printed: float, tolerance: float
) -> Iterator[Comparison]:
    """Compare g'. If it differs, see whether rounding in the paper's formula could be the cause."""
    policy = call_center_queue.one_step(model, continued=True)
    found = planners.evaluate(model, policy, tolerance=1e-6)
    compared = Comparison(row, "g'", printed, found.cost, tolerance, _truncation(found))
    if compared.agrees:
        yield compared
        return
    least, greatest = printed_formula.cost_range(model)
    yield compared.if_differs(_ROUNDING if least <= printed <= greatest else _UNKNOWN)
    yield Comparison(row, "g' with rounding, least", None, least, tolerance, _NUDGED)
    yield Comparison(row, "g' with rounding, greatest", None, greatest, tolerance, _NUDGED)


def _truncation(found: planners.Evaluation | planners.Solution) -> str:
    for share in _OVERFLOWS:
        if found.overflow_probability > share:
            return f"Depends on the truncation: a queue is full over {100 * share:g}% of the time."
    return ""


def _numbered(*rows: tuple[Any, ...]) -> list[Row]:
    return [Row(f"row {number}", row[:5], row[5:]) for number, row in enumerate(rows, 1)]


def _by_speed(arrival_rate: float, *columns: str) -> list[Row]:
    """The generalists' rate runs from 1.5 to 2.5."""
    rows = zip(range(15, 26), *(map(float, column.split()) for column in columns), strict=True)
    return [
        Row(f"rate {tenths / 10}", (arrival_rate, 2, 3, tenths / 10, 3), (static, one_step, best))
        for tenths, static, one_step, best in rows
    ]


TABLE_2_6 = _numbered(
    (6, 2, 3, 2.0, 3, 11.043, 10.899, 10.746),
    ([6, 3, 3], [1.5, 1, 1], 3, 1.0, 3, 20.122, 19.259, 18.361),
    ([6, 5, 4], [2.5, 2, 1.5], 2, 2.0, 3, 13.186, 11.562, 11.314),
    ([6, 5, 4], [1.8, 1.8, 1.2], 3, 1.2, 3, 16.348, 14.931, 14.602),
    ([7, 6, 5], [2.5, 2, 1.5], 3, 2.0, 2, 15.269, 13.310, 13.127),
    ([7, 6, 5], [1.8, 1.8, 1.2], 3, 1.8, 3, 23.260, 20.091, 19.125),
    ([10, 6, 3], [3, 2, 1], 3, 1.0, 2, 31.834, 26.844, 25.184),
    ([6, 5, 4], [3, 2, 1], 3, 1.0, 2, 20.083, 14.403, 13.795),
)
TABLE_2_7 = _by_speed(
    5,
    "9.012 8.773 8.559 8.366 8.192 8.035 7.892 7.762 7.644 7.535 7.436",
    "8.933 8.707 8.504 8.320 8.154 8.006 7.864 7.713 7.561 7.405 7.238",
    "8.928 8.703 8.500 8.316 8.150 7.999 7.851 7.675 7.489 7.302 7.118",
)
TABLE_2_8 = _by_speed(
    6,
    "13.674 12.995 12.405 11.891 11.440 11.043 10.692 10.379 10.101 9.851 9.626",
    "13.142 12.595 12.106 11.665 11.265 10.899 10.449 10.179 9.934 9.712 9.494",
    "12.877 12.344 11.872 11.453 11.080 10.746 10.445 10.160 9.881 9.610 9.347",
)
TABLE_2_9 = _by_speed(
    7,
    "27.101 25.138 23.306 21.623 20.099 18.737 17.533 16.475 15.551 14.746 14.044",
    "25.142 22.841 20.923 19.326 17.992 16.867 15.910 15.086 14.370 13.741 13.183",
    "23.387 21.638 20.099 18.755 17.586 16.571 15.690 14.920 14.240 13.631 13.082",
)
TABLE_2_10 = _numbered(
    ([6, 5, 4], [2.5, 2, 1.5], 2, 2.0, 3, 13.186, 11.562, 11.314),
    ([12, 10, 8], [5, 4, 3], 2, 4.0, 3, 13.187, 11.564, 11.313),
    ([24, 20, 16], [10, 8, 6], 2, 8.0, 3, 13.190, 11.567, 11.310),
    ([12, 10, 8], [2.5, 2, 1.5], 4, 2.0, 6, 18.625, 17.789, 17.562),
    ([24, 20, 16], [5, 4, 3], 4, 4.0, 6, 18.628, 17.792, 17.559),
    ([24, 20, 16], [2.5, 2, 1.5], 8, 2.0, 12, 31.925, 31.380, 30.991),
    ([30, 20, 10], [2.5, 2, 1.5], 15, 2.0, 15, 28.924, 27.996, 27.256),
    ([30, 20, 20], [2.5, 2, 1.5], 20, 2.0, 20, 35.290, 34.829, 32.015),
)
