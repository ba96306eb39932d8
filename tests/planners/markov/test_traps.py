"""Chains that are caught very rarely, but then very long. Every planner must still be right."""

import numpy as np
import pytest
from exact_fractions import birth_death_mean, exactly, generator_of, poisson, slope, stationary
from hypothesis import given, settings, strategies as st
from scipy import sparse

import planners
import qenvs
from planners import perturbation as pa
from planners.markov import poisson as solver
from planners.markov.elimination import stationary_by_elimination
from planners.markov.long_run import long_run

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
# The queue is served fast below the threshold, and hardly at all from there up to its capacity.
TRAPS = pytest.mark.parametrize(
    ("threshold", "capacity"), [(30, 44), (20, 29), (16, 23), (14, 20), (10, 14), (61, 90)]
)


def speeds(threshold, capacity):
    return [10.0] * (threshold - 1) + [0.01] * (capacity - threshold + 1)


def queue(capacity, rate_costs=0):
    return qenvs.ServiceRateControl(
        arrival_rates=1.0, rate_levels=[0.01, 10], rate_costs=rate_costs, capacity=capacity
    )


def line(ups, downs):
    return sparse.diags_array([ups, downs], offsets=[1, -1])


@TRAPS
def test_evaluate_gradient_and_the_process_give_the_exact_fractions(threshold, capacity):
    def policy(seen):
        return int(seen[0] < threshold)

    model, downs = queue(capacity), speeds(threshold, capacity)
    cost = pytest.approx(float(birth_death_mean(1, downs)), rel=1e-11)
    in_arrivals = slope(lambda rate: birth_death_mean(rate, downs), 1)
    assert planners.evaluate(model, policy).cost == cost
    assert planners.gradient(model, policy, "holding_costs").value == cost
    found = planners.gradient(model, policy, "arrival_rates").value
    assert found == pytest.approx(in_arrivals, rel=1e-7)

    generator = generator_of(line([1.0] * capacity, downs).toarray())
    process = pa.MarkovProcess(generator, np.arange(capacity + 1))
    chain = pa.MarkovChain(np.eye(capacity + 1) + generator / 16, process.costs)
    more_arrivals = generator_of(np.eye(capacity + 1, k=1))
    assert (process.average_cost, chain.average_cost) == (cost, cost)
    assert process.derivative(more_arrivals) == pytest.approx(in_arrivals, rel=1e-9)
    assert chain.derivative(more_arrivals / 16) == pytest.approx(in_arrivals, rel=1e-9)


@TRAPS
@pytest.mark.parametrize("rate_cost", [0, 3])
def test_improve_takes_the_step_that_exact_fractions_do(threshold, capacity, rate_cost):
    downs, jobs = np.array(speeds(threshold, capacity)), np.arange(capacity + 1)
    rates = line([1.0] * capacity, downs).toarray()
    potentials = poisson(rates, jobs + rate_cost * np.append(10, downs))[1]
    is_worth_speed = np.diff(potentials) > rate_cost
    better = planners.improve(queue(capacity, rate_cost), lambda seen: int(seen[0] < threshold))
    assert [bool(better([each])) for each in jobs[1:]] == is_worth_speed.tolist()


