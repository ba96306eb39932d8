"""`agents.train`, its checks, and the callback."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from agent_support import KEYWORDS, NETWORK_ID, ROUTING_ID, TINY, small
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import planners
import qenvs
from qenvs import InputError


def weights(agent):
    return torch.nn.utils.parameters_to_vector(agent.policy.parameters())


@pytest.mark.parametrize("algorithm", sorted(set(agents.ALGORITHMS) - {"recurrent_ppo"}))
def test_each_algorithm_learns_and_scores_the_same_when_reloaded(algorithm, tmp_path):
    model = small(ROUTING_ID).replace(service_rates=[1.2, 1.2], capacity=6)
    steps, copies = (16_000, 1) if algorithm == "ars" else (40_000, 32)
    agent = agents.train(model, algorithm, steps, hyperparameters={"n_envs": copies})
    optimum = planners.solve(model).cost
    blind = min(planners.evaluate(model, lambda _, a=queue: a).cost for queue in (0, 1))
    cost = planners.evaluate(model, agent).cost
    assert optimum - 1e-9 <= cost < (optimum + blind) / 2
    assert steps - 32 * 64 < agent.num_timesteps <= steps
    agent.save(tmp_path / "agent")
    loaded = agents.load(tmp_path / "agent")
    assert type(loaded) is type(agent)
    assert planners.evaluate(model, loaded).cost == cost
    assert agents.aids(loaded) == ()


def test_an_id_a_model_and_an_env_give_one_agent_per_seed():
    keywords = KEYWORDS[ROUTING_ID]
    options = {"steps": 1024, "hyperparameters": TINY}
    first = weights(agents.train(ROUTING_ID, env_kwargs=keywords, **options))
    assert torch.equal(first, weights(agents.train(small(ROUTING_ID), **options)))
    assert torch.equal(first, weights(agents.train(gym.make(ROUTING_ID, **keywords), **options)))
    assert not torch.equal(first, weights(agents.train(small(ROUTING_ID), seed=1, **options)))


@pytest.mark.parametrize(
    ("env_id", "algorithm", "baseline"),
    [(ROUTING_ID, "ppo", "shortest_queue"), (NETWORK_ID, "maskable_ppo", "c_mu")],
)
def test_cloning_imitates_counts_its_steps_and_is_labelled(env_id, algorithm, baseline, tmp_path):
    model = small(env_id)
    frozen = {"learning_rate": 0.0, "n_envs": 32}
    agent = agents.train(
        model, algorithm, 16_000, variance_reduction=True, clone=baseline, hyperparameters=frozen
    )
    teacher = planners.evaluate(model, planners.baselines(model, baseline)[baseline]).cost
    assert planners.evaluate(model, agent).cost == pytest.approx(teacher, rel=0.02)
    assert agent.num_timesteps == agent.get_env().get_attr("_steps")[0] * 32 <= 16_000
    agent.save(tmp_path / "agent")
    expected = ("variance-reduced reward", f"cloned from {baseline}")
    assert agents.aids(agents.load(tmp_path / "agent.zip")) == expected


def test_hyperparameters_replace_the_defaults():
    chosen = {"gamma": 0.9, "n_envs": 3, "n_steps": 10, "batch_size": 15, "net_arch": [5]}
    chosen |= {"activation": "tanh", "learning_rate": 0.01, "anneal_learning_rate": False}
    agent = agents.train(small(ROUTING_ID), steps=100, hyperparameters=chosen)
    assert (agent.gamma, agent.n_envs, agent.batch_size, agent.num_timesteps) == (0.9, 3, 15, 90)
    assert (agent.policy.net_arch, agent.policy.activation_fn) == ([5], torch.nn.Tanh)
    assert agent.lr_schedule(0.0) == 0.01


def test_a_model_too_large_to_list_trains_with_both_aids():
    model = qenvs.make_model(ROUTING_ID, instance="hundred-queues")
    options = {"variance_reduction": True, "clone": "shortest_queue"}
    agent = agents.train(model, steps=4608, hyperparameters=TINY | {"clone_steps": 64}, **options)
    assert agent.num_timesteps > 4096  # past the first fit of the value function
    assert weights(agent).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "maskableppo"}, "Did you mean 'maskable_ppo'"),
        ({"algorithm": "dqn"}, "one choice per step"),
        ({"algorithm": "qrdqn"}, "one choice per step"),
        ({"algorithm": "recurrent_ppo", "clone": "c_mu"}, "recurrent_ppo has none"),
        ({"algorithm": "ars", "hyperparameters": {"n_envs": 2}}, "n_envs = 2"),
        ({"algorithm": "ars", "hyperparameters": {"max_episode_steps": -1}}, "whole episodes"),
        ({"hyperparameters": {"long_queue_share": 1}}, "long_queue_share = 1"),
        ({"variance_reduction": "yes"}, "variance_reduction = 'yes'"),
        ({"clone": "cmu"}, "Did you mean 'c_mu'"),
        ({"clone": 3}, "no policy"),
        ({"hyperparameters": [1]}, "hyperparameters = "),
        ({"hyperparameters": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"hyperparameters": {"gamma": 1.5}}, "gamma = 1.5"),
        ({"hyperparameters": {"learning_rate": float("nan")}}, "learning_rate = nan"),
        ({"hyperparameters": {"n_envs": 0}}, "n_envs = 0"),
        ({"hyperparameters": {"max_episode_steps": 0}}, "max_episode_steps = 0"),
        ({"hyperparameters": {"net_arch": 64}}, "net_arch = 64"),
        ({"hyperparameters": {"activation": "gelu"}}, "Unknown activation"),
        ({"hyperparameters": {"scale_rewards": 1}}, "scale_rewards = 1"),
        ({"hyperparameters": {"policy_kwargs": {"depth": 2}}}, "depth"),
        ({"hyperparameters": {"n_envs": 2**16, "n_steps": 10**6}}, "n_envs = 65,536"),
        ({"algorithm": "a2c", "hyperparameters": {"n_epochs": 2}}, "hyperparameter of a2c"),
    ],
)
@pytest.mark.parametrize("function", ["train", "check_training"])
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(agents, function)(small(NETWORK_ID), **arguments)


def test_what_training_would_ignore_is_refused():
    env = gym.make(ROUTING_ID)
    with pytest.raises(InputError, match="TransformReward"):
        agents.train(gym.wrappers.TransformReward(env, abs))
    with pytest.raises(InputError, match="NormalizeObservation"):
        agents.train(gym.wrappers.NormalizeObservation(env))
    with pytest.raises(InputError, match="dqn has none"):
        agents.train(env, "dqn", clone="random")
    with pytest.raises(InputError, match="steps = 0"):
        agents.train(env, steps=0)


def test_without_the_extra_the_package_imports_and_says_what_to_install():
    script = "import sys; sys.modules['torch'] = None; import agents; print('in'); agents.train"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "in\n"
    assert 'pip install ".[agents]"' in done.stderr


def test_the_callback_logs_exact_gaps_and_keeps_the_best_with_its_statistics(tmp_path):
    model = small(ROUTING_ID)
    callback = agents.GapCallback(every=400, best_path=tmp_path / "new" / "best")
    env = VecNormalize(agents.QueueingVecEnv(model, 8))
    agent = A2C("MlpPolicy", env, seed=0, tensorboard_log=str(tmp_path / "log"))
    agent.learn(1400, callback)
    assert [steps for steps, _, _ in callback.curve] == [400, 800, 1200, 1400]
    assert callback.curve[-1].gap == pytest.approx(planners.gap(model, agent))
    assert callback.best.cost == min(point.cost for point in callback.curve)
    best = agents.load(tmp_path / "new" / "best.zip")
    env = agents.load_normalized_env(tmp_path / "new" / "best.vecnormalize.pkl", model)
    assert planners.evaluate(env, best).cost == callback.best.cost
    torch.testing.assert_close(callback.best_parameters["policy"], best.policy.state_dict())
    logged = EventAccumulator(str(tmp_path / "log" / "A2C_1")).Reload().Scalars("exact/gap")
    expected = [(point.steps, point.gap) for point in callback.curve]
    np.testing.assert_allclose([(each.step, each.value) for each in logged], expected, atol=1e-6)


def test_the_callback_survives_a_failed_checkpoint_and_leaves_training_alone(monkeypatch):
    model, evaluate, failures = small(ROUTING_ID), planners.evaluate, ["no bracket"]

    def failing_once(*arguments, **options):
        if failures:
            raise planners.ConvergenceError(failures.pop())
        return evaluate(*arguments, **options)

    monkeypatch.setattr(planners, "evaluate", failing_once)
    callback = agents.GapCallback(model, 512, optimum=2.0)
    with pytest.warns(RuntimeWarning, match="step 512: no bracket"):
        agent = agents.train(model, steps=1536, hyperparameters=TINY, callback=callback)
    assert [point.steps for point in callback.curve] == [1024, 1536]
    assert callback.curve[0].gap == callback.curve[0].cost / 2 - 1
    unwatched = agents.train(model, steps=1536, hyperparameters=TINY)
    assert torch.equal(weights(agent), weights(unwatched))


def test_the_callback_refuses_a_wrong_set_up_before_training():
    other = planners.solve(small(NETWORK_ID))
    for callback, message in [
        (agents.GapCallback(small(NETWORK_ID)), "another env"),
        (agents.GapCallback(optimum=other), "optimum must be"),
    ]:
        with pytest.raises(InputError, match=message):
            agents.train(small(ROUTING_ID), callback=callback)
