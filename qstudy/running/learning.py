"""Train an agent or a sample-path planner, and record what that took."""

import io
import time
import warnings
from typing import Any

import planners
from planners import Policy, Solution
from planners.policies.real import RealEnv
from qenvs import Model
from qstudy.results import Training
from qstudy.study.code import import_agents
from qstudy.study.entries import LEARNERS
from qstudy.study.keys import AgentKeys


def plan(model: Model, keys: AgentKeys, seed: int, criterion: str) -> tuple[Policy, Training]:
    """Run one of the planners that an `[[agent]]` may name."""
    planner, stopwatch = getattr(planners, str(keys.algorithm)), _Stopwatch()
    options = keys.model_dump(include={"steps", "start"}, exclude_none=True)
    if keys.algorithm in LEARNERS:
        learned = planner(model, seed=seed, **options)
        return learned.policy, Training(
            seconds=stopwatch.seconds(),
            samples=int(learned.samples),
            aids=["the model's rates at the visited states", "a start from a baseline"],
            start=learned.start,
            kept_start=bool(learned.kept_start),
        )
    policy = planner(model, seed=seed, criterion=criterion, **options, **keys.hyperparameters)
    if not (policy.converged or keys.steps):
        warnings.warn(
            f"It had not converged after {len(policy.averages) - 1:,} iterations. Raise "
            "hyperparameters.iterations.",
            stacklevel=2,
        )
    return policy, Training(
        seconds=stopwatch.seconds(),
        samples=keys.steps and keys.steps * len(policy.averages),
        aids=["the model's routing and rates" if keys.steps else "exact realization factors"],
        hyperparameters=keys.hyperparameters,
    )


def train(
    model: Model, keys: AgentKeys, seed: int, solution: Solution | None, progress: bool | None
) -> tuple[Training, bytes]:
    """Train an agent, with a learning curve if there is a solution, and return its file."""
    agents = import_agents()
    trainer, stopwatch = agents.train, _Stopwatch()  # PyTorch is loaded before the clock starts
    callback = None
    if solution and keys.steps and keys.curve_points and not solution.is_nearly_zero:
        every = max(keys.steps // keys.curve_points, 1)
        callback = agents.GapCallback(
            model,
            every,
            optimum=solution,
            criterion=solution.criterion,
            deterministic=keys.deterministic,
        )
        callback.on_rollout_start = stopwatch.pausing(callback.on_rollout_start)
        callback.on_training_end = stopwatch.pausing(callback.on_training_end)
    options = keys.model_dump(include={"variance_reduction", "clone", "start", "hyperparameters"})
    agent = trainer(
        model, keys.algorithm, keys.steps, seed, callback=callback, progress=progress, **options
    )
    training = Training(
        seconds=stopwatch.seconds(),
        samples=int(agent.num_timesteps),
        # The variance-reduced reward has another discounted optimum than the model's own.
        discount=None if keys.variance_reduction else _discount(agent),
        aids=list(agents.aids(agent)),
        hyperparameters=keys.hyperparameters,
        start=keys.start,
        curve=[(int(each.steps), float(each.gap)) for each in (callback.curve if callback else ())],
    )
    file = io.BytesIO()
    agent.save(file)
    return training, file.getvalue()


def describe(policy: Any) -> Training:
    """Return what a saved agent tells of its training."""
    agent = policy.given if isinstance(policy, RealEnv) else policy.agent
    aids = list(import_agents().aids(agent))
    discount = None if any("reward" in aid for aid in aids) else _discount(agent)
    return Training(samples=int(agent.num_timesteps), discount=discount, aids=aids)


def _discount(agent: Any) -> float | None:
    """ARS compares whole episodes, and has none."""
    return float(agent.gamma) if hasattr(agent, "gamma") else None


class _Stopwatch:
    """Processor time, without that of some functions."""

    def __init__(self) -> None:
        self._start = time.process_time()

    def seconds(self) -> float:
        return time.process_time() - self._start

    def pausing(self, function: Any) -> Any:
        def paused() -> None:
            before = time.process_time()
            function()
            self._start += time.process_time() - before

        return paused
