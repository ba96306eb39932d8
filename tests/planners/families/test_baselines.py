import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import planners
import qenvs
from planners.families import service_rate_control
from planners.families.call_center_loss.overflow import overflow_scheme
from planners.families.catalogue import baseline_names, static_priority
from planners.families.parallel_routing import optimal_split
from planners.value_functions import erlang_b, multi_server_queue
from qenvs.families.parts.agent_groups import chained_groups, group

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")

BUSY_AND_QUIET = {"factors": [0.5, 1.5], "durations": [10, 10]}


def rule(model, name):
    return planners.baselines(model, name)[name]


def cost(model, name):
    return planners.evaluate(model, rule(model, name)).cost


def visited(model, steps=300):
    """Observations along a path of uniformly drawn actions."""
    env = qenvs.QueueingEnv(model)
    env.action_space.seed(0)
    env.reset(seed=0)
    return np.array([env.step(env.action_space.sample())[0] for _ in range(steps)])


@pytest.mark.parametrize(
    ("family", "keywords", "names"),
    [
        (
            "ParallelRouting",
            {"instance": "hundred-queues", "modulation": BUSY_AND_QUIET},
            "bernoulli one_step shortest_queue shortest_delay",
        ),
        (
            "Polling",
            {"capacity": None, "modulation": BUSY_AND_QUIET},
            "priority one_step exhaustive",
        ),
        (
            "CallCenterLoss",
            {"instance": "ten-skills", "modulation": BUSY_AND_QUIET},
            "static specialists_first one_step one_step_text",
        ),
        ("CallCenterQueue", {"instance": "ten-skills"}, "static longest_queue"),
        (
            "ServiceRateControl",
            {"instance": "open-tandem", "capacity": None},
            "best_constant fastest",
        ),
        ("BufferSizing", {"instance": "twenty-stations"}, "exact_pa"),
        (
            "NetworkScheduling",
            {"instance": "reentrant-21"},
            "c_mu max_weight max_pressure last_buffer_first",
        ),
    ],
)
def test_large_models_get_rules_that_pickle_and_keep_to_the_mask(family, keywords, names):
    env = gym.make(f"qenvs/{family}-v0", **keywords)
    rules, dynamics = planners.baselines(env), env.unwrapped.model.dynamics
    assert list(rules) == [*names.split(), "random"]
    seen = visited(env.unwrapped.model)
    masks = dynamics.masks(dynamics.states(seen))
    for policy in rules.values():
        probabilities = policy.probabilities(seen)
        assert not probabilities[~masks].any()
        assert probabilities.sum(axis=1) == pytest.approx(len(dynamics.actions))
        assert (pickle.loads(pickle.dumps(policy)).probabilities(seen) == probabilities).all()


def test_names_are_picked_suggested_and_explained():
    model = qenvs.Polling(instance="three-queues")
    assert list(planners.baselines(model, ["random", "priority"])) == ["random", "priority"]
    assert set(baseline_names(model)) - set(planners.baselines(model)) == {"one_step"}
    with pytest.raises(qenvs.InputError, match="Did you mean 'exhaustive'"):
        planners.baselines(model, "exhastive")
    with pytest.raises(qenvs.InputError, match=r"'one_step' does not apply.*two queues"):
        planners.baselines(model, ["one_step"])
    with pytest.raises(qenvs.InputError, match="names = 3"):
        planners.baselines(model, 3)


class Gate(qenvs.Model):
    """Two places, arrivals at rate 1 while the gate is open, and service at rate 1."""

    def describe(self):
        parts = [qenvs.Component("jobs", 2, "count"), qenvs.Component("open", 1, "control")]
        clocks = [qenvs.Clock(1, [qenvs.Event(name, kind)]) for kind, name in enumerate("ab")]
        return qenvs.Description(parts, clocks, ["shut", "open"])

    cost = staticmethod(lambda p, state: 1.0 * state[0])
    allowed = staticmethod(lambda p, state, action: action == 0 or state[0] < 2)
    rate = staticmethod(lambda p, state, event: 1.0 * (state[1 - event.kind] > 0))

    @staticmethod
    def fire(p, state, event):
        state[0] += 1 - 2 * event.kind
        return 0.0

    @staticmethod
    def act(p, state, action):
        state[1] = action
        return 0.0


def test_a_users_model_has_random_and_no_closed_forms():
    rules = planners.baselines(Gate())
    assert list(rules) == ["random"]
    assert planners.evaluate(Gate(), rules["random"]).cost == pytest.approx(4 / 7)  # load 1/2
    assert planners.approximate_values(Gate()) is None


