"""Published optima and baseline costs. The figures are typed from the papers named below."""

import math

import numpy as np
import pytest
import scipy.stats

import planners
import qenvs
from planners.families import call_center_queue
from planners.families.catalogue import static_priority
from planners.families.parallel_routing import optimal_split
from qenvs.fitting import fit_coxian
from qstudy.reproduce.non_preemptive import non_preemptive_cost


def cost(model, name):
    return planners.evaluate(model, planners.baselines(model, name)[name]).cost


# Bhulai, "Value Function Approximation in Complex Queueing Systems".


@pytest.mark.parametrize(
    ("row", "printed"),
    {
        "2.1-1": (5.147786, 3.208688, 3.208588),
        "2.1-2": (5.405949, 3.332179, 3.332038),
        "2.1-3": (5.652162, 3.445815, 3.445787),
        "2.2-1": (6.175842, 3.787954, 3.783727),
        "2.2-2": (3.729859, 2.493349, 2.480818),
        "2.2-3": (1.399628, 1.169286, 1.132408),
        "2.3-1": (4.617707, 3.021571, 2.976950),
    }.items(),
)
def test_routing_tables(row, printed):
    model = qenvs.ParallelRouting(instance=f"bhulai-{row}")
    found = optimal_split(model).cost, cost(model, "one_step"), planners.solve(model).cost
    assert found == pytest.approx(printed, abs=2e-6)


@pytest.mark.parametrize(
    "law", [scipy.stats.lognorm(1, scale=math.exp(0.5)), scipy.stats.weibull_min(1.8)]
)
def test_bernoulli_cost_approaches_pollaczek_khinchine_as_phases_are_added(law):
    share = np.linspace(0.01, 0.99, 200_001)
    loads = np.array([share, (1 - share) * law.mean()])
    seconds = np.array([share**2 * 1.5, (1 - share) ** 2 * law.moment(2)])
    exact = (loads + seconds / (2 * (1 - loads))).sum(axis=0)[(loads < 1).all(axis=0)].min()
    errors = []
    for phases in (2, 5, 10):
        laws = [{"type": "erlang", "phases": 2, "mean": 1}, fit_coxian(law, phases).coxian]
        model = qenvs.ParallelRouting(arrival_rate=1, service_times=laws)
        errors.append(abs(optimal_split(model).cost / exact - 1))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-3


# Per arrival: the printed optimum, then an independent recomputation of the optimum and of the
# static, the table's and the text's policies, since the paper does not print its splits.
@pytest.mark.parametrize(
    ("row", "printed", "recomputed"),
    [
        (1, 0.344, (0.343927, 0.368524, 0.349100, 0.350515)),
        (2, 0.143, (0.143240, 0.177004, 0.147867, 0.165385)),
        (3, 0.096, (0.096193, 0.126271, 0.099273, 0.117197)),
        (4, 0.103, (0.103070, 0.137814, 0.107121, 0.123001)),
        (5, 0.054, (0.054254, 0.077567, 0.057417, 0.078469)),
        (6, 0.042, (0.042246, 0.066795, 0.045777, 0.064626)),
        (7, 0.252, (0.251814, 0.287378, 0.276653, 0.264331)),
        (8, 0.131, (0.131380, 0.166400, 0.148332, 0.148649)),
    ],
)
def test_table_2_5(row, printed, recomputed):
    model = qenvs.CallCenterLoss(instance=f"bhulai-2.5-{row}")
    rules = [cost(model, name) for name in ("static", "one_step", "one_step_text")]
    found = np.array([planners.solve(model).cost, *rules]) / sum(model.arrival_rates)
    assert round(found[0], 3) == printed
    assert found == pytest.approx(recomputed, abs=1e-6)


