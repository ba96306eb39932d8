"""The scores across problems: interquartile means, performance profiles and pairwise chances."""

import itertools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from planners.frames import frame
from qenvs.errors import InputError, unknown_name
from qstudy.messages import counted, percent
from qstudy.overall import bootstrap
from qstudy.overall.methods import (
    Entrant,
    best_rules,
    entrants,
    gap_of,
    listed,
    remarks,
    why_no_gaps,
)
from qstudy.results import ProblemResults, Results, with_infinity
from qstudy.summary import Spread

if TYPE_CHECKING:
    import pandas

ROUND_GAPS = (0.005, 0.02, 0.05, 0.2)  # the thresholds that tables show
MOST_PAIRED = 12  # methods; `chance` gives any other pair
_MOST_THRESHOLDS = 400


@with_infinity
@dataclass(frozen=True)
class Method:
    """One method across the problems.

    Attributes:
        name: The policy's name, or "best rule of thumb".
        label: The same, marked if it had help from the model.
        is_baseline: Whether it is a fixed rule.
        is_complete: Whether it ran on all the problems. Only such scores compare with each other.
        iqm: The interquartile mean of its gaps, with a 95% interval if it has several seeds.
        gaps: By problem, one per run. That of a failed or unstable run is infinite.
        failed: The number of runs that failed.
        profile: The share of its runs within each of the `thresholds`, with 95% intervals.
    """

    name: str
    label: str
    is_baseline: bool
    is_complete: bool
    iqm: Spread
    gaps: dict[str, list[float]]
    failed: int
    profile: list[Spread]

    @property
    def runs(self) -> int:
        """The number of its runs."""
        return sum(map(len, self.gaps.values()))

    @property
    def worst(self) -> float:
        """Its greatest gap, which the interquartile mean does not show."""
        return max(map(max, self.gaps.values()))

    def __repr__(self) -> str:
        problems = counted(len(self.gaps), "problem")
        return f"Method({self.name!r}, IQM gap {percent(self.iqm.value)} on {problems})"


@dataclass(frozen=True)
class Pair:
    """The `chance` that a run of `method` beats one of `other`, on the `problems` both ran on."""

    method: str
    other: str
    chance: Spread
    problems: int


@with_infinity
@dataclass(frozen=True)
class Overall:
    """A study's scores across its solved problems.

    Attributes:
        problems: The problems that count.
        methods: By name, from best to worst, with those last that did not run on all problems.
        thresholds: The gaps at which the profiles are given.
        pairs: Each of the first twelve methods against each later one of them.
        best_rules: The best rule of thumb of each problem.
        unscored: The baselines that only some of the problems have.
        cautions: What was left out or counted as infinite, and why.
    """

    problems: list[str]
    methods: dict[str, Method]
    thresholds: list[float]
    pairs: list[Pair] = field(default_factory=list)
    best_rules: dict[str, str] = field(default_factory=dict)
    unscored: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def chance(self, method: str, other: str) -> Spread:
        """Return the chance that one method beats another, on the problems that both ran on."""
        for name in {method, other} - self.methods.keys():
            raise unknown_name("method", name, self.methods)
        if (pair := _pair(self.methods[method], self.methods[other])) is None:
            raise InputError(f"{method} and {other} ran on no problem in common.")
        return pair.chance

    def rows(self) -> list[dict[str, Any]]:
        """Return one row per method, as in `tables/overall.csv`."""
        return [
            {"method": each.name, **each.iqm.columns("iqm"), "worst_gap": each.worst}
            | {"problems": len(each.gaps), "on_all_problems": each.is_complete}
            | {"runs": each.runs, "failed": each.failed}
            for each in self.methods.values()
        ]

    def to_frame(self) -> "pandas.DataFrame":
        """Return those rows as a pandas data frame."""
        rows = self.rows()
        found = frame({column: [row[column] for row in rows] for column in rows[0]})
        return found.astype({"iqm_low": float, "iqm_high": float})

    def __repr__(self) -> str:
        complete = [each for each in self.methods.values() if each.is_complete]
        scores = listed(f"{each.name} {percent(each.iqm.value)}" for each in complete)
        return f"Overall(IQM gaps on {len(self.problems):,} problems: {scores or 'none on all'})"


def overall(results: Results) -> Overall | None:
    """Return the scores across problems, or None unless at least two problems have gaps."""
    reasons = {each.name: why_no_gaps(each) for each in results.problems}
    problems = [each for each in results.problems if reasons[each.name] is None]
    if len(problems) < 2:
        return None
    names, (scored, unscored) = [each.name for each in problems], entrants(problems)
    thresholds = _thresholds(scored)
    methods = [_method(each, len(names), thresholds) for each in scored]
    methods.sort(key=lambda each: (not each.is_complete, each.iqm.value))
    pairs = itertools.starmap(_pair, itertools.combinations(methods[:MOST_PAIRED], 2))
    return Overall(
        problems=names,
        methods={each.name: each for each in methods},
        thresholds=thresholds,
        pairs=list(filter(None, pairs)),
        best_rules={at: run.policy for at, run in best_rules(problems).items()},
        unscored=unscored,
        cautions=_left_out(reasons, problems)
        + [t for each in scored for t in remarks(each, names)],
    )


def _left_out(reasons: dict[str, str | None], problems: list[ProblemResults]) -> list[str]:
    found = [
        f"The scores leave out {listed(at for at in reasons if reasons[at] == why)}, where {why}."
        for why in dict.fromkeys(filter(None, reasons.values()))
    ]
    runs = [(each.name, run) for each in problems for run in each.runs]
    if failed := [
        f"{run.policy} on {at}" for at, run in runs if run.error and run.kind == "baseline"
    ]:
        found.append(f"A baseline that failed cannot be a problem's best: {listed(failed)}.")
    return found


def _thresholds(scored: list[Entrant]) -> list[float]:
    """A profile steps up at each gap that occurs."""
    gaps = {max(gap_of(run), 0.0) for each in scored for run in each.all_runs} - {math.inf}
    every = math.ceil(len(gaps) / _MOST_THRESHOLDS) or 1
    return sorted({0.0, *ROUND_GAPS, *sorted(gaps, reverse=True)[::every]})


def _method(entrant: Entrant, problems: int, thresholds: list[float]) -> Method:
    gaps = {problem: [*map(gap_of, runs)] for problem, runs in entrant.runs.items()}
    ordered = [gaps[problem] for problem in sorted(gaps)]  # whatever the order of the study
    return Method(
        name=entrant.name,
        label=entrant.label,
        is_baseline=entrant.is_baseline,
        is_complete=len(gaps) == problems,
        iqm=bootstrap.interquartile_mean(ordered),
        gaps=gaps,
        failed=sum(bool(run.error) for run in entrant.all_runs),
        profile=bootstrap.profile(ordered, thresholds),
    )


def _pair(method: Method, other: Method) -> Pair | None:
    if not (shared := sorted(method.gaps.keys() & other.gaps.keys())):
        return None
    # One order of drawing for both directions, so that the two intervals mirror each other.
    first, second = sorted((method, other), key=lambda each: each.name)
    ours, theirs = ([each.gaps[at] for at in shared] for each in (first, second))
    chance = bootstrap.chance_to_beat(ours, theirs)
    if first is not method:
        ends = chance.interval and (1 - chance.interval[1], 1 - chance.interval[0])
        chance = Spread(1 - chance.value, ends)
    return Pair(method.name, other.name, chance, len(shared))
