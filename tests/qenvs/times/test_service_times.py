"""Service-time entries against the laws that they name."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qenvs.errors import InputError
from qenvs.service_times import Coxian, to_coxian

TIMES = np.array([-1, 0, 0.01, 0.3, 1, 4, 25])


@pytest.mark.parametrize(
    ("entry", "law"),
    [
        ({"type": "exponential", "rate": 4}, stats.expon(scale=0.25)),
        ({"type": "Exponential", "mean": np.float32(4)}, stats.expon(scale=4)),
        ({"type": "erlang", "phases": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
        ({"type": "erlang", "phases": np.int64(100), "mean": 1}, stats.gamma(100, scale=0.01)),
        ({"type": "hypoexponential", "rates": np.array([2, 2])}, stats.gamma(2, scale=0.5)),
        ({"type": "coxian", "rates": (2, 1), "probs": [0.5]}, stats.expon()),
        ({"type": "coxian", "rates": [1, 7], "probs": [0]}, stats.expon()),
        ({"type": "gamma", "shape": 3, "rate": 0.7}, stats.gamma(3, scale=1 / 0.7)),
    ],
)
def test_entries_give_their_laws(entry, law):
    coxian = to_coxian(entry)
    assert_allclose([coxian.mean, coxian.second_moment], [law.mean(), law.moment(2)], rtol=1e-12)
    assert_allclose(coxian.pdf(TIMES), law.pdf(TIMES), atol=1e-12)
    assert_allclose(coxian.cdf(TIMES), law.cdf(TIMES), atol=1e-12)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from([0.01, 1, 1.5, 2, 300]), st.integers(0, 3)), max_size=5))
def test_hyperexponential_is_the_mixture(branches):
    rates, weights = np.array([*branches, (1.5, 1)]).T
    probs = weights / weights.sum()
    coxian = to_coxian({"type": "hyperexponential", "rates": rates, "probs": probs})
    assert coxian.phases == len(set(rates[probs > 0]))
    assert coxian.mean == pytest.approx(probs @ (1 / rates), rel=1e-12)
    mixture = stats.expon.cdf(TIMES[:, None] * rates) @ probs
    assert_allclose(coxian.cdf(TIMES), mixture, atol=1e-11)


@pytest.mark.parametrize(
    ("entry", "mean", "scv"),
    [
        ({"type": "lognormal", "mu": 0.5, "sigma": 1}, np.e, np.e - 1),
        ({"type": "weibull", "shape": 0.5, "scale": 3}, 6, 5),
        ({"type": "gamma", "shape": 2.5, "scale": 2}, 5, 0.4),
        ({"type": "lognormal", "mean": 3, "scv": 0.3}, 3, 0.3),
        ({"type": "weibull", "mean": 3, "scv": 0.3}, 3, 0.3),
        ({"type": "gamma", "mean": 3, "scv": 4}, 3, 4),
        ({"type": "samples", "values": [1, 3]}, 2, 0.25),
    ],
)
def test_fitted_entries_match_two_moments_by_default(entry, mean, scv):
    coxian = to_coxian(entry)
    assert_allclose([coxian.mean, coxian.scv], [mean, scv], rtol=1e-10)


def test_em_entries_are_remembered_and_warn_of_a_poor_fit():
    entry = {"type": "lognormal", "mu": 0, "sigma": 1, "phases": 1}
    with pytest.warns(UserWarning, match="second moment by -26%"):  # 2 / e - 1
        assert to_coxian(entry) is to_coxian(dict(entry))


def test_draws_follow_the_distribution():
    coxian = Coxian((5, 1, 3), (0.6, 0.5))
    assert stats.kstest(coxian.rvs(20_000, 0), coxian.cdf).pvalue > 1e-3
    assert_allclose(coxian.rvs((2, 3), np.random.default_rng(1)), coxian.rvs((2, 3), 1))
    assert coxian.cdf(np.inf) == pytest.approx(1)


def test_round_trips():
    coxian = Coxian(np.array([2, 1]), [0.25])
    assert to_coxian(json.loads(json.dumps(coxian.entry()))) == coxian
    assert {pickle.loads(pickle.dumps(coxian))} == {to_coxian(coxian)}


def test_exact_entries_do_not_load_the_fitting_code():
    script = (
        "import sys; from qenvs.service_times import to_coxian;"
        "to_coxian({'type': 'erlang', 'phases': 2, 'mean': 1});"
        "sys.exit(bool({'qenvs.fitting', 'scipy.stats'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (2.0, "must be a table with a 'type'"),
        ({"type": "erlnag"}, "Did you mean 'erlang'"),
        ({"type": "erlang", "phase": 2}, "Did you mean 'phases'"),
        ({"type": "erlang", "rate": 2}, "'phases' is missing"),
        ({"type": "erlang", "rate": 2, "phases": 10**9}, "at most 100"),
        ({"type": "exponential", "rate": 1, "mean": 1}, r"either \(rate\) or \(mean\)"),
        ({"type": "exponential", "rate": True}, "rate is True"),
        ({"type": "coxian", "rates": [1, -2], "probs": [1]}, r"rates\[1\] is -2.* positive"),
        ({"type": "coxian", "rates": [float("nan")]}, r"rates\[0\] is nan"),
        ({"type": "coxian", "rates": [1, 2], "probs": [1.5]}, r"probs\[0\] is 1.5"),
        ({"type": "coxian", "rates": [1, 2], "probs": [1, 1]}, "2 rates need 1"),
        ({"type": "hyperexponential", "rates": [1, 2], "probs": [0.5, 0.6]}, "sum to 1.1"),
        ({"type": "lognormal", "mean": 1, "sigma": 1}, r"found \(mean, sigma\)"),
        ({"type": "lognormal", "mu": 0, "sigma": 50}, "check the parameters"),
        ({"type": "gamma", "mean": 1, "scv": 1, "method": "ml"}, "'moments' or 'em'"),
        ({"type": "samples", "values": [1, 0]}, r"values\[1\] is 0"),
    ],
)
def test_bad_entries_name_the_field(entry, message):
    with pytest.raises(InputError, match=rf"^service_times\[3\].*{message}"):
        to_coxian(entry, "service_times[3]")
