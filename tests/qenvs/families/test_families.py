"""Each family's dynamics against textbook formulas, and its answer to bad keywords."""

import math

import gymnasium as gym
import numpy as np
import pytest

import planners
import qenvs
from qenvs import InputError

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")


def birth_death(births, deaths):
    weights = np.cumprod([1, *np.divide(births, deaths)])
    return weights / weights.sum()


def group(skills, agents, rate=1.0):
    return {"skills": skills, "agents": agents, "rate": rate}


def first_allowed(observation):
    return 0


def test_one_routed_queue_with_servers_is_m_m_s_k():
    model = qenvs.ParallelRouting(
        arrival_rate=2.5, service_rates=1, servers=3, capacity=8, overflow_cost=4
    )
    shares = birth_death([2.5] * 8, np.minimum(np.arange(1, 9), 3))
    found = planners.evaluate(model, first_allowed)
    assert found.cost == pytest.approx(shares @ np.arange(9) + 4 * 2.5 * shares[-1])
    assert found.overflow_probability == pytest.approx(shares[-1])
    assert found.performance["loss rate"]["all"] == pytest.approx(2.5 * shares[-1])
    wait = shares @ np.maximum(np.arange(9) - 3, 0) / (2.5 * (1 - shares[-1]))
    assert found.performance["mean wait"]["queue 0"] == pytest.approx(wait)


@pytest.mark.parametrize(
    ("entry", "second_moment"),
    [
        ({"type": "erlang", "phases": 3, "mean": 1}, 4 / 3),
        ({"type": "hypoexponential", "rates": [4 / 3, 4]}, 1 + 9 / 16 + 1 / 16),
        ({"type": "hyperexponential", "rates": [2, 2 / 3], "probs": [0.5, 0.5]}, 2.5),
    ],
)
def test_phase_type_service_gives_the_pollaczek_khinchine_mean(entry, second_moment):
    mean_jobs = 0.5 + 0.25 * second_moment
    routed = qenvs.ParallelRouting(arrival_rate=0.5, service_times=entry, capacity=80)
    scheduled = qenvs.NetworkScheduling(
        arrival_rates=1, service_rates=[[2]], service_times=entry, capacity=80
    )
    assert planners.solve(routed).cost == pytest.approx(mean_jobs)
    assert planners.solve(scheduled).cost == pytest.approx(mean_jobs)


def test_polling_without_switching_costs_follows_the_c_mu_rule():
    high, total = 1 / 6, 1 / 6 + 1 / 3
    work = 1 / 36 + 1 / 9
    jobs = high / (1 - high), (1 / 3) / (1 - high) + work / ((1 - high) * (1 - total))
    best = planners.solve(qenvs.Polling(switching_costs=0, capacity=40))
    assert best.cost == pytest.approx(2 * jobs[0] + jobs[1])


def test_switchover_times_give_the_wait_of_exhaustive_cyclic_polling():
    """The textbook mean wait for symmetric queues and a server that never stops roaming."""
    model = qenvs.Polling(
        arrival_rates=0.5, service_rates=[2, 2], switchover_times=0.3, capacity=40
    )

    def exhaustive(observation):
        here = int(observation[2])
        return here if observation[here] else 1 - here

    wait = 0.3**2 / (2 * 0.3) + (2 * 0.5 * 0.5 + 0.3 * (2 - 0.5)) / (2 * (1 - 0.5))
    found = planners.evaluate(model, exhaustive).performance["mean wait"]["queue 0"]
    assert found == pytest.approx(wait)


def test_the_loss_centre_with_one_group_is_erlang_b():
    model = qenvs.CallCenterLoss(arrival_rates=[3, 4], groups=[group([0, 1], 9)], loss_costs=2)
    blocking = birth_death([7] * 9, range(1, 10))[-1]
    assert planners.solve(model).cost == pytest.approx(2 * 7 * blocking)


def test_abandonment_agrees_with_erlang_a():
    model = qenvs.CallCenterQueue(
        arrival_rates=6,
        groups=[group([0], 5)],
        patience_rates=0.4,
        abandonment_costs=3,
        capacity=60,
        idling="never",
    )
    calls = np.arange(66)
    hang_ups = 0.4 * np.maximum(calls - 5, 0)
    shares = birth_death([6] * 65, (np.minimum(calls, 5) + hang_ups)[1:])
    found = planners.evaluate(model, first_allowed)
    assert found.cost == pytest.approx(shares @ (calls + 3 * hang_ups))
    assert found.performance["abandonment rate"]["skill 0"] == pytest.approx(shares @ hang_ups)


