"""Solve a problem, and judge a policy on it, exactly or by simulation."""

import functools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import planners
from planners import Policy, Regret, Solution
from planners.errors import ignoring
from planners.exact.chain import PolicyChain
from planners.exact.evaluation import judge, over_episode
from planners.exact.regret import regret_of
from planners.exact.solver import no_gaps
from planners.exact.tables import tables_of
from planners.exact.tabulation import option_weights
from planners.exact.units import Criterion, check_criterion
from planners.policies.adapters import as_policy
from planners.policies.real import RealEnv
from qenvs import Model, Simulated
from qenvs.description import Performance
from qenvs.registry import EPISODE_STEPS
from qstudy.messages import collecting_warnings
from qstudy.results import Decision, Reference, Score, Training, View
from qstudy.running.maps import choose_views, map_policy
from qstudy.study.keys import Settings

_COSTLIEST = 5
_COMPLETES_NOTHING = "In the long run it completes nothing, so its cost per completion is infinite."
_EPISODE_EFFORT = 1e-5, 3e10  # the tolerance, and the most multiplications: about a minute


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect the block's warnings in the list, but for those that scores take from the results."""
    unsaid = planners.TruncationWarning, planners.TrapWarning, planners.OptimumWarning
    with collecting_warnings() as notes, ignoring(*unsaid):
        yield notes


@functools.lru_cache(maxsize=1)
def optimum(model: Model, criterion: Criterion) -> Solution:
    """Return the model's solution. A process solves it once for all the runs that follow."""
    return planners.solve(model, criterion, threads=1)  # the workers have the other cores


@functools.lru_cache(maxsize=1)
def _discount_gap(model: Model, discount: float, criterion: Criterion) -> float | None:
    """Return the gap of the policy that is optimal for an agent's rewards and discount."""
    if discount >= 1 and criterion == "average":
        return 0.0
    try:
        per_step = None if discount >= 1 else max(discount, 1e-6)
        found = planners.solve(model, discount=per_step, threads=1)
        cost = found.average_cost
        if criterion != "average":
            cost = planners.evaluate(model, found.policy, criterion=criterion).cost
        return _gap(optimum(model, criterion), cost)
    except planners.ConvergenceError:
        warnings.warn(f"The optimum at discount {discount} could not be certified.", stacklevel=2)
        return None


def _gap(best: Solution, cost: float) -> float | None:
    if best.is_nearly_zero:
        return 0.0 if cost <= 0 else None
    return settled(best.gap(cost))


def settled(gap: float) -> float:
    """Return an exact gap, or 0 if it is within the tolerance to which the optimum is certified."""
    return 0.0 if abs(gap) < 1e-7 else float(gap)


def find_reference(
    model: Model, settings: Settings, mapped: bool = True
) -> tuple[Reference, Score | None]:
    """Solve a problem if it can be solved, and otherwise bound its optimum."""
    criterion = settings.criterion
    check_criterion(model, criterion)
    if settings.evaluation == "simulate":
        return _unsolved(model, criterion, "Simulation was asked for."), None
    try:
        best = optimum(model, criterion)
    except planners.TooLargeError as error:
        if settings.evaluation == "exact":
            raise
        return _unsolved(model, criterion, str(error).split(". ")[0] + "."), None
    regret, episode_cost = _judge(model, best.policy, criterion)
    reference = Reference("exact", best.n_states, choose_views(model, regret) if mapped else [])
    if settings.check_truncation:
        check = planners.check_truncation(model, criterion=criterion)
        reference = replace(reference, truncation=check.message, settled=check.settled)
    score = _exact_score(model, best.policy, regret, episode_cost, reference.views)
    notes = [best.neglect] if best.neglect else score.warnings  # it would tell of the same trap
    notes += [no_gaps(best)] if best.is_nearly_zero else []
    figures: Any = {"cost": best.cost, "interval": best.bounds, "gap": 0.0, "costliest": []}
    return reference, replace(score, **figures, warnings=notes, trapped=False)


def _unsolved(model: Model, criterion: Criterion, reason: str) -> Reference:
    bound = planners.lower_bound(model) if criterion == "average" else None  # they bound no ratio
    value, method = (float(bound.value), bound.method) if bound else (None, None)
    return Reference("simulated", reason=reason, lower_bound=value, bound_method=method)