def test_the_split_is_the_best_one_with_several_servers_and_unequal_costs():
    def total(rate):
        first, second = multi_server_queue(rate, 1, 3), multi_server_queue(4 - rate, 0.1, 25)
        return 2 * first.average_cost + 0.3 * second.average_cost

    best = minimize_scalar(total, bounds=(1.501, 2.999), options={"xatol": 1e-10})
    model = qenvs.ParallelRouting(
        arrival_rate=4,
        service_rates=[1, 0.1],
        servers=[3, 25],
        holding_costs=[2, 0.3],
        capacity=130,
    )
    split = optimal_split(model)
    assert split.shares[0] == pytest.approx(best.x / 4, abs=1e-7)
    assert split.cost == pytest.approx(best.fun, rel=1e-12)
    assert cost(model, "bernoulli") == pytest.approx(best.fun, rel=1e-6)
    assert cost(model, "one_step") < best.fun


@pytest.mark.parametrize(
    ("keywords", "shares"),
    [
        ({"arrival_rate": 0.1, "service_rates": [0.1, 5]}, (0, 1)),
        ({"arrival_rate": 0, "service_rates": [1, 2]}, (0, 1)),
        ({"arrival_rate": 1.999999, "service_rates": [1, 1]}, (0.5, 0.5)),
        ({"arrival_rate": 100, "service_rates": [1, 1], "servers": 500}, (0.5, 0.5)),
        ({"arrival_rate": 0.5, "service_rates": [1, 9], "holding_costs": [0, 1]}, (1, 0)),
    ],
)
def test_splits_at_the_edges(keywords, shares):
    assert optimal_split(qenvs.ParallelRouting(**keywords)).shares == pytest.approx(
        shares, abs=1e-6
    )


def test_modulation_gives_the_mean_rates_split_but_no_cost():
    plain = qenvs.ParallelRouting(arrival_rate=2, service_rates=[1, 2])
    split = optimal_split(
        plain.replace(arrival_rate=1, modulation={"factors": [1, 3], "durations": 5})
    )
    assert split.shares == pytest.approx(optimal_split(plain).shares)
    assert split.cost is None


def test_overload_leaves_out_the_closed_forms():
    routing, polling = qenvs.ParallelRouting(arrival_rate=2), qenvs.Polling(arrival_rates=2)
    assert list(planners.baselines(routing)) == ["shortest_queue", "shortest_delay", "random"]
    assert "one_step" not in planners.baselines(polling)
    for model in (routing, polling, qenvs.CallCenterQueue(arrival_rates=9)):
        assert planners.approximate_values(model) is None
    with pytest.raises(qenvs.InputError, match="no split keeps the queues stable"):
        optimal_split(routing)


def test_shortest_queue_and_delay():
    slow_tail = {"type": "coxian", "rates": [10, 0.1], "probs": [0.09]}  # mean 1, or 10 in phase 1
    laws = [slow_tail, {"type": "exponential", "rate": 0.5}]
    model = qenvs.ParallelRouting(arrival_rate=1, service_times=laws, servers=[1, 2])
    seen = [[1, 0, 0, 1], [2, 1, 0, 1], [2, 3, 0, 1], [1, 5, 1, 1], [0, 0, 0, 1]]
    assert rule(model, "shortest_queue").predict(seen)[0].tolist() == [1, 1, 0, 0, 0]
    assert rule(model, "shortest_delay").predict(seen)[0].tolist() == [0, 1, 0, 1, 0]


def test_polling_rules():
    model = qenvs.Polling(arrival_rates=0.5, service_rates=[2, 6, 3], capacity=8)
    seen = [[1, 0, 1, 0], [1, 1, 0, 2], [0, 0, 0, 1], [1, 0, 1, 1]]
    assert rule(model, "priority").predict(seen)[0].tolist() == [2, 1, 1, 2]
    assert rule(model, "exhaustive").predict(seen)[0].tolist() == [0, 0, 1, 2]
    assert static_priority(model, [0, 2, 1]).predict(seen)[0].tolist() == [0, 0, 1, 0]
    with pytest.raises(qenvs.InputError, match=r"order = \[0, 0, 1\]"):
        static_priority(model, [0, 0, 1])


