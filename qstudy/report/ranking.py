"""Who came first, on one problem or across several, and whether chance could explain it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qstudy.overall.bootstrap import TIE
from qstudy.overall.methods import BEST_RULE
from qstudy.overall.scores import Method, Overall
from qstudy.results import ProblemResults, Results, Run
from qstudy.summary import Row, Spread, paired_difference, summarise


@dataclass(frozen=True)
class Entry:
    """One method in a ranking.

    Attributes:
        name: The policy's name.
        label: The same, marked if it had help from the model.
        score: Lower is better: a cost, or across problems an interquartile mean gap.
        runs: Its runs that have a score.
        seeds: The fewest seeds that it has on any problem; 0 if it takes none.
        row: Its row, in the ranking of one problem.
    """

    name: str
    label: str
    score: Spread
    runs: list[Run]
    seeds: int
    row: Row | None = None

    @property
    def is_simulated(self) -> bool:
        """Whether some of its costs are estimates."""
        return any(run.score and run.score.method == "simulated" for run in self.runs)


@dataclass(frozen=True)
class Ranking:
    """Those that share the first place, and the others from best to worst."""

    winners: list[Entry]
    others: list[Entry]

    @property
    def close(self) -> list[Entry]:
        """The others that seeds or the simulation do not tell from the first winner."""
        return [each for each in self.others if not _is_ahead(self.winners[0], each)]

    @property
    def leaders(self) -> list[Entry]:
        """The first winner and the runner-up."""
        return [*self.winners[:1], *self.others[:1]]


def rank_problem(problem: ProblemResults) -> Ranking:
    """Rank a problem's policies by their median cost."""
    rows = [row for row in summarise(problem) if row.typical.kind != "optimal"]
    entries = [Entry(r.policy, r.label, r.cost, r.runs, _seeds(r.runs), r) for r in rows]
    return _ranked(entries, floor=0)


def rank_overall(results: Results, overall: Overall) -> Ranking:
    """Rank the methods that ran on all the solved problems by their interquartile mean gap."""
    complete = [each for each in overall.methods.values() if each.is_complete]
    problems = [each for each in results.problems if each.name in overall.problems]

    def is_copy(method: Method) -> bool:
        twins = (each for each in complete if each.is_baseline and each.gaps == method.gaps)
        return method.name.startswith(BEST_RULE) and any(each is not method for each in twins)

    def entry(method: Method) -> Entry:
        runs = [[run for run in each.runs if run.policy == method.name] for each in problems]
        scored = [run for each in runs for run in each if run.score]
        seeds = min(filter(None, map(_seeds, runs)), default=0)
        return Entry(method.name, method.label, method.iqm, scored, seeds)

    return _ranked([entry(each) for each in complete if not is_copy(each)], floor=1)


def _seeds(runs: Sequence[Run]) -> int:
    return sum(run.seed is not None for run in runs)


def _ranked(entries: list[Entry], floor: float) -> Ranking:
    """A tie is relative to the cost, which for a gap is `floor` more than the score."""
    entries = sorted(entries, key=lambda each: each.score.value)
    least = entries[0].score.value if entries else math.inf
    most = least + TIE * abs(floor + least) if math.isfinite(least) else -math.inf
    winners = [each for each in entries if each.score.value <= most]
    # The steadiest of them speaks for the tie.
    steady = sorted(
        winners, key=lambda each: (each.is_simulated, _ends(each)[1] > most, each.seeds)
    )
    return Ranking(steady, entries[len(winners) :])


def _ends(entry: Entry) -> tuple[float, float]:
    return entry.score.interval or (entry.score.value, entry.score.value)


def difference(first: Entry, second: Entry) -> Spread | None:
    """Return how much more the second costs, if the two were simulated on the same arrivals."""
    rows = [each.row for each in (second, first) if each.row and each.row.score.batch_costs]
    return paired_difference(rows[0].typical, rows[1].typical) if len(rows) == 2 else None


def _is_ahead(first: Entry, second: Entry) -> bool:
    paired = difference(first, second)
    if paired and paired.interval:
        seeds = [_ends(e) if e.seeds > 1 else (e.score.value,) * 2 for e in (first, second)]
        return paired.interval[0] > 0 and seeds[0][1] < seeds[1][0]
    return _outer(first)[1] < _outer(second)[0]


def _outer(entry: Entry) -> tuple[float, float]:
    """An interval over seeds leaves out the noise of a simulation, so on one problem add that."""
    noise = entry.row.score.interval if entry.row and entry.is_simulated else ()
    ends = [*_ends(entry), *noise * math.isfinite(entry.score.value)]
    return min(ends), max(ends)
