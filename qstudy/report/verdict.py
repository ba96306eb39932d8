"""The report's first screen: who won, by how much, how surely, and where the agent goes wrong."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from qstudy.messages import counted, percent
from qstudy.overall.methods import BEST_RULE
from qstudy.overall.scores import Overall
from qstudy.report.overall_tables import whole_percent
from qstudy.report.ranking import Entry, Ranking, difference, rank_overall, rank_problem
from qstudy.report.tables import number
from qstudy.results import ProblemResults, Results
from qstudy.summary import Row, cautions_by_policy, summarise, unit_of

# A user's own agent is of most interest, then one of ours, and then a planner.
OF_INTEREST = ("saved", "trainer", "function", "agent", "planner", "baseline")
_WHO, _MUCH, _SURE = "Which method won?", "By how much?", "How sure is that?"
_UNSURE = "Not sure."
_MOST_NAMED, _FEW_SEEDS, _LONGEST_STATE = 3, 6, 120


@dataclass(frozen=True)
class Answer:
    """A question, its short answer, and what that rests on."""

    question: str
    headline: str
    detail: str = ""


@dataclass(frozen=True)
class Verdict:
    """The answers, the warnings that bear on them, and the policy whose mistakes are shown."""

    answers: list[Answer]
    cautions: list[str]
    fault: tuple[ProblemResults, Row] | None


def verdict(results: Results, overall: Overall | None) -> Verdict:
    """Return what a reader asks first."""
    rankings = {
        each.name: found for each in results.problems if (found := rank_problem(each)).winners
    }
    across = rank_overall(results, overall) if overall else Ranking([], [])
    if overall and across.winners:
        answers, winners = _across(across, overall, len(results.problems)), across.winners[:1]
    elif len(rankings) == 1:
        [(name, ranking)] = rankings.items()
        where = f" on {name}, the only problem that has a winner" * (len(results.problems) > 1)
        answers, winners = _on_one(ranking, where), ranking.winners[:1]
    elif rankings:
        answers, winners = _on_several(rankings), [each.winners[0] for each in rankings.values()]
    else:
        reason = "No policy has a finite cost to set beside the optimum or the others."
        answers, winners = [Answer(_WHO, "None.", reason)], []
    names = {each.name for each in winners}
    mistakes, fault = _mistakes(results, names)
    if overall and BEST_RULE in names:
        names |= set(overall.best_rules.values())
    return Verdict([*answers, *mistakes], _bearing(results, names), fault)


def _named(names: Iterable[str]) -> str:
    *first, last = names = list(names)
    if len(names) > _MOST_NAMED:
        first, last = names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} others"
    return f"{', '.join(first)} and {last}" if first else last


def _winners(ranking: Ranking) -> str:
    return _named(each.label for each in ranking.winners) + ", tied" * (len(ranking.winners) > 1)


def _to_follow(ranking: Ranking) -> list[Entry]:
    """Return the runner-up, and the best agents if they are further down."""
    agents = [e for e in ranking.others[1:] if any(run.kind != "baseline" for run in e.runs)]
    return [*ranking.others[:1], *agents[:2]]


def _across(ranking: Ranking, overall: Overall, total: int) -> list[Answer]:
    first, count = ranking.winners[0], len(overall.problems)
    scope = counted(count, "problem") if count == total else f"the {count} solved problems"
    who = (
        f"Over {scope} it is {percent(first.score.value)} above the optimum, as the mean of the "
        f"middle half of its gaps. Its worst gap is {percent(overall.methods[first.name].worst)}."
    )
    if absent := [each.name for each in overall.methods.values() if not each.is_complete]:
        who += f" Not ranked, for want of runs on some problems: {_named(absent)}."
    if not ranking.others:
        return [Answer(_WHO, f"{_winners(ranking)}.", who), *_unopposed(ranking)]
    second = ranking.others[0]
    lead = percent(second.score.value - first.score.value).removesuffix("%")
    much = f"{lead} percentage points." if math.isfinite(second.score.value) else "Without limit."
    gaps = ", and ".join(f"{e.label} has {percent(e.score.value)}" for e in _to_follow(ranking))
    chance = overall.chance(first.name, second.name)
    odds = f"It beats {second.name} in {whole_percent(chance.value)} of the pairings of their runs"
    if chance.interval and chance.interval[0] < chance.interval[1]:
        odds += f" ({' to '.join(map(whole_percent, chance.interval))})"
    sure, why = _sureness(ranking, "the 95% intervals over seeds")
    if sure != _UNSURE:
        sure = f"{sure.removesuffix('.')}, on these problems."
    return [
        Answer(_WHO, f"{_winners(ranking)}.", who),
        Answer(_MUCH, much, f"By the same measure, {gaps}."),
        Answer(_SURE, sure, f"{why} {odds}."),
    ]


def _unopposed(ranking: Ranking) -> list[Answer]:
    alone = "It had no rival." if len(ranking.winners) == 1 else "No method did worse."
    return [Answer(_MUCH, alone), Answer(_SURE, *_sureness(ranking, "the intervals"))]


def _sureness(ranking: Ranking, intervals: str) -> tuple[str, str]:
    """Say how sure the first place is. `intervals` names those that the ranking was tested on."""
    leaders, first = ranking.leaders, ranking.winners[0]
    if close := ranking.close:
        return (
            _UNSURE,
            f"{intervals.capitalize()} do not tell it from {_named(e.name for e in close)}.",
        )
    if lone := [each.name for each in leaders if each.seeds == 1]:
        return _UNSURE, f"There is one seed of {_named(lone)}, and another may end elsewhere."
    if first.row is None and (noisy := [each.name for each in leaders if each.is_simulated]):
        return (
            _UNSURE,
            f"The gaps of {_named(noisy)} are simulated, and no interval counts that.",
        )
    everyone = [first, *ranking.others]
    seeds = min((each.seeds for each in everyone if each.seeds > 1), default=0)
    if not seeds and not any(each.is_simulated for each in everyone):
        lone = [each.name for each in everyone if each.seeds]
        caveat = f" Other seeds of {_named(lone)} were not run." if lone else ""
        return "Certain.", f"The costs are exact, with no sampling noise.{caveat}"
    if not ranking.others:
        return "There is no lead to test.", "The table has the intervals."
    few = f", but there are only {seeds} seeds" * (0 < seeds < _FEW_SEEDS)
    return "Fairly sure.", f"{intervals.capitalize()} tell it from all the others{few}."


def _standing(entry: Entry) -> str:
    """Return a policy's gap on one problem, or else its cost."""
    assert entry.row is not None
    row, about = entry.row, "about " * entry.is_simulated
    if math.isinf(entry.score.value):
        return "has no finite cost"
    if row.gap:
        return f"is {about}{percent(row.gap.value)} above the optimum"
    return f"costs {about}{number(row.cost.value)}{unit_of(row.score)}"


