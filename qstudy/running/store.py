"""Finished runs on disk, one file each, so that a study resumes where it stopped."""

from dataclasses import dataclass, field, replace
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from qstudy.folder import RUNS, Folder
from qstudy.results import Reference, Score, Training
from qstudy.running.tasks import Outcome, Task


@dataclass(frozen=True)
class _Record:
    format_version: Literal[1]
    run: str  # for people who look into the folder
    scoring: str | None  # None if only the training succeeded
    training: Training
    score: Score | None
    reference: Reference | None
    versions: dict[str, str] = field(default_factory=dict)


_RECORD = TypeAdapter(_Record)


def agent_file(task: Task) -> str:
    """Return where a run's trained agent is kept, relative to the folder."""
    return f"{RUNS}/{task.key}.zip"


def save(folder: Folder, task: Task, outcome: Outcome) -> None:
    """Keep a run. Of a failed one only the agent is kept, so that the rest is tried again."""
    if outcome.agent is not None:
        folder.write(agent_file(task), outcome.agent)
    elif outcome.error:
        return
    scoring = None if outcome.error else task.scoring
    found = outcome.training, outcome.score, outcome.reference, outcome.versions
    record = _Record(1, str(task), scoring, *found)
    folder.write(f"{RUNS}/{task.key}.json", _RECORD.dump_json(record))


def recall(folder: Folder, task: Task) -> Outcome | Task:
    """Return a run's stored outcome, or else the task for what is still to do."""
    if not task.entry.is_kept:
        return task
    try:
        record = _RECORD.validate_json((folder.path / RUNS / f"{task.key}.json").read_bytes())
        trained = Outcome(record.training, versions=record.versions)
        agent = folder.path / agent_file(task)
        if record.scoring == task.scoring and (task.entry.kind != "agent" or agent.is_file()):
            return replace(trained, score=record.score, reference=record.reference)
        return replace(task, trained=replace(trained, agent=agent.read_bytes()))
    except (OSError, ValidationError):
        return task