def score_policy(
    model: Model,
    policy: Policy | RealEnv,
    training: Training,
    reference: Reference,
    settings: Settings,
) -> Score:
    """Judge a policy in the way that the problem's reference calls for."""
    if isinstance(policy, RealEnv):
        score = simulated_score(policy.env, policy.given, settings, policy.deterministic)
        return with_gap(score, model, reference, settings)
    policy = as_policy(model, policy)[1]
    if reference.method == "simulated":
        return simulated_score(model, policy, settings)
    score = _exact_score(model, policy, *_judge(model, policy, settings.criterion), reference.views)
    if training.discount is None:
        return score
    return replace(score, discount_gap=_discount_gap(model, training.discount, settings.criterion))


def _judge(model: Model, policy: Policy, criterion: Criterion) -> tuple[Regret, float | None]:
    """Return a policy's regret, and its cost over an episode unless that takes too long."""
    tables = tables_of(model)
    weights = option_weights(model, tables, policy)
    chain = PolicyChain(tables, weights)
    evaluation = judge(model, chain, criterion=criterion)
    try:
        cost = over_episode(
            model, chain, EPISODE_STEPS, evaluation, *_EPISODE_EFFORT, criterion=criterion
        ).cost
    except planners.TooLargeError:
        warnings.warn("The model is too large to find the cost of an episode.", stacklevel=2)
        cost = None
    return regret_of(evaluation, weights, optimum(model, criterion)), cost


def _exact_score(
    model: Model, policy: Policy, regret: Regret, episode_cost: float | None, views: list[View]
) -> Score:
    found = regret.evaluation
    gap = _gap(optimum(model, found.criterion), found.cost)
    return Score(
        method="exact",
        cost=float(found.cost),
        interval=(float(found.bounds[0]), float(found.bounds[1])),
        overflow_probability=found.overflow_probability,
        **performance_fields(found.performance),
        gap=gap,
        maps=map_policy(model, views, policy, regret),
        costliest=[
            Decision(each.state, each.action, each.optimal_action, each.frequency, each.share)
            for each in ([] if gap == 0 else regret.costliest(_COSTLIEST))
        ],
        warnings=[_COMPLETES_NOTHING] * math.isinf(found.cost)
        + ([found.trap.finding] if found.trap else []),
        episode_cost=episode_cost,
        trapped=bool(found.trap and not found.trap.is_from_the_start),
        criterion=found.criterion,
    )


def with_gap(score: Score, model: Model, reference: Reference, settings: Settings) -> Score:
    """Return a simulated score with its gap, if the optimum is known but the policy has memory."""
    if reference.method == "simulated":
        return score
    best = optimum(model, settings.criterion)
    if best.is_nearly_zero or score.unstable or math.isinf(score.cost):
        return replace(score, batch_costs=[])
    gap, low, high = (float(best.gap(each)) for each in (score.cost, *score.interval))
    return replace(score, batch_costs=[], gap=gap, gap_interval=(low, high))


def simulated_score(env: Any, policy: Any, settings: Settings, deterministic: bool = True) -> Score:
    """Simulate a policy through the wrappers of an env."""
    # One seed and one shape for all policies give them the same arrivals, batch by batch.
    steps, seed = settings.simulation_steps, settings.simulation_seed
    found = planners.simulate(
        env,
        policy,
        steps,
        seed,
        criterion=settings.criterion,
        deterministic=deterministic,
        control_variate=settings.control_variate,
        replications=settings.simulation_paths,
        threads=1,
    )
    return Score(
        method="simulated",
        cost=found.cost,
        interval=found.interval,
        overflow_probability=found.overflow_probability,
        **performance_fields(found.performance),
        unstable=found.unstable,
        batch_costs=found.batch_costs.tolist(),
        control_variate=found.control_variate,
        criterion=found.criterion,
    )


def performance_fields(found: Performance) -> dict[str, Any]:
    """Return a `Score`'s `performance`, in plain values, and its `simulated_measures`."""
    return {
        "performance": {
            measure: {place: float(x) if math.isfinite(x) else None for place, x in values.items()}
            for measure, values in found.items()
        },
        "simulated_measures": tuple(
            measure
            for measure, values in found.items()
            if any(isinstance(x, Simulated) for x in values.values())
        ),
    }