def _margin(ranking: Ranking) -> str:
    """Return how much more the runner-up costs."""
    first, second = (each.score.value for each in ranking.leaders)
    if math.isinf(second):
        return "has no finite cost"
    more = percent((second - first) / abs(first)) if first else number(second, 3)
    return f"costs {more} more"


def _on_one(ranking: Ranking, where: str) -> list[Answer]:
    first = ranking.winners[0]
    median = f", as the median of {first.seeds} seeds" * (first.seeds > 1)
    who = f"It {_standing(first)}{where}{median}."
    if first.row and first.row.gap_bound is not None:
        who += f" Its gap is unknown, and at most about {percent(first.row.gap_bound)}."
    if not ranking.others:
        return [Answer(_WHO, f"{_winners(ranking)}.", who), *_unopposed(ranking)]
    gaps = ", and ".join(f"{each.label} {_standing(each)}" for each in _to_follow(ranking))
    kinds = ["over seeds"] * any(each.seeds > 1 for each in [first, *ranking.others])
    kinds += ["of the simulation"] * any(each.is_simulated for each in [first, *ranking.others])
    sure, why = _sureness(ranking, f"the intervals {' and '.join(kinds)}")
    if (paired := difference(*ranking.leaders)) and paired.interval:
        low, high = (number(end, 3) for end in paired.interval)
        why += f" On the same arrivals it saves {low} to {high} against {ranking.others[0].name}."
    return [
        Answer(_WHO, f"{_winners(ranking)}.", who),
        Answer(_MUCH, f"The next {_margin(ranking)}.", f"{gaps}."),
        Answer(_SURE, sure, why),
    ]


