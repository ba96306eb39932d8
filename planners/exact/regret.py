"""How far a policy is from optimal, and in which states it loses that."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from planners import checks
from planners.exact.chain import PolicyChain
from planners.exact.columns import action_columns, by_state
from planners.exact.evaluation import Evaluation, judge
from planners.exact.solution import Solution, current_tables
from planners.exact.solver import solve
from planners.exact.tables import tables_of
from planners.exact.tabulation import option_weights
from planners.exact.units import UNITS, Criterion, check_criterion
from planners.frames import frame
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.table import split_actions
from planners.policies.wrappers import EnvLike
from qenvs import InputError, Model
from qenvs.description import Floats, State
from qenvs.reprs import short_repr

if TYPE_CHECKING:
    import pandas

_ROUNDING = 1e-9  # a state's part that is below this share of the cost


@dataclass(frozen=True)
class Mistake:
    """One costly decision.

    Attributes:
        state: The observation, in words.
        action: What the policy does there; its costliest action, if it is randomized.
        optimal_action: What the optimal policy does.
        frequency: The share of steps at which the policy meets this state.
        cost: What it adds to the policy's cost, under the criterion.
        share: That, as a share of the whole excess over the optimum.
    """

    state: str
    action: str
    optimal_action: str
    frequency: float
    cost: float
    share: float

    __repr__ = short_repr

    def __str__(self) -> str:
        return (
            f"With {self.state}: {self.action}, where the optimum is: {self.optimal_action}. "
            f"This is {self.frequency:.2%} of steps, and {self.share:.1%} of the gap."
        )


@dataclass(frozen=True, eq=False)
class Regret:
    """A policy's excess cost, split over the states by the performance difference formula.

    The arrays have one row per observation, in the order of `observations`. Under the customer
    criterion all the costs are per completion, so infinite if the policy completes nothing.

    Attributes:
        total: The sum of `contributions`, which is the policy's cost minus the optimum.
        gap: The policy's gap.
        contributions: `frequencies * losses`.
        losses: What the policy's action costs beyond the optimal one, in the units of the reward.
            Under the customer criterion, that is divided by the policy's completion rate.
        actions: The policy's likeliest action, with one column per choice.
        optimal_actions: Likewise for the optimal policy.
        evaluation: The policy's evaluation.
    """

    total: float
    gap: float
    contributions: Floats = field(repr=False)
    losses: Floats = field(repr=False)
    actions: State = field(repr=False)
    optimal_actions: State = field(repr=False)
    evaluation: Evaluation = field(repr=False)
    _worst_actions: State = field(repr=False)
    _parts: Floats | None = field(default=None, repr=False)  # per unit of time, and so finite

    __repr__ = short_repr

    @property
    def observations(self) -> NDArray[np.float32]:
        """Every observation that the model can produce."""
        return self.evaluation.observations

    @property
    def frequencies(self) -> Floats:
        """The share of steps at which the policy sees each observation."""
        return self.evaluation.stationary

    def to_frame(self) -> "pandas.DataFrame":
        """Return the evaluation's table, with `optimal action`, `loss` and `contribution`."""
        found = self.evaluation
        optimal = action_columns(found.model, self.optimal_actions, "optimal action")
        losses = ("loss", self.losses), ("contribution", self.contributions)
        return frame(by_state(found.model, found._tables, [*found._columns(), *optimal, *losses]))

    def costliest(self, count: int = 5) -> list[Mistake]:
        """Return the decisions that add most to the cost, worst first."""
        dynamics = self.evaluation.model.dynamics
        parts = self.contributions if self._parts is None else self._parts
        rows = np.argsort(-parts, kind="stable")[: checks.count("count", count)]
        rows = rows[parts[rows] > _ROUNDING * abs(self.evaluation.average_cost)]
        observations = dynamics.observe(self.evaluation._tables.decisions(rows))
        return [
            Mistake(
                dynamics.state_in_words(observation),
                dynamics.action_in_words(self._worst_actions[row]),
                dynamics.action_in_words(self.optimal_actions[row]),
                float(self.frequencies[row]),
                float(self.contributions[row]),
                float(parts[row] / parts.sum()),
            )
            for row, observation in zip(rows, observations, strict=True)
        ]


def regret(
    env: EnvLike,
    policy: PolicyLike,
    *,
    criterion: Criterion = "average",
    deterministic: bool = True,
    solution: Solution | None = None,
) -> Regret:
    """Split a policy's excess cost over the states where it arises. Arguments are as in `gap`.

    Returns:
        The excess cost, the gap, and each state's contribution.

    Examples:
        >>> env = gym.make("qenvs/Polling-v0")
        >>> found = regret(env, planners.baselines(env)["priority"])
        >>> round(found.total, 4)  # 3.62894 - 3.09262
        0.5363
    """
    model, policy = as_policy(env, policy, deterministic)
    check_criterion(model, criterion)
    solution, tables = optimum_of(model, solution, criterion), tables_of(model)
    weights = option_weights(model, tables, policy)
    evaluation = judge(model, PolicyChain(tables, weights), criterion=criterion)
    return regret_of(evaluation, weights, solution)


def regret_of(evaluation: Evaluation, weights: Floats, solution: Solution) -> Regret:
    """Return the regret of the policy that takes each option with these probabilities."""
    model, tables = evaluation.model, evaluation._tables
    starts = tables.first_option[:-1]
    values = tables.option_lumps + solution.values[tables.option_posts]
    excess = tables.rate * weights * (values - np.minimum.reduceat(values, starts)[tables.owners()])
    losses = np.add.reduceat(excess, starts)
    contributions = parts = evaluation.stationary * losses
    if np.isinf(evaluation.cost):
        noise = _ROUNDING * abs(evaluation.average_cost)
        losses, contributions = (np.where(each > noise, np.inf, 0.0) for each in (losses, parts))
    elif evaluation.criterion == "customer":
        # The optimum's values are net of its own cost for each completion. So the parts sum to
        # the excess per completion, times the rate at which this policy completes.
        losses, contributions = (each / evaluation.completion_rate for each in (losses, parts))
    return Regret(
        total=np.inf if np.isinf(evaluation.cost) else float(contributions.sum()),
        gap=solution.gap(evaluation.cost),
        contributions=contributions,
        losses=losses,
        actions=split_actions(model, tables.top_actions(weights)),
        optimal_actions=split_actions(model, solution.policy.actions),
        evaluation=evaluation,
        _worst_actions=split_actions(model, tables.top_actions(excess)),
        _parts=parts,
    )


def optimum_of(
    model: Model, solution: Solution | None, criterion: Criterion, name: str = "solution"
) -> Solution:
    """Return the given solution if it is this model's under this criterion, or else solve."""
    if solution is None:
        return solve(model, criterion)
    wanted = "solve(env)" if criterion == "average" else f"solve(env, {criterion!r})"
    if solution.model != model or solution.criterion not in UNITS:
        raise InputError(f"{name} must be {wanted} for this env, with the {criterion} criterion.")
    if solution.criterion != criterion:
        raise InputError(
            f"{name} is the optimum {UNITS[solution.criterion]}, but criterion={criterion!r} "
            f"counts {UNITS[criterion]}. Give criterion={solution.criterion!r}, or {wanted}."
        )
    current_tables(solution, name)
    return solution
