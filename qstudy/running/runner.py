"""Carry out a study: first each problem's optimum, then every policy against it."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import qenvs
from planners import checks
from planners.families.registry import lost_baselines
from qstudy.folder import Folder
from qstudy.messages import counted, percent
from qstudy.report import write_into
from qstudy.results import OPTIMAL, ProblemResults, Results, Run, results_json
from qstudy.running import store
from qstudy.running.cluster import Cluster
from qstudy.running.local import InProcess, Processes
from qstudy.running.tasks import Outcome, Task
from qstudy.study.entries import Entry
from qstudy.study.problems import Problem
from qstudy.study.reader import Study, load_study
from qstudy.summary import unit_of

MAX_JOBS = 512

Workers = InProcess | Processes | Cluster
Say = Callable[[str], None]


def compare(
    study: str | Path | Study,
    out: str | Path,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    say: Say = lambda line: None,
) -> Results:
    """Run a study, and write its results and its report, as `qenvs compare` does.

    Runs that `out` already holds are not repeated. A run that fails is listed in the results'
    `failures`, and is tried again next time.

    Args:
        study: A study, its file, or the name of a shipped one.
        out: The folder to write to.
        jobs: The number of local processes. With more than 1, a script needs a main guard.
        scheduler: In place of `jobs`, the address of a Dask scheduler.
        say: Called with a line of progress after each run, such as `print`.

    Returns:
        The results, as `load_results` would read them from `out`.

    Raises:
        InputError: If another process is using `out`, or the disk is full.

    Examples:
        >>> study = Path("study.toml")
        >>> _ = study.write_text('problem = [{env = "polling", baselines = ["priority"]}]')
        >>> runs = compare(study, "out").problems[0].runs
        >>> [(run.policy, round(run.score.cost, 3)) for run in runs]
        [('optimal', 3.093), ('priority', 3.629)]
    """
    if checks.count("jobs", jobs, most=MAX_JOBS) > 1 and scheduler:
        raise qenvs.InputError("jobs and scheduler cannot go together. Drop one.")
    study = study if isinstance(study, Study) else load_study(study)
    local = InProcess() if jobs == 1 else Processes(jobs)
    with Folder(Path(out)) as folder:
        workers: Workers = Cluster(scheduler, say) if scheduler else local
        with closing(workers):
            progress = _Progress(folder, workers, say)
            problems = _run(study, progress)
        results = Results(study.title, study.description, study.text, progress.versions(), problems)
        folder.write("results.json", results_json(results))
        write_into(results, folder)
    return results


class _Progress:
    """The outcomes so far, by the runs' identities. Equal runs are computed once."""

    def __init__(self, folder: Folder, workers: Workers, say: Say) -> None:
        self._folder, self._workers, self._say = folder, workers, say
        self._outcomes: dict[tuple[str, str], Outcome] = {}

    def __getitem__(self, task: Task) -> Outcome:
        return self._outcomes[task.key, task.scoring]

    def versions(self) -> dict[str, str]:
        """Return each package's version, or all of them if the runs were made with several."""
        found: dict[str, set[str]] = {}
        for outcome in self._outcomes.values():
            for package, version in outcome.versions.items():
                found.setdefault(package, set()).add(version)
        return {package: " and ".join(sorted(found[package])) for package in sorted(found)}

    def complete(self, tasks: list[Task], noun: str) -> None:
        """Recall each task's outcome, or compute and store it."""
        missing = []
        distinct = {(task.key, task.scoring): task for task in tasks}
        for identity, task in distinct.items():
            found = store.recall(self._folder, task)
            if isinstance(found, Task):
                missing.append(found)
            else:
                self._outcomes[identity] = found
        new = sum(not task.is_rejudged for task in missing)
        self._say(f"{counted(len(distinct), noun)}: {len(distinct) - new:,} stored, {new:,} to do.")
        if new < len(missing):
            self._say(
                f"Of those stored, {len(missing) - new:,} came from another version of "
                "queueing-envs, and will be computed again. No agent is trained again."
            )
        done = 0
        for task, outcome in self._workers.outcomes(missing):
            store.save(self._folder, task, outcome)
            self._outcomes[task.key, task.scoring] = replace(outcome, agent=None)
            done += not task.is_rejudged
            step = "Judged again, by this release:" if task.is_rejudged else f"[{done}/{new}]"
            self._say(f"{step} {task}: {_headline(outcome)}")


def _headline(outcome: Outcome) -> str:
    score = outcome.score
    if outcome.error:
        return f"FAILED. {outcome.error}"
    if score is None:
        return "not solved, so policies are simulated" if outcome.reference else "does not apply"
    if score.method == "simulated":
        return "unstable" if score.unstable else f"cost about {score.cost:.4g}{unit_of(score)}"
    gap = "" if outcome.reference or score.gap is None else f", gap {percent(score.gap)}"
    return f"cost {score.cost:.6g}{unit_of(score)}{gap}"


def _run(study: Study, progress: _Progress) -> list[ProblemResults]:
    optima = [Task(problem, Entry(OPTIMAL, "optimal")) for problem in study.problems]
    progress.complete(optima, "problem")
    tasks = [
        [
            Task(first.problem, entry, seed, progress[first].reference)
            for entry in study.entries[first.problem.name]
            for seed in entry.seeds
            if not progress[first].error
        ]
        for first in optima
    ]
    progress.complete([task for each in tasks for task in each], "run")
    return [_collect(first, rest, progress) for first, rest in zip(optima, tasks, strict=True)]


def _collect(first: Task, rest: list[Task], progress: _Progress) -> ProblemResults:
    problem: Problem = first.problem
    runs = []
    for task in [first, *rest]:
        found, entry = progress[task], task.entry
        has_table = entry.kind == "trainer" and found.score and found.score.method == "exact"
        has_file = has_table or (entry.kind == "agent" and found.training.samples)
        file = store.agent_file(task) if has_file else None
        if found.score or found.error:
            parts = found.training, found.score, found.error, file
            runs.append(Run(entry.name, entry.kind, task.seed, *parts))
    return ProblemResults(
        name=problem.name,
        group=problem.group,
        point=problem.point,
        env=str(problem.system.origin),
        keywords=json.loads(problem.system.keywords),
        settings=problem.settings.model_dump(),
        reference=progress[first].reference,
        runs=runs,
        left_out=_left_out(problem, rest, progress),
    )


def _left_out(problem: Problem, tasks: list[Task], progress: _Progress) -> dict[str, str]:
    found = {task.entry.name: reason for task in tasks if (reason := progress[task].obstacle)}
    if tasks and problem.system.code and problem.settings.baselines is None:
        lost = lost_baselines(problem.system.model)
        found |= {f"every baseline of {parent}": reason for parent, reason in lost.items()}
    return found
