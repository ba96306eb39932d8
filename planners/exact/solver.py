"""The optimal policy of a model, with certified bounds on its cost."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from planners import checks
from planners.errors import warn_of_overflow
from planners.exact.bellman import Bellman
from planners.exact.criteria import CRITERIA, Search
from planners.exact.improvement import warm_start
from planners.exact.iteration import METHODS, Iteration
from planners.exact.tables import tables_of
from planners.exact.tabulation import option_weights
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.table import TablePolicy
from planners.policies.wrappers import EnvLike, model_of
from qenvs import InputError, Model
from qenvs.description import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimal policy and its cost.

    Attributes:
        cost: The optimum: per unit of time, per completion for the customer criterion, or as the
            expected discounted sum of minus the env's rewards from its initial state.
        bounds: Certified to hold both the optimum and the cost of `policy`.
        policy: The optimal policy.
        n_states: The number of states, not counting pending decisions and controls.
        overflow_probability: The share of time that some queue is full under `policy`.
        average_cost: The cost of `policy` per unit of time, whatever the criterion.
        history: The bounds after each iteration.
        criterion: `"average"`, `"customer"` or `"discounted"`.
        discount: The discount per step, if there is one.
        values: The relative value of each post-decision state.
    """

    cost: float
    bounds: tuple[float, float]
    policy: TablePolicy = field(repr=False)
    n_states: int
    overflow_probability: float
    average_cost: float = field(repr=False)
    history: tuple[Iteration, ...] = field(repr=False)
    criterion: str = field(repr=False)
    discount: float | None = field(repr=False)
    values: Floats = field(repr=False)

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self.policy.model

    def gap(self, cost: float) -> float:
        """Return `(cost - optimum) / |optimum|`; infinite if only the optimum is 0."""
        lower, upper = self.bounds
        if lower <= 0 <= upper:
            return 0.0 if cost <= upper else np.inf
        return (cost - self.cost) / abs(self.cost)


def solve(
    env: EnvLike,
    criterion: Literal["average", "customer", "discounted"] = "average",
    *,
    discount: float | None = None,
    method: Literal["policy_iteration", "value_iteration"] = "policy_iteration",
    tolerance: float | None = None,
    start: PolicyLike | None = None,
    max_iterations: int | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find the optimal policy over all the states that the model can reach.

    Args:
        env: An env, a vector env or a model.
        criterion: Minimise the cost per unit of time, or per service completion (`"customer"`).
        discount: Minimise the sum of the steps' costs discounted by this factor, an agent's gamma.
        method: Policy iteration, or the far slower relative value iteration.
        tolerance: How far apart the bounds may be, relative to the cost. By default 1e-8, or as
            near to it as rounding allows, but never more than 1e-6.
        start: A policy to start from.
        max_iterations: When to give up.
        max_memory: In bytes; by default `QENVS_MAX_MEMORY`, or else 8 GB.
        progress: Whether long work shows a bar; by default on a terminal only.

    Returns:
        The optimal cost, bounds that are proven to hold it, and the policy.

    Raises:
        TooLargeError: If the model needs more than `max_memory`.
        ConvergenceError: If the bounds do not come within `tolerance`.

    Examples:
        >>> best = solve(gym.make("qenvs/Polling-v0"))
        >>> round(best.cost, 5)
        3.09262
        >>> best.policy([5, 0, 1])  # queue 0 has jobs, and the server is at queue 1
        0
    """
    model = model_of(env)
    criterion = _criterion(criterion, discount)
    checks.choice("method", method, METHODS)
    checks.tolerance(tolerance)
    limit = METHODS[method][1] if max_iterations is None else max_iterations
    search = Search(method, tolerance, checks.count("max_iterations", limit), progress)
    tables = tables_of(model, max_memory, progress)
    bellman = Bellman(tables, tables.costs, 1.0 if discount is None else discount)
    if start is not None:
        warm_start(bellman, tables, option_weights(model, tables, as_policy(model, start)[1]))
    found = CRITERIA[criterion](model, tables, bellman, search)
    warn_of_overflow(model, found.overflow_probability, "the optimal policy")
    return Solution(
        cost=found.cost,
        bounds=(found.history[-1].lower, found.history[-1].upper),
        policy=TablePolicy(model, tables.decision_keys, tables.option_actions[bellman.picks]),
        n_states=tables.n_states,
        overflow_probability=found.overflow_probability,
        average_cost=found.average_cost,
        history=tuple(found.history),
        criterion=criterion,
        discount=discount,
        values=bellman.values,
    )


def _criterion(criterion: str, discount: float | None) -> Any:
    checks.choice("criterion", criterion, CRITERIA)
    if discount is None and criterion != "discounted":
        return criterion
    checks.number("discount", discount, 1e-6, 1 - 1e-12)
    if criterion == "customer":
        raise InputError(f"discount = {discount} cannot go with criterion='customer'. Drop one.")
    return "discounted"
