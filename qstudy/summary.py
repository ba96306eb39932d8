"""From runs to one row per policy: medians over seeds, paired differences and warnings."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planners.errors import OVERFLOW_WARNING
from planners.estimates import mean_of
from planners.exact.units import UNITS
from qstudy.messages import counted, percent
from qstudy.results import OPTIMAL, ProblemResults, Run, Score, with_infinity

AT_CAPACITY = 0.01  # a policy that leaves a queue full this often is living off the limit
_CONFIDENCE = 0.95


@with_infinity
@dataclass(frozen=True)
class Spread:
    """A value, and an interval around it if there is one."""

    value: float
    interval: tuple[float, float] | None = None

    def columns(self, name: str) -> dict[str, float | None]:
        """Return the value and the interval's ends, as three columns of a table."""
        low, high = self.interval or (None, None)
        return {name: self.value, f"{name}_low": low, f"{name}_high": high}


@dataclass(frozen=True)
class Row:
    """One policy on one problem, over the seeds that finished.

    Attributes:
        runs: Those runs.
        typical: The run with the median cost; the worse one if there are two.
        score: Its score.
        cost: The median, in which an unstable run counts as infinite, as one that completes
            nothing does per completion.
        gap: The median exact gap.
        gap_bound: An estimate of the most that the gap can be, from the lower bound.
        difference: The typical run's simulated cost minus the yardstick's, with a paired interval.
        seconds: The median processor time of training.
        episode_cost: The median exact cost of an episode, in the unit of `cost`.
    """

    runs: list[Run]
    typical: Run
    score: Score
    cost: Spread
    gap: Spread | None
    gap_bound: float | None
    difference: Spread | None
    seconds: float | None
    episode_cost: float | None

    @property
    def policy(self) -> str:
        """The policy's name."""
        return self.typical.policy

    @property
    def label(self) -> str:
        """The name, marked if the agent had help from the model."""
        return label_of(self.policy, bool(self.typical.training.aids))


def label_of(policy: str, is_aided: bool) -> str:
    """Return a policy's name, marked as model-aided if it is and does not say so itself."""
    return f"{policy} (model-aided)" if is_aided and policy != "model-aided" else policy


def unit_of(score: Score) -> str:
    """Return the words to put after a cost; none for the usual one, per unit of time."""
    return "" if score.criterion == "average" else f" {UNITS[score.criterion]}"


