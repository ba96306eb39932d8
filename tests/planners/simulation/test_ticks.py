"""The loop that follows changes, against sums over every tick."""

import numpy as np
import pytest

import planners
import qenvs
from planners.families.parallel_routing.prices import _by_price
from planners.simulation.paths import Paths, chooser_for

ERLANG = {"type": "coxian", "rates": [2, 3], "probs": [0.7]}
ROUTING = [
    qenvs.ParallelRouting("hundred-queues", holding_costs=np.linspace(0.1, 3, 100)),
    qenvs.ParallelRouting(
        arrival_rate=150, service_rates=[0.1, 0.3] * 35, capacity=2, overflow_cost=3
    ),
    qenvs.ParallelRouting(arrival_rate=4, service_times=[ERLANG] * 3, capacity=[2, 9, 5]),
    qenvs.ParallelRouting(arrival_rate=6, service_rates=[0.1, 0.3, 2], servers=[3, 1, 3]),
    qenvs.ParallelRouting("hard-bursts"),
]
CASES = [
    *((model, "shortest_delay") for model in ROUTING),
    (ROUTING[0], "shortest_queue"),
    (qenvs.NetworkScheduling("reentrant-6"), "last_buffer_first"),
    (qenvs.Polling("switchover", capacity=2, switching_costs=1), "exhaustive"),
]


@pytest.mark.parametrize(("model", "name"), CASES)
def test_totals_and_actions_are_those_of_the_env(model, name):
    rule, ticks, dynamics = planners.baselines(model, name)[name], 3000, model.dynamics
    paths = Paths(model, rule, chooser_for(model, rule, ticks, False), [np.random.SeedSequence(0)])
    env = qenvs.QueueingEnv(model)
    env.reset()
    env.np_random = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0])
    for _ in range(2):  # the second stretch does not start empty
        totals, (_, [states], [actions]) = paths.run(ticks, np.arange(ticks))
        seen, rewards = zip(*(env.step(np.squeeze(each))[:2] for each in actions), strict=True)
        assert np.array_equal(seen[:-1], dynamics.observe(states[1:]))
        assert totals.costs[0] == pytest.approx(-sum(rewards), rel=1e-12)
        posts = dynamics.decide(states, actions)[0]
        assert np.array_equal(totals.levels[0], posts.sum(axis=0))
        assert np.array_equal(totals.occupied[0], (posts > 0).sum(axis=0))
        assert totals.full[0] == (posts >= paths.limits).any(axis=1).sum()
        assert totals.events.sum() == ticks
        wanted = rule.predict(dynamics.observe(states))[0]
        assert np.array_equal(actions, wanted.reshape(actions.shape))


def test_prices_that_are_negative_or_tied_but_for_rounding_pick_as_the_rule_does():
    model = qenvs.ParallelRouting(arrival_rate=3, service_rates=[1, 1, 1, 1], capacity=None)
    parameters = {"prices": [-0.3, -0.1 - 0.2, 0, -2], "first": range(5), "slopes": [0.1] * 4}
    rule = planners.Rule(model, _by_price, parameters)
    paths = Paths(model, rule, chooser_for(model, rule, 5000, False), [np.random.SeedSequence(0)])
    _, [states], [actions] = paths.run(5000, np.arange(5000))[1]
    assert np.array_equal(actions[:, 0], rule.predict(model.dynamics.observe(states))[0])
    assert set(actions[:, 0]) == {0, 1, 2, 3}
