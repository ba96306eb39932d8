"""What keeps training out of traps, and that it leaves the problem as it is."""

import itertools

import numpy as np
import pytest
from agent_support import NETWORK_ID, ticks_of

import agents
import planners
import qenvs
from agents.limits import LimitCharge, long_queues
from agents.potential import ShapedReward
from agents.rewards import TrainingVecEnv
from agents.settings import settings_for
from agents.variance_reduction import ExpectedReward

SETUPS = {"arrival_rates": [0.6, 0.4, 0.6], "service_rates": [4, 2, 4], "holding_costs": [2, 1, 1]}
POLLING = qenvs.Polling(**SETUPS, switchover_times=0.4, capacity=16)


def one_queue(arrival_rate, capacity):
    return qenvs.Polling(arrival_rates=[arrival_rate], service_rates=[1], capacity=capacity)


def watch(model, reward, ticks, copies=512):
    """Show a reward the ticks of the only action, and return each tick with its rewards."""
    env, seen = qenvs.QueueingVectorEnv(model, copies), []
    env.reset(seed=0)
    for _ in range(ticks):
        states, actions = env.states, np.zeros(copies, dtype=int)
        tick = ticks_of(states, actions, -env.step(actions)[1], env.states)
        seen.append((tick, reward(tick)))
    return seen


def test_a_polling_agent_serves_every_queue():
    """With `full_queue_charge = 0` it leaves one full, and costs over four times the optimum."""
    found = planners.evaluate(POLLING, agents.train(POLLING, steps=700_000))
    exhaustive = planners.baselines(POLLING, "exhaustive")["exhaustive"]
    assert found.trap is None
    assert found.cost < planners.evaluate(POLLING, exhaustive).cost


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
@pytest.mark.parametrize(
    "model",
    [
        POLLING.replace(capacity=4),
        qenvs.ParallelRouting(capacity=4),
        qenvs.CallCenterQueue(instance="impatient", capacity=4, idling="never"),
        qenvs.NetworkScheduling(capacity=4, preemptive=False),
    ],
    ids=lambda model: type(model).__name__,
)
def test_long_queues_can_be_reached_and_hold_empty_queues_beside_full_ones(model):
    states = long_queues(model, np.random.default_rng(0))
    reachable = set(map(tuple, planners.to_sparse(model).observations))
    assert set(map(tuple, model.dynamics.observe(states))) <= reachable
    lengths = states[:, model.dynamics.queues]
    for one, other in itertools.permutations(lengths.T, 2):
        assert ((one == 0) & (other == 4)).any()
    assert (lengths == 4).all(axis=1).any()


def test_the_charge_stays_on_a_truncation_and_fades_from_a_real_limit():
    charge = LimitCharge(POLLING, 2.0, 100)
    states = np.array([[16, 0, 0, 0, 0], [0, 16, 0, 0, 0], [15, 15, 15, 0, 0]])
    regular = np.array([[2, 13, 0, 0, 0]])
    charges = [charge(states, np.array([-32.0, -16.0, -60.0]), regular) for _ in range(100)]
    assert charges[0].tolist() == [48, 48, 0]
    assert charges[30].tolist() == charges[-1].tolist() == [48, 0, 0]


def test_the_potential_is_that_of_the_single_queue_in_heavy_traffic():
    """From samples alone. A tick's relative value is rate * x(x + 1) / (2 (mu - lambda))."""
    model = one_queue(0.8, 400)
    reward = ShapedReward(model, 1.0)
    seen = watch(model, reward, 1500)
    lengths = np.array([2, 5, 10, 20])
    states = np.column_stack([lengths, 0 * lengths])
    found = reward.fitted(states) - reward.fitted(0 * states)
    # The value is in proportion to 1 / (mu - lambda), whose relative error is this.
    error = 1 / np.sqrt(len(seen) * 512) / (0.2 / 1.8)
    np.testing.assert_allclose(found, 1.8 * lengths * (lengths + 1) / 0.4, rtol=4 * 3 * error)


def test_splines_bring_the_potential_close_to_the_exact_values(monkeypatch):
    """With the exact values, every state's expected reward is minus the average cost."""
    bursts = {"factors": [0.5, 2.4], "durations": [9, 3]}
    model = qenvs.ParallelRouting(
        arrival_rate=2, service_rates=[3.5, 0.9], modulation=bursts, capacity=[40, 20]
    )
    policy = planners.solve(model).policy
    exact = planners.evaluate(model, policy)
    states = model.dynamics.states(exact.observations)
    ticks = ticks_of(states, policy.predict(exact.observations)[0])

    def error():
        reward = ExpectedReward(model, 1.0)
        for _ in range(320):
            reward(ticks._replace(weights=exact.stationary))
        return np.sqrt(exact.stationary @ (reward(ticks) + exact.cost) ** 2)

    with_splines = error()
    monkeypatch.setattr("agents.potential._SPLINES", 0)
    assert with_splines < error() / 5


@pytest.mark.filterwarnings("ignore::planners.OptimumWarning")
def test_an_agent_leaves_a_queue_full_where_that_is_best():
    """The charge on full queues must have no hold on the agent once it has faded."""
    group = {"skills": [0, 1], "agents": 3, "rate": 1}
    model = qenvs.CallCenterQueue(
        arrival_rates=[2, 2], groups=[group], holding_costs=[3, 1], capacity=[5, 6]
    )
    agent = agents.train(model, steps=250_000, variance_reduction=True)
    assert planners.gap(model, agent) < 0.005


def test_the_potential_keeps_its_sign_while_a_queue_grows():
    model = one_queue(1.3, None)
    reward = ShapedReward(model, 0.9999)
    last, _ = watch(model, reward, 400)[-1]
    states = np.unique(last.states, axis=0)
    assert (np.diff(reward.fitted(states)) > 0).all()


def test_shaping_changes_a_discounted_return_by_its_two_ends_alone():
    model, gamma = one_queue(0.8, 10), 0.9
    reward = ShapedReward(model, gamma)
    potential = reward.fitted
    potential.weights = np.random.default_rng(0).normal(size=len(potential.weights))
    ticks, shaped = zip(*watch(model, reward, 20, copies=8), strict=True)
    discounts = gamma ** np.arange(20)
    ends = potential(ticks[0].states) - gamma**20 * potential(ticks[-1].successors)
    np.testing.assert_allclose(discounts @ shaped, ends - discounts @ [t.costs for t in ticks])


def test_a_move_to_long_queues_is_a_truncation_that_reports_no_episode():
    model = qenvs.make_model(NETWORK_ID, capacity=12)
    given = {"n_envs": 32, "long_queue_share": 0.25, "max_episode_steps": 150}
    env = TrainingVecEnv(model, settings_for("ppo", False, given, 150, 10**6), 10**6, None)
    before, moves = env.reset(), []
    for tick in range(1, 151):
        after, _, ended, infos = env.step(np.zeros((32, 2), dtype=int))
        lasts = [
            info.get("terminal_observation", row) for info, row in zip(infos, after, strict=True)
        ]
        assert np.abs(lasts - before).max() <= 1
        assert ended.tolist() == [info.get("TimeLimit.truncated", False) for info in infos]
        np.testing.assert_array_equal(env.action_masks(), model.masks(after))
        moves += [(tick, int(ended.sum()))] * bool(ended.any())
        before = after
    assert moves == [(1, 8), (129, 8), (150, 32)]
    assert ["episode" in info for info in infos] == [True] * 24 + [False] * 8
    assert (after[:24].sum(), after[24:].mean() > 3) == (0, True)
