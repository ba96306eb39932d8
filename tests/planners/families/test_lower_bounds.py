import numpy as np
import pytest

import planners
import qenvs
from planners.families import network_scheduling, parallel_routing
from planners.value_functions import erlang_b, multi_server_queue, priority_queue
from qenvs.families.parts.agent_groups import group

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")


def open_keywords(draw, streams):
    """Bursts in half of the models."""
    bursts = {"factors": draw.uniform(0, 3, (2, streams)), "durations": draw.uniform(0.5, 5, 2)}
    return {"modulation": bursts if draw.random() < 0.5 else None}


def queue_keywords(draw, count):
    return {
        "holding_costs": draw.choice([0, 1, 1, 1, 3], count),
        "capacity": draw.integers(1, 6, count),
        "overflow_cost": draw.choice([0, 5]),
    }


def law(draw):
    phases = draw.choice([1, 1, 2])
    return qenvs.Coxian(tuple(draw.uniform(0.5, 4, phases)), tuple(draw.random(phases - 1)))


def groups(draw):
    return [
        group(skills, draw.integers(0, 3), draw.uniform(0.3, 2)) for skills in ([0], [1], [0, 1])
    ]


def routing(draw):
    laws = [law(draw), law(draw)]
    return qenvs.ParallelRouting(
        arrival_rate=draw.uniform(0.2, 6),
        service_times=laws,
        servers=[1 if each.phases > 1 else draw.integers(1, 4) for each in laws],
        **queue_keywords(draw, 2) | open_keywords(draw, 1),
    )


def polling(draw):
    return qenvs.Polling(
        arrival_rates=draw.uniform(0.1, 2, 2),
        service_rates=draw.uniform(0.5, 4, 2),
        switching_costs=draw.choice([0, 1]),
        switchover_times=draw.choice([0, 0.2]),
        **queue_keywords(draw, 2) | open_keywords(draw, 2),
    )


def loss_center(draw):
    return qenvs.CallCenterLoss(
        arrival_rates=draw.uniform(0.1, 4, 2),
        groups=groups(draw),
        loss_costs=draw.choice([0, 1, 1, 4], 2),
        **open_keywords(draw, 2),
    )


def queue_center(draw):
    return qenvs.CallCenterQueue(
        arrival_rates=draw.uniform(0.1, 3, 2),
        groups=groups(draw),
        patience_rates=draw.choice([0, 0.3, 4], 2),
        abandonment_costs=draw.choice([0, 2], 2),
        **queue_keywords(draw, 2) | open_keywords(draw, 2),
    )


def line(draw):
    return qenvs.BufferSizing(
        service_rates=draw.uniform(0.5, 2, 3),
        buffer_costs=draw.choice([0, 1], 2),
        throughput_value=draw.uniform(0, 50),
        max_buffer=draw.integers(1, 4, 2),
    )


