"""The optimal policy of a model, with certified bounds on its cost."""

import warnings
from typing import Any, Literal

from planners import checks
from planners.errors import OptimumWarning, user_level, warn_of_overflow
from planners.exact.criteria import CRITERIA, Search, bellman_for, floor_of
from planners.exact.flows import overflow
from planners.exact.iteration import METHODS
from planners.exact.neglect import neglect
from planners.exact.solution import Solution as Solution, no_gaps as no_gaps  # as pickles name it
from planners.exact.starts import start_from_policy, start_from_solution
from planners.exact.tables import tables_of
from planners.markov.blocks import cores, threads_at_hand
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.policy import named
from planners.policies.table import TablePolicy
from planners.policies.wrappers import EnvLike, model_of
from qenvs import InputError
from qenvs.compiled.small_jobs import is_early, small_job


def solve(
    env: EnvLike,
    criterion: Literal["average", "customer", "discounted"] = "average",
    *,
    discount: float | None = None,
    method: Literal["policy_iteration", "value_iteration"] = "policy_iteration",
    tolerance: float | None = None,
    start: Solution | PolicyLike | None = None,
    max_iterations: int | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
    threads: int | None = None,
) -> Solution:
    """Find the optimal policy over all the states that the model can reach.

    Args:
        env: An env, a vector env or a model.
        criterion: Minimise the cost per unit of time, or per service completion (`"customer"`).
        discount: Minimise the sum of the steps' costs discounted by this factor, an agent's gamma.
        method: Policy iteration, or the far slower relative value iteration.
        tolerance: How far apart the bounds may be, relative to the cost. By default 1e-8, or as
            near to it as rounding allows, but never more than 1e-6 or the solution's `floor`.
        start: A policy to start from, or the solution of a model with the same components and
            actions, such as one with other rates or capacities. It saves time, and no more.
        max_iterations: When to give up.
        max_memory: In bytes; by default `QENVS_MAX_MEMORY`, or else 8 GB.
        progress: Whether long work shows a bar; by default on a terminal only.
        threads: For a model of 100,000 states or more; by default one per core. The result is
            the same.

    Returns:
        The optimal cost, bounds that are proven to hold it, and the policy.

    Raises:
        TooLargeError: If the model needs more than `max_memory`.
        ConvergenceError: If the bounds do not come within `tolerance`.

    Warns:
        OptimumWarning: If the optimum serves nobody in some queue, or wins by keeping one full.
        TruncationWarning: If a queue is often full, and overflow is free.

    Examples:
        >>> best = solve(gym.make("qenvs/Polling-v0"))
        >>> round(best.cost, 5)
        3.09262
        >>> best.policy([5, 0, 1])  # queue 0 has jobs, and the server is at queue 1
        0
    """
    model = model_of(env, or_tabular=True)
    criterion = _criterion(criterion, discount)
    checks.choice("method", method, METHODS)
    checks.tolerance(tolerance)
    limit = METHODS[method][1] if max_iterations is None else max_iterations
    search = Search(method, tolerance, checks.count("max_iterations", limit), progress)
    threads = checks.count("threads", cores() if threads is None else threads)
    with threads_at_hand(threads):
        tables = tables_of(model, max_memory, progress)
        runs_no_policy = start is None or isinstance(start, Solution)  # a rule may need compiling
        with small_job(tables.is_small and runs_no_policy and is_early("solve")):
            bellman = bellman_for(tables, tables.costs, 1.0 if discount is None else discount)
            if isinstance(start, Solution):
                start_from_solution(bellman, model, start)
            elif start is not None:
                start_from_policy(bellman, model, as_policy(model, start)[1])
            found = CRITERIA[criterion](model, tables, bellman, search)
            actions = tables.option_actions[bellman.picks]
            del bellman
            full = overflow(model, tables, found.posts)
            warning = neglect(model, tables, found.posts, discount)
            floor = floor_of(model, tables, criterion, discount)
    if warning:
        warnings.warn(warning, OptimumWarning, stacklevel=user_level())
    warn_of_overflow(model, full, "the optimal policy")
    return Solution(
        cost=found.cost,
        bounds=(found.history[-1].lower, found.history[-1].upper),
        policy=named(TablePolicy(model, tables.decision_keys, actions), "optimal"),
        n_states=tables.n_states,
        overflow_probability=full,
        average_cost=found.average_cost,
        history=tuple(found.history),
        criterion=criterion,
        discount=discount,
        values=found.values,
        floor=floor,
        neglect=warning,
    )


def _criterion(criterion: str, discount: float | None) -> Any:
    checks.choice("criterion", criterion, CRITERIA)
    if discount is None and criterion != "discounted":
        return criterion
    checks.number("discount", discount, 1e-6, 1 - 1e-12)
    if criterion == "customer":
        raise InputError(f"discount = {discount} cannot go with criterion='customer'. Drop one.")
    return "discounted"
