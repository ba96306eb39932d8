"""Which problems and methods of a study have a score across problems, and why others have none."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from qstudy.messages import counted
from qstudy.results import ProblemResults, Run
from qstudy.summary import label_of

BEST_RULE = "best rule of thumb"
_ONE_STEP = "one_step"
_MOST_NAMED = 12


@dataclass
class Entrant:
    """A method, and its runs by problem."""

    name: str
    runs: dict[str, list[Run]] = field(default_factory=dict)

    @property
    def all_runs(self) -> list[Run]:
        """Its runs on all problems."""
        return [run for runs in self.runs.values() for run in runs]

    @property
    def is_baseline(self) -> bool:
        """Whether it is a fixed rule."""
        return all(run.kind == "baseline" for run in self.all_runs)

    @property
    def label(self) -> str:
        """Its name, marked if it had help from the model."""
        return label_of(self.name, any(run.training.aids for run in self.all_runs))


def gap_of(run: Run) -> float:
    """Return a run's gap. One that failed or is unstable counts as the worst possible."""
    gap = run.score.gap if run.score and not run.score.unstable else None
    return math.inf if gap is None or math.isnan(gap) else gap


def why_no_gaps(problem: ProblemResults) -> str | None:
    """Return why a problem takes no part, or None if it does."""
    scores = [(run.kind, run.score) for run in problem.runs if run.score]
    if problem.reference is None or problem.reference.method != "exact":
        return "the optimum is not known"
    has_no_gap = any(score.method == "exact" and score.gap is None for _, score in scores)
    said = [text for kind, score in scores if kind == "optimal" for text in score.warnings]
    if has_no_gap or any(text.startswith("The optimum is nearly 0") for text in said):
        return "the optimum is nearly 0"
    if all(run.kind == "optimal" for run in problem.runs):
        return "there is no policy to judge"
    return None


def best_rules(problems: list[ProblemResults]) -> dict[str, Run]:
    """Return each problem's cheapest baseline, of those that take no step of policy improvement."""
    found = {}
    for problem in problems:
        baselines = [run for run in problem.runs if run.kind == "baseline"]
        if rules := [run for run in baselines if not run.policy.startswith(_ONE_STEP)]:
            found[problem.name] = min(rules, key=gap_of)
    return found


def entrants(problems: list[ProblemResults]) -> tuple[list[Entrant], list[str]]:
    """Return the methods to score, and the names of the rules that only some problems have."""
    found: dict[str, Entrant] = {}
    for problem in problems:
        for run in problem.runs:
            if run.kind != "optimal":
                entrant = found.setdefault(run.policy, Entrant(run.policy))
                entrant.runs.setdefault(problem.name, []).append(run)
    best = Entrant(BEST_RULE, {problem: [run] for problem, run in best_rules(problems).items()})
    while best.name in found:
        best.name += " (baselines)"
    local = [
        name
        for name, each in found.items()
        if each.is_baseline and len(each.runs) < len(problems) and name != _ONE_STEP
    ]
    scored = [each for name, each in found.items() if name not in local]
    return scored + [best] * bool(best.runs), local


def listed(names: Iterable[str]) -> str:
    """Return names in a row, cut short if there are many."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def remarks(entrant: Entrant, problems: list[str]) -> list[str]:
    """Return what a reader must know about one method's score."""
    name, found = entrant.name, []
    runs = [(problem, run) for problem, each in entrant.runs.items() for run in each]
    if missing := [each for each in problems if each not in entrant.runs]:
        found.append(
            f"{name} has no run on {listed(missing)}, so its score cannot be set against the "
            "others'. Its chances are over the problems that both methods ran on."
        )
    failed = [problem for problem, run in runs if run.error]
    infinite = [problem for problem, run in runs if not run.error and gap_of(run) == math.inf]
    simulated = [problem for problem, run in runs if run.score and run.score.gap_interval]
    overspent = [problem for problem, run in runs if run.training.is_over_budget]
    for places, what in (
        (failed, "failed. Each counts as an infinite gap"),
        (infinite, "had an infinite gap or no stable queues, and so the last place"),
        (simulated, "had to be simulated. The intervals leave that noise out"),
        (overspent, "took more env steps than the budget"),
    ):
        if places:
            found.append(f"{name}: {counted(len(places), 'run')} on {listed(places)} {what}.")
    alone = [at for at, run in runs if run.seed is not None and len(entrant.runs[at]) == 1]
    if alone:
        where = "each problem" if len(alone) == len(entrant.runs) else listed(alone)
        found.append(
            f"{name} has one seed on {where}, so no interval shows how seeds differ there."
        )
    return found
