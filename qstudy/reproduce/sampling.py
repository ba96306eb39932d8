"""Verdicts on the printed statistics of a few independent runs, whose results are about normal.

Unless it says otherwise, a tolerance is a 99% range, widened by half of the last printed digit.
"""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal

from scipy import stats

from planners.estimates import Estimate
from qstudy.reproduce.comparison import Comparison

_TAILS = (0.005, 0.995)


def compare_runs(
    row: str, printed: Sequence[str], runs: int, found: Estimate
) -> Iterator[Comparison]:
    """Compare the printed mean and SD of `runs` runs with one run of the same length."""
    mean, spread = printed
    yield compare_run(row, mean, runs, found)
    yield compare_spread(row, "SD", spread, runs, found)


def compare_run(row: str, printed: str, runs: int, found: Estimate) -> Comparison:
    """Compare the mean of `runs` runs with one run, to four standard deviations of their gap."""
    tolerance = 4 * math.sqrt(1 + 1 / runs) * found.stderr
    return Comparison(row, "mean", float(printed), found.value, tolerance)


def compare_limit(
    row: str, quantity: str, printed: str, runs: int, spread: float, exact: float
) -> Comparison:
    """Compare the mean of `runs` runs, whose SD is `spread`, with the exact value it estimates."""
    tolerance = float(stats.t.ppf(_TAILS[1], runs - 1)) * spread / math.sqrt(runs)
    return Comparison(row, quantity, float(printed), exact, tolerance + _rounding(printed))


def compare_spread(row: str, quantity: str, printed: str, runs: int, found: Estimate) -> Comparison:
    """Compare the SD of `runs` runs with the standard error of one run of the same length."""
    low, high = map(math.sqrt, _variance_ratios(runs, found))
    return _within(row, quantity, printed, found.stderr, low, high)


def compare_variance(
    row: str, quantity: str, printed: str, runs: int, found: Estimate
) -> Comparison:
    """As `compare_spread`, for the variance of the runs."""
    return _within(row, quantity, printed, found.stderr**2, *_variance_ratios(runs, found))


def _variance_ratios(runs: int, found: Estimate) -> tuple[float, float]:
    # Both variances are estimates, ours from batches, so their ratio follows Fisher's F law.
    low, high = stats.f.ppf(_TAILS, runs - 1, found.degrees_of_freedom)
    return float(low), float(high)


def _within(
    row: str, quantity: str, printed: str, computed: float, low: float, high: float
) -> Comparison:
    reach = high - 1 if float(printed) > computed else 1 - low
    return Comparison(
        row, quantity, float(printed), computed, reach * computed + _rounding(printed)
    )


def _rounding(printed: str) -> float:
    """Return half a unit of the last printed digit."""
    return 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent)
