import itertools

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings, strategies as st

import planners
import qenvs
from planners import perturbation


def test_two_stations_are_a_birth_death_chain():
    weights = (2 / 3) ** np.arange(6)  # four places, and a finished job that is blocked
    assert planners.line_throughput([2, 3], [4]) == pytest.approx(3 * (1 - 1 / weights.sum()))


def test_a_line_and_its_mirror_image_have_one_throughput():
    forward = planners.line_throughput([1, 2, 0.7, 1.5], [1, 3, 2])
    assert forward == pytest.approx(planners.line_throughput([1.5, 0.7, 2, 1], [2, 3, 1]))


# Kwon, Park and Chung's Examples 2 and 3, recomputed independently; see the errata.
@pytest.mark.parametrize(
    ("instance", "buffers", "throughput"),
    [("kwon-2", (4, 5, 5), 0.292182), ("kwon-3", (2, 6), 0.314554)],
)
def test_published_examples(instance, buffers, throughput):
    design = planners.size_buffers(qenvs.BufferSizing(instance=instance, max_buffer=8))
    assert (design.buffers, design.method, design.stderr) == (buffers, "exact", 0)
    assert design.throughput == pytest.approx(throughput, abs=1e-6)
    assert design.evaluations < 8 ** len(buffers) / 2


def test_dear_resizing_makes_the_best_fixed_design_optimal_and_free_resizing_beats_it():
    model = qenvs.BufferSizing(instance="kwon-3", resize_cost=1e4)
    fixed = planners.size_buffers(model).cost
    assert planners.solve(model).cost == pytest.approx(fixed)
    assert planners.solve(model.replace(resize_cost=0)).cost < fixed - 1
    for start in (1, 8):
        moved = model.replace(initial_buffers=start)
        policy = planners.baselines(moved, "best_fixed")["best_fixed"]
        assert planners.evaluate(moved, policy).cost == pytest.approx(fixed)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    rates=st.lists(st.floats(0.3, 3), min_size=3, max_size=3),
    costs=st.lists(st.sampled_from([0, 0.5, 1, 3]), min_size=2, max_size=2),
    value=st.sampled_from([0, 10, 50, 200]),
)
def test_pruning_agrees_with_trying_every_design(rates, costs, value):
    model = qenvs.BufferSizing(
        service_rates=rates, buffer_costs=costs, throughput_value=value, max_buffer=[4, 5]
    )
    least = min(
        np.dot(costs, sizes) - value * planners.line_throughput(rates, sizes)
        for sizes in itertools.product(range(1, 5), range(1, 6))
    )
    assert planners.size_buffers(model).cost == pytest.approx(least)


def test_the_search_passes_a_local_optimum():
    model = qenvs.BufferSizing(
        service_rates=[1 / 2, 1, 1 / 3], buffer_costs=1, throughput_value=200, max_buffer=10**6
    )
    assert planners.size_buffers(model).buffers == (2, 4)


def test_a_search_on_one_path_takes_any_max_buffer():
    model = qenvs.BufferSizing(instance="kwon-3", max_buffer=10**6)
    found = planners.size_buffers(model, method="exact_pa", jobs=20_000)
    assert found == planners.size_buffers(
        model.replace(max_buffer=20), method="exact_pa", jobs=20_000
    )


def test_a_line_that_is_too_large_gets_a_labelled_estimate():
    model = qenvs.BufferSizing(instance="kwon-3")
    design = planners.size_buffers(model, max_states=1000)
    assert design.method == "exact_pa"
    throughput = planners.line_throughput(model.service_rates, design.buffers)
    exact = np.dot([3, 2], design.buffers) - 500 * throughput
    assert design.cost == pytest.approx(exact, abs=4 * design.stderr)
    with pytest.raises(planners.TooLargeError, match="max_states"):
        planners.size_buffers(qenvs.BufferSizing(instance="twenty-stations"), method="exact")
    with pytest.raises(planners.TooLargeError, match="exact_pa"):
        planners.line_throughput([1] * 20, 5)


@pytest.mark.parametrize("supply", [{}, {"arrival_rate": 0.3, "capacity": 5}])
def test_a_first_order_design_is_nearly_the_best_and_its_cost_has_no_bias(supply):
    model = qenvs.BufferSizing(instance="kwon-3", **supply)
    design = planners.size_buffers(model, method="first_order_pa")
    throughput = planners.line_throughput(model.service_rates, design.buffers, **supply)
    exact = np.dot([3, 2], design.buffers) - 500 * throughput
    assert design.method == "first_order_pa"
    assert design.cost == pytest.approx(exact, abs=4 * design.stderr)
    assert exact == pytest.approx(planners.size_buffers(model).cost, rel=0.01)
    rule = planners.baselines(model, "first_order_pa")["first_order_pa"]
    assert planners.evaluate(model, rule).cost == pytest.approx(exact)


def test_other_service_times():
    model = qenvs.BufferSizing(instance="kwon-3")
    steady = planners.size_buffers(model, service_times=list(map(perturbation.Constant, (2, 2, 3))))
    assert (steady.buffers, steady.method) == ((1, 1), "exact_pa")
    assert steady.throughput == pytest.approx(1 / 3)
    same = [0.5, {"type": "exponential", "mean": 2}, qenvs.Coxian((1 / 3,))]
    assert planners.size_buffers(model, service_times=same) == planners.size_buffers(model)
    erlang = [scipy.stats.gamma(4, scale=0.5), {"type": "erlang", "phases": 4, "mean": 2}, 1 / 3]
    assert sum(planners.size_buffers(model, service_times=erlang).buffers) < 8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "exat"}, "Did you mean 'exact'"),
        ({"service_times": [1, 2]}, "one law for each of the 4 stations"),
        ({"service_times": [1, 1, 1, scipy.stats.uniform()], "method": "exact"}, "exponential"),
        ({"jobs": 0}, "jobs = 0"),
        ({"env": "qenvs/Polling-v0"}, "needs a BufferSizing env"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(qenvs.InputError, match=message):
        planners.size_buffers(**{"env": "qenvs/BufferSizing-v0"} | keywords)


@pytest.mark.parametrize("buffers", [[0, 1], [1, 1, 1], [1.5, 1]])
def test_bad_buffers_are_named(buffers):
    with pytest.raises(qenvs.InputError, match=r"^buffers"):
        planners.line_throughput([1, 1, 1], buffers)