def test_calls_in_service_cost_what_their_own_skill_does():
    model = qenvs.CallCenterQueue(
        arrival_rates=[1, 2], groups=[group([0, 1], 25, 2)], holding_costs=[5, 1], idling="never"
    )
    assert planners.evaluate(model, first_allowed).cost == pytest.approx(5 * 0.5 + 1 * 1.0)


def test_an_open_network_at_fixed_rates_is_jacksons():
    model = qenvs.ServiceRateControl(
        arrival_rates=[1, 0], routing=[[0, 1], [0.2, 0.1]], rate_levels=[[4], [5]], rate_costs=0.5
    )
    loads = np.linalg.solve(np.eye(2) - np.transpose(model.routing), [1, 0]) / [4, 5]
    assert planners.solve(model).cost == pytest.approx(sum(loads / (1 - loads)) + 0.5 * 9)


def test_two_machines_with_a_fixed_buffer_have_the_known_throughput():
    model = qenvs.BufferSizing(
        service_rates=[1, 1.25], buffer_costs=1, throughput_value=10, initial_buffers=3
    )
    throughput = 1.25 * (1 - 1 / sum(0.8**k for k in range(5)))
    assert planners.evaluate(model, first_allowed).cost == pytest.approx(3 - 10 * throughput)


def test_two_servers_never_share_one_job():
    model = qenvs.NetworkScheduling(arrival_rates=1, service_rates=[[2], [1]], capacity=40)
    shares = birth_death([1] * 40, [2] + [3] * 39)
    assert planners.evaluate(model, lambda _: [0, 0]).cost == pytest.approx(shares @ np.arange(41))


def test_never_idling_on_the_criss_cross_network():
    """Storm gives 14.10191 too."""
    model = qenvs.NetworkScheduling("criss-cross-bh", capacity=30, idling="never")
    assert planners.solve(model).cost == pytest.approx(14.10191, abs=5e-6)


def test_modulated_arrivals_match_a_chain_built_by_hand():
    changes, factors = np.array([[0, 0.2, 0.1], [0.3, 0, 0], [0.5, 0.5, 0]]), [0.2, 1.0, 3.0]
    modulation = {"factors": factors, "rates": changes}
    model = qenvs.ParallelRouting(
        arrival_rate=0.8, service_rates=1, capacity=12, modulation=modulation
    )
    rates = np.kron(np.eye(13, k=1), 0.8 * np.diag(factors)) + np.kron(np.eye(13, k=-1), np.eye(3))
    rates += np.kron(np.eye(13), changes)
    balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T[1:], np.ones(39)])
    shares = np.linalg.solve(balance, np.eye(39)[-1]).reshape(13, 3)
    assert planners.solve(model).cost == pytest.approx(shares.sum(axis=1) @ np.arange(13))
    assert model.mean_rates(0.8) == pytest.approx(0.8 * shares.sum(axis=0) @ factors)


def test_two_policies_on_one_seed_meet_the_same_arrivals():
    arrivals = []
    for queue in 0, 1:
        env = gym.make("qenvs/ParallelRouting-v0", capacity=None)
        env.reset(seed=4)
        arrivals.append([env.step(queue)[0][-1] for _ in range(500)])
    assert arrivals[0] == arrivals[1]
    assert 0 < sum(arrivals[0]) < 500


def test_keywords_override_an_instance_unless_they_are_a_whole_system():
    assert qenvs.Polling(capacity=5).holding_costs == [2, 1]
    assert qenvs.Polling(arrival_rates=[1, 1, 1], service_rates=5).holding_costs == 1
    assert qenvs.Polling("bhulai-2.11", arrival_rates=1, service_rates=5).holding_costs == [2, 1]
    assert qenvs.ParallelRouting(service_rates=np.array([1, 2, 3])).service_times is None


