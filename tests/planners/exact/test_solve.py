import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from small_models import FAMILIES, linear_programme, listed_process, random_model

import planners
import qenvs
from planners.exact.limits import memory_needed
from planners.exact.tables import tables_of

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
SEEDS = st.integers(0, 10**6)


class Arbitrary(planners.Policy):
    """Random probabilities for each state; with a high `power`, nearly always one action."""

    def __init__(self, model, seed, power):
        super().__init__(model)
        dynamics = model.dynamics
        self.mix = np.random.default_rng(seed).normal(size=(dynamics.observed, dynamics.n_actions))
        self.power = power

    def probabilities(self, observations):
        first = self.model.dynamics.layout.first_action
        scores = 1.5 + np.sin((np.asarray(observations) + 1) @ self.mix)
        best = np.repeat(np.maximum.reduceat(scores, first[:-1], axis=1), np.diff(first), axis=1)
        scores = (scores / best) ** self.power
        return scores / np.repeat(np.add.reduceat(scores, first[:-1], axis=1), np.diff(first), 1)


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=8)
@given(seed=SEEDS)
def test_the_optimum_is_that_of_a_linear_programme_and_no_policy_beats_it(family, seed):
    model = random_model(family, seed)
    best = planners.solve(model)
    assert best.cost == pytest.approx(linear_programme(model), rel=1e-7, abs=1e-8)
    assert planners.evaluate(model, best.policy).cost == pytest.approx(best.cost, abs=1e-8)
    for power in 1, np.inf:
        policy = Arbitrary(model, seed, power)
        found = planners.regret(model, policy, solution=best)
        assert found.evaluation.cost >= best.bounds[0] - 1e-12
        assert found.total == pytest.approx(found.evaluation.cost - best.cost, abs=1e-6)
        assert planners.solve(model, start=policy).cost == pytest.approx(best.cost, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_optimum_ignores_the_method_and_the_uniformization_rate(family):
    model = random_model(family, 1)
    best = planners.solve(model)
    faster = model.replace(uniformization_rate=3 * model.dynamics.rate)
    assert planners.solve(faster).cost == pytest.approx(best.cost, rel=1e-8)
    assert planners.solve(model, method="value_iteration").cost == pytest.approx(best.cost)
    assert all(step.lower - 1e-12 <= best.cost <= step.upper + 1e-12 for step in best.history)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_discounted_optimum_is_that_of_plain_value_iteration(family):
    model = random_model(family, 2)
    states, moves, costs = listed_process(model)
    values = np.zeros(len(states))
    for _ in range(700):
        values = (costs + 0.96 * moves @ values).reshape(len(states), -1).min(axis=1)
    best = planners.solve(model, discount=0.96)
    assert best.cost == pytest.approx(values[0], rel=1e-8)
    assert best.average_cost == pytest.approx(planners.evaluate(model, best.policy).cost)


def test_the_customer_optimum_is_the_best_ratio_of_all_policies():
    model = qenvs.ServiceRateControl(
        arrival_rates=1, rate_levels=[0, 0.5, 3], rate_costs=2, capacity=3
    )
    ratios = [
        planners.evaluate(model, lambda seen, levels=levels: levels[int(seen[0])]).cost_per_customer
        for levels in np.ndindex(3, 3, 3, 3)
    ]
    best = planners.solve(model, criterion="customer")
    assert best.bounds[0] <= min(ratios) == pytest.approx(best.cost)


def test_exact_policy_iteration_ends_at_the_optimum():
    model = qenvs.Polling(capacity=15)
    policy = planners.baselines(model, "exhaustive")["exhaustive"]
    for _ in range(6):
        policy = planners.improve(model, policy)
    assert planners.evaluate(model, policy).cost == pytest.approx(planners.solve(model).cost)


HARD = {
    "load 0.99": qenvs.ParallelRouting(arrival_rate=2.97, service_rates=[1, 2], capacity=120),
    "overload": qenvs.ParallelRouting(arrival_rate=6, service_rates=[1, 2], capacity=80),
    "overloaded polling": qenvs.Polling(arrival_rates=[4, 3], capacity=50),
    "stiff": qenvs.Polling(
        arrival_rates=[3000, 0.3], service_rates=[1e4, 1], switching_costs=0.01, capacity=60
    ),
    "zero costs": qenvs.Polling(holding_costs=0, switching_costs=0),
    "only switching costs": qenvs.Polling(holding_costs=0),
    "ties": qenvs.ParallelRouting(arrival_rate=2.7, service_rates=[1, 1, 1], capacity=20),
    "many classes": qenvs.BufferSizing("kwon-3", resize_cost=1e9),
    "barely different classes": qenvs.BufferSizing(
        service_rates=[56, 0.22, 70], buffer_costs=[0.76, 0], throughput_value=1, resize_cost=1e3
    ),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("start", [None, lambda observation: 0], ids=["cold", "multichain"])
def test_hard_instances_are_certified(name, start):
    """The certificate is checked again here, from the exported matrices."""
    model = HARD[name]
    best, process = planners.solve(model, start=start), planners.to_sparse(model)
    tables = tables_of(model)
    choices = tables.option_lumps + best.values[tables.option_posts]
    values = tables.rate * np.minimum.reduceat(choices, tables.first_option[:-1])
    backed_up = process.costs + process.transitions @ values
    residuals = np.minimum.reduceat(backed_up, tables.first_option[:-1]) - values
    rounding = 1e-15 * np.abs(values).max()
    assert residuals == pytest.approx(best.cost, rel=1e-6, abs=1e-12 + 4 * rounding)
    assert planners.evaluate(model, best.policy).cost == pytest.approx(best.cost, rel=1e-7)


def test_a_solver_that_has_not_converged_raises():
    with pytest.raises(planners.ConvergenceError, match=r"after 2 iterations.*lies between"):
        planners.solve("qenvs/Polling-v0", max_iterations=2)


@pytest.mark.parametrize(
    ("model", "limit", "message"),
    [
        (qenvs.ParallelRouting(service_rates=[1] * 8), None, "852,891,037,441 states.*simulate"),
        (qenvs.ParallelRouting("hundred-queues", capacity=9), None, "1e100 states"),
        (qenvs.ParallelRouting("hundred-queues"), None, "infinitely many states.*capacity"),
        (qenvs.ParallelRouting("bhulai-2.2-1", capacity=200), 3e7, "at least.*max_memory"),
    ],
)
def test_a_model_too_large_is_refused(model, limit, message):
    with pytest.raises(planners.TooLargeError, match=message):
        planners.solve(model, max_memory=limit)


def test_the_memory_estimate_covers_the_tables():
    tables = tables_of(qenvs.Polling())
    sizes = tables.decision_keys, tables.post_keys, tables.option_posts, tables.event_rates
    held = sum(each.nbytes for each in vars(tables).values() if isinstance(each, np.ndarray))
    assert held < memory_needed(*map(len, sizes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "costumer"}, "Did you mean 'customer'"),
        ({"discount": 1}, "discount = 1"),
        ({"discount": 0.9, "criterion": "customer"}, "Drop one"),
        ({"method": "value"}, "value_iteration"),
        ({"tolerance": 0}, "tolerance = 0"),
        ({"max_memory": "lots"}, "max_memory = 'lots'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(qenvs.InputError, match=message):
        planners.solve("qenvs/Polling-v0", **options)


def test_the_truncation_check_settles_on_the_true_mean():
    queue = qenvs.ParallelRouting(arrival_rate=0.7, service_rates=1, capacity=10)
    check = planners.check_truncation(queue)
    assert check.settled
    assert check.costs[-1] == pytest.approx(0.7 / 0.3, rel=1e-4)
    overloaded = planners.check_truncation(queue.replace(arrival_rate=1.1))
    assert not overloaded.settled
    assert "has not settled" in str(overloaded)
    assert planners.check_truncation("qenvs/CallCenterLoss-v0").settled


def test_rounding_does_not_print_as_a_negative_gap():
    best = planners.solve(qenvs.Polling(capacity=12))
    assert f"{best.gap(best.cost * (1 - 1e-15)):.1%}" == "0.0%"
    assert best.gap(0.99 * best.cost) == pytest.approx(-0.01)
