import math

import numpy as np
import pytest

from planners.estimates import Estimate, mean_of
from qstudy.reproduce import sampling, verdict

OURS = Estimate(0.0, 0.02, 60)
SAMPLES = 3_000


def spread(printed, runs=10, found=OURS):
    return verdict(sampling.compare_spread("row", "SD", printed, runs, found))


def assert_one_in_a_hundred(misses):
    assert abs(np.mean(misses) - 0.01) < 3.5 * math.sqrt(0.01 * 0.99 / len(misses))


@pytest.mark.parametrize(
    ("factor", "expected"),
    [(0, "differs"), (0.4, "differs"), (0.5, "agrees"), (1.6, "agrees"), (1.8, "differs")],
)
def test_an_sd_that_is_off_differs_and_so_does_its_square(factor, expected):
    printed = factor * OURS.stderr
    assert spread(f"{printed:.6f}") == expected
    variance = sampling.compare_variance("row", "variance", f"{printed**2:.9f}", 10, OURS)
    assert verdict(variance) == expected


def test_the_range_is_that_of_the_f_tables():
    # The upper 0.5% point of F(10, 10) is 5.85, and the lower one is its inverse.
    found = Estimate(0.0, 1.0, 10)
    above, below = (
        sampling.compare_variance("row", "variance", printed, 11, found).tolerance
        for printed in ("2.000000", "0.500000")
    )
    assert (1 + above, 1 / (1 - below)) == pytest.approx((5.85, 5.85), abs=0.005)


def test_more_runs_on_either_side_resolve_more():
    assert spread("0.0280", runs=10) == "agrees"
    assert spread("0.0280", runs=1_000) == "differs"
    assert spread("0.0380") == "differs"
    assert spread("0.0380", found=Estimate(0.0, 0.02, 9)) == "agrees"


def test_the_printed_digits_count():
    found = Estimate(0.0, 0.025, 60)  # the range starts at 0.0107
    assert spread("0.01", found=found) == "agrees"
    assert spread("0.0100", found=found) == "differs"


def test_a_right_sd_is_rejected_once_in_a_hundred():
    random = np.random.default_rng(0)
    theirs = random.normal(size=(SAMPLES, 10)).std(axis=1, ddof=1)
    ours = map(mean_of, random.normal(scale=math.sqrt(48), size=(SAMPLES, 48)))
    found = [spread(f"{sd:.6f}", found=each) for sd, each in zip(theirs, ours, strict=True)]
    assert_one_in_a_hundred([each == "differs" for each in found])


def test_a_right_mean_is_rejected_once_in_a_hundred():
    found = [
        sampling.compare_limit("row", "limit", f"{runs.mean():.6f}", 10, runs.std(ddof=1), 3.0)
        for runs in np.random.default_rng(0).normal(3.0, size=(SAMPLES, 10))
    ]
    assert_one_in_a_hundred([not each.agrees for each in found])
