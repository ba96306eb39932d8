"""Targets come from the Pollaczek-Khinchine formula and the GI/M/1 root, at arrival rate 1."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from planners import perturbation as pa
from planners.perturbation import Parameter
from qenvs.errors import InputError

ERLANG = stats.erlang(2, scale=0.5)
MEAN = Parameter.scale(0.5)


def exponential(mean):
    return stats.expon(scale=mean)


def weibull(shape):
    return stats.weibull_min(shape, scale=0.5)


def jobs(service, arrivals=1, count=100_000):
    return pa.simulate_jobs(service, count, arrivals=arrivals)


@pytest.mark.parametrize(
    ("path", "parameters", "time", "gradient"),
    [
        (jobs(5), Parameter.scale(0.2), 0.25, 1.5625),
        (jobs(2), [MEAN, Parameter.rate(1, "arrivals"), Parameter.rate(2)], 1, [4, 1, -1]),
        (jobs(1.25, count=400_000), Parameter.scale(0.8), 4, 25),
        (jobs(pa.Constant(0.5)), Parameter.location(), 0.75, 2.5),
        (
            jobs(stats.uniform(0.2, 0.6)),
            [Parameter.location(), Parameter.of(lambda w: stats.uniform(0.5 - w, 2 * w), 0.3)],
            0.78,
            [2.56, 0.2],
        ),
        (jobs(weibull(2)), Parameter.of(weibull, 2), 0.667576, -0.053121),
        (
            jobs(stats.expon(0.2, 0.3)),
            [Parameter.scale(0.1), Parameter(lambda times: (times - 0.2) / 0.1)],
            0.84,
            [15.2, 9.84],
        ),
        (jobs(2, ERLANG), MEAN, 0.809017, 3.065248),
    ],
)
def test_ipa(agrees, path, parameters, time, gradient):
    found = pa.queue_gradient(path, parameters)
    agrees(found.measure, time, 0.03 * time)
    agrees(found.gradient, gradient, 0.06 * np.abs(gradient))


@pytest.mark.parametrize(
    ("service", "arrivals", "size", "slope"),
    [(2, 1, 2, 4), (pa.Constant(0.5), 1, 2, 4), (2, ERLANG, 1.618034, 2.894427)],
)
def test_spa(agrees, service, arrivals, size, slope):
    found = pa.busy_period_gradient(jobs(service, arrivals), MEAN, arrivals=arrivals)
    agrees(found.measure, size, 0.02)
    agrees(found.gradient, slope, 0.08)


def test_the_slope_that_ipa_sees_for_busy_periods_is_zero():
    first, nudged = (
        pa.busy_period_gradient(jobs(rate), MEAN, arrivals=1) for rate in (2, 2 - 1e-9)
    )
    assert nudged.measure.value == first.measure.value


def test_finite_differences(agrees):
    def quotient(**options):
        return pa.finite_difference(lambda mean: (1, 1 / mean), 0.5, jobs=100_000, **options)

    agrees(quotient(step=0.05, central=False), 4 / 0.9, 0.12)
    agrees(quotient(step=0.001), 4, 0.1)
    apart = quotient(step=0.001, common=False)
    agrees(apart, 4, 12)
    assert apart.stderr > 2


def test_common_numbers_survive_a_law_sampled_by_rejection(agrees):
    # Gamma service of shape k and scale 1/4: T = k/4 + k (k + 1) / (8 (4 - k)).
    found = pa.finite_difference(
        lambda shape: (1, stats.gamma(shape, scale=0.25)), 2, step=0.001, jobs=30_000
    )
    agrees(found, 0.75, 0.03)


def test_likelihood_ratio(agrees):
    agrees(pa.likelihood_ratio(jobs(2), exponential, 0.5), 4, 0.3)
    agrees(pa.likelihood_ratio(jobs(2), lambda rate: rate, 1, station="arrivals"), 1, 0.15)


def optimise(**options):
    settings = {"start": 0.8, "bounds": (0.05, 0.95), "gain": 0.05} | options
    return pa.robbins_monro(jobs(1), lambda mean: 1 / mean, **settings)


def test_robbins_monro(agrees):
    agrees(optimise(), 0.5, 0.004)
    assert optimise(bounds=(0.6, 0.9)).interval == (0.6, 0.6)
    with pytest.warns(pa.EstimateWarning, match="too small"):
        assert optimise(gain=0.002, start=0.3).stderr == np.inf


def test_a_log_may_be_cut_anywhere_and_start_at_any_time():
    (log,) = jobs(2, count=3000)
    cuts = np.split(np.arange(3000), [0, 1, 2, 1700])
    chunks = (pa.Jobs(log.service_times[cut], log.arrival_times[cut] + 1e4) for cut in cuts)
    one, many = (pa.queue_gradient(each, MEAN).gradient for each in (log, chunks))
    assert (many.value, many.stderr) == pytest.approx((one.value, one.stderr))


CHAIN = pa.MarkovChain([[0.5, 0.5], [0.5, 0.5]], [0, 1])


@pytest.mark.parametrize(
    "run",
    [
        lambda count: pa.queue_gradient(jobs(2, count=count), MEAN),
        lambda count: pa.exact_pa(pa.simulate_jobs([1, 1], count), 2),
        lambda count: pa.estimate_potentials(CHAIN.simulate(count), [0, 1], window=3),
    ],
)
def test_memory_does_not_grow_with_the_path(run):
    run(1000)  # compiles
    peaks = []
    for count in (100_000, 1_000_000):
        tracemalloc.start()
        run(count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


FEW = jobs(2, count=500)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pa.queue_gradient(jobs(0.5), MEAN), "a rate, not a mean"),
        (lambda: pa.queue_gradient(pa.Jobs([1, 2]), MEAN), "arrival_times"),
        (lambda: pa.queue_gradient(FEW, 0.5), "Parameter.scale"),
        (lambda: pa.queue_gradient(FEW, Parameter.location(1)), "at most 0"),
        (lambda: pa.queue_gradient(FEW, Parameter.of(stats.expon, 0.4)), "family must map"),
        (lambda: pa.queue_gradient(FEW, Parameter.of(lambda x: stats.expon(x), 0.4)), "possible"),
        (lambda: pa.queue_gradient(jobs(stats.norm(0.5)), MEAN), "at least 0"),
        (lambda: pa.busy_period_gradient(FEW, MEAN, arrivals=pa.Constant(1)), "density"),
        (lambda: pa.busy_period_gradient(FEW, Parameter.rate(1, "arrivals"), arrivals=1), "cannot"),
        (lambda: pa.likelihood_ratio(FEW, lambda top: stats.uniform(0, top), 1), "range"),
        (lambda: pa.robbins_monro(iter(FEW), abs, start=1, bounds=(1, 2), gain=1), "iterator"),
        (lambda: optimise(start=2), "start must lie"),
        (lambda: Parameter.location("arrival"), "Did you mean"),
        (lambda: pa.simulate_jobs("fast", 10), "exponential rate"),
        (lambda: pa.Jobs([1, -1]), r"service_times\[1\] must be at least 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