def test_polling_one_step_is_an_exact_step_whichever_queue_has_priority():
    model = qenvs.Polling(
        arrival_rates=[0.7, 1.2],
        service_rates=[3, 5],
        holding_costs=[1, 2],
        switching_costs=[3, 1],
        capacity=40,
    )
    exact = planners.improve(model, rule(model, "priority"))
    assert cost(model, "one_step") == pytest.approx(planners.evaluate(model, exact).cost, abs=1e-6)


def poisson_residuals(model, name):
    """Cost plus drift of the approximate values, which is constant where they are exact."""
    dynamics, policy = model.dynamics, rule(model, name)
    values = pickle.loads(pickle.dumps(planners.approximate_values(model)))
    states = dynamics.states(visited(model))
    posts = dynamics.decide(states, policy.predict(states)[0])[0]
    branches = dynamics.branches(posts)
    ahead = branches.successors.reshape(-1, posts.shape[1])
    expected = branches.lumps.ravel()
    for action, chances in enumerate(policy.probabilities(ahead).T):
        after, lumps = dynamics.decide(ahead, np.full(len(ahead), action))
        expected = expected + chances * (lumps + values(after))
    change = expected.reshape(branches.rates.shape) - values(posts)[:, None]
    return branches.costs + (branches.rates * change).sum(axis=1)


def test_approximate_values_solve_the_poisson_equation_where_they_are_exact():
    routing, two = qenvs.ParallelRouting(capacity=None), qenvs.Polling(capacity=None)
    assert poisson_residuals(routing, "bernoulli") == pytest.approx(5.147786, abs=1e-6)
    assert poisson_residuals(two, "priority") == pytest.approx(3.628944, abs=1e-6)
    three = qenvs.Polling(instance="three-queues", switching_costs=0, capacity=None)
    assert np.ptp(poisson_residuals(three, "priority")) < 1e-9
    agents = [group([0, 1], 4, 1.5)]
    loss = qenvs.CallCenterLoss(arrival_rates=[2, 3], groups=agents, loss_costs=2)
    assert poisson_residuals(loss, "static") == pytest.approx(10 * erlang_b(5 / 1.5, 4))
    queue = qenvs.CallCenterQueue(
        arrival_rates=[2, 3], groups=agents, capacity=None, idling="never"
    )
    mean_calls = multi_server_queue(5, 1.5, 4).average_cost
    assert poisson_residuals(queue, "static") == pytest.approx(mean_calls)
    impatient = qenvs.CallCenterQueue(
        arrival_rates=[7], groups=[group([0], 4, 1.5)], patience_rates=0.5, idling="never"
    )
    assert poisson_residuals(impatient, "static") == pytest.approx(cost(impatient, "static"))


def test_overflow_balances_loads_as_far_as_it_can():
    ring = qenvs.CallCenterLoss(arrival_rates=[5, 5.5, 6, 5], groups=chained_groups(4, 3, 2))
    assert np.ptp(overflow_scheme(ring).offered.sum(axis=0)[4:]) < 1e-9
    scheme = overflow_scheme(ring.replace(arrival_rates=[50, 1, 1, 1]))
    assert scheme.offered[:, 4] / scheme.offered[0, 4:].sum() == pytest.approx(
        [0.5, 0, 0, 0], abs=1e-9
    )
    assert scheme.splits.sum(axis=1) == pytest.approx(2)


def test_loss_rules_with_an_empty_group_an_unserved_skill_and_a_silent_one():
    groups = [group([0], 0, 1), group([0, 2], 3, 1), group([2], 1, 1)]
    model = qenvs.CallCenterLoss(arrival_rates=[2, 1, 0], groups=groups)
    for name in ("static", "specialists_first", "one_step", "one_step_text"):
        assert cost(model, name) == pytest.approx(1 + 2 * erlang_b(2, 3))


def test_loss_one_step_does_not_depend_on_the_unit_of_time():
    model = qenvs.CallCenterLoss(instance="bhulai-2.5-2")
    groups = [each | {"rate": each["rate"] / 3600} for each in model.keywords["groups"]]
    slow = model.replace(arrival_rates=np.divide(model.arrival_rates, 3600), groups=groups)
    assert 3600 * cost(slow, "one_step") == pytest.approx(cost(model, "one_step"))


def test_loss_one_step_keeps_agents_for_dear_calls():
    model = qenvs.CallCenterLoss(arrival_rates=3, groups=[group([0, 1], 4, 1)], loss_costs=[1, 10])
    assert planners.solve(model).cost <= cost(model, "one_step") * (1 + 1e-8)
    assert cost(model, "one_step") < 0.9 * cost(model, "specialists_first")


