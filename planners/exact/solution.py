"""An optimal policy with its cost and values, and the proof that it is optimal."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from planners.errors import OptimumWarning, user_level
from planners.exact.action_values import ActionValues
from planners.exact.columns import action_columns, by_state
from planners.exact.criteria import discounted_bounds
from planners.exact.flows import completion_rates
from planners.exact.iteration import Iteration
from planners.exact.on_posts import OnPosts
from planners.exact.tables import Tables, tables_of
from planners.frames import frame
from planners.policies.table import TablePolicy, split_actions
from qenvs import InputError, Model
from qenvs.description import Floats
from qenvs.reprs import short_repr

if TYPE_CHECKING:
    import pandas

_CERTIFIED: "WeakKeyDictionary[Solution, Tables]" = WeakKeyDictionary()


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
        values: The solver's relative cost of each post-decision state. `value` and `q_values` go
            by observation.
        floor: How far apart `bounds` may be by default, however small the cost: 1e-11 times the
            largest cost rate of any state.
        neglect: The warning, if the optimum wins by not serving.
    """

    cost: float
    bounds: tuple[float, float]
    policy: TablePolicy = field(repr=False)
    n_states: int
    overflow_probability: float
    average_cost: float = field(repr=False)
    history: tuple[Iteration, ...] = field(repr=False)
    criterion: str
    discount: float | None
    values: Floats = field(repr=False)
    floor: float = field(default=0.0, repr=False)
    neglect: str | None = field(default=None, repr=False)

    __repr__ = short_repr

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self.policy.model

    @property
    def is_nearly_zero(self) -> bool:
        """Whether the optimum is too near 0, for the solver's precision, to divide by."""
        lower, upper = self.bounds
        is_below_floor = abs(self.cost) <= 10 * self.floor
        is_vague = upper - lower <= self.floor and upper - lower > 1e-3 * abs(self.cost)
        return is_below_floor or is_vague or lower <= 0 <= upper

    def gap(self, cost: float) -> float:
        """Return `(cost - optimum) / |optimum|`.

        If the optimum `is_nearly_zero`, this draws an `OptimumWarning`. A cost within `bounds`
        then has the gap 0, and any other an infinite one if the optimum may be 0, or else NaN.
        """
        if not self.is_nearly_zero:
            gap = (cost - self.cost) / abs(self.cost)
            return 0.0 if -1e-9 < gap < 0 else gap  # rounding would print as -0.0%
        lower, upper = self.bounds
        if cost != self.cost:
            warnings.warn(no_gaps(self), OptimumWarning, stacklevel=user_level())
        if cost <= upper:
            return 0.0
        return np.inf if lower <= 0 <= upper else np.nan

    def q_values(self, observations: ArrayLike) -> Floats:
        """Return the optimal value of each action, in the units of the env's rewards.

        With `q` for these values, `r` for a step's reward and `v` for the `value` of the next
        observation, the equation of the real env is:

        - with a discount, `q = E[r + discount * v]`;
        - for the average cost, `q = E[r + cost + v]`, where `v` is 0 in the initial state;
        - per completion the same, but `cost` is added only in a step that completes a service,
          and there times the uniformization rate.

        Args:
            observations: One of the model's own observations, or a batch of any shape.

        Returns:
            An array with the batch's axes, and then one for each choice, so that `q[action]`, or
            `q[tuple(action)]` in a `MultiDiscrete` space, is a value. A masked action has `-inf`.

        Raises:
            InputError: If the model never produces one of the observations.

        Examples:
            >>> best = planners.solve("qenvs/Polling-v0", discount=0.99)
            >>> int(best.q_values([5, 0, 1]).argmax()) == best.policy([5, 0, 1])
            True
        """
        return _action_values(self).of_actions(observations)

    def value(self, observations: ArrayLike) -> Any:
        """Return the greatest of the `q_values`: a float for one observation, an array for a batch.

        With a discount it is the optimal expected return. Otherwise it is how much more reward the
        optimal policy collects in all from this observation than from the initial state.
        """
        return _action_values(self).of_states(observations)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas table with a row per observation: components, `action` and `value`."""
        return frame(policy_columns(self))


def no_gaps(solution: Solution) -> str:
    """Return why gaps to an optimum that is nearly 0 are not given."""
    lower, upper = solution.bounds
    return (
        f"The optimum is nearly 0, between {lower:.3g} and {upper:.3g}, so a gap relative to it "
        "means nothing. Compare the costs themselves."
    )


def policy_columns(solution: Solution) -> dict[str, Any]:
    """Return the columns of `to_frame`, without pandas."""
    model, tables = solution.model, current_tables(solution)
    actions = action_columns(model, split_actions(model, solution.policy.actions))
    values = _action_values(solution).of_rows(np.arange(len(tables.decision_keys)))
    return by_state(model, tables, [*actions, ("value", values)])


def _action_values(solution: Solution) -> ActionValues:
    at_start = -solution.cost if solution.criterion == "discounted" else 0.0
    return ActionValues(solution.model, current_tables(solution), solution.values, at_start)


def current_tables(solution: Solution, name: str = "The solution") -> Tables:
    """Return the tables of a solution's model, once sure that it still solves them."""
    dynamics, tables = solution.model.dynamics, tables_of(solution.model)
    if not (dynamics.is_built_in or _CERTIFIED.get(solution) is tables):
        if not is_certified(solution, tables):
            raise InputError(
                f"{name} is no longer optimal: the code or the constants of {dynamics.name} have "
                "changed since it was solved. Solve again."
            )
        _CERTIFIED[solution] = tables
    return tables


def is_certified(solution: Solution, tables: Tables) -> bool:
    """One Bellman sweep must give the stored bounds again, with the stored actions greedy."""
    same_states = np.array_equal(solution.policy.keys, tables.decision_keys)
    if not same_states or solution.values.shape != tables.costs.shape:
        return False
    (lower, upper), costs = solution.bounds, tables.costs
    if solution.criterion == "customer":
        costs = costs - lower * completion_rates(solution.model, tables)
    bellman = OnPosts(tables, costs, solution.discount or 1.0)
    bellman.values = solution.values
    picks = np.flatnonzero(tables.option_actions == solution.policy.actions[tables.owners()])
    if len(picks) != len(bellman.picks):  # some action is masked
        return False
    bellman.picks[:] = picks
    step = Iteration(*bellman.sweep())
    noise = bellman.noise() + 1e-14 * np.abs(costs).max()
    if solution.criterion == "customer":
        return bool(step.lower >= -noise and lower <= solution.cost <= upper)
    if solution.criterion == "discounted":
        step, noise = discounted_bounds(bellman, tables, step), noise * tables.rate / bellman.leak
    holds = lower - noise <= step.lower and step.upper <= upper + noise
    return bool(holds and step.changes == 0 and lower <= solution.cost <= upper)
