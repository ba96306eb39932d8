import numpy as np
import pytest

import planners
import qenvs

QUEUES = qenvs.ParallelRouting(arrival_rate=1, service_rates=[1, 2], capacity=40)
SPLIT_COST = 0.25 / 0.75 + 0.75 / 1.25


def split(observation):
    return [0.25, 0.75]


def shortest(observation):
    return int(observation[1] < observation[0])


def by_length(p, q, state, scores):
    for queue in range(len(scores)):
        scores[queue] = state[queue]


def test_intervals_cover_the_true_cost_95_times_in_100():
    class Split(planners.Policy):
        def probabilities(self, observations):
            return np.tile([0.25, 0.75], (len(observations), 1))

    runs = [planners.simulate(QUEUES, Split(QUEUES), 40_000, seed) for seed in range(300)]
    covered = np.mean([run.interval[0] <= SPLIT_COST <= run.interval[1] for run in runs])
    assert abs(covered - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 300)


def test_a_rule_a_table_and_a_function_walk_the_same_path():
    unbounded = QUEUES.replace(capacity=None)
    costs = {
        planners.simulate(model, policy, 4000, seed=1, replications=2).cost
        for model, policy in [
            (QUEUES, shortest),
            (unbounded, shortest),
            (unbounded, planners.Rule(unbounded, by_length)),
        ]
    }
    assert len(costs) == 1


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
@pytest.mark.parametrize(
    ("env_id", "keywords", "name"),
    [
        ("ParallelRouting", {"capacity": 4}, "one_step"),
        ("Polling", {"modulation": {"factors": [0, 2], "durations": [3, 1]}}, "exhaustive"),
        ("CallCenterLoss", {"arrival_rates": [6, 0, 4]}, "one_step"),
        ("NetworkScheduling", {"capacity": 3, "overflow_cost": 2}, "max_pressure"),
        ("NetworkScheduling", {"capacity": 3}, "optimal"),
    ],
)
def test_ticks_that_are_looked_up_equal_those_that_are_computed(
    env_id, keywords, name, monkeypatch
):
    model = qenvs.make_model(f"qenvs/{env_id}-v0", **keywords)
    policy = (
        planners.solve(model).policy if name == "optimal" else planners.baselines(model, name)[name]
    )
    computed = planners.simulate(model, policy, 2**21, 0, replications=2)
    monkeypatch.setattr("planners.simulation.moves._LEAST_STEPS", 0)
    monkeypatch.delattr("planners.simulation.paths.run_paths")
    found = planners.simulate(model, policy, 2**21, 0, replications=2)
    assert found.batch_costs == pytest.approx(computed.batch_costs, rel=1e-12)
    assert found.overflow_probability == computed.overflow_probability
    for field in "mean", "occupied", "event_rates":
        assert np.array_equal(getattr(found.averages, field), getattr(computed.averages, field))


@pytest.mark.parametrize("room", [10**3, 10**7], ids=["runs out", "suffices"])
def test_ticks_are_remembered_without_a_capacity_too(room, monkeypatch):
    model = qenvs.ParallelRouting("three-queues", capacity=None, holding_costs=[0.1, 0.7, 1.3])
    rule = planners.baselines(model, "shortest_delay")["shortest_delay"]
    computed = planners.simulate(model, rule, 2**21, 0, replications=2)
    monkeypatch.setattr("planners.simulation.moves._LEAST_STEPS", 0)
    monkeypatch.setattr("planners.simulation.moves._MOST_NUMBERS", room)
    if room > 10**6:
        monkeypatch.delattr("planners.simulation.paths.run_paths")
    found = planners.simulate(model, rule, 2**21, 0, replications=2)
    assert np.array_equal(found.batch_costs, computed.batch_costs)
    assert np.array_equal(found.averages.mean, computed.averages.mean)


def test_the_result_is_the_same_for_any_number_of_threads():
    runs = [
        planners.simulate(QUEUES, split, 10**5, 0, replications=5, threads=n) for n in (1, 2, 3)
    ]
    assert all(np.array_equal(run.batch_costs, runs[0].batch_costs) for run in runs)


def test_pairing_narrows_the_interval_around_the_true_difference():
    best = planners.solve(QUEUES)
    first, second = (planners.simulate(QUEUES, each, 10**6, 0) for each in (shortest, best.policy))
    difference = first.minus(second)
    assert difference.stderr < np.hypot(first.stderr, second.stderr)
    exact = planners.evaluate(QUEUES, shortest).cost - best.cost
    assert abs(difference.value - exact) < 4 * difference.stderr


def test_a_function_may_draw_its_own_actions():
    random = np.random.default_rng(0)
    run = planners.simulate(
        QUEUES, lambda _: int(random.random() < 0.75), 64_000, 0, replications=16
    )
    assert abs(run.cost - SPLIT_COST) < 4 * run.stderr


@pytest.mark.parametrize(("arrival_rate", "unstable"), [(2.85, False), (3.1, True)])
def test_growing_queues_are_flagged(arrival_rate, unstable, recwarn):
    model = QUEUES.replace(arrival_rate=arrival_rate, capacity=None)
    assert planners.simulate(model, planners.Rule(model, by_length), seed=0).unstable == unstable
    assert any("keep growing" in str(warning.message) for warning in recwarn) == unstable


@pytest.mark.parametrize("options", [{"steps": 0}, {"steps": 1e30}, {"seed": -1}, {"warmup": 0.5}])
def test_bad_options_are_named(options):
    with pytest.raises(qenvs.InputError, match=next(iter(options))):
        planners.simulate(QUEUES, split, **options)
