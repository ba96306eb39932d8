"""Centres with names and with a rate for each skill, and the figures that they are judged by."""

import json
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import quad

import planners
import qenvs
from planners.exact import fates
from qenvs import InputError

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")

MIXED = {
    "arrival_rates": [3, 2],
    "skill_names": ["sales", "help"],
    "groups": [
        {"skills": [0], "agents": 2, "rate": 1.2},
        {"name": "all", "skills": [1, 0], "agents": 3, "rate": [2, 0.7]},
    ],
    "answer_within": [0.5, 0.2],
}
QUEUED = MIXED | {"patience_rates": [0.5, 1], "capacity": 5}


def one_group(agents, rate, skills=1):
    return [{"skills": list(range(skills)), "agents": agents, "rate": rate}]


def rule(model, name):
    return planners.baselines(model, name)[name]


def performance(model, name="static", **options):
    return planners.evaluate(model, rule(model, name), **options).performance


def erlang_b(load, agents):
    terms = [load**k / math.factorial(k) for k in range(agents + 1)]
    return terms[-1] / sum(terms)


@pytest.mark.parametrize("time", [0, 0.5, 3, 1e12])
def test_erlang_c(time):
    arrivals, agents, rate = 7.0, 5, 2.0
    model = qenvs.CallCenterQueue(
        arrival_rates=arrivals, groups=one_group(agents, rate), capacity=90, answer_within=time
    )
    blocked, spare = erlang_b(arrivals / rate, agents), agents * rate - arrivals
    waits = blocked / (1 - arrivals / (agents * rate) * (1 - blocked))
    found = {measure: next(iter(each.values())) for measure, each in performance(model).items()}
    assert found["share that waits"] == pytest.approx(waits, abs=1e-9)
    assert found["mean wait"] == pytest.approx(waits / spare, abs=1e-9)
    assert found["service level"] == pytest.approx(1 - waits * math.exp(-spare * time), abs=1e-9)


@pytest.mark.parametrize("arrivals", [3.0, 7.0])
def test_erlang_a(arrivals):
    """From the law of the offered wait, as in Baccelli and Hebuterne, "On queues with impatient
    customers"."""
    agents, patience, time = 4, 0.6, 0.4

    def density(wait):
        return math.exp(arrivals * (1 - math.exp(-patience * wait)) / patience - agents * wait)

    def stays(wait):
        return density(wait) * math.exp(-patience * wait)

    free, busy = 1 / erlang_b(arrivals, agents - 1), arrivals * quad(density, 0, np.inf)[0]
    hangs_up = (busy - arrivals * quad(stays, 0, np.inf)[0]) / (free + busy)
    expected = {
        "share that waits": busy / (free + busy),
        "share that hangs up": hangs_up,
        "mean wait": hangs_up / patience,
        "service level": (free + arrivals * quad(stays, 0, time)[0]) / (free + busy),
        "share lost": 0,
    }
    keywords = {"groups": one_group(agents, 1), "capacity": 50, "answer_within": time}
    found = performance(
        qenvs.CallCenterQueue(arrival_rates=arrivals, patience_rates=patience, **keywords)
    )
    assert {name: found[name]["skill 0"] for name in expected} == pytest.approx(expected, abs=1e-8)


def test_lost_calls_are_not_answered_in_time():
    """M/M/1 with one place to wait, at load 1: each state has a third of the time."""
    model = qenvs.CallCenterQueue(
        arrival_rates=1, groups=one_group(1, 1), capacity=1, answer_within=2
    )
    found = performance(model)
    names = "share that waits", "share lost", "service level"
    expected = [1 / 3, 1 / 3, (2 - math.exp(-2)) / 3]
    assert [found[name]["skill 0"] for name in names] == pytest.approx(expected)


