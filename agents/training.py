"""Train a Stable-Baselines3 agent on the batched simulator, with tuned defaults."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.utils import LinearSchedule

from agents.cloning import imitate, teacher_of
from agents.features import scaling_kwargs
from agents.labels import record_aids
from agents.masked_policy import MaskedPolicy
from agents.problem import problem_of
from agents.rewards import TrainingVecEnv
from agents.settings import ACTIVATIONS, CLASSES, Settings, settings_for
from planners import checks
from planners.policies.adapters import PolicyLike
from planners.policies.policy import Policy
from planners.policies.wrappers import EnvLike
from planners.progress import progress_bar
from qenvs import InputError, Model
from qenvs.errors import shorten

_STEPS = 1_000_000
_MOST_CLONING = 0.25  # of the steps


def train(
    env: EnvLike,
    algorithm: str = "maskable_ppo",
    steps: int = _STEPS,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    *,
    variance_reduction: bool = False,
    clone: str | PolicyLike | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    callback: Any = None,
    progress: bool | None = None,
) -> BaseAlgorithm:
    """Train an agent, and return it as it is after the last update.

    Observation scaling is part of the network, so `planners.evaluate(env, agent)` takes the
    agent, saved or not, with the plain env.

    Args:
        env: An env id, a model or an env.
        algorithm: `"maskable_ppo"`, `"ppo"`, `"a2c"` or `"dqn"`. Only the first sees the masks.
        steps: The budget of env steps, cloning included. It is rounded down to whole rollouts,
            or up to one rollout if it is less. `agent.num_timesteps` is the number taken.
        seed: Seeds the simulator and the network.
        env_kwargs: Keywords for the model, as in `gym.make`.
        variance_reduction: Learn from the expected cost of a tick plus the expected change in an
            approximate value function. This uses the model, and `aids` says so.
        clone: A name from `planners.baselines`, or any policy, to imitate first. `aids` says so.
        hyperparameters: Replace the defaults in `configs/agents/`. Any keyword of the
            algorithm's constructor is allowed too.
        callback: A Stable-Baselines3 callback, such as `GapCallback`, or a list of them.
        progress: Whether to show a progress bar. By default, on a terminal only.

    Examples:
        >>> agent = train("qenvs/CallCenterLoss-v0", steps=20_000, seed=0)
        >>> 0 <= planners.gap("qenvs/CallCenterLoss-v0", agent) < 0.5
        True
    """
    steps, seed = checks.count("steps", steps), checks.count("seed", seed, 0, 2**32 - 1)
    callbacks = _callbacks(callback)
    plan = _plan(env, env_kwargs, algorithm, variance_reduction, clone, hyperparameters, steps)
    settings = plan.settings
    with _threads(settings.threads):
        simulator = TrainingVecEnv(plan.model, settings, variance_reduction)
        agent = _build(plan, simulator, seed)
        record_aids(agent, variance_reduction, clone)
        if plan.teacher is not None:
            cloning = min(settings.clone_steps, _MOST_CLONING * steps, steps - settings.rollout)
            ticks = max(int(cloning // settings.n_envs), 1)
            imitate(agent, simulator, plan.teacher, ticks, masked=algorithm == "maskable_ppo")
        rest = max((steps - agent.num_timesteps) // settings.rollout, 1) * settings.rollout
        with progress_bar("Training", progress, agent.num_timesteps + rest, unit_scale=True) as bar:
            agent.learn(
                rest, [_Progress(bar), *callbacks], reset_num_timesteps=plan.teacher is None
            )
    return agent


def check_training(
    env: EnvLike,
    algorithm: str = "maskable_ppo",
    variance_reduction: bool = False,
    clone: str | PolicyLike | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
) -> None:
    """Raise the `InputError` that `train` would raise for these arguments, without training."""
    plan = _plan(env, None, algorithm, variance_reduction, clone, hyperparameters, _STEPS)
    with torch.random.fork_rng(devices=[]):
        _build(plan, TrainingVecEnv(plan.model, plan.settings, False), None)


@dataclass(frozen=True)
class _Plan:
    model: Model
    algorithm: str
    settings: Settings
    teacher: Policy | None


def _plan(
    env: EnvLike,
    env_kwargs: Mapping[str, Any] | None,
    algorithm: str,
    variance_reduction: bool,
    clone: str | PolicyLike | None,
    hyperparameters: Mapping[str, Any] | None,
    steps: int,
) -> _Plan:
    model, horizon = problem_of(env, env_kwargs)
    if not isinstance(variance_reduction, bool):
        raise InputError(f"variance_reduction = {shorten(variance_reduction)}: give true or false.")
    settings = settings_for(algorithm, variance_reduction, hyperparameters, horizon, steps)
    if algorithm == "dqn" and len(model.dynamics.actions) > 1:
        raise InputError(
            f"algorithm = 'dqn' makes one choice per step, but {model.dynamics.name} has "
            f"{model.dynamics.action_space()}. Use maskable_ppo, ppo or a2c."
        )
    if algorithm == "dqn" and clone is not None:
        raise InputError(
            f"clone = {shorten(clone)} needs an actor to fit, and dqn has none. Use maskable_ppo, "
            "ppo or a2c."
        )
    return _Plan(model, algorithm, settings, None if clone is None else teacher_of(model, clone))


def _build(plan: _Plan, simulator: TrainingVecEnv, seed: int | None) -> BaseAlgorithm:
    settings = plan.settings
    keywords = dict(settings.keywords)
    if settings.anneal_learning_rate and not callable(keywords["learning_rate"]):
        keywords["learning_rate"] = LinearSchedule(keywords["learning_rate"], 0.0, 1.0)
    keywords["policy_kwargs"] = {
        **(scaling_kwargs(plan.model) if settings.scale_observations else {}),
        "net_arch": settings.net_arch,
        "activation_fn": ACTIVATIONS[settings.activation],
        **keywords.get("policy_kwargs", {}),
    }
    if "optimizer_class" not in keywords["policy_kwargs"] and "ppo" in plan.algorithm:
        keywords["policy_kwargs"].setdefault("optimizer_kwargs", {"eps": 1e-5, "fused": True})
    policy = MaskedPolicy if plan.algorithm == "maskable_ppo" else "MlpPolicy"
    try:
        agent = CLASSES[plan.algorithm](policy, simulator, seed=seed, **keywords)
    except (AssertionError, MemoryError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{plan.algorithm} refuses these hyperparameters: {error}") from error
    if plan.algorithm != "dqn":
        # A random critic outweighs the first rewards, and can send the actor the wrong way.
        torch.nn.init.zeros_(agent.policy.get_parameter("value_net.weight"))
    return agent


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