def test_queue_one_step_is_continuous_where_the_generalists_load_passes_1():
    def centre(load):
        overflow = 2 * 2 * erlang_b(1, 2)
        groups = [group([0], 2, 2), group([1], 2, 2), group([0, 1], 1, overflow / load)]
        return qenvs.CallCenterQueue(arrival_rates=2, groups=groups, capacity=8, idling="never")

    costs = [cost(centre(load), "one_step") for load in (1 - 1e-6, 1, 1 + 1e-6)]
    assert np.ptp(costs) < 1e-5
    assert cost(centre(2), "one_step") <= cost(centre(2), "static")


def test_longest_queue_serves_the_longest_queue():
    model = qenvs.CallCenterQueue()
    seen = [1, 4, 2, 3, 3, 3, 2, 1]
    words = [
        model.dynamics.action_in_words(rule(model, n)(seen)) for n in ("static", "longest_queue")
    ]
    assert words == ["give skill 0 to group 3", "give skill 1 to group 3"]


@pytest.mark.parametrize(
    "keywords",
    [
        {"instance": "xia-cao", "rate_levels": [0.5, 1, 2], "rate_costs": 0.4},
        {"instance": "single-queue", "capacity": 3, "overflow_cost": 20},
        {"instance": "single-queue", "capacity": 3},
        {"instance": "open-tandem", "capacity": 2, "overflow_cost": 3},
        {"arrival_rates": [1, 0, 2], "rate_levels": [0, 1.5, 3], "capacity": 5, "overflow_cost": 9},
    ],
)
def test_best_constant_beats_every_other_constant(keywords):
    model = qenvs.ServiceRateControl(**keywords)
    designs = itertools.product(*(range(len(levels)) for levels in model.levels))
    costs = [planners.evaluate(model, lambda _, picks=picks: picks).cost for picks in designs]
    assert cost(model, "best_constant") == pytest.approx(min(costs))
    assert cost(model, "fastest") == pytest.approx(costs[-1])


def test_best_constant_without_limits_is_stable_where_it_can_be():
    model = qenvs.ServiceRateControl(instance="open-tandem", rate_costs=[100, 0.1], capacity=None)
    assert rule(model, "best_constant")([0, 0]).tolist() == [1, 2]
    assert rule(model.replace(arrival_rates=[5, 0]), "best_constant")([0, 0]).tolist() == [2, 2]


def test_the_local_search_finds_a_small_closed_networks_best_rates(monkeypatch):
    model = qenvs.ServiceRateControl(rate_levels=[0.5, 1, 2], holding_costs=[1, 2, 3])
    best = cost(model, "best_constant")
    monkeypatch.setattr(service_rate_control, "_FULL_SEARCH", 0)
    assert cost(model, "best_constant") == pytest.approx(best)


def test_scheduling_indices():
    model = qenvs.NetworkScheduling(
        instance="criss-cross-bm", holding_costs=[1, 1.5, 1], capacity=9
    )
    seen = [[4, 1, 0], [4, 1, 3], [2, 0, 5], [3, 1, 9]]
    picks = {
        name: each.predict(seen)[0][:, 0].tolist()
        for name, each in planners.baselines(model).items()
    }
    assert picks["c_mu"] == picks["last_buffer_first"] == [1, 1, 0, 1]
    assert picks["max_weight"] == [0, 0, 0, 1]  # class 0 cannot finish while class 2 is full
    assert picks["max_pressure"] == [0, 1, 3, 1]
    assert rule(model.replace(idling="never"), "max_pressure")(seen[2]).tolist() == [0, 2]


def test_a_server_passes_over_a_job_that_is_taken():
    rates = [[0, 0, 1], [1, 1, 1]]
    model = qenvs.NetworkScheduling(arrival_rates=0.1, service_rates=rates)
    policy = static_priority(model, [2, 1, 0])
    assert policy.predict([[1, 1, 1], [1, 1, 2], [0, 0, 1]])[0].tolist() == [[2, 1], [2, 2], [2, 3]]


def test_c_mu_is_optimal_for_one_server():
    model = qenvs.NetworkScheduling(
        arrival_rates=[0.3, 0.4], service_rates=[[1, 3]], holding_costs=[2, 1], capacity=35
    )
    assert cost(model, "c_mu") == pytest.approx(planners.solve(model).cost)