def network(draw):
    return qenvs.NetworkScheduling(
        arrival_rates=draw.uniform(0.1, 2, 3) * [1, 1, 0],
        service_rates=draw.uniform(0.5, 3, (2, 3)) * [[1, 1, 0], [0, 1, 1]],
        routing=[[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        service_times=[law(draw), qenvs.Coxian((2.0,)), law(draw)],
        **queue_keywords(draw, 3) | open_keywords(draw, 3),
    )


@pytest.mark.parametrize("make", [routing, polling, loss_center, queue_center, line, network])
def test_no_bound_exceeds_the_optimum_of_a_random_small_model(make):
    draw, gaps = np.random.default_rng(0), []
    for _ in range(40):
        model = make(draw)
        upper, bound = planners.solve(model).bounds[1], planners.lower_bound(model)
        assert bound.value <= upper + 1e-9, model
        gaps.append((upper - bound.value) / max(abs(upper), 1e-6))
    assert np.median(gaps) < 0.75  # a bound of 0 would be valid too


@pytest.mark.parametrize("seed", range(4))
def test_bounds_without_limits_stay_below_the_optimum_with_long_queues(seed):
    draw = np.random.default_rng(seed)
    flows = {
        "arrival_rates": draw.uniform(0.1, 0.3, 2),
        "routing": draw.uniform(0, 0.2, (2, 2)),
        "holding_costs": draw.uniform(0.5, 3, 2),
    }
    rates = draw.uniform(1, 2, (2, 2))
    for model in (
        qenvs.NetworkScheduling(**flows, service_rates=rates * [[1, 1], [0, seed % 2]]),
        qenvs.ServiceRateControl(**flows, rate_levels=[0.1, *rates[0]], rate_costs=0.3),
        qenvs.Polling(
            arrival_rates=flows["arrival_rates"], service_rates=rates[0], switching_costs=0.1
        ),
        qenvs.CallCenterQueue(
            arrival_rates=flows["arrival_rates"], groups=[group([0, 1], 1, 2), group([0], 1, 1)]
        ),
    ):
        optimum = planners.solve(model.replace(capacity=40)).cost
        assert 0.6 * optimum < planners.lower_bound(model.replace(capacity=None)).value <= optimum


def test_bounds_are_the_optimum_where_nothing_is_relaxed():
    def bound(model):
        return pytest.approx(planners.lower_bound(model).value, rel=1e-6)

    one_queue = qenvs.ParallelRouting(arrival_rate=450, service_rates=1, servers=500, capacity=None)
    assert multi_server_queue(450, 1, 500).average_cost == bound(one_queue)
    bursts = {"factors": [0, 1, 4], "durations": [3, 1, 0.5]}
    bursty = one_queue.replace(
        arrival_rate=2, servers=2, capacity=9, overflow_cost=3, modulation=bursts
    )
    assert planners.solve(bursty).cost == bound(bursty)
    loss = qenvs.CallCenterLoss(arrival_rates=[2, 3], groups=[group([0, 1], 4, 1)])
    assert 5 * erlang_b(5, 4) == bound(loss)
    classes = {"arrival_rates": [1, 1], "holding_costs": [2, 1], "capacity": None}
    c_mu = priority_queue([1, 1], [6, 3], [2, 1]).average_cost
    assert c_mu == bound(qenvs.Polling(**classes, service_rates=[6, 3]))
    pair = qenvs.BufferSizing(
        service_rates=[1, 1], buffer_costs=0, throughput_value=1, max_buffer=3
    )
    assert bound(pair) == -4 / 5


def test_second_moments_give_the_mean_of_a_queue_with_feedback():
    model = qenvs.NetworkScheduling(
        arrival_rates=[0.3], service_rates=[[1]], routing=[[0.5]], capacity=None
    )
    assert network_scheduling.second_moments(model) == pytest.approx(0.6 / 0.4)
    assert network_scheduling.flow_bound(model) == pytest.approx(0.6)


def test_the_flow_programme_of_routing_fills_the_fastest_servers_first():
    model = qenvs.ParallelRouting(instance="hundred-queues")
    assert parallel_routing.flow_bound(model) == pytest.approx(50 + 35)
    assert parallel_routing.pooled_servers(model) > 85


class FreeHolding(qenvs.Polling):
    @staticmethod
    def cost(p, state):
        return 0.0


@pytest.mark.parametrize(
    "model",
    [
        FreeHolding(),
        qenvs.ParallelRouting(arrival_rate=4, service_rates=[1, 2], capacity=None),
        qenvs.Polling(arrival_rates=3, capacity=None),
        qenvs.NetworkScheduling(arrival_rates=[2, 0, 0], capacity=None),
        qenvs.NetworkScheduling(holding_costs=[0, 1, 1], capacity=None),
        qenvs.NetworkScheduling(routing=[[0, 0, 0.5], [0, 0, 0], [0, 0, 0]]),
        qenvs.ServiceRateControl(instance="single-queue"),
    ],
)
def test_nothing_is_claimed_without_a_proof(model):
    assert planners.lower_bound(model) is None