def over_seeds(values: Sequence[float]) -> Spread:
    """Return the median, and the narrowest order statistics that hold it with 95% confidence.

    Up to 8 values these are the least and the greatest, which below 6 fall short of 95%.
    """
    ordered, count = sorted(values), len(values)
    if count == 1:
        return Spread(ordered[0])
    tails = np.cumsum([math.comb(count, k) / 2**count for k in range(count // 2)])
    dropped = max(int(np.count_nonzero(2 * tails <= 1 - _CONFIDENCE)) - 1, 0)
    return Spread(statistics.median(ordered), (ordered[dropped], ordered[-1 - dropped]))


def _cost(run: Run) -> float:
    return math.inf if run.score is None or run.score.unstable else run.score.cost


def yardstick(problem: ProblemResults) -> Run | None:
    """Return the run that simulated costs are paired with: the best baseline, or else the best."""
    stable = [run for run in problem.runs if run.score and run.score.batch_costs]
    stable = [run for run in stable if _cost(run) < math.inf]
    return min(stable, key=lambda run: (run.kind != "baseline", _cost(run)), default=None)


def paired_difference(run: Run, other: Run | None) -> Spread | None:
    """Return one simulated cost minus another, with the 95% interval of their paired batches."""
    if other is None or other is run or not run.score or not other.score or math.isinf(_cost(run)):
        return None
    found = mean_of(np.subtract(run.score.batch_costs, other.score.batch_costs))
    return Spread(found.value, found.interval)


def differing_episode_cost(cost: float, episode_cost: float | None) -> float | None:
    """Return the cost over an episode if it is more than 1% from the long-run cost."""
    if episode_cost is not None and math.isinf(cost):
        return None if math.isinf(episode_cost) else episode_cost
    differs = episode_cost is not None and abs(episode_cost - cost) > 0.01 * abs(cost) + 1e-9
    return episode_cost if differs else None


def gap_bound(problem: ProblemResults, cost: float) -> float | None:
    """Return the gap that a cost would have if the optimum were as low as its bound."""
    bound = problem.reference.lower_bound if problem.reference else None
    # With 0 between the two, the optimum may be 0 and the gap unbounded.
    if bound is None or math.isinf(cost) or bound <= 0 <= cost or bound == 0:
        return None
    return max((cost - bound) / abs(bound), 0.0)


def summarise(problem: ProblemResults) -> list[Row]:
    """Return a problem's rows: the optimum, and then the policies from best to worst."""
    by_policy: dict[str, list[Run]] = {}
    for run in problem.runs:
        if run.score:
            by_policy.setdefault(run.policy, []).append(run)
    rows = [_row(problem, runs) for runs in by_policy.values()]
    return sorted(rows, key=lambda row: (row.typical.kind != "optimal", row.cost.value))


def _row(problem: ProblemResults, runs: list[Run]) -> Row:
    typical = sorted(runs, key=_cost)[len(runs) // 2]
    assert typical.score is not None
    cost = over_seeds([_cost(run) for run in runs])
    if len(runs) == 1 and typical.score.method == "simulated" and math.isfinite(cost.value):
        cost = Spread(cost.value, typical.score.interval)
    gaps = [run.score.gap for run in runs if run.score and run.score.gap is not None]
    gap = over_seeds(gaps) if len(gaps) == len(runs) else None
    if gap and len(runs) == 1:
        gap = Spread(gap.value, typical.score.gap_interval)
    seconds = [run.training.seconds for run in runs if run.training.seconds is not None]
    episodes = [x for run in runs if run.score and (x := run.score.episode_cost) is not None]
    return Row(
        runs=runs,
        typical=typical,
        score=typical.score,
        cost=cost,
        gap=gap,
        gap_bound=gap_bound(problem, cost.value),
        difference=paired_difference(typical, yardstick(problem)),
        seconds=statistics.median(seconds) if seconds else None,
        episode_cost=statistics.median(episodes) if len(episodes) == len(runs) else None,
    )


def cautions(problem: ProblemResults) -> list[str]:
    """Return what a reader must know before trusting a problem's figures."""
    return [text for _, text in cautions_by_policy(problem)]


def cautions_by_policy(problem: ProblemResults) -> list[tuple[str | None, str]]:
    """Return each caution with the policy whose figures it concerns, if there is one."""
    found: list[tuple[str | None, str]] = []
    for run in (run for run in problem.runs if run.error):
        who = run.policy if run.seed is None else f"{run.policy}, seed {run.seed},"
        found.append((run.policy, f"{who} failed and is left out. {run.error}"))
    if problem.reference and problem.reference.settled is False:
        found.append((OPTIMAL, f"Truncation check: {problem.reference.truncation}"))
    optimal = [run.score for run in problem.runs if run.kind == "optimal" and run.score]
    usual = optimal[0].overflow_probability if optimal else 0.0
    for row in summarise(problem):
        scores, own = [run.score for run in row.runs if run.score], []
        for warning in dict.fromkeys(each for score in scores for each in score.warnings):
            count = sum(warning in score.warnings for score in scores)
            own.append(f"{_who(row, count)}: {warning}")
        own += _overspending(row)
        if not problem.keywords.get("overflow_cost"):  # a limit that is charged for is meant
            own += _overflow(row, [each for each in scores if not each.trapped], usual)
        found += [(row.policy, text) for text in own]
    return found + [(None, text) for text in omissions(problem)]


def omissions(problem: ProblemResults) -> list[str]:
    """Return the cautions that name a policy which is missing, and why."""
    return [f"The study leaves out {name}. {reason}" for name, reason in problem.left_out.items()]


def _who(row: Row, count: int) -> str:
    seeds = counted(len(row.runs), "seed")
    return row.policy if len(row.runs) == 1 else f"{row.policy} ({count} of {seeds})"


def _overspending(row: Row) -> list[str]:
    taken = [run.training.samples or 0 for run in row.runs if run.training.is_over_budget]
    if not taken:
        return []
    return [
        f"{_who(row, len(taken))} took {'up to ' * (len(set(taken)) > 1)}{max(taken):,} env steps, "
        f"which exceeds its budget of {row.typical.training.budget:,}."
    ]


def _overflow(row: Row, scores: list[Score], usual: float) -> list[str]:
    """The optimum's own warning stands for the policies that overflow about as much."""
    is_covered = usual > OVERFLOW_WARNING and row.typical.kind != "optimal"
    least = min(5 * usual, (1 + usual) / 2) if is_covered else OVERFLOW_WARNING
    shares = [each.overflow_probability for each in scores if each.overflow_probability > least]
    if not shares:
        return []
    who = _who(row, len(shares))
    full = f"a queue is full {'up to ' * (len(shares) > 1)}{percent(max(shares))} of the time"
    if row.typical.kind == "optimal":
        return [
            f"Under the optimal policy {full}, so the optimum and every gap depend on the "
            "truncation. Raise capacity, or set overflow_cost if the limit is real."
        ]
    if max(shares) > AT_CAPACITY:
        return [f"{who} sits at capacity: {full}. Without the limit it may be unstable."]
    return [f"{who}: {full}, so the truncation flatters its cost."]
