"""Coxian fits against known laws, and EM against a direct search."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from qenvs.errors import InputError
from qenvs.fitting import fit_coxian, fit_moments
from qenvs.service_times import Coxian
from qenvs.times.grid import sample_grid
from qenvs.times.likelihood import expectations

LOGNORMAL = stats.lognorm(1, scale=math.exp(0.5))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(1e-6, 1e6), st.floats(0.01, 1) | st.floats(1, 1e4))
@example(1, 1 / 3)
@example(1, 0.5)
@example(1, 1 / 49)
def test_two_moment_fits_match_with_the_fewest_phases(mean, scv):
    coxian = fit_moments(mean, scv)
    assert_allclose([coxian.mean, coxian.scv], [mean, scv], rtol=1e-8)
    # No law with k phases has an scv below 1 / k (Aldous and Shepp).
    assert coxian.phases <= 2 or 1 / (coxian.phases - 1) > scv


def test_two_moment_fit_of_the_lognormal_is_maries():
    coxian = fit_coxian(LOGNORMAL).coxian
    onward = 0.5 / (math.e - 1)
    assert_allclose([*coxian.rates, *coxian.probs], [2 / math.e, onward * 2 / math.e, onward])


@pytest.mark.parametrize("law", [LOGNORMAL, stats.weibull_min(1.8)], ids=["lognormal", "weibull"])
def test_em_approaches_the_second_moment(law):
    fits = [fit_coxian(law, phases) for phases in (2, 5, 10, 20)]
    errors = [fit.coxian.second_moment / law.moment(2) - 1 for fit in fits]
    assert_allclose([fit.coxian.mean for fit in fits], law.mean(), rtol=1e-12)
    assert_allclose([fit.second_moment_error for fit in fits], errors, atol=1e-12)
    assert (np.diff(np.abs(errors)) < 0).all()
    assert abs(errors[-1]) < 1e-3
    times = law.ppf(np.linspace(0.001, 0.999, 50))
    assert_allclose(fits[-1].coxian.cdf(times), law.cdf(times), atol=1e-3)


def test_e_step_matches_the_density_and_accounts_for_all_time():
    grid = sample_grid(Coxian((9, 1), (0.3,)).rvs(500, 0) + 0.01)
    coxian = Coxian((200, 3, 0.2), (0.9, 0.1))
    expected = expectations(grid, np.array([20, 2.7, 0.2]), np.array([180, 0.3]))
    direct = np.vdot(grid.weights, np.log(coxian.pdf(grid.times)))
    assert expected.log_likelihood == pytest.approx(direct, abs=1e-6)
    assert expected.time.sum() == pytest.approx(1, abs=1e-5)
    assert_allclose(np.append(1, expected.moves), expected.exits + np.append(expected.moves, 0))


def test_em_is_as_likely_as_a_direct_search_on_the_raw_samples():
    samples = LOGNORMAL.rvs(400, random_state=0)

    def loss(parameters):
        first, second, onward = parameters
        early, late = np.exp(-first * samples), np.exp(-second * samples)
        both = first * second * (late - early) / (first - second)
        return -np.log((1 - onward) * first * early + onward * both).mean()

    search = optimize.differential_evolution(
        loss, [(0.05, 40), (0.05, 2), (0, 1)], tol=1e-8, seed=0
    )
    coxian = fit_coxian(samples, 2).coxian
    assert loss([*coxian.rates, *coxian.probs]) < search.fun + 1e-6


def test_em_recovers_a_coxian_from_50_000_samples():
    truth = Coxian((6, 6, 6, 0.5, 0.5), (1, 1, 0.2, 1))
    samples = truth.rvs(50_000, 0)
    coxian = fit_coxian(samples, 5).coxian
    times = np.quantile(samples, np.linspace(0.01, 0.99, 50))
    assert coxian.mean == pytest.approx(samples.mean(), rel=1e-12)
    # The 0.1% point of Kolmogorov's statistic: the data themselves may be this far off.
    assert_allclose(coxian.cdf(times), truth.cdf(times), atol=1.95 / math.sqrt(len(samples)))


def test_em_is_deterministic():
    assert fit_coxian([1, 2, 9], 2) == fit_coxian([1, 2, 9], 2)


def test_em_does_not_depend_on_the_time_unit():
    small, large = (fit_coxian(stats.gamma(3, scale=scale), 3).coxian for scale in (1e-6, 1e6))
    assert_allclose(small.rates, 1e6, rtol=1e-3)
    assert_allclose(large.rates, 1e-6, rtol=1e-3)


def test_constant_times_give_an_erlang_law():
    fit = fit_coxian([2, 2, 2], 4)
    assert_allclose(fit.coxian.rates, 2, rtol=1e-4)
    assert "+25%" in fit.warning


def test_few_samples_do_not_bring_phases_that_stall_the_clock():
    samples = stats.expon.rvs(size=30, random_state=0)
    samples[0] = 0.002
    assert max(fit_coxian(samples, 3).coxian.rates) < 9 * 3 / np.quantile(samples, 0.2)


def test_a_far_outlier_gets_its_own_phase():
    samples = np.append(stats.expon.rvs(size=5000, random_state=0), 1e6)
    assert min(fit_coxian(samples, 2).coxian.rates) == pytest.approx(1e-6, rel=1e-3)


@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="needs SciPy 1.15")
def test_newer_scipy_distributions_fit_like_frozen_ones():
    newer, frozen = (fit_coxian(law, 3) for law in (stats.Uniform(a=0, b=2), stats.uniform(0, 2)))
    assert newer.coxian.scv == pytest.approx(frozen.coxian.scv, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((stats.norm(1, 1),), "negative times"),
        ((stats.pareto(1.5),), "variance inf"),
        ((stats.poisson(3),), "continuous"),
        ((stats.lognorm,), "parameters set"),
        (([1, 0, float("nan")],), "2 of the samples .* index 1"),
        (([[1, 2], [3, 4]],), "flat list"),
        (("calls.csv",), "flat list"),
        (([2, 2],), "use an erlang entry"),
        (([1, 3], 2, "moments"), "takes 4 phases"),
        (([1, 3], 51), "from 1 to 50"),
        (([1, 3], 2, "moment"), "Did you mean 'moments'"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_coxian(*arguments)
