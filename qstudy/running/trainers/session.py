"""What happens in a trainer's process: it is given envs and `report`, and its policy is read."""

import inspect
import os
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

import planners
from planners import checks
from planners.errors import HasMemoryError
from planners.exact.tabulation import UnsteadyPolicyError
from planners.policies.adapters import as_policy
from qenvs import InputError, Model
from qenvs.errors import unknown_name
from qenvs.vector import MAX_ENVS
from qstudy.results import Score
from qstudy.running import scoring
from qstudy.running.trainers.acting import Acting, acting
from qstudy.running.trainers.blame import Frame, failure
from qstudy.running.trainers.recorded import record
from qstudy.running.trainers.shelter import sheltered
from qstudy.running.trainers.watch import Watch
from qstudy.study.keys import Settings

_ENV_KEYWORDS = ("max_episode_steps", "render_mode", "autoreset_mode")
_INEXACT = (HasMemoryError, UnsteadyPolicyError)


class EnvMaker:
    """`make_env()` gives an env of the problem, and `make_env(n)` a vector env of n copies."""

    def __init__(self, spec: EnvSpec, watch: Watch | None) -> None:
        self._spec, self._watch = spec, watch

    def __call__(self, n: int | None = None, **keywords: Any) -> Any:
        """Return a new env. `keywords` are Gymnasium's; the problem's are the study's to set."""
        for name in keywords.keys() - _ENV_KEYWORDS:
            raise unknown_name("keyword of make_env", name, _ENV_KEYWORDS)
        env: Any
        if n is None:
            env = gym.make(self._spec, **keywords)
        else:
            env = gym.make_vec(self._spec, checks.count("n", n, most=MAX_ENVS), **keywords)
        env.unwrapped._watch = self._watch  # it travels in the env's pickles
        return env

    def __reduce__(self) -> tuple[Any, ...]:
        return _env_maker, (self._watch, cloudpickle.dumps(self._spec))


def _env_maker(watch: Watch | None, spec: bytes) -> EnvMaker:
    return EnvMaker(cloudpickle.loads(spec), watch)


@dataclass
class Findings:
    """What a trainer's process sends back: a `table` as `record` writes it, a score or an error."""

    table: bytes | None = None
    score: Score | None = None
    error: str | None = None
    curve: list[tuple[int, float]] = field(default_factory=list)
    seconds: float | None = None
    aids: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    is_as_read: bool = True


@dataclass(repr=False)
class Session:
    """One run of a trainer.

    Attributes:
        model: The problem's model.
        settings: How the problem is judged.
        deterministic: Whether a network takes its likeliest action.
        is_solved: Whether policies have an exact cost.
        optimum: What the gaps of the curve are measured from; None if there is no curve.
        watch: The installed watch.
    """

    model: Model
    settings: Settings
    deterministic: bool
    is_solved: bool
    optimum: float | None
    watch: Watch
    findings: Findings = field(default_factory=Findings)
    _judging_seconds: float = 0.0
    _missed: int = 0

    def run(self, trainer: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Findings:
        """Call a trainer with `arguments` and `report`, and read the policy that it returns."""
        self._home, start = home_of(trainer), _processor_seconds()
        try:
            returned = trainer(*arguments, self.report, **keywords)
            self.findings.seconds = _processor_seconds() - start - self._judging_seconds
            with self.watch.paused(), scoring.noting_warnings() as notes:
                self._read(returned)
            self.findings.notes += notes
        except BaseException as error:
            if os.environ.get("QENVS_DEBUG"):
                traceback.print_exception(error)
            self.findings.error = failure(error, self._home)
        return self.findings

    def report(self, steps_so_far: int, policy: Any, env: Any = None) -> None:
        """Add the policy's exact gap to the learning curve.

        `env` is the one that the policy acts on, if it is wrapped.
        """
        steps, start = checks.count("steps_so_far", steps_so_far, 0), time.process_time()
        if self.optimum is None:
            return
        shelter = sheltered(policy, [self, self.watch])
        with self.watch.paused(), shelter, warnings.catch_warnings(action="ignore"):
            cost = self._exact_cost(acting(policy, env, self.watch, self.model))
        if isinstance(cost, float):
            self.findings.curve.append((steps, (cost - self.optimum) / abs(self.optimum)))
        elif not self._missed:
            self.findings.notes.append(f"The learning curve lacks points. The first: {cost}")
        self._missed += not isinstance(cost, float)
        self._judging_seconds += time.process_time() - start

    def _exact_cost(self, found: Acting) -> float | str:
        """Return a cost, or why there is none. Only what would fail the run at its end raises."""
        options: Any = {"criterion": self.settings.criterion, "deterministic": self.deterministic}
        try:
            return float(planners.evaluate(found.env, found.policy, **options, progress=False).cost)
        except _INEXACT:
            return "the policy or a wrapper has memory or draws at random, so no cost is exact."
        except (planners.ConvergenceError, ArithmeticError, MemoryError, InputError) as error:
            return failure(error, self._home)

    def _read(self, returned: Any) -> None:
        try:
            found = acting(returned, None, self.watch, self.model)
        except InputError as error:
            raise InputError(f"What it returns cannot be judged. {error}") from error
        self.findings.aids = list(getattr(found.policy, "queueing_aids", ()))
        self.findings.notes += filter(None, [found.assumption])
        try:
            self._judge(found)
        except InputError as error:
            raise InputError(f"{error} {found.assumption or ''}".strip()) from error

    def _judge(self, found: Acting) -> None:
        if self.is_solved:
            with suppress(*_INEXACT), sheltered(found.policy, [self, self.watch]):
                policy = as_policy(found.env, found.policy, self.deterministic)[1]
                self.findings.table = record(self.model, policy)
                return
        with sheltered(found.policy, [self, self.watch]):
            self.findings.score = scoring.simulated_score(
                found.env, found.policy, self.settings, self.deterministic
            )


def home_of(trainer: Any) -> Frame:
    """Return where a trainer begins."""
    function = inspect.unwrap(getattr(trainer, "func", trainer))
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    return (code.co_filename, code.co_firstlineno, code.co_name) if code else ("?", 0, "?")


def _processor_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
