"""Finished runs on disk, one file each, so that a study resumes where it stopped."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from qstudy.folder import RUNS, Folder
from qstudy.results import Reference, Score, Training
from qstudy.running.tasks import Outcome, Task

# Raise this when exact scores gain or change. Stored runs are then judged again, not retrained.
_SCORE_VERSION = 2


@dataclass(frozen=True)
class _Record:
    format_version: Literal[1]
    run: str  # for people who look into the folder
    scoring: str | None  # None if only the training succeeded
    training: Training
    score: Score | None
    reference: Reference | None
    versions: dict[str, str] = field(default_factory=dict)
    obstacle: str | None = None
    score_version: int = 1


_RECORD = TypeAdapter(_Record)


def agent_file(task: Task) -> str:
    """Return where a run's trained agent is kept, relative to the folder."""
    return f"{RUNS}/{task.key}.zip"


def save(folder: Folder, task: Task, outcome: Outcome) -> None:
    """Keep a run. Of a failed one only the agent is kept, so that the rest is tried again."""
    if (outcome.error and outcome.agent is None) or not outcome.is_kept:
        return
    scoring = None if outcome.error else task.scoring
    found = outcome.training, outcome.score, outcome.reference, outcome.versions, outcome.obstacle
    record = _Record(1, str(task), scoring, *found, _SCORE_VERSION)
    files = {} if outcome.agent is None else {agent_file(task): outcome.agent}
    folder.keep(files | {f"{RUNS}/{task.key}.json": _RECORD.dump_json(record)})


def recall(folder: Folder, task: Task) -> Outcome | Task:
    """Return a run's stored outcome, or else the task for what is still to do."""
    for key in filter(None, [task.key, task.early_key]) if task.entry.is_kept else ():
        with suppress(OSError, ValidationError):
            return _recall(folder.path / RUNS / key, task)
    return task


def _recall(stem: Path, task: Task) -> Outcome | Task:
    record = _RECORD.validate_json(stem.with_suffix(".json").read_bytes())
    trained, agent = Outcome(record.training, versions=record.versions), stem.with_suffix(".zip")
    is_agent, is_judged = task.entry.kind == "agent", record.scoring == task.scoring
    is_whole = stem.name == task.key and (not is_agent or agent.is_file())
    if is_judged and is_whole and not _is_outdated(record, task):
        return replace(
            trained, score=record.score, reference=record.reference, obstacle=record.obstacle
        )
    earlier = replace(trained, agent=agent.read_bytes()) if is_agent else None
    return replace(task, trained=earlier, is_rejudged=is_judged)


def _is_outdated(record: _Record, task: Task) -> bool:
    """A planner's policy is not stored. Its score stands, or it would have to learn again."""
    reference = record.reference or task.reference
    is_exact = reference is not None and reference.method == "exact"
    is_unexplained = record.score is None and record.reference is None
    is_affected = (is_exact or is_unexplained) and task.entry.kind != "planner"
    return is_affected and record.score_version < _SCORE_VERSION