def test_priority_with_a_rate_for_each_skill_gives_cobhams_waits():
    arrivals, rates, costs = np.array([0.2, 0.9]), np.array([1.0, 3.0]), np.array([2.0, 1.0])
    model = qenvs.CallCenterQueue(
        arrival_rates=arrivals, groups=one_group(1, rates, 2), holding_costs=costs, capacity=45
    )
    residual, (slow, quick) = (arrivals / rates**2).sum(), arrivals / rates
    waits = residual / (1 - quick) / np.array([1 - quick - slow, 1])
    found = planners.evaluate(model, rule(model, "c_mu"))
    assert list(found.performance["mean wait"].values()) == pytest.approx(waits)
    assert found.performance["utilisation"]["group 0"] == pytest.approx(slow + quick)
    assert found.cost == pytest.approx(costs @ (arrivals * (waits + 1 / rates)))
    assert planners.solve(model).cost == pytest.approx(found.cost)
    assert planners.lower_bound(model).value <= found.cost


def test_losses_depend_on_the_rates_only_through_the_load():
    model = qenvs.CallCenterLoss(
        arrival_rates=[1, 2, 0], groups=one_group(4, [0.5, 2, 9], 3), answer_within=1
    )
    found, blocked = performance(model, "specialists_first"), erlang_b(3, 4)
    expected = {"skill 0": blocked, "skill 1": blocked, "skill 2": math.nan, "all": blocked}
    assert found["share lost"] == pytest.approx(expected, nan_ok=True)
    assert found["service level"]["all"] == pytest.approx(1 - blocked)
    assert planners.lower_bound(model).value <= planners.solve(model).cost * (1 + 1e-9)


def test_a_refused_skill_is_lost_alone():
    model = qenvs.CallCenterLoss(arrival_rates=[2, 5], groups=one_group(3, 1, 2))
    found = planners.evaluate(model, lambda seen: int(seen[1] == 2)).performance["share lost"]
    assert [found["skill 0"], found["skill 1"]] == pytest.approx([erlang_b(2, 3), 1])


@pytest.mark.parametrize("family", [qenvs.CallCenterLoss, qenvs.CallCenterQueue])
def test_equal_rates_in_a_list_change_no_cost(family):
    more = {"loss_costs": [3, 1]}
    if family is qenvs.CallCenterQueue:
        more = {"holding_costs": [3, 1], "capacity": 4, "overflow_cost": 20}
    plain, listed = (
        family(arrival_rates=[1, 2], groups=one_group(3, rate, 2), **more)
        for rate in (1.5, [1.5, 1.5])
    )
    assert planners.solve(listed).cost == pytest.approx(planners.solve(plain).cost)
    assert listed.dynamics.observation_names[:-2] == plain.dynamics.observation_names
    assert "name" not in plain.keywords["groups"][0]  # stored files hold these keywords


@pytest.mark.parametrize(
    "model",
    [
        qenvs.CallCenterLoss(**MIXED),
        qenvs.CallCenterQueue(**QUEUED, modulation={"factors": [0.5, 1.5], "durations": 2}),
    ],
    ids=["loss", "queue"],
)
def test_simulated_shares_agree_with_the_exact_ones(model):
    policy = rule(model, "random")
    assert qenvs.check_model(model).complete
    exact = planners.evaluate(model, policy).performance
    runs = [
        planners.simulate(model, policy, 50_000, seed, replications=2).performance
        for seed in range(16)
    ]
    for measure in {"service level", "share that waits", "share lost"} & set(exact):
        for place, value in exact[measure].items():
            found = [run[measure][place] for run in runs]
            assert abs(np.mean(found) - value) < 4.5 * np.std(found, ddof=1) / 4, (measure, place)


def test_a_policy_with_memory_has_a_service_level():
    keywords = {"arrival_rates": 1, "groups": one_group(1, 2), "answer_within": 1}
    env = gym.wrappers.FrameStackObservation(gym.make("qenvs/CallCenterQueue-v0", **keywords), 2)
    runs = [planners.simulate(env, lambda seen: 0, 3200, seed) for seed in range(8)]
    found = [run.performance["service level"]["skill 0"] for run in runs]
    expected = 1 - 0.5 * math.exp(-1)
    assert abs(np.mean(found) - expected) < 4.5 * np.std(found, ddof=1) / np.sqrt(8)


def test_a_service_level_that_is_too_much_work_is_simulated_and_says_so(monkeypatch):
    model = qenvs.CallCenterQueue(**QUEUED)
    exact = performance(model, "random")["service level"]
    monkeypatch.setattr(fates, "_MOST_WORK", 0)
    drawn = pickle.loads(pickle.dumps(performance(model, "random")))["service level"]
    for place, value in exact.items():
        assert not isinstance(value, qenvs.Simulated)
        assert "Simulated" in repr(drawn[place])
        assert abs(drawn[place] - value) < 4 * drawn[place].stderr < 0.004