@pytest.mark.parametrize(
    ("keywords", "cost"),
    [
        ({"arrival_rates": 2, "groups": [group([0], 0)]}, 2),
        ({"arrival_rates": [0, 3], "groups": [group([0], 2)]}, 3),
        ({"arrival_rates": [0, 0], "groups": [group([0, 1], 2)]}, 0),
        ({"arrival_rates": 1000, "groups": [group([0], 1)]}, 1000**2 / 1001),
    ],
)
def test_degenerate_loss_centres(keywords, cost):
    assert planners.solve(qenvs.CallCenterLoss(**keywords)).cost == pytest.approx(cost)


def test_a_skill_that_nobody_has_fills_its_queue_and_warns():
    model = qenvs.CallCenterQueue(arrival_rates=[0, 1], groups=[group([0], 1)], capacity=7)
    with pytest.warns(planners.TruncationWarning, match="100.00%"):
        assert planners.solve(model).cost == pytest.approx(7)
    assert planners.evaluate(model, first_allowed).performance["mean wait"]["skill 1"] == math.inf


@pytest.mark.parametrize(
    ("family", "keywords", "message"),
    [
        ("Polling", {"arrival_rates": [1, -1]}, r"arrival_rates\[1\] = -1.*greater than or equal"),
        ("Polling", {"service_rates": [math.nan, 1]}, r"service_rates\[0\] = nan.*finite"),
        ("Polling", {"service_rates": [1, 2, 3]}, "service_rates.*3 entries.*arrival_rates"),
        ("Polling", {"arival_rates": 1}, "'arival_rates'. Did you mean 'arrival_rates'"),
        ("Polling", {"instance": "heavy"}, "Unknown instance 'heavy'.*heavy-traffic"),
        ("Polling", {"capacity": 2.5}, "capacity = 2.5.*integer"),
        ("Polling", {"capacity": True}, "capacity = True"),
        ("Polling", {"arrival_rates": "1"}, "arrival_rates = '1'.*number"),
        ("Polling", {"arrival_rates": [1] * 5000}, "arrival_rates.*at most 1000"),
        ("Polling", {"uniformization_rate": 5}, "uniformization_rate = 5.*at least 8"),
        ("Polling", {"modulation": {"factors": [1, 2]}}, "modulation.*durations"),
        ("Polling", {"modulation": {"factors": [1, 2], "duration": 1}}, "mean 'durations'"),
        ("Polling", {"modulation": {"factors": [1, [1, 2, 3]], "durations": 1}}, r"factors\[1\]"),
        ("Polling", {"modulation": {"factors": [1, 2], "rates": [[0, 1], [0, 0]]}}, "each period"),
        ("ParallelRouting", {"servers": 2}, "servers = 2.*exponential"),
        ("ParallelRouting", {"service_times": [{"type": "erlangg"}]}, r"times\[0\].*'erlang'"),
        ("CallCenterLoss", {"groups": [group([5], 1)]}, r"groups\[0\].skills.*0 to 2"),
        ("CallCenterLoss", {"groups": [group([0], -1)]}, r"groups\[0\].agents = -1"),
        ("CallCenterLoss", {"groups": [{"skill": [0]}]}, "Did you mean 'skills'"),
        ("CallCenterLoss", {"arrival_rates": 0, "groups": [group([0], 0)]}, "All rates are 0"),
        ("CallCenterQueue", {"idling": "no"}, "idling = 'no'.*'never'"),
        ("CallCenterQueue", {"patience_rates": 1, "capacity": None}, "needs a capacity"),
        ("ServiceRateControl", {"routing": [[0.3] * 3] * 3}, r"routing\[0\].*sums to 0.9"),
        ("ServiceRateControl", {"routing": np.eye(3)}, "station 1 and back"),
        ("ServiceRateControl", {"arrival_rates": 1}, "never lets a job leave"),
        ("ServiceRateControl", {"rate_levels": [0]}, "rate_levels.*unable to work"),
        ("BufferSizing", {"buffer_costs": [1] * 4}, "buffer_costs.*3 buffers"),
        ("BufferSizing", {"initial_buffers": 9}, "initial_buffers = 9 exceeds max_buffer"),
        ("NetworkScheduling", {"service_rates": [[1, 1, 0]]}, "class 2, so no server"),
        ("NetworkScheduling", {"routing": [[0, 0.6, 0.6]] * 3}, "sums to 1.2"),
    ],
)
def test_bad_keywords_name_the_field(family, keywords, message):
    with pytest.raises(InputError, match=message):
        gym.make(f"qenvs/{family}-v0", **keywords)
