"""Train a Stable-Baselines3 agent on the batched simulator, with tuned defaults."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback

from agents.building import build_agent
from agents.cloning import imitate, teacher_of
from agents.guard import guarding_steps, keep_if_no_worse
from agents.labels import record_aids
from agents.potential import ShapedReward
from agents.problem import problem_of
from agents.rewards import TrainingVecEnv
from agents.settings import (
    ACTOR_CRITICS,
    PLAIN_ACTORS,
    USUAL_STEPS,
    Settings,
    has_own_inputs,
    settings_for,
    usual_steps,
)
from agents.start import rule_of, watched
from agents.steadied_reward import SteadiedReward
from agents.updates import UpdateAdjuster
from agents.variance_reduction import ExpectedReward
from planners import checks
from planners.learning.softening import Softened
from planners.policies.adapters import PolicyLike
from planners.policies.policy import Policy
from planners.policies.rule import Rule
from planners.policies.wrappers import EnvLike
from planners.progress import progress_bar
from qenvs import InputError, Model
from qenvs.errors import shorten

_MOST_CLONING, _WATCHING, _GUARDING = 0.25, 0.1, 0.2  # of the steps


def train(
    env: EnvLike,
    algorithm: str = "maskable_ppo",
    steps: int | None = None,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    *,
    variance_reduction: bool | None = None,
    clone: str | PolicyLike | None = None,
    start: str | PolicyLike | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    callback: Any = None,
    progress: bool | None = None,
) -> BaseAlgorithm:
    """Train an agent, and return it as it is after the last update.

    Observation scaling is part of the network, so `planners.evaluate(env, agent)` takes the
    agent, saved or not, with the plain env.

    Args:
        env: An env id, a model or an env.
        algorithm: One of `ALGORITHMS`. Only `"maskable_ppo"` sees the masks.
        steps: The budget of env steps, those of `clone` and `start` included. It is rounded down
            to whole rollouts, or up to one rollout if it is less. `agent.num_timesteps` is the
            number taken. By default 1,000,000, or with `start` in a model too large to solve, as
            many as take a few minutes.
        seed: Seeds the simulator and the network.
        env_kwargs: Keywords for the model, as in `gym.make`.
        variance_reduction: Learn from the expected cost of a tick plus the expected change in an
            approximate value function. This uses the model, and `aids` says so. By default
            it is on with `start`, and otherwise off.
        clone: A name from `planners.baselines`, or any policy, to imitate first. `aids` says so.
        start: A name from `planners.baselines`, or a `Rule`. The agent begins as that rule, and
            learns a correction to its prices, which is dropped with a warning if it proves to do
            harm. `aids` names the rule.
        hyperparameters: Replace the defaults in `configs/agents/`. Any keyword of the
            algorithm's constructor is allowed too.
        callback: A Stable-Baselines3 callback, such as `GapCallback`, or a list of them.
        progress: Whether to show a progress bar. By default, on a terminal only.

    Examples:
        >>> agent = train("qenvs/CallCenterLoss-v0", steps=20_000, seed=0)
        >>> 0 <= planners.gap("qenvs/CallCenterLoss-v0", agent) < 0.5
        True
    """
    seed, callbacks = checks.count("seed", seed, 0, 2**32 - 1), _callbacks(callback)
    plan = _plan(
        env, env_kwargs, algorithm, variance_reduction, clone, start, hyperparameters, steps
    )
    settings, steps = plan.settings, plan.steps
    with _threads(settings.threads):
        agent, simulator = _build(plan, seed)
        record_aids(agent, plan.variance_reduction, clone, start)
        if plan.teacher is not None:
            cloning = min(settings.clone_steps, _MOST_CLONING * steps, steps - settings.rollout)
            ticks = max(int(cloning // settings.n_envs), 1)
            imitate(agent, simulator, plan.teacher, ticks, masked=algorithm == "maskable_ppo")
        if algorithm in ACTOR_CRITICS:
            callbacks.insert(0, UpdateAdjuster(simulator, settings))
        guarding = guarding_steps(_GUARDING * steps) if plan.rule else 0
        rest = (
            max((steps - guarding - agent.num_timesteps) // settings.rollout, 1) * settings.rollout
        )
        with progress_bar("Training", progress, agent.num_timesteps + rest, unit_scale=True) as bar:
            is_fresh = not agent.num_timesteps
            agent.learn(rest, [_Progress(bar), *callbacks], reset_num_timesteps=is_fresh)
        if plan.rule and guarding:
            keep_if_no_worse(agent, plan.rule, guarding, seed)
    return agent


def check_training(
    env: EnvLike,
    algorithm: str = "maskable_ppo",
    variance_reduction: bool | None = None,
    clone: str | PolicyLike | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    start: str | PolicyLike | None = None,
) -> None:
    """Raise the `InputError` that `train` would raise for these arguments, without training."""
    plan = _plan(
        env, None, algorithm, variance_reduction, clone, start, hyperparameters, USUAL_STEPS
    )
    with torch.random.fork_rng(devices=[]):
        _build(replace(plan, variance_reduction=False, steps=1000), None)


@dataclass(frozen=True)
class _Plan:
    model: Model
    algorithm: str
    settings: Settings
    steps: int
    variance_reduction: bool
    teacher: Policy | None
    rule: Rule | None


def _plan(
    env: EnvLike,
    env_kwargs: Mapping[str, Any] | None,
    algorithm: str,
    variance_reduction: bool | None,
    clone: str | PolicyLike | None,
    start: str | PolicyLike | None,
    hyperparameters: Mapping[str, Any] | None,
    steps: int | None,
) -> _Plan:
    model, horizon = problem_of(env, env_kwargs)
    has_start = start is not None
    steps = usual_steps(model, has_start) if steps is None else checks.count("steps", steps)
    if not isinstance(variance_reduction, bool | None):
        raise InputError(f"variance_reduction = {shorten(variance_reduction)}: give true or false.")
    is_reduced = has_start if variance_reduction is None else variance_reduction
    settings = settings_for(
        algorithm, is_reduced, hyperparameters, horizon, steps, model, has_start
    )
    is_shared = settings.network == "shared"
    of_the_actor = {"clone": clone, "start": start, "network": "shared" if is_shared else None}
    _check_algorithm(algorithm, model, of_the_actor, is_reduced)
    if has_start and clone is not None:
        raise InputError(
            f"start = {shorten(start)} and clone = {shorten(clone)} both say how the agent "
            "begins. Give one of them."
        )
    if (has_start or is_shared) and has_own_inputs(vars(settings) | settings.keywords):
        raise InputError(
            'start and network = "shared" bring their own inputs. Leave scale_observations on and '
            'the features extractor out of policy_kwargs, or give network = "mlp" and no start.'
        )
    teacher = None if clone is None else teacher_of(model, clone)
    rule = rule_of(model, start) if has_start else None
    return _Plan(model, algorithm, settings, steps, is_reduced, teacher, rule)


def _check_algorithm(
    algorithm: str, model: Model, of_the_actor: Mapping[str, Any], is_reduced: bool
) -> None:
    others = "Use maskable_ppo, ppo, a2c or trpo."
    if algorithm not in ACTOR_CRITICS and len(model.dynamics.actions) > 1:
        raise InputError(
            f"algorithm = {algorithm!r} makes one choice per step, but {model.dynamics.name} has "
            f"{model.dynamics.action_space()}. {others}"
        )
    for name, value in of_the_actor.items():
        if algorithm not in PLAIN_ACTORS and value is not None:
            raise InputError(
                f"{name} = {shorten(value)} needs a stochastic actor without memory, and "
                f"{algorithm} has none. {others}"
            )
    if algorithm == "ars" and is_reduced:
        raise InputError(
            f"variance_reduction = True changes the rewards, but ars reads the true ones. {others}"
        )


def _build(plan: _Plan, seed: int | None) -> tuple[BaseAlgorithm, TrainingVecEnv]:
    """Return the agent and its simulator. With a start, they have watched the rule."""
    model, settings, start = plan.model, plan.settings, None
    shape: Any = None
    if plan.rule is not None:
        watching = int(min(_WATCHING * plan.steps, max(plan.steps - settings.rollout, 0)))
        path = watched(plan.rule, watching or 1, seed or 0)
        start = Softened.along(plan.rule, path.decisions, settings.exploration)
        shape = SteadiedReward(plan.rule, path) if plan.variance_reduction else None
    elif plan.variance_reduction:
        shape = ExpectedReward(model, settings.keywords["gamma"])
    if shape is None and settings.fit_potential:
        shape = ShapedReward(model, settings.keywords.get("gamma", 1.0))
    simulator = TrainingVecEnv(model, settings, plan.steps, shape)
    agent = build_agent(plan.algorithm, simulator, settings, start, seed)
    if start is not None:
        simulator.start_from(path.decisions)
        agent.num_timesteps = watching
    return agent, simulator


def _callbacks(callback: Any) -> list[BaseCallback]:
    given = callback if isinstance(callback, list | tuple) else [callback]
    for each in given:
        if not (each is None or isinstance(each, BaseCallback) or callable(each)):
            raise InputError(f"callback = {shorten(each)}: give a Stable-Baselines3 callback.")
    return [each if isinstance(each, BaseCallback) else ConvertCallback(each) for each in given]


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """A fixed count gives one result per seed, however many cores a worker has."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Progress(BaseCallback):
    def __init__(self, bar: Any) -> None:
        super().__init__()
        self.bar = bar

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self.bar.update(self.num_timesteps - self.bar.n)