def _on_several(rankings: dict[str, Ranking]) -> list[Answer]:
    """Without gaps on two problems there is no common score, so count the first places."""
    wins = Counter(each.label for ranking in rankings.values() for each in ranking.winners)
    most = max(wins.values())
    best = [label for label, count in wins.items() if count == most]
    who = f"{_named(best)}, {'each ' * (len(best) > 1)}on {most} of {len(rankings)} problems."
    if most == 1:
        who = "A different one on each problem."
    contested = {name: each for name, each in rankings.items() if each.others}
    margins = [f"On {name}, {e.others[0].name} {_margin(e)}." for name, e in contested.items()]
    doubtful = [name for name, e in contested.items() if _sureness(e, "")[0] == _UNSURE]
    sure = f"Clear on {len(contested) - len(doubtful)} of {counted(len(contested), 'problem')}."
    why = "The lead is outside the intervals on each."
    if doubtful:
        why = f"Noise or the choice of seeds may explain the lead on {_named(doubtful)}."
    found = [Answer(_WHO, who, _some([f"On {n}: {_winners(e)}." for n, e in rankings.items()]))]
    if not contested:
        return [*found, Answer(_MUCH, "No method did worse on any problem.")]
    return [
        *found,
        Answer(_MUCH, "It depends on the problem.", _some(margins)),
        Answer(_SURE, sure, why),
    ]


def _some(sentences: Sequence[str]) -> str:
    rest = len(sentences) - _MOST_NAMED
    return " ".join(sentences[:_MOST_NAMED]) + f" The other {rest} follow below." * (rest > 0)


def _mistakes(
    results: Results, winners: set[str]
) -> tuple[list[Answer], tuple[ProblemResults, Row] | None]:
    """Tell of the agent's worst problem; in a study without agents, of the winner's."""
    runs = [run for each in results.problems for run in each.runs if run.kind != "optimal"]
    if not runs:
        return [], None
    kind = min((run.kind for run in runs), key=OF_INTEREST.index)
    rows = [(each, row) for each in results.problems for row in summarise(each)]
    rows = [(each, row) for each, row in rows if row.typical.kind == kind]
    if kind == "baseline":
        rows = [(e, row) for e, row in rows if row.policy in winners] or _cheapest(rows)
    if not rows:
        run = next(run for run in runs if run.kind == kind)
        return [Answer(_where(run.policy), "Its runs failed.", (run.error or "")[:300])], None
    exact = [(each, row) for each, row in rows if row.score.method == "exact"]
    if not exact:
        problem, row = max(rows, key=lambda each: math.isinf(each[1].cost.value))
        return [_unlocated(problem, row)], None
    problem, row = max(exact, key=lambda each: each[1].gap.value if each[1].gap else 0)
    return [_located(problem, row, len(exact), len(rows))], (problem, row)


def _cheapest(rows: list[tuple[ProblemResults, Row]]) -> list[tuple[ProblemResults, Row]]:
    return list({problem.name: (problem, row) for problem, row in reversed(rows)}.values())


def _where(policy: str) -> str:
    return f"Where does {policy} go wrong?"


def _unlocated(problem: ProblemResults, row: Row) -> Answer:
    is_solved = problem.reference and problem.reference.method == "exact"
    why = "It has to be simulated" if is_solved else "The optimum is unknown"
    detail = f"{why}, so its mistakes cannot be traced to states."
    if row.score.unstable:
        return Answer(_where(row.policy), f"It lets a queue grow on {problem.name}.", detail)
    return Answer(_where(row.policy), "That is not known.", detail)


def _located(problem: ProblemResults, row: Row, exact: int, total: int) -> Answer:
    score, question = row.score, _where(row.policy)
    seed = f"With seed {row.typical.seed}, the median, " * (len(row.runs) > 1)
    if score.gap == 0:
        scope = " wherever its cost is exact" * (exact < total)
        detail = f"{seed}it costs no more than the optimum{scope}."
        return Answer(question, "Nowhere.", detail[0].upper() + detail[1:])
    gap = f", where its gap is {percent(row.gap.value)}" if row.gap else ""
    headline = f"{'Most of all on' if exact > 1 else 'On'} {problem.name}{gap}."
    details = [
        f"{seed}{percent(worst.share)} of the loss comes from the state "
        f"{textwrap.shorten(worst.state, _LONGEST_STATE, placeholder=' …')}. There it takes "
        f"“{worst.action}”, and the optimum takes “{worst.optimal_action}”."
        for worst in score.costliest[:1]
    ]
    return Answer(question, headline, " ".join(details + ["It has a trap."] * score.trapped))


def _bearing(results: Results, winners: set[str]) -> list[str]:
    """Return the warnings on a winner or on an optimum."""
    return [
        f"{problem.name}: {text}" if len(results.problems) > 1 else text
        for problem in results.problems
        for policy, text in cautions_by_policy(problem)
        if policy in winners or policy == "optimal"
    ]
