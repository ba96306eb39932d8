"""Follow an agent's exact gap while it trains."""

import copy
import math
import pickle
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from stable_baselines3.common.callbacks import BaseCallback

import planners
from planners import checks
from planners.errors import ignoring
from planners.exact.regret import optimum_of
from planners.exact.units import Criterion, check_criterion
from planners.policies.adapters import as_policy
from planners.policies.wrappers import EnvLike
from qenvs import Model
from qenvs.atomic import atomic_file


class Checkpoint(NamedTuple):
    """An agent's exact cost and gap after some env steps."""

    steps: int
    cost: float
    gap: float


class GapCallback(BaseCallback):
    """Logs the exact cost and gap of the agent in training, and keeps the best one.

    It works with any agent without memory, takes no env steps and draws no random numbers.
    The figures go to the agent's logger, and so to TensorBoard, as `exact/cost`, `exact/gap`
    and `exact/trapped`. A checkpoint that cannot be evaluated gives a warning, and training goes
    on.

    Args:
        env: The env or model to evaluate on. By default, the one that the agent trains on.
        every: Env steps between checkpoints, each taken after the update that is then due. The
            final agent is always evaluated.
        optimum: The optimal cost, or a `planners.Solution`. By default the model is solved.
        criterion: As in `planners.evaluate`, for the costs and the optimum, but not the rewards.
        best_path: A zip file for the best agent so far. If it trains under `VecNormalize`, the
            statistics go beside it, with the suffix `.vecnormalize.pkl`.
        deterministic: Whether the agent takes its likeliest action, or samples.
        verbose: 1 prints each checkpoint.

    Attributes:
        curve (list[Checkpoint]): The checkpoints, as `(steps, cost, gap)`.
        best (Checkpoint | None): The cheapest of them.
        best_parameters (dict | None): Its weights, for the agent's `set_parameters`.
        traps (dict[int, planners.Trap]): By their steps, the checkpoints that end in a trap. Each
            new kind draws a `TrapWarning`, and so does the final agent's.
    """

    def __init__(
        self,
        env: EnvLike | None = None,
        every: int = 100_000,
        *,
        optimum: float | planners.Solution | None = None,
        criterion: Criterion = "average",
        best_path: str | Path | None = None,
        deterministic: bool = True,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        self.env, self.every, self.deterministic = env, checks.count("every", every), deterministic
        if not isinstance(optimum, planners.Solution | None):
            optimum = checks.number("optimum", optimum, -1e300, 1e300)
        self.optimum, self.criterion = optimum, criterion
        self.best_path = None if best_path is None else _zip_path(Path(best_path))
        self.curve: list[Checkpoint] = []
        self.best: Checkpoint | None = None
        self.best_parameters: dict[str, Any] | None = None
        self.traps: dict[int, planners.Trap] = {}
        self._last = 0
        self._solves, self._solved = optimum is None, ""

    def _on_training_start(self) -> None:
        # What is wrong with the set-up should stop the run now, not spoil every checkpoint.
        self._follow(as_policy(self._env(), self.model, self.deterministic)[0])
        if self.best_path is not None:
            self.best_path.parent.mkdir(parents=True, exist_ok=True)
        self._last = self.model.num_timesteps

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps // self.every > self._last // self.every:
            self._checkpoint()

    def _on_training_end(self) -> None:
        if self.model.num_timesteps > self._last:
            self._checkpoint(is_final=True)

    def _env(self) -> Any:
        return self.training_env if self.env is None else self.env

    def _checkpoint(self, is_final: bool = False) -> None:
        steps = self._last = self.model.num_timesteps
        try:
            # Overflow is usual early on, and a trap is told below, with its step.
            with ignoring(planners.TruncationWarning, planners.TrapWarning):
                found = planners.evaluate(
                    self._env(),
                    self.model,
                    criterion=self.criterion,
                    deterministic=self.deterministic,
                )
            self._follow(found.model)
        except (planners.ConvergenceError, ArithmeticError, MemoryError, ValueError) as error:
            warnings.warn(f"No exact cost at step {steps:,}: {error}", RuntimeWarning, stacklevel=2)
            return
        point = Checkpoint(steps, found.cost, self._gap(found.cost))
        if found.trap:
            self._note(found.trap, steps, is_final)
        self.curve.append(point)
        self.logger.record("exact/cost", point.cost)
        self.logger.record("exact/gap", point.gap)
        self.logger.record("exact/trapped", int(found.trap is not None))
        self.logger.dump(steps)
        if self.verbose:
            trapped = f"; it {found.trap.description}" if found.trap else ""
            print(f"Step {steps:,}: cost {point.cost:.6g}, gap {point.gap:.2%}{trapped}")
        if self.best is None or point.cost < self.best.cost:
            self._keep(point)

    def _follow(self, model: Model) -> None:
        """Keep the optimum that of the env's model, which a curriculum may replace."""
        check_criterion(model, self.criterion)
        if self._solves and self._solved != model.dynamics.digest:
            self.optimum = planners.solve(model, self.criterion)
            self._solved = model.dynamics.digest
            self.best = None  # it was the best on another problem
        elif isinstance(self.optimum, planners.Solution):
            optimum_of(model, self.optimum, self.criterion, "optimum")

    def _note(self, trap: planners.Trap, steps: int, is_final: bool) -> None:
        """Warn of each kind of trap once, and of the final agent's in any case."""
        if is_final or all(each.description != trap.description for each in self.traps.values()):
            warnings.warn(f"At step {steps:,}: {trap}", planners.TrapWarning, stacklevel=2)
        self.traps[steps] = trap

    def _gap(self, cost: float) -> float:
        if isinstance(self.optimum, planners.Solution):
            return self.optimum.gap(cost)
        if self.optimum:
            return (cost - self.optimum) / abs(self.optimum)
        return math.inf if cost > 0 else 0.0

    def _keep(self, point: Checkpoint) -> None:
        self.best, self.best_parameters = point, copy.deepcopy(self.model.get_parameters())
        if self.best_path is None:
            return
        try:
            self._save(self.best_path)
        except OSError as error:  # which should not end the training
            message = f"The agent at step {point.steps:,} is kept only in best_parameters: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _save(self, path: Path) -> None:
        """Write the agent and its statistics, and replace the old pair only if both fit."""
        with atomic_file(path) as file:
            self.model.save(file)  # type: ignore[arg-type]
            file.flush()
            if (normalizer := self.model.get_vec_normalize_env()) is not None:
                with atomic_file(path.with_suffix(".vecnormalize.pkl")) as statistics:
                    pickle.dump(normalizer, statistics)


def _zip_path(path: Path) -> Path:
    return path if path.suffix == ".zip" else path.with_name(f"{path.name}.zip")
