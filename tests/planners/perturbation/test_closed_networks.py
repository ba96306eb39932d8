"""Targets are for the example of Xia and Cao, whose optima a linear programme confirms."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from planners import perturbation as pa
from qenvs.errors import InputError
from qstudy.reproduce.xia_cao import LEVELS, ROUTING, cost, slowest_network

CONSTANT = pa.ClosedNetwork(ROUTING, 5, [1, 2, 1.5])
VARYING = CONSTANT.with_rates(lambda n: CONSTANT.rates + 0.1 * n + 0.05 * np.roll(n, -1, axis=1))
CRITERIA = pytest.mark.parametrize("criterion", ["customer", "time"])


def first_queue(queues, rates):
    return queues[:, 0]


def test_two_server_cycle_worked_by_hand():
    exact = pa.realization_factors(pa.ClosedNetwork([[0, 1], [1, 0]], 2, [1, 2]), first_queue)
    assert (exact.time_average, exact.customer_average) == pytest.approx((10 / 7, 5 / 6))
    assert exact.factors[1] == pytest.approx([5 / 3, -2 / 3])
    assert exact.probabilities[1] == pytest.approx([2 / 3, 1 / 3])


@settings(derandomize=True, max_examples=10, deadline=None)
@given(
    st.integers(2, 4), st.integers(1, 4), st.integers(0, 999), st.sampled_from(["customer", "time"])
)
def test_formulas_match_solving_again(stations, customers, seed, criterion):
    random = np.random.default_rng(seed)
    routing = random.dirichlet(np.ones(stations), stations)
    network = pa.ClosedNetwork(routing, customers, lambda n: random.uniform(0.5, 2, n.shape))
    exact, change = pa.realization_factors(network, cost), random.uniform(0, 1, network.rates.shape)

    def average(step):
        moved = network.with_rates(network.rates + step * change)
        return pa.realization_factors(moved, cost).average(criterion)

    assert network.index(network.states).tolist() == list(range(len(network.states)))
    assert exact.factors.sum(axis=1) == pytest.approx(cost(network.states, network.rates))
    slope = (average(1e-5) - average(-1e-5)) / 2e-5
    assert (exact.gradient(criterion) * change).sum() == pytest.approx(slope, abs=1e-7)
    # The difference formula of Xia and Cao, which needs the old factors and the new law.
    other = pa.realization_factors(network.with_rates(network.rates + change), cost)
    dearer = cost(network.states, other.network.rates) - cost(network.states, network.rates)
    gained = (change / network.rates * exact.factors_for(criterion)).sum(axis=1)
    pace = other.throughput if criterion == "customer" else 1
    difference = exact.difference(network.rates + change, criterion)
    assert difference == pytest.approx(other.stationary @ (dearer - gained) / pace)


def test_aggregated_factors_price_new_load_dependent_rates():
    old, new = np.linspace(1, 2, 6), np.array([1, 2, 1, 3, 2.5, 0.5])
    before, after = (
        pa.realization_factors(
            CONSTANT.with_rates([(by_load[n], 2, 1.5) for n in CONSTANT.states[:, 0]]), cost
        )
        for by_load in (old, new)
    )
    loads = np.bincount(CONSTANT.states[:, 0], after.stationary)
    change = loads @ ((new - old) * (1 - before.aggregated(0) / old)) / after.throughput
    assert change == pytest.approx(after.customer_average - before.customer_average)
    assert change == pytest.approx(0.042015639)


@pytest.mark.parametrize(("stations", "customers"), [(2, 3000), (3, 100), (4, 35), (7, 8)])
def test_large_networks_match_the_product_form(stations, customers, monkeypatch):
    monkeypatch.setattr("planners.markov.poisson.LAST_RESORT", 1)  # which would take minutes
    rates = np.linspace(1, 1 + 2 / customers, stations) / 1000
    network = pa.ClosedNetwork(np.full((stations, stations), 1 / stations), customers, rates)
    weights = ((rates[0] / rates) ** network.states).prod(axis=1)
    covariances = np.cov(network.states.T, aweights=weights, ddof=0)
    exact = pa.realization_factors(network, first_queue)
    assert exact.stationary == pytest.approx(weights / weights.sum())
    assert exact.gradient("time") == pytest.approx(-covariances[0] / rates)


def test_algorithm_1(agrees):
    path = list(CONSTANT.simulate(100_000))
    found = pa.estimate_rate_gradient(path, CONSTANT, first_queue)
    agrees(found, [-1.923819, 0.117922, 0.241800], 0.02)
    for criterion in ("customer", "time"):
        found = pa.estimate_rate_gradient(path, CONSTANT, cost, criterion=criterion)
        agrees(found, pa.realization_factors(CONSTANT, cost).gradient(criterion), 0.03)


def test_a_network_too_large_to_list(agrees):
    # In a balanced cycle each station completes N / (N + M - 1) jobs per unit of time.
    ring = pa.ClosedNetwork(np.roll(np.eye(12), 1, axis=1), 12, 1)
    found = pa.estimate_rate_gradient(ring.simulate(100_000), ring, lambda queues, rates: 1)
    agrees(found, np.full(12, -23 / 12**3), 0.001)
    with pytest.raises(InputError, match="need no list"):
        pa.realization_factors(ring, cost)


@CRITERIA
@pytest.mark.parametrize("method", ["propagation", "returns"])
@pytest.mark.parametrize("network", [CONSTANT, VARYING], ids=["constant", "varying"])
def test_estimated_factors(agrees, network, method, criterion):
    exact = pa.realization_factors(network, cost)
    path = network.simulate(1_500_000 if method == "returns" else 100_000)  # returns are noisier
    found = pa.estimate_factors(path, network, cost, criterion=criterion, method=method)
    agrees(found.factors, exact.factors_for(criterion), 0.6)
    agrees(found.gradient, exact.gradient(criterion), 0.05)
    agrees(found.average, exact.average(criterion), 0.03)


def test_returns_allow_feedback_and_algorithm_2_refuses_it(agrees):
    network = pa.ClosedNetwork([[0.5, 0.5], [1, 0]], 3, [3, 2])
    path = network.simulate(50_000)
    exact = pa.realization_factors(network, cost).factors
    agrees(pa.estimate_factors(path, network, cost).factors, exact, 0.1)
    with pytest.raises(InputError, match="back to the station"):
        pa.estimate_factors(path, network, cost, method="propagation")


def test_algorithm_2_warns_of_unbounded_variance():
    wild = CONSTANT.with_rates(np.random.default_rng(0).choice(LEVELS, (21, 3)))
    with pytest.warns(pa.EstimateWarning, match="mean square grows"):
        pa.estimate_factors(wild.simulate(20_000), wild, cost, method="propagation")


def test_a_gradient_that_lacks_unseen_states_warns():
    large = pa.ClosedNetwork(np.roll(np.eye(4), 1, axis=1), 15, 1)
    with pytest.warns(pa.EstimateWarning, match="never saw"):
        pa.estimate_factors(large.simulate(5000), large, cost)


def test_policy_iteration():
    search = pa.iterate_rates(slowest_network(), cost, LEVELS)
    iterates = [11.170657, 1.167953, 1.149601, 1.145075, 1.143719]
    assert [each.value for each in search.averages] == pytest.approx(iterates, abs=1e-6)
    assert search.converged
    assert not pa.iterate_rates(slowest_network(), cost, LEVELS, iterations=2).converged
    by_time = pa.iterate_rates(slowest_network(), cost, [LEVELS] * 3, criterion="time")
    assert by_time.averages[-1].value == pytest.approx(0.42960033134)


def test_online_policy_iteration_nears_the_optimum():
    search = pa.iterate_rates(slowest_network(), cost, LEVELS, steps=50_000, iterations=6)
    # The first exact iterate is 2.1% above the optimum, and the second 0.5%.
    assert pa.realization_factors(search.network, cost).customer_average < 1.01 * 1.143719


def test_gradient_descent_is_slower_than_policy_iteration():
    search = pa.descend_rates(slowest_network(), cost, LEVELS, step_size=0.1, iterations=20)
    averages = np.array([each.value for each in search.averages])
    assert (np.diff(averages) < 0).all()
    assert averages[-1] > 1.167953
    assert search.network.rates.min() == 0.1


def test_descent_finds_the_best_constant_rates():
    # One customer: a lap costs 1/a + (a + b)(1/a + 1/b), least at a = sqrt(b (1 + b)) for b = 1.
    network = pa.ClosedNetwork([[0, 1], [1, 0]], 1, [3, 1])
    bounds = ([0.1, 1], [5, 1])
    exact = pa.descend_rates(network, cost, bounds, step_size=1)
    assert exact.converged
    assert exact.network.rates == pytest.approx([2**0.5, 1])
    online = pa.descend_rates(network, cost, bounds, step_size=1, steps=10_000, iterations=10)
    assert online.network.rates == pytest.approx([2**0.5, 1], abs=0.1)


def recorded(*queues):
    return pa.estimate_rate_gradient(pa.SamplePath(queues, range(len(queues))), CONSTANT, cost)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pa.ClosedNetwork(np.eye(2), 2, 1), "every station"),
        (lambda: pa.ClosedNetwork(ROUTING, 2, [1, 0, 1]), r"rates\[1\] must be above 0"),
        (lambda: pa.ClosedNetwork(ROUTING, 2, np.ones((3, 3))), r"shape \(6, 3\)"),
        (lambda: pa.realization_factors(CONSTANT, [1, 0, 0]), "must be a function"),
        (lambda: pa.realization_factors(CONSTANT, lambda n, r: n[0]), "one entry per row"),
        (lambda: pa.realization_factors(CONSTANT, cost).gradient("tme"), "Did you mean 'time'"),
        (lambda: pa.estimate_rate_gradient([], VARYING, cost), "estimate_factors"),
        (lambda: recorded([5, 0, 0], [3, 2, 0]), "not one move"),
        (lambda: recorded([4, 0, 0], [3, 1, 0]), "sum to 5"),
        (lambda: pa.iterate_rates(CONSTANT, cost, LEVELS), "one of the levels"),
        (lambda: pa.iterate_rates(CONSTANT, cost, range(1, 999)), "too many"),
        (lambda: pa.descend_rates(CONSTANT, cost, (2, 3), step_size=1), "within bounds"),
        (lambda: pa.direct_network_derivative([], CONSTANT, cost, window=1), "Nothing changes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