def test_the_first_call_of_an_episode_finds_a_free_agent():
    model = qenvs.CallCenterQueue(**QUEUED)
    first, long_run = (performance(model, horizon=each) for each in (1, None))
    assert first["service level"]["all"] == pytest.approx(1)
    lasting = performance(model, horizon=10**9)["service level"]
    assert lasting == pytest.approx(long_run["service level"])


@pytest.mark.parametrize("family", [qenvs.CallCenterLoss, qenvs.CallCenterQueue])
def test_one_step_sees_that_each_group_is_quick_at_one_skill(family):
    groups = [*one_group(2, [2, 0.6], 2), *one_group(2, [0.6, 2], 2)]
    more = {} if family is qenvs.CallCenterLoss else {"capacity": 12, "overflow_cost": 30}
    model = family(arrival_rates=[2.5, 2], groups=groups, **more)
    assert planners.gap(model, rule(model, "one_step")) < 0.02


def test_names_show():
    env = gym.make("qenvs/CallCenterQueue-v0", render_mode="ansi", **QUEUED)
    model = env.unwrapped.model
    assert env.unwrapped.observation_names == [
        *("waiting[sales]", "waiting[help]", "busy[0]", "busy[all]", "deciding"),
        *("serving[all, sales]", "serving[all, help]"),
    ]
    assert model.dynamics.actions == [
        ("give sales to group 0", "give sales to all", "give help to all", "wait")
    ]
    env.reset(options={"observation": [1, 0, 2, 3, 0, 1, 2]})
    assert "3/3 busy, skills [help, sales]" in env.render()
    assert list(performance(model)["utilisation"]) == ["group 0", "all"]
    assert qenvs.CallCenterQueue(**json.loads(json.dumps(model.keywords))) == model
    with pytest.raises(InputError, match="must add up to 3"):
        env.reset(options={"observation": [1, 0, 2, 3, 0, 1, 1]})
    loss = qenvs.CallCenterLoss(**MIXED).dynamics
    assert (loss.word(2, 2), loss.actions[0][1]) == ("help", "send to all")


@pytest.mark.parametrize(
    ("start", "place"),
    [([1, 0, 2, 3, 0, 0, 3], r"waiting\[sales\]"), ([0, 0, 1, 0, 0, 0, 0], r"busy\[0\]")],
)
def test_a_start_with_calls_that_never_come_names_their_place(start, place):
    env = gym.make("qenvs/CallCenterQueue-v0", **QUEUED | {"arrival_rates": [0, 2]})
    with pytest.raises(InputError, match=f"nothing ever arrives at {place}"):
        env.reset(options={"observation": start})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": one_group(2, [1, 2, 3], 2)}, r"groups\[0\]: rate = .* has 3 entries"),
        ({"groups": one_group(2, [1, 0], 2)}, r"groups\[0\].rate\[1\] = 0"),
        ({"groups": 2 * MIXED["groups"][1:]}, "2 groups go by 'all'"),
        ({"skill_names": ["a"]}, "skill_names = .* has 1 entries"),
        ({"skill_names": ["a", "a"]}, "2 skills go by 'a'"),
        ({"skill_names": ["a", "b\n"]}, r"skill_names\[1\]: .* cannot be printed"),
        ({"skill_names": ["a", "all"]}, "Rename it"),
        ({"answer_within": -1}, "answer_within = -1"),
    ],
)
def test_bad_keywords(change, message):
    for family in qenvs.CallCenterLoss, qenvs.CallCenterQueue:
        with pytest.raises(InputError, match=message):
            family(**MIXED | change)


def test_many_rates_are_refused_without_listing_their_states():
    model = qenvs.CallCenterQueue(
        arrival_rates=0.3, groups=one_group(8, [1, 2, 3, 4, 5, 6], 6), capacity=7, idling="never"
    )
    assert model.dynamics.least_states == math.comb(13, 5) * 8**6
    small = model.replace(capacity=1, groups=one_group(2, [1, 2, 3], 3))
    assert small.dynamics.least_states <= planners.solve(small).n_states
