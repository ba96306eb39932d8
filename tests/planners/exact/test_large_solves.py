"""Threads, memory and starts from an earlier solution."""

import threading
import tracemalloc

import numpy as np
import pytest
from small_models import FAMILIES, linear_programme, random_model

import planners
import qenvs
from planners.exact import tables as listing, truncation
from planners.exact.limits import memory_needed
from planners.markov import blocks

pytestmark = pytest.mark.filterwarnings(
    "ignore::planners.TruncationWarning", "ignore::planners.OptimumWarning"
)
# Each has just enough states to be cut into blocks. The first is solved on its posts, the second on
# its decision states, and the third merges its states in pairs, since its rates lie far apart.
LARGE = [
    qenvs.ParallelRouting(arrival_rate=4, service_rates=[1, 2, 3], capacity=46),
    qenvs.NetworkScheduling("criss-cross-im", capacity=46),
    qenvs.ParallelRouting(arrival_rate=20, service_rates=[0.01, 50], capacity=320),
]


@pytest.mark.parametrize("model", LARGE)
def test_the_result_is_the_same_for_any_number_of_threads(model, tmp_path, monkeypatch):
    workers, pop, found = set(), blocks._pop, []
    monkeypatch.setattr(
        blocks, "_pop", lambda parts: workers.add(threading.get_ident()) or pop(parts)
    )
    before = threading.active_count()
    for threads in 1, 3:
        listing._CACHE.clear()
        found.append(planners.solve(model, threads=threads))
        assert (len(workers) > 1, threading.active_count()) == (threads > 1, before)
    one, many = found
    assert (one.cost, one.history) == (many.cost, many.history)
    assert one.overflow_probability == many.overflow_probability
    assert np.array_equal(one.values, many.values)
    assert np.array_equal(one.policy.actions, many.policy.actions)
    process = planners.to_sparse(model)  # the certificate again, by scipy alone
    values = -many.to_frame()["value"].to_numpy()
    starts = np.flatnonzero(np.diff(process.states, prepend=-1))
    residuals = np.minimum.reduceat(process.costs + process.transitions @ values, starts) - values
    assert np.abs(residuals / many.cost - 1).max() < 1e-6


def test_the_large_criss_cross_has_its_published_optimum():
    """Dai and Gluzman, "Queueing network controls via deep reinforcement learning"."""
    assert planners.solve(LARGE[1]).cost == pytest.approx(2.084, rel=5e-3)


def test_an_error_in_a_thread_reaches_the_caller():
    with blocks.threads_at_hand(3), pytest.raises(ZeroDivisionError):
        blocks.share(lambda part: 1 / part, range(-50, 50))


@pytest.mark.parametrize("options", [{}, {"discount": 0.999}, {"criterion": "customer"}])
@pytest.mark.parametrize(
    "model",
    [
        qenvs.ParallelRouting("two-queues"),
        qenvs.NetworkScheduling("criss-cross-bh", capacity=14),
        qenvs.Polling("three-queues", capacity=12),
    ],
)
def test_memory_stays_below_the_estimate(model, options):
    """This counts room that is never written to as well, so it is more than the process takes."""
    planners.solve(model, tolerance=0.1, **options)  # loads the kernels
    listing._CACHE.clear()
    tracemalloc.start()
    try:
        planners.solve(model, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    tables = listing.tables_of(model)
    sizes = tables.decision_keys, tables.post_keys, tables.option_posts, tables.event_rates
    assert memory_needed(*map(len, sizes)) / 3 < peak < memory_needed(*map(len, sizes))


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (qenvs.ParallelRouting("two-queues", capacity=60), {"arrival_rate": 2.6}),
        (qenvs.ParallelRouting("two-queues", capacity=60), {"capacity": 45}),
        (qenvs.Polling("heavy-traffic", capacity=80), {"capacity": [100, 60]}),
        (qenvs.NetworkScheduling("criss-cross-bh", capacity=24), {"capacity": 18}),
    ],
)
def test_a_similar_solution_saves_iterations(model, changes):
    cold = planners.solve(model)
    warm = planners.solve(model, start=planners.solve(model.replace(**changes)))
    assert warm.cost == pytest.approx(cold.cost, rel=1e-8)
    assert len(warm.history) < len(cold.history)


@pytest.mark.parametrize("family", FAMILIES)
def test_any_solution_that_fits_is_a_safe_start_and_stays_as_it_was(family):
    models = [random_model(family, seed) for seed in range(12)]
    tried = 0
    for model in models[:4]:
        optimum = linear_programme(model)
        for other in models:
            if [each.name for each in other.dynamics.components] == [
                each.name for each in model.dynamics.components
            ] and other.dynamics.action_space() == model.dynamics.action_space():
                start = planners.solve(other, discount=0.5)
                values, actions = start.values.copy(), start.policy.actions.copy()
                found = planners.solve(model, start=start)
                assert found.cost == pytest.approx(optimum, rel=1e-6, abs=1e-7)
                assert np.array_equal(start.values, values)
                assert np.array_equal(start.policy.actions, actions)
                tried += other is not model
    assert tried


def test_a_solution_of_another_kind_of_model_is_refused():
    with pytest.raises(qenvs.InputError, match=r"start is a solution with.*position.*leave start"):
        planners.solve(qenvs.ParallelRouting(), start=planners.solve(qenvs.Polling()))


def test_the_truncation_check_starts_each_round_from_the_one_before(monkeypatch):
    starts, found = [], [None]

    def solve(*arguments, start, **options):
        starts.append(start)
        found.append(planners.solve(*arguments, start=start, **options))
        return found[-1]

    monkeypatch.setattr(truncation, "solve", solve)
    queue = qenvs.ParallelRouting(arrival_rate=0.5, service_rates=[1], capacity=8)
    check = planners.check_truncation(queue)
    assert check.costs[-1] == pytest.approx(0.5 / (1 - 0.5), rel=1e-4)
    assert starts == found[:-1]
    assert len(starts) > 2
