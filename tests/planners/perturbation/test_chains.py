"""Targets are for the examples of Cao and Wan, solved exactly."""

import numpy as np
import pytest
from scipy import sparse

from planners import perturbation as pa
from qenvs.errors import InputError
from qstudy.reproduce.cao_wan import COSTS, DIRECTION, ROUTING, TRANSITIONS

CHAIN = pa.MarkovChain(TRANSITIONS, COSTS)
PROCESS = pa.MarkovProcess(TRANSITIONS - np.eye(10), COSTS)
BOTH = pytest.mark.parametrize("system", [CHAIN, PROCESS], ids=["chain", "process"])
POTENTIALS = [
    1.8654,
    -4.0247,
    -5.1214,
    6.268,
    -3.2586,
    -13.5528,
    -1.9971,
    14.0976,
    -10.0335,
    9.6139,
]
NEW_ARC = np.zeros((10, 10))
NEW_ARC[0, [1, 9]] = 0.1, -0.1


def finite_queue(arrival_rate, places, discrete=False):
    rates = np.diag([arrival_rate] * places, 1) + np.diag([1.0] * places, -1)
    generator, costs = rates - np.diag(rates.sum(axis=1)), np.arange(places + 1)
    if discrete:
        return pa.MarkovChain(np.eye(places + 1) + generator / 2, costs)
    return pa.MarkovProcess(generator, costs)


def mean_queue(load, places):
    return np.average(np.arange(places + 1), weights=load ** np.arange(places + 1))


@BOTH
def test_exact_values(system):
    assert system.average_cost == pytest.approx(8.38283004226)
    assert system.derivative(DIRECTION) == pytest.approx(-0.117577118411)
    assert system.potentials() == pytest.approx(POTENTIALS, abs=5e-5)
    assert system.realization_matrix()[0, 1] == pytest.approx(-5.890, abs=5e-4)
    both = system.derivative([sparse.csr_array(DIRECTION), NEW_ARC])
    assert both == pytest.approx([-0.117577, -0.108623], abs=1e-6)


def test_difference_formula():
    other = pa.MarkovChain(TRANSITIONS + 4 * DIRECTION, np.arange(10))
    average = np.linalg.matrix_power(TRANSITIONS + 4 * DIRECTION, 200)[0] @ np.arange(10)
    assert CHAIN.difference(other) == pytest.approx(average - 8.38283004226)


def test_periodic_chain_with_a_transient_first_state():
    chain = pa.MarkovChain([[0, 1, 0], [0, 0, 1], [0, 1, 0]], [9, 0, 2])
    assert chain.stationary == pytest.approx([0, 0.5, 0.5])
    assert chain.potentials() == pytest.approx([7.5, -0.5, 0.5])


@pytest.mark.parametrize(
    ("window", "chain_limit", "process_limit", "limit_3p"),
    [
        (1, -0.097899, -0.068006, -0.080693),
        (2, -0.122895, -0.097612, -0.102135),
        (3, -0.116685, -0.109768, -0.111300),
        (5, -0.117653, -0.116440, -0.116590),
        (10, -0.117577, -0.117569, -0.117568),
        (20, -0.117577, -0.117577, -0.117577),
    ],
)
def test_truncated_limits(agrees, window, chain_limit, process_limit, limit_3p):
    for system, limit, direct_limit in (
        (CHAIN, chain_limit, chain_limit),
        (PROCESS, process_limit, limit_3p),
    ):
        path = list(system.simulate(200_000, seed=window))
        assert system.derivative(DIRECTION, window) == pytest.approx(limit, abs=1e-6)
        found = pa.estimate_potentials(path, COSTS, window=window)
        agrees(found.derivative(DIRECTION), limit, 0.004)
        agrees(pa.direct_derivative(path, system, DIRECTION, window=window), direct_limit, 0.012)


@BOTH
def test_passages_converge_to_the_truth_even_for_a_new_arc(agrees, system):
    found = pa.estimate_potentials(system.simulate(200_000), COSTS)
    agrees(found.derivative([DIRECTION, NEW_ARC]), [-0.117577, -0.108623], 0.004)
    agrees(found.potentials(), POTENTIALS, 0.3)
    agrees(found.realization_matrix(), system.realization_matrix(), 0.4)
    agrees(found.average_cost, 8.38283, 0.04)
    agrees(found.stationary, system.stationary, 0.002)


