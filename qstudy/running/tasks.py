"""One run of a study: what identifies it, and how it is computed."""

import hashlib
import json
import os
import platform
import threading
import traceback
import warnings
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

import planners
import qenvs
from planners import Policy
from planners.errors import NotApplicableError
from planners.policies.real import RealEnv
from qenvs.diagram import Diagram
from qenvs.model import diagram_of
from qenvs.registry import is_built_in
from qstudy.messages import in_words
from qstudy.results import Reference, Score, Training
from qstudy.running import learning, scoring
from qstudy.running.trainers import launch
from qstudy.running.trainers.recorded import Recorded
from qstudy.study.code import Code, differs
from qstudy.study.entries import RATE_OPTIMISERS, Entry
from qstudy.study.problems import Problem, System
from qstudy.study.saved import SavedAgent

_PACKAGES = ("numpy", "scipy", "numba", "gymnasium")
# Agents draw from global generators, so a worker with several threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


def _source_digest() -> str:
    """Digest all our code that a score can depend on. Finer lists would miss a change one day."""
    content = hashlib.sha256()
    for folder in (Path(each).parent for each in (qenvs.__file__, planners.__file__, __file__)):
        for file in sorted(folder.rglob("[!.]*.py"), key=Path.as_posix):
            content.update(file.read_text("utf-8").encode())
    return content.hexdigest()[:20]


OUR_CODE = _source_digest()  # at import, since later edits are not what this process runs


@dataclass(frozen=True)
class Outcome:
    """What a run leaves behind. Only the optimum's run has a `reference`.

    A policy that does not apply to the problem has neither score nor error, but an `obstacle`.
    """

    training: Training = field(default_factory=Training)
    agent: bytes | None = field(default=None, repr=False)
    score: Score | None = None
    reference: Reference | None = None
    error: str | None = None
    versions: dict[str, str] = field(default_factory=dict)  # where it was computed
    obstacle: str | None = None
    is_kept: bool = True
    code: str = ""  # `OUR_CODE`, where it was scored


@dataclass(frozen=True)
class Task:
    """A run, with all that a worker needs for it.

    Attributes:
        problem: The problem.
        entry: The policy.
        seed: The training seed.
        reference: What the optimum's run found; None for that run itself.
        trained: An earlier outcome whose agent only needs scoring.
        is_rejudged: Whether it is stored, but from another state of our code.
    """

    problem: Problem
    entry: Entry
    seed: int | None = None
    reference: Reference | None = None
    trained: Outcome | None = None
    is_rejudged: bool = False

    @cached_property
    def key(self) -> str:
        """Identifies the policy. Names play no part, so renaming recomputes nothing."""
        return self._key(self._origin)

    @property
    def _origin(self) -> Any:
        system = self.problem.system
        return [system.code, system.dynamics] if system.code else system.origin

    @property
    def other_criterions_key(self) -> str | None:
        """The same agent's key under the other criterion, where only its curve differs."""
        other = "average" if self.problem.settings.criterion == "customer" else "customer"
        return self._key(self._origin, other) if self.entry.is_trained else None

    @property
    def early_key(self) -> str | None:
        """The key that an agent for a user's model was first kept under, if that can be trusted."""
        origin = self.problem.system.origin
        digest = origin.digest_of_text if isinstance(origin, Code) else None
        return self._key(digest) if digest and self.entry.kind == "agent" else None

    def _key(self, origin: Any, criterion: str | None = None) -> str:
        keywords, entry = self.problem.system.identifying_keywords, self.entry
        parts = [qenvs.__version__, origin, keywords, entry.kind, entry.recipe, self.seed]
        if entry.is_trained and self.reference:
            parts.append(self.reference.method)  # only a solved problem gives a learning curve
            parts += _unless_average(criterion or self.problem.settings.criterion)
        return _digest(parts if entry.is_trained else [*parts, self.scoring])

    @cached_property
    def scoring(self) -> str:
        """Identifies how the policy is judged."""
        settings = self.problem.settings
        may_have_memory = self.entry.kind in ("saved", "trainer") or self.entry.is_recurrent
        how: Any
        if self.reference is None:
            how = settings.evaluation, settings.check_truncation, os.getenv("QENVS_MAX_MEMORY")
        elif self.reference.method == "exact" and not may_have_memory:
            how = repr(self.reference.views)
        else:  # a policy with memory is simulated on any problem
            how = settings.simulation_steps, settings.simulation_paths, settings.simulation_seed
            how += () if settings.control_variate else ("plain",)
            how += (repr(self.reference.views),) * (self.reference.method == "exact")
        # Stored keys begin with this 1. A change to scores shows in `OUR_CODE` instead.
        parts = [1, self.entry.keys.deterministic, how, *_unless_average(settings.criterion)]
        return _digest([*parts, *self.problem.system.reporting_keywords.items()])

    def __str__(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"{self.problem.name}: {self.entry.name}{seed}"


def _unless_average(criterion: str) -> list[str]:
    """Keys from before there was a choice must stay as they are."""
    return [] if criterion == "average" else [criterion]


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:20]


