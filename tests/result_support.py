"""Results that are made up from gaps."""

from qstudy.results import ProblemResults, Reference, Results, Run, Score


def score(gap):
    cost = 2.0 * (1 + (gap or 0))
    return Score("exact", cost, (cost, cost), 0.0, {}, gap)


def problem(name, **gaps):
    """A number is a baseline's gap, and a list holds an agent's. None there is a failed run."""
    runs = [Run("optimal", "optimal", score=score(0.0))]
    for policy, given in gaps.items():
        if not isinstance(given, list):
            runs.append(Run(policy, "baseline", score=score(given)))
            continue
        for seed, gap in enumerate(given):
            fate = {"error": "It broke."} if gap is None else {"score": score(gap)}
            runs.append(Run(policy, "agent", seed, **fate))
    return ProblemResults(name, name, {}, "env", {}, {}, Reference("exact", 9), runs)


def study(*problems):
    return Results("A study", "", "", {}, list(problems))