def test_windows_give_the_realization_matrix(agrees):
    found = pa.estimate_potentials(CHAIN.simulate(100_000), COSTS, window=10)
    agrees(found.realization_matrix(), CHAIN.realization_matrix(), 0.7)


@BOTH
def test_centring_keeps_the_limit_and_cuts_the_error(agrees, system):
    path = system.simulate(200_000)
    plain = pa.direct_derivative(path, system, DIRECTION, window=20, centred=False)
    agrees(plain, -0.117577, 0.06)
    assert pa.direct_derivative(path, system, DIRECTION, window=20).stderr < plain.stderr / 2


@BOTH
def test_algorithm_3_refuses_a_new_arc(system):
    with pytest.raises(InputError, match="from 0 to 1, which never happens"):
        pa.direct_derivative(system.simulate(100), system, NEW_ARC, window=5)


@BOTH
@pytest.mark.parametrize("window", [None, 7])
def test_a_recorded_path_may_be_cut_anywhere(system, window):
    (whole,) = system.simulate(3000)
    cuts = np.split(np.arange(3000), [0, 1, 2, 5, 1500, 1503])
    times = [None if whole.times is None else whole.times[cut] + 1e6 for cut in cuts]
    chunks = (pa.SamplePath(whole.states[cut], at) for cut, at in zip(cuts, times, strict=True))
    one, many = (
        pa.estimate_potentials(path, COSTS, window=window).derivative(DIRECTION)
        for path in (whole, chunks)
    )
    assert (many.value, many.stderr) == pytest.approx((one.value, one.stderr))


def test_repeated_rows_of_a_process_are_not_jumps():
    (path,) = PROCESS.simulate(3000)
    doubled = pa.SamplePath(path.states.repeat(2), path.times.repeat(2))
    one, two = (
        pa.direct_derivative(each, PROCESS, DIRECTION, window=2) for each in (path, doubled)
    )
    assert one == two


