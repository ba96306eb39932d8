"""Finished runs on disk, one file each, so that a study resumes where it stopped."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from qstudy.folder import RUNS, Folder
from qstudy.results import Reference, Score, Training
from qstudy.running.tasks import OUR_CODE, Outcome, Task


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
    code: str = ""  # a run from other code of ours is computed again, but for an agent's training


_RECORD = TypeAdapter(_Record)
_EARLIER = (
    "This agent was stored by an earlier release, and trained with its weaker defaults. To train "
    "it with today's, run the study into a new folder."
)


def agent_file(task: Task) -> str:
    """Return where a run's trained agent is kept, relative to the folder."""
    return f"{RUNS}/{task.key}{_suffix(task)}"


def _suffix(task: Task) -> str:
    return ".npz" if task.entry.kind == "trainer" else ".zip"


def save(folder: Folder, task: Task, outcome: Outcome) -> None:
    """Keep a run. Of a failed one only the agent is kept, so that the rest is tried again."""
    if (outcome.error and outcome.agent is None) or not outcome.is_kept:
        return
    scoring = None if outcome.error else task.scoring
    found = outcome.training, outcome.score, outcome.reference, outcome.versions, outcome.obstacle
    record = _Record(1, str(task), scoring, *found, outcome.code)
    files = {} if outcome.agent is None else {agent_file(task): outcome.agent}
    folder.keep(files | {f"{RUNS}/{task.key}.json": _RECORD.dump_json(record)})


def recall(folder: Folder, task: Task) -> Outcome | Task:
    """Return a run's stored outcome, or else the task for what is still to do."""
    for asked in [task, *_with_earlier_defaults(task)] if task.entry.is_kept else ():
        for key in filter(None, [asked.key, asked.early_key, asked.other_criterions_key]):
            with suppress(OSError, ValidationError):
                return _recall(folder.path / RUNS / key, task, asked)
    return task


def _with_earlier_defaults(task: Task) -> Iterator[Task]:
    for hyperparameters in task.entry.earlier:
        keys = task.entry.keys.model_copy(update={"hyperparameters": hyperparameters})
        yield replace(task, entry=replace(task.entry, keys=keys))


def _recall(stem: Path, task: Task, asked: Task) -> Outcome | Task:
    record = _RECORD.validate_json(stem.with_suffix(".json").read_bytes())
    if stem.name == asked.other_criterions_key:
        record = replace(record, training=replace(record.training, curve=[]))
    if asked is not task:
        record = replace(record, training=replace(record.training, notes=[_EARLIER]))
    trained = Outcome(record.training, versions=record.versions)
    agent, is_judged = stem.with_suffix(_suffix(task)), record.scoring == task.scoring
    # A trainer's policy is stored as a table, which one that had to be simulated does not have.
    is_lost = task.entry.kind == "trainer" and record.score and record.score.method == "simulated"
    is_agent = task.entry.is_trained and not is_lost
    is_whole = stem.name == task.key and (not is_agent or agent.is_file())
    if is_judged and is_whole and record.code == OUR_CODE:
        return replace(
            trained, score=record.score, reference=record.reference, obstacle=record.obstacle
        )
    earlier = replace(trained, agent=agent.read_bytes()) if is_agent else None
    return replace(task, trained=earlier, is_rejudged=is_judged and not is_lost)