def execute(task: Task, progress: bool | None = False) -> Outcome:
    """Compute a run. A failure becomes part of its outcome, which keeps an agent once trained."""
    outcome = Outcome()
    with _ONE_AT_A_TIME, scoring.noting_warnings() as notes:
        try:
            model, settings = task.problem.system.model, task.problem.settings
            if task.reference is None:
                reference, score = scoring.find_reference(model, settings)
                reference = replace(reference, diagram=_own_diagram(task.problem.system, model))
                outcome = Outcome(score=score, reference=reference)
            else:
                outcome = _trained(task, progress)
                if not (outcome.score or outcome.error):
                    outcome = _judged(task, outcome, task.reference)
                if not outcome.is_kept:
                    warnings.warn(differs(str(task.entry.source)).args[0], stacklevel=1)
        except Exception as error:
            outcome = _failed(task, outcome, error)
    notes = outcome.training.notes + notes
    score = outcome.score and replace(outcome.score, warnings=notes + outcome.score.warnings)
    return replace(
        outcome, score=score, versions=outcome.versions or _versions(task), code=OUR_CODE
    )


def _own_diagram(system: System, model: qenvs.Model) -> Diagram | None:
    """A study does not fail for want of a picture."""
    if is_built_in(str(system.origin)):
        return None
    try:
        return TypeAdapter(Diagram).validate_python(asdict(diagram_of(model)))
    except Exception as error:
        warnings.warn(f"The model could not be drawn. {in_words(error)}", stacklevel=1)
        return None


def _judged(task: Task, trained: Outcome, reference: Reference) -> Outcome:
    problem, source = task.problem, task.entry.source
    policy, training = _policy(task, trained)
    model = problem.system.model
    score = scoring.score_policy(model, policy, training, reference, problem.settings)
    differs_here = (
        task.entry.kind == "function" and isinstance(source, Code) and not source.is_as_read
    )
    return replace(
        trained, training=training, score=score, is_kept=trained.is_kept and not differs_here
    )


def _failed(task: Task, outcome: Outcome, error: Exception) -> Outcome:
    cause = error.__cause__ or error.__context__
    if isinstance(cause, KeyboardInterrupt):  # compiled code turns Ctrl-C into other errors
        raise cause
    if task.entry.kind == "baseline" and isinstance(cause, NotApplicableError):
        return replace(outcome, obstacle=str(cause))
    if task.entry.keys.algorithm in RATE_OPTIMISERS and isinstance(error, NotApplicableError):
        return replace(outcome, obstacle=str(error))
    if os.environ.get("QENVS_DEBUG"):
        traceback.print_exception(error)
    return replace(outcome, error=in_words(error))


def _versions(task: Task) -> dict[str, str]:
    more = launch.AGENT_PACKAGES if task.entry.kind in ("agent", "saved") else ()
    found = launch.loaded_versions(_PACKAGES + more)
    return {"queueing-envs": qenvs.__version__, "python": platform.python_version(), **found}


def _trained(task: Task, progress: bool | None) -> Outcome:
    if not task.entry.is_trained or task.trained or task.reference is None:
        return task.trained or Outcome()
    if task.entry.kind == "trainer":
        training, found = launch.train(task.problem, task.entry, task.seed or 0, task.reference)
        versions = _versions(task) | found.versions
        outcome = Outcome(training, found.table, found.score, error=found.error, versions=versions)
        return replace(outcome, is_kept=found.is_as_read)
    model = task.problem.system.model
    has_curve = task.reference.method == "exact" and not task.entry.is_recurrent
    solution = scoring.optimum(model, task.problem.settings.criterion) if has_curve else None
    return Outcome(*learning.train(model, task.entry.keys, task.seed or 0, solution, progress))


def _policy(task: Task, trained: Outcome) -> tuple[Policy | RealEnv, Training]:
    model, entry = task.problem.system.model, task.entry
    if entry.kind == "baseline":
        return planners.baselines(model, entry.name)[entry.name], Training()
    if entry.kind == "planner":
        return learning.plan(model, entry.keys, task.seed or 0, task.problem.settings.criterion)
    if entry.kind == "trainer":
        return Recorded(model, trained.agent or b""), trained.training
    # A new agent is read back too, so its score is that of the file that users get.
    source = entry.source or SavedAgent("agent.zip", trained.agent or b"")
    policy = source.policy(model, entry.keys.deterministic)
    return policy, learning.describe(policy) if entry.kind == "saved" else trained.training
