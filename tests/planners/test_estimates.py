import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import signal, stats

from planners import perturbation as pa
from planners.estimates import mean_of
from qenvs.errors import InputError


def batched(*chunks, shape=()):
    batches = pa.BatchMeans(shape)
    for chunk in chunks:
        batches.add(chunk)
    return batches


def test_equal_batches_give_students_interval():
    values = np.random.default_rng(0).normal(size=(64, 16))
    means = values.mean(axis=1)
    expected = stats.t.interval(0.95, 63, means.mean(), stats.sem(means))
    assert batched(values.ravel()).estimate().interval == pytest.approx(expected)
    assert mean_of(means).interval == pytest.approx(expected)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 1234), max_size=6))
def test_chunking_changes_nothing(cuts):
    values = np.random.default_rng(1).normal(size=1234)
    whole, cut = batched(values).estimate(), batched(*np.split(values, sorted(cuts))).estimate()
    assert (cut.value, cut.stderr) == pytest.approx((values.mean(), whole.stderr))


def test_error_allows_for_correlation():
    noise = np.random.default_rng(2).normal(size=250_000)
    found = batched(signal.lfilter([1], [1, -0.9], noise)).estimate()
    assert found.stderr == pytest.approx(10 / 500, rel=4.5 / np.sqrt(2 * found.degrees_of_freedom))


def test_a_ratio_of_proportional_quantities_has_no_error():
    values = np.random.default_rng(3).exponential(size=1000)
    found = batched(np.column_stack([3 * values, values]), shape=2).estimate(lambda m: m[0] / m[1])
    assert (found.value, found.stderr) == pytest.approx((3, 0), abs=1e-12)


@pytest.mark.parametrize("values", [np.arange(5000.0), [1.0, 3.0, 2.0]])
def test_drifting_or_short_paths_warn(values):
    with pytest.warns(pa.EstimateWarning, match="longer path"):
        batched(values).estimate()


def test_exact_estimates_index_and_print():
    assert pa.Estimate(2, 0).interval == (2, 2)
    assert str(pa.Estimate([1, 2], [0.1, 0.25])[1]) == "2 +/- 0.25"


def test_bad_input():
    with pytest.raises(InputError, match="0 usable steps"):
        batched().estimate()
    with pytest.raises(InputError, match="shape"):
        batched(np.ones(4), shape=2)
    with pytest.raises(InputError, match="limit"):
        pa.BatchMeans((10**6, 10**6))
