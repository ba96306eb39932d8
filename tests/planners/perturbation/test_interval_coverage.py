"""A small run of the coverage benchmark."""

import runpy
from pathlib import Path

from scipy import stats

SEEDS = 16


def test_95_percent_intervals_cover_about_95_percent():
    benchmark = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/interval_coverage.py"))
    # Each case has its own seeds, so that the counts are independent.
    counts = {
        name: benchmark["covered"](name, 20_000, range(SEEDS * at, SEEDS * (at + 1)))
        for at, name in enumerate(benchmark["CASES"])
    }
    assert min(counts.values()) >= stats.binom.ppf(0.001 / len(counts), SEEDS, 0.95), counts
    low, high = stats.binom.interval(0.999, SEEDS * len(counts), 0.95)
    assert low <= sum(counts.values()) <= high, counts