def rugged_rates(random, size):
    """A grid with wells and ridges, some one-way shortcuts, and some transient states."""
    width = random.integers(1, 4)
    heights = np.cumsum(
        random.choice([-1, 1], 4).repeat(size // 4 + 1)[:size] * random.random(size)
    )
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    rates = 1e4 ** -np.maximum(heights - heights[:, None], 0) * random.uniform(0.5, 2, apart.shape)
    rates *= (apart == 1) | (apart == width) | (random.random(apart.shape) < 0.01) & (apart > 0)
    transient = random.integers(0, size // 2) * (random.random() < 0.4)
    rates[transient:, :transient] = 0
    order = random.permutation(size)
    # Short fractions keep the reference quick.
    digits, powers = np.frexp(rates[order][:, order])
    return np.ldexp(np.round(digits * 16) / 16, powers)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_random_rugged_chains(seed):
    random = np.random.default_rng(seed)
    rates = rugged_rates(random, random.integers(4, 28))
    costs = random.integers(-5, 20, len(rates)).astype(float)
    direction = generator_of(rates * random.integers(-1, 2, rates.shape))
    law, (average, potentials) = stationary(rates), poisson(rates, costs)
    process = pa.MarkovProcess(generator_of(rates), costs)
    assert process.stationary == pytest.approx(law.astype(float), rel=1e-11, abs=0)
    assert process.average_cost == pytest.approx(float(average), abs=1e-11)
    rises = potentials - potentials[:, None]
    terms = (law[:, None] * exactly(direction) * rises).astype(float)
    assert process.derivative(direction) == pytest.approx(terms.sum(), abs=1e-9 * abs(terms).sum())
    arcs = rates > 0
    assert process.realization_matrix()[arcs] == pytest.approx(rises[arcs].astype(float), rel=1e-6)


def test_a_closed_network_with_a_trap():
    downs = speeds(30, 44)
    network = pa.ClosedNetwork([[0, 1], [1, 0]], 44, [(rate, 1) for rate in [1, *downs]])
    exact = pa.realization_factors(network, lambda queues, rates: queues[:, 0])
    assert exact.time_average == pytest.approx(float(birth_death_mean(1, downs)), rel=1e-11)
    in_arrivals = slope(lambda rate: birth_death_mean(rate, downs), 1)
    assert exact.gradient("time")[:, 1].sum() == pytest.approx(in_arrivals, rel=1e-7)


class Well(qenvs.Model):
    """A walk that is drawn to the middle, and stops at either end. Only the upper end costs."""

    up_rate: float = 1.0

    def describe(self):
        up = qenvs.Clock(8 * self.up_rate, [qenvs.Event("up", 0)])
        down = qenvs.Clock(8.0, [qenvs.Event("down", 1)])
        return qenvs.Description([qenvs.Component("place", 60, start=30)], [up, down], ["wait"])

    def cost(p, state):
        return 1.0 * (state[0] == 60)

    def rate(p, state, event):
        if state[0] in (0, 60):
            return 0.0
        return p.up_rate * (1 + 7 * (state[0] < 30)) if event.kind == 0 else 1 + 7 * (state[0] > 30)

    def fire(p, state, event):
        state[0] += 1 - 2 * event.kind
        return 0.0

    def act(p, state, action):
        return 0.0


def test_a_trap_on_the_way_to_two_recurrent_classes():
    def chance(up_rate):
        """The gambler's ruin formula."""
        ratios = np.cumprod(exactly([1] + [1 / 8] * 29 + [1] + [8] * 29) / up_rate)
        return ratios[:30].sum() / ratios.sum()

    assert planners.evaluate(Well(), lambda _: 0).cost == pytest.approx(float(chance(1)))
    found = planners.gradient(Well(), lambda _: 0, "up_rate").value
    assert found == pytest.approx(slope(chance, 1))


def test_a_trap_beside_a_second_queue_makes_a_chain_for_multigrid():
    """The queues are independent, so the trapped one's share of the cost has a closed form."""
    model = qenvs.ServiceRateControl(
        arrival_rates=[1.0, 1.0],
        routing=np.zeros((2, 2)),
        rate_levels=[[0.01, 10], [1.25, 2]],
        rate_costs=0,
        capacity=[89, 120],
    )

    def policy(seen):
        return [int(seen[0] < 60), 1]

    downs = speeds(60, 89)
    means = [float(birth_death_mean(1, each)) for each in (downs, [2] * 120)]
    cost = pytest.approx(sum(means), rel=1e-7)
    assert planners.evaluate(model, policy).cost == cost
    assert planners.gradient(model, policy, "holding_costs").value == cost
    found = planners.gradient(model, policy, "arrival_rates").value
    assert found == pytest.approx([slope(lambda rate: birth_death_mean(rate, downs), 1), 2], 1e-6)


TWO_QUEUES = sparse.csr_array(
    sparse.kronsum(line([1.0] * 119, [2.0] * 119), line([1.0] * 59, speeds(40, 59)))
)
IN_TRAP = np.repeat(np.arange(60) >= 40, 120).astype(float)


def test_a_trap_in_a_chain_too_large_for_direct_elimination_is_found_too():
    weights = np.cumprod([1] + [0.1] * 39 + [100] * 20)
    share = pytest.approx(weights[40:].sum() / weights.sum())
    assert long_run(TWO_QUEUES, IN_TRAP, np.eye(1, 7200)[0], None, None).cost == share
    assert solver.stationary_law(TWO_QUEUES) @ IN_TRAP == share


def test_a_trap_that_is_too_large_to_eliminate_raises(monkeypatch):
    monkeypatch.setattr(solver, "LAST_RESORT", 1e6)
    with pytest.raises(planners.ConvergenceError, match="very rarely"):
        solver.solve_poisson(TWO_QUEUES, IN_TRAP)
    with pytest.raises(planners.ConvergenceError, match="very rarely"):
        solver.stationary_law(TWO_QUEUES)


def test_elimination_crosses_a_valley_below_the_smallest_float():
    rates = line([1e-4] * 100 + [1e4] * 100, [1.0] * 200)
    shares = stationary_by_elimination(sparse.csr_array(rates), 1e9)
    assert shares[0] == pytest.approx(shares[-1], rel=1e-9)
    assert shares[0] == pytest.approx(0.5, rel=1e-3)