@pytest.mark.parametrize("window", [None, 3])
def test_unvisited_states_are_nan_and_warn(window):
    path = pa.SamplePath(np.random.default_rng(0).integers(2, size=2000))
    found = pa.estimate_potentials(path, [0, 1, 5], window=window)
    assert np.isnan(found.potentials().value).tolist() == [False, False, True]
    with pytest.warns(pa.EstimateWarning, match="never visited, such as 2"):
        found.derivative([[-1, 0, 1], [0, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("cost", "exact", "limit"),
    [
        (lambda queues, rates: queues[:, 0], 1.601881, 1.566424),
        (lambda queues, rates: queues[:, 1], -4.437624, -4.275445),
        (lambda queues, rates: queues[:, 2], 2.835743, 2.709021),
        (lambda queues, rates: queues[:, 0] >= 3, 0.315572, 0.308257),
    ],
)
def test_closed_network_examples(agrees, cost, exact, limit):
    network = pa.ClosedNetwork(ROUTING, 4, [1 / 1.4, 0.4, 0.5])
    assert pa.realization_factors(network, cost).gradient("time")[1] == pytest.approx(
        exact, abs=1e-6
    )
    path = network.simulate(200_000)
    found = pa.direct_network_derivative(path, network, cost, window=20, rate_changes=[0, 1, 0])
    agrees(found, limit, 0.03 * abs(limit))


def test_routing_changes_with_feedback_and_a_cost_on_rates(agrees):
    routing = np.array([[0.2, 0.5, 0.3], [0.5, 0, 0.5], [0.6, 0.4, 0]])
    change, speedup = np.array([[-1, 2, -1], [1, 0, -1], [0, 0, 0]]), np.array([1, 0, -1])

    def cost(queues, rates):
        return queues[:, 1] + rates[:, 0] ** 2

    below, network, above = (
        pa.ClosedNetwork(routing + step * change, 3, 2 + step * speedup)
        for step in (-1e-5, 0, 1e-5)
    )
    exact = (above.process(cost).average_cost - below.process(cost).average_cost) / 2e-5
    path = network.simulate(600_000)
    found = pa.direct_network_derivative(
        path, network, cost, window=8, rate_changes=speedup, routing_changes=change
    )
    agrees(found, exact, 0.05)


@pytest.mark.parametrize("method", [pa.extended_pa, pa.augmented_chain])
@pytest.mark.parametrize("discrete", [False, True])
def test_finite_change_of_a_rate(agrees, method, discrete):
    nominal, changed = finite_queue(0.7, 4, discrete), finite_queue(0.9, 4, discrete)
    found = method(nominal.simulate(200_000), nominal, changed)
    agrees(found.nominal, mean_queue(0.7, 4), 0.02)
    agrees(found.changed, mean_queue(0.9, 4), 0.03)
    agrees(found.difference, mean_queue(0.9, 4) - mean_queue(0.7, 4), 0.02)
    same = method(nominal.simulate(2000), nominal, nominal)
    assert same.difference.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("places", [2, 6])
def test_augmented_chain_changes_the_buffer(agrees, places):
    nominal = finite_queue(0.8, 4)
    found = pa.augmented_chain(nominal.simulate(200_000), nominal, finite_queue(0.8, places))
    agrees(found.difference, mean_queue(0.8, places) - mean_queue(0.8, 4), 0.02)


def test_extended_pa_may_open_an_arc(agrees):
    changed = pa.MarkovChain(TRANSITIONS + NEW_ARC, COSTS)
    agrees(
        pa.extended_pa(CHAIN.simulate(200_000), CHAIN, changed).changed, changed.average_cost, 0.03
    )


SHORT = pa.SamplePath([0, 2, 1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pa.MarkovChain([[0.5, 0.4], [1, 0]], 1), r"sum of transitions\[0\] must be 1"),
        (lambda: pa.MarkovChain([[1.5, -0.5], [1, 0]], 1), r"transitions\[0, 1\]"),
        (lambda: pa.MarkovChain(np.eye(2), 1), "never reach each other"),
        (lambda: pa.MarkovChain([[1, 0]], 1), "square"),
        (lambda: pa.MarkovChain(TRANSITIONS, [1, 2]), "one entry per state"),
        (lambda: pa.MarkovProcess(TRANSITIONS, 1), "must be 0"),
        (lambda: pa.MarkovProcess([[-1, 1], [0, 0]], 1).simulate(9), "never leaves"),
        (lambda: CHAIN.derivative(TRANSITIONS), "sum of direction"),
        (lambda: CHAIN.difference(PROCESS), "must be a MarkovChain"),
        (lambda: CHAIN.simulate(9, seed=None), "seed"),
        (lambda: pa.SamplePath([0, 1.5]), "whole number"),
        (lambda: pa.SamplePath(["0", "1"]), "plain numbers"),
        (lambda: pa.SamplePath([0, np.nan]), "finite"),
        (lambda: pa.SamplePath([0, 1], [2, 1]), "not a duration"),
        (lambda: pa.estimate_potentials(np.arange(3), COSTS), "Wrap arrays in SamplePath"),
        (lambda: pa.estimate_potentials(SHORT, [1, 2]), "numbered from 0"),
        (lambda: pa.estimate_potentials(SHORT, COSTS, window=9), "longer than any window"),
        (lambda: pa.estimate_potentials(SHORT, COSTS, window=1.5), "whole number"),
        (lambda: pa.estimate_potentials(SHORT, np.ones(999)), "Give a window"),
        (lambda: pa.estimate_potentials([pa.SamplePath([0, 1], [0, 1])] * 2, COSTS), "one clock"),
        (lambda: pa.direct_derivative(SHORT, PROCESS, DIRECTION, window=1), "needs times"),
        (lambda: pa.extended_pa(pa.SamplePath([0, 1]), CHAIN, CHAIN), "cannot do"),
        (lambda: pa.extended_pa(SHORT, CHAIN, PROCESS), "both be chains"),
        (lambda: pa.extended_pa(SHORT, finite_queue(1, 2), finite_queue(1, 3)), "augmented_chain"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