# An independent recomputation of equation (2.11) with long queues; the errata say why the
# printed figures differ.
@pytest.mark.parametrize(
    ("row", "recomputed"),
    [(1, (9.0102, 8.9309, 8.9290)), (6, (8.0329, 8.0042, 8.0006)), (11, (7.4340, 7.2362, 7.2186))],
)
def test_table_2_7(row, recomputed):
    model = qenvs.CallCenterQueue(instance=f"bhulai-2.7-{row}")
    best = planners.solve(model, tolerance=1e-5).cost
    found = cost(model, "static"), cost(model, "one_step"), best
    assert found == pytest.approx(recomputed, abs=1e-3)


def test_table_2_6_needs_the_formula_beyond_load_1_and_ours_does_better_without():
    model = qenvs.CallCenterQueue(instance="bhulai-2.6-3")
    as_printed = planners.evaluate(model, call_center_queue.one_step(model, continued=True)).cost
    assert as_printed == pytest.approx(11.562, abs=0.0026)
    assert cost(model, "one_step") < as_printed - 0.1


def test_table_2_11():
    model = qenvs.Polling(instance="bhulai-2.11")
    found = cost(model, "priority"), cost(model, "one_step"), planners.solve(model).cost
    assert found == pytest.approx((3.62894, 3.09895, 3.09262), abs=5e-6)


# Xia and Cao, "Performance optimization of queueing systems with perturbation realization".


def test_closed_network_optima_and_all_63_rates():
    model = qenvs.ServiceRateControl(instance="xia-cao")
    best = planners.solve(model, criterion="customer")
    assert best.cost == pytest.approx(1.14371872, abs=2e-8)
    assert planners.solve(model).cost == pytest.approx(0.42960033, abs=2e-8)
    states = [(a, b, 5 - a - b) for a in range(6) for b in range(6 - a)]
    printed = 2 * [[0.1, 0.1, 3]] + 2 * [[0.1, 3, 3]] + 2 * [[0.1, 3, 0.1]] + 15 * [[3, 0.1, 0.1]]
    assert np.array([0.1, 3])[best.policy.predict(states)[0]].tolist() == printed


# Dai and Gluzman, "Queueing Network Controls via Deep Reinforcement Learning".


@pytest.mark.parametrize(
    ("regime", "printed"), {"il": 0.671, "bl": 0.843, "im": 2.084, "bm": 2.829, "ih": 9.970}.items()
)
def test_criss_cross(regime, printed):
    model = qenvs.NetworkScheduling(instance=f"criss-cross-{regime}")
    assert planners.solve(model, tolerance=1e-4).cost == pytest.approx(printed, rel=0.005)


def test_reentrant_line_meets_the_published_cost_only_without_preemption():
    network = qenvs.NetworkScheduling(instance="reentrant-6")
    rule = planners.baselines(network, "last_buffer_first")["last_buffer_first"]
    preemptive = planners.simulate(network, rule, 2_000_000, seed=0, control_variate=True)
    assert preemptive.cost < 15.749 - 10 * preemptive.stderr
    network = network.replace(preemptive=False)
    rule = planners.baselines(network, "last_buffer_first")["last_buffer_first"]
    found = planners.simulate(network, rule, 2_000_000, seed=0, control_variate=True)
    assert found.cost == pytest.approx(15.749, abs=4 * found.stderr)
    assert found.stderr < 0.15
    mean, stderr = non_preemptive_cost(network, events=10_000_000, seed=0)
    assert found.cost == pytest.approx(mean, abs=4 * math.hypot(stderr, found.stderr))


def test_rybko_stolyar_is_unstable_under_its_bad_order_but_not_under_max_pressure():
    model = qenvs.NetworkScheduling(instance="rybko-stolyar")
    with pytest.warns(planners.SimulationWarning, match="keep growing"):
        assert planners.simulate(model, static_priority(model, [1, 3, 0, 2]), seed=0).unstable
    assert not planners.simulate(
        model, planners.baselines(model, "max_pressure")["max_pressure"], seed=0
    ).unstable
