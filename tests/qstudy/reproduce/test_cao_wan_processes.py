import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from planners import perturbation as pa
from qstudy.reproduce import TABLES, cao_wan_processes as processes, verdict
from qstudy.reproduce.cao_wan_figures import COSTS, DIRECTION, ROUTING, TRANSITIONS, WINDOWS


def figures_of(name):
    rows = list(TABLES[name].compute())
    assert all(each.note for each in rows if verdict(each) == "differs")
    return {(each.row, each.quantity): each for each in rows}


def differing(figures, quantity):
    return [row for (row, name), each in figures.items() if name == quantity and not each.agrees]


@pytest.fixture(scope="module")
def table_9():
    return figures_of("cao-wan-9")


@pytest.fixture(scope="module")
def table_10():
    return figures_of("cao-wan-10")


def limit_by_quadrature(scale, window):
    """The paper's equations (30) and (32), with the window's cost integrated numerically."""
    generator, direction = scale * (TRANSITIONS - np.eye(10)), scale * DIRECTION
    law, costs = linalg.null_space(generator.T)[:, 0], np.array(COSTS)
    law /= law.sum()
    speedups = np.diag(direction) / np.diag(generator)
    windows = integrate.quad_vec(lambda time: linalg.expm(generator * time) @ costs, 0, window)[0]
    of_routing = law @ (direction - speedups[:, None] * generator) @ windows
    return of_routing + law @ (speedups * (law @ costs - costs))


@pytest.mark.parametrize(("scale", "window"), [(1, 1), (1, 5), (0.7, 2), (3, 20)])
def test_a_windows_limit(scale, window):
    found = processes.window_limit(*processes.ten_states(scale), window)
    assert found == pytest.approx(limit_by_quadrature(scale, window), rel=1e-8)


def test_the_fit_recovers_a_known_time_scale():
    printed = [(f"{limit_by_quadrature(1.6, window):.8f}", "0.003") for window in WINDOWS]
    assert processes.fit_time_scale(printed) == pytest.approx(1.6, abs=1e-4)


def test_a_time_scale_meets_the_means_of_table_9_but_not_its_spreads(table_9):
    short = ["window 1", "window 2", "window 3"]
    assert differing(table_9, "limit, time scale 1") == differing(table_9, "SD") == short
    for quantity in ("derivative", "rate part", "limit, fitted time scale", "mean"):
        assert differing(table_9, quantity) == []
    scale = table_9["fitted", "time scale"].computed
    limit = table_9["window 1", "limit, fitted time scale"].computed
    assert limit == pytest.approx(limit_by_quadrature(scale, 1))


def test_the_limits_of_table_10(table_10):
    limits = [table_10[f"queue {queue}", "limit"].computed for queue in (1, 2, 3)]
    assert limits == pytest.approx([1.566424, -4.275445, 2.709021], abs=1e-6)  # recomputed apart
    assert table_10["1,000,000 transitions", "sum of the means"].computed == pytest.approx(0)


def test_the_means_of_table_10_miss_their_limits_only_by_the_printed_spreads(table_10):
    assert differing(table_10, "limit") == ["queue 2", "queue 3"]
    for row in ("queue 2", "queue 3"):
        stderr = table_10[row, "SD"].computed / math.sqrt(10)
        assert abs(table_10[row, "limit"].difference) < stats.t.ppf(0.995, 9) * stderr


def test_the_estimates_of_table_10_need_not_sum_to_0(table_10):
    # With a constant cost a run sums uncorrelated terms: a move's weight, times a unit exponential,
    # times the cost of a window, which is 4 customers for a time of 20.
    network = pa.ClosedNetwork(ROUTING, 4, [1 / 1.4, 0.4, 0.5])
    law = network.process(lambda queues, rates: 0).stationary
    sources, servers, _, rates = network.arcs()
    leaving = np.bincount(sources, rates)
    weights = (servers == 1) / 0.4 - (network.states[sources, 1] > 0) / leaving[sources]
    flows = law[sources] * rates
    spread = 4 * 20 * math.sqrt(2 * (flows @ weights**2) * flows.sum() / 1_000_000)

    found = table_10["1,000,000 transitions", "sum of the means"]
    # Our SD comes from about 60 batches, so its relative standard error is 1 / sqrt(120).
    expected = stats.t.ppf(0.995, 9) * spread / math.sqrt(10)
    assert found.tolerance == pytest.approx(expected, rel=4 / math.sqrt(120))
    assert differing(table_10, "sum of the means") == ["2,000,000 transitions"]
