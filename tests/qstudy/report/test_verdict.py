"""The report's first screen claims no more than the results show."""

import math
from dataclasses import replace

import numpy as np
import pytest
from result_support import problem, study
from scipy import stats

from qstudy.report.verdict import verdict
from qstudy.results import Decision, Reference, Run, Score


def answers(*problems):
    results = study(*problems)
    return [
        f"{each.headline} {each.detail}" for each in verdict(results, results.overall()).answers
    ]


def simulated(name, **batches):
    def score(costs):
        mean, half = np.mean(costs), 2 * stats.sem(costs)
        return Score("simulated", mean, (mean - half, mean + half), 0, {}, batch_costs=list(costs))

    runs = [Run(policy, "baseline", score=score(costs)) for policy, costs in batches.items()]
    return replace(problem(name), runs=runs, reference=Reference("simulated"))


def changed(one, policy, **fields):
    runs = [
        replace(r, score=replace(r.score, **fields)) if r.policy == policy else r for r in one.runs
    ]
    return replace(one, runs=runs)


def test_exact_costs_give_a_certain_winner_and_its_margin():
    who, much, sure, _ = answers(problem("a", far=0.5, near=0.2))
    assert who == "near. It is 20.0% above the optimum."
    assert much == "The next costs 25.0% more. far is 50.0% above the optimum."  # 3 against 2.4
    assert sure.startswith("Certain.")


def test_equal_costs_tie():
    who, much, *_ = answers(problem("a", one=0.1, other=0.1 + 1e-9, last=0.21))
    assert who.startswith("one and other, tied.")
    assert much.startswith("The next costs 10.0% more. last")


@pytest.mark.parametrize("problems", [1, 2])
@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        ({"ppo": [0.01, 0.02, 0.03], "rule": 0.1}, "Fairly sure"),
        ({"ppo": [0.01, 0.02, 0.3], "rule": 0.1}, "Not sure. The"),
        ({"ppo": [0.01], "rule": 0.1}, "Not sure. There is one seed of ppo"),
        # The best seed of the third would have won.
        ({"ppo": [0.0, 0.0, 0.5, 0.6, 0.7], "rule": 0.1, "next": 0.11}, "Not sure. The"),
    ],
)
def test_a_lead_that_seeds_could_undo_is_not_sure(problems, gaps, expected):
    assert answers(*(problem(f"p{k}", **gaps) for k in range(problems)))[2].startswith(expected)


def test_simulated_costs_are_told_apart_on_the_same_arrivals():
    shared, own = np.random.default_rng(0).normal(size=(2, 32))
    own -= own.mean()
    base = 50 + 5 * shared
    clear, noisy = (simulated("a", low=base, high=base + 0.1 + size * own) for size in (0.1, 5))
    low, high = stats.ttest_rel(base + 0.1 + 0.1 * own, base).confidence_interval()
    assert answers(clear)[2].startswith("Fairly sure.")
    assert f"saves {low:#.3g} to {high:#.3g} against high" in answers(clear)[2]
    assert answers(noisy)[2].startswith("Not sure.")
    who, _, sure, where = answers(clear, replace(noisy, name="b", group="b"))
    assert who.startswith("low, on 2 of 2 problems.")
    assert (
        sure == "Clear on 1 of 2 problems. Noise or the choice of seeds may explain the lead on b."
    )
    assert "The optimum is unknown" in where


def test_across_problems_the_best_rule_is_no_rival_of_itself_and_absent_methods_are_named():
    who, much, *_ = answers(
        problem("a", near=0.1, far=0.3, few=[0.0]), problem("b", near=0.2, far=0.5)
    )
    assert who.startswith("near. Over 2 problems it is 15.0% above")
    assert who.endswith("some problems: few.")
    assert much == "25.0 percentage points. By the same measure, far has 40.0%."


def test_the_agents_worst_problem_and_decision_are_named():
    mistake = Decision("jobs = 3", "wait", "serve", 0.01, 0.4)
    worse = changed(problem("b", rule=0.9, ppo=[0.3, 0.1, 0.2]), "ppo", costliest=[mistake])
    assert answers(problem("a", rule=0.9, ppo=[0.1]), worse)[3] == (
        "Most of all on b, where its gap is 20.0%. With seed 2, the median, 40.0% of the loss "
        "comes from the state jobs = 3. There it takes “wait”, and the optimum takes “serve”."
    )
    assert answers(problem("a", rule=0.1, ppo=[0.0]))[3].startswith("Nowhere.")
    assert answers(problem("a", rule=0.1, ppo=[None]))[3] == "Its runs failed. It broke."


def test_without_a_finite_cost_nobody_wins():
    assert answers(problem("a"))[0].startswith("None.")
    assert answers(problem("a", lost=math.inf), problem("b", lost=math.inf))[0].startswith("None.")


def test_warnings_on_the_winner_and_the_optimum_reach_the_first_screen():
    one = problem("a", near=0.1, far=0.2)
    for policy in "optimal", "near", "far":
        one = changed(one, policy, warnings=["Odd."])
    assert verdict(study(one), None).cautions == ["optimal: Odd.", "near: Odd."]
