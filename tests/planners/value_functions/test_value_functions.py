"""The closed forms against their Poisson equations and against exact rational arithmetic."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from planners import value_functions as vf
from qenvs.errors import InputError
from qenvs.service_times import Coxian

quick = settings(max_examples=40, derandomize=True, deadline=None)
rates = st.floats(0.1, 10)
loads = st.just(0.0) | st.floats(1e-6, 0.98)
chances = st.sampled_from([0.0, 1e-12, 1.0]) | st.floats(0.01, 1)


def exact_birth_death(births, deaths, costs):
    """The average cost and increments by the plain forward recursion, in fractions."""
    births, deaths, costs = ([Fraction(v) for v in each] for each in (births, deaths, costs))
    steps = (birth / death for birth, death in zip(births, deaths[1:], strict=False))
    weights = list(accumulate(steps, lambda a, b: a * b, initial=Fraction(1)))
    average = sum(w * c for w, c in zip(weights, costs, strict=True)) / sum(weights)
    increments = [Fraction(0)]
    for birth, death, cost in zip(births[:-1], deaths, costs, strict=False):
        increments.append((average - cost + death * increments[-1]) / birth)
    return float(average), np.array(increments[1:], dtype=float)


def exact_multi_server(offered, servers):
    """Erlang C, the mean number present and the increments, with a service rate of 1."""
    offered = Fraction(offered)
    terms = list(accumulate(range(1, servers + 1), lambda t, k: t * offered / k, initial=1))
    load = offered / servers
    waits = terms[-1] / (1 - load) / (sum(terms[:-1]) + terms[-1] / (1 - load))
    average = offered + waits * load / (1 - load)
    increments = [Fraction(0)]
    for jobs in range(servers + 100):
        increments.append((average - jobs + min(jobs, servers) * increments[-1]) / offered)
    return float(waits), float(average), np.array(increments[1:], dtype=float)


@quick
@given(st.lists(st.tuples(rates, chances), min_size=1, max_size=6), loads)
def test_coxian_queue_solves_its_poisson_equations(phases, load):
    speeds, onward = np.array(phases).T
    onward[-1] = 0
    service = Coxian(speeds, onward[:-1])
    arrival_rate = load / service.mean
    queue = vf.coxian_queue(arrival_rate, service)
    jobs, phase = np.ogrid[1:40, : len(speeds)]
    here = queue.value(jobs, phase)
    after_phase = onward * queue.value(jobs, np.minimum(phase + 1, len(speeds) - 1))
    after_phase += (1 - onward) * queue.value(jobs - 1, 0)
    drift = arrival_rate * queue.increment(jobs, phase) + speeds * (after_phase - here)
    assert_allclose(jobs + drift, queue.average_cost, atol=1e-13 * here.max())
    assert_allclose(queue.increment(jobs, phase), queue.value(jobs + 1, phase) - here, rtol=1e-10)
    assert arrival_rate * queue.value(1) == pytest.approx(queue.average_cost, rel=1e-13)
    assert_allclose(queue.increment(0, phase), queue.value(1), rtol=1e-13)
    assert not queue.value(0, phase).any()


def test_three_forms_agree_on_the_single_server_queue():
    jobs = np.arange(50)
    for queue in [
        vf.coxian_queue(2, {"type": "exponential", "rate": 3}),
        vf.multi_server_queue(2, 3, 1),
        vf.birth_death_queue(2, 3, np.arange(2000)),
    ]:
        assert queue.average_cost == pytest.approx(2, rel=1e-13)
        assert_allclose(queue.value(jobs), jobs * (jobs + 1) / 2, rtol=1e-13)


@pytest.mark.parametrize(
    ("offered", "servers"), [(1.25, 4), (15, 50), (1, 500), (450, 500), (499.75, 500)]
)
def test_multi_server_queue_is_exact(offered, servers):
    waits, average, increments = exact_multi_server(offered, servers)
    queue = vf.multi_server_queue(2 * offered, 2, servers)
    jobs = np.arange(len(increments))
    assert vf.erlang_c(offered, servers) == pytest.approx(waits, rel=1e-13, abs=1e-300)
    assert queue.average_cost == pytest.approx(average, rel=1e-13)
    assert_allclose(2 * queue.increment(jobs), increments, rtol=1e-13)
    assert_allclose(2 * queue.value(jobs + 1), np.cumsum(increments), rtol=1e-13)


def test_birth_death_queue_matches_500_servers():
    jobs = np.arange(3000)
    general = vf.birth_death_queue(450, np.minimum(jobs, 500), jobs)
    assert_allclose(general.table[:600], exact_multi_server(450, 500)[2], rtol=1e-12)


@pytest.mark.parametrize("offered", [1, 300, 500, 5000])
def test_loss_queue_is_exact_at_500_servers(offered):
    chain = [offered] * 501, range(501), [0] * 500 + [offered]
    average, increments = exact_birth_death(*chain)
    assert vf.erlang_b(offered, 500) == pytest.approx(average / offered, rel=1e-13, abs=1e-300)
    for queue in [vf.loss_queue(offered, 1, 500), vf.birth_death_queue(*chain)]:
        assert queue.average_cost == pytest.approx(average, rel=1e-13, abs=1e-300)
        assert_allclose(queue.increment(np.arange(500)), increments, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize(("offered", "servers"), [(2.5, 2), (600, 500), (10**6, 3)])
def test_continued_increments_are_the_formula_past_load_one(offered, servers):
    increments = exact_multi_server(offered, servers)[2]
    continued = vf.continued_increments(offered, 1, servers)
    assert continued.slope < 0
    assert_allclose(continued.increment(np.arange(len(increments))), increments, atol=1e-12)


def test_birth_death_queue_is_exact_with_two_wells():
    jobs = np.arange(160)
    chain = np.where(jobs // 40 % 2, 1, 4).tolist(), [2] * 160, (jobs % 7 - jobs).tolist()
    average, increments = exact_birth_death(*chain)
    queue = vf.birth_death_queue(*chain)
    assert queue.average_cost == pytest.approx(average, rel=1e-13)
    assert_allclose(queue.table, increments, rtol=1e-12)


def test_birth_death_queue_allows_transient_states_at_both_ends():
    births, deaths = np.array([1, 2, 3, 0, 1, 0]), np.array([0, 1, 0, 1, 2, 3])
    costs = np.array([5, 1, 4, 8, -2, 7])
    queue = vf.birth_death_queue(births, deaths, costs)
    drift = births * np.append(queue.table, 0) - deaths * np.append(0, queue.table)
    assert queue.average_cost == pytest.approx(4 / 4 + 8 * 3 / 4)
    assert_allclose(costs + drift, queue.average_cost)


@quick
@given(loads, st.sampled_from([0.0, 1.0]) | st.floats(0.01, 1), st.tuples(*[rates] * 6))
def test_priority_queue_solves_its_poisson_equations(load, share, parameters):
    services, holding, leaving = np.reshape(parameters, (3, 2))
    arrivals = load * np.array([share, 1 - share]) * services
    queue = vf.priority_queue(arrivals, services, holding, leaving)
    high, low, position = np.mgrid[:12, :12, :2]
    served = np.where(high > 0, 0, np.where(low > 0, 1, position))
    here = queue.value(high, low, served)
    lump = (served != position) * leaving[position]
    assert_allclose(queue.value(high, low, position), here + lump, atol=1e-13 * here.max())
    after = queue.value(high - (high > 0), low - ((high == 0) & (low > 0)), served)
    drift = services[served] * (after - here)
    drift += sum(arrivals[k] * queue.increment(high, low, served, job_class=k) for k in (0, 1))
    costs = holding[0] * high + holding[1] * low
    assert_allclose(costs + drift, queue.average_cost, atol=1e-13 * here.max())
    assert queue.value(0, 0, 0) == 0


def test_priority_queue_gives_the_published_cost():
    # Bhulai, "Value Function Approximation in Complex Queueing Systems", Table 2.11.
    assert vf.priority_queue(1, [6, 3], [2, 1], 2).average_cost == pytest.approx(3.62894, abs=5e-6)


def test_queues_without_arrivals_or_servers():
    assert_allclose(vf.multi_server_queue(0, 2, 2).increment([0, 1, 2, 3]), [0.5, 0.5, 0.75, 1])
    assert vf.loss_queue(0, 1, 3).table.tolist() == [0, 0, 0]
    assert vf.loss_queue(2, 1, 0).average_cost == 2
    assert vf.birth_death_queue(0, 2, [0, 1, 2]).table.tolist() == [0.5, 1]
    assert vf.birth_death_queue(1, 1, [3]).average_cost == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vf.coxian_queue(1, Coxian((1.0,))), "overloaded"),
        (lambda: vf.multi_server_queue(6, 2, 3), "overloaded"),
        (lambda: vf.erlang_c(4, 3), "overloaded"),
        (lambda: vf.priority_queue(1, 2), "overloaded"),
        (lambda: vf.continued_increments(6, 2, 3), "undefined at load 1"),
        (lambda: vf.multi_server_queue(float("nan"), 1, 1), "arrival_rate .* not nan"),
        (lambda: vf.multi_server_queue(1, 1, 0), "servers"),
        (lambda: vf.loss_queue(1, 1, 2.5), "servers .* not 2.5"),
        (lambda: vf.loss_queue(1, 1, 10**9), "servers .* 1,000,000"),
        (lambda: vf.loss_queue(1, 1, 2).value(-1), "jobs .* not -1"),
        (lambda: vf.loss_queue(1, 1, 2).increment(2), "jobs .* 0 to 1"),
        (lambda: vf.priority_queue([1, 1, 1], 9), "arrival_rates .* list of 2"),
        (lambda: vf.birth_death_queue([1, 1], [1, 1, 1], 0), "shapes"),
        (lambda: vf.birth_death_queue([0, 1, 0], [0, 1, 0], [0, 1, 2]), "depends on the start"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
