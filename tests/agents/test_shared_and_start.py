import numpy as np
import pytest
import torch
from agent_support import ticks_of
from sb3_contrib import MaskablePPO

import agents
import planners
import qenvs
from agents.guard import keep_if_no_worse
from agents.shared import SharedActor
from agents.steadied_reward import SteadiedReward
from agents.structure import structure_of
from planners.simulation.recording import Path

SHARED = {"network": "shared"}
QUEUES = qenvs.ParallelRouting(arrival_rate=2.4, service_rates=[0.5, 3], capacity=25)
LINE = qenvs.NetworkScheduling(instance="reentrant-6")


def rule(model, name):
    return planners.baselines(model, name)[name]


def test_the_structure_of_a_network_is_found_from_its_actions():
    found = structure_of(LINE)
    serving, none = [0, 1, 2, 10, 11, 12], 6
    assert [found["takes"][action] for action in serving] == [0, 1, 2, 3, 4, 5]
    assert [found["gives"][action] for action in serving] == [3, 4, 5, 1, none, none]
    assert found["takes"][6] == found["gives"][6] == none
    onward, _, rivals = found["relations"]
    assert onward == [(0, 3), (1, 4), (2, 5), (3, 1)]
    assert (3, 5) in rivals


def test_like_queues_are_scored_alike():
    model = qenvs.ParallelRouting(arrival_rate=10, service_rates=[1] * 20, capacity=None)
    actor = agents.train(model, steps=1).policy.mlp_extractor.actor
    assert isinstance(actor, SharedActor)  # the default for so many queues
    torch.nn.init.normal_(actor.head[-1].weight)
    torch.nn.init.zeros_(actor.unit_offsets)
    torch.nn.init.zeros_(actor.action_offsets)
    jobs, order = torch.arange(21.0)[None] % 19, [*torch.randperm(20).tolist(), 20]
    logits = [
        actor(each, torch.zeros(1, 20), torch.ones(1, 20, dtype=bool))
        for each in (jobs, jobs[:, order])
    ]
    assert torch.allclose(logits[0][:, order[:-1]], logits[1], atol=1e-5)
    assert logits[0].std() > 1e-3


@pytest.mark.parametrize("env_id", qenvs.env_ids())
def test_the_shared_network_trains_and_loads_in_every_family(env_id, tmp_path):
    agent = agents.train(env_id, steps=128, hyperparameters=SHARED)
    agent.save(tmp_path / "agent")
    seen = agent._last_obs
    own, loaded = (
        each.policy.get_distribution(torch.tensor(seen)).entropy()
        for each in (agent, MaskablePPO.load(tmp_path / "agent"))
    )
    assert torch.equal(own, loaded)
    assert agents.aids(agent) == ()


@pytest.mark.parametrize(
    ("algorithm", "network"), [("maskable_ppo", "shared"), ("ppo", "mlp"), ("a2c", "shared")]
)
def test_an_agent_begins_as_its_start_and_says_so_after_loading(algorithm, network, tmp_path):
    frozen = {"network": network, "learning_rate": 0.0}
    agents.train(QUEUES, algorithm, 1000, start="shortest_queue", hyperparameters=frozen).save(
        tmp_path / "agent"
    )
    agent = agents.load(tmp_path / "agent")
    assert agents.aids(agent) == ("variance-reduced reward", "started from shortest_queue")
    assert agent.num_timesteps <= 1000
    for model in QUEUES, QUEUES.replace(capacity=30):
        exact = planners.evaluate(model, rule(model, "shortest_queue")).cost
        assert planners.evaluate(model, agent).cost == pytest.approx(exact, rel=1e-6)


def test_the_correction_closes_most_of_the_starts_gap_and_a_harmful_one_is_dropped():
    best, start = planners.solve(QUEUES), rule(QUEUES, "shortest_queue")
    agent = agents.train(QUEUES, steps=110_000, start="shortest_queue", hyperparameters=SHARED)
    before = planners.gap(QUEUES, start, solution=best)
    assert planners.gap(QUEUES, agent, solution=best) < 0.1 * before
    assert 100_000 < agent.num_timesteps <= 110_000
    agent.policy.mlp_extractor.actor.head[-1].weight.data *= -1
    with pytest.warns(planners.PolicyWarning, match="correction was dropped"):
        keep_if_no_worse(agent, start, 20_480, 0)
    assert planners.gap(QUEUES, agent, solution=best) == pytest.approx(before)


def test_the_steadied_reward_of_another_policy_has_its_exact_cost_as_its_mean():
    paths = {}
    for name in "shortest_queue", "shortest_delay":
        path = Path(QUEUES, 0)
        path.follow(rule(QUEUES, name))
        paths[name] = path.run(40_000, 5)
    reward = SteadiedReward(rule(QUEUES, "shortest_queue"), paths["shortest_queue"])
    other = paths["shortest_delay"]
    batches = -reward(ticks_of(other.decisions, other.options)).reshape(40, -1).mean(axis=1)
    exact = planners.evaluate(QUEUES, rule(QUEUES, "shortest_delay")).cost
    assert batches.mean() == pytest.approx(exact, abs=4 * batches.std() / np.sqrt(40))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"start": "shortest"}, "shortest_queue"),
        ({"start": "shortest_queue", "algorithm": "dqn"}, "dqn has none"),
        ({"hyperparameters": SHARED, "algorithm": "dqn"}, "dqn has none"),
        ({"start": "shortest_queue", "clone": "shortest_queue"}, "one of them"),
        ({"hyperparameters": {"network": "graph"}}, "network"),
        ({"hyperparameters": SHARED | {"scale_observations": False}}, "own inputs"),
    ],
)
def test_bad_arguments_are_refused(keywords, words):
    with pytest.raises(qenvs.InputError, match=words):
        agents.check_training(QUEUES, **keywords)
