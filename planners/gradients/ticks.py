"""How the cost and the transitions of single ticks change with a keyword.

With potentials `g`, the derivative of the average cost is the stationary mean of

    d(cost of the tick) + (ticks per unit of time) * sum of d(probability) * g(next state)

(Cao and Wan, "Algorithms for sensitivity analysis of Markov systems through potentials and
perturbation realization"). A probability is a rate over the uniformization rate, and both move.
Since the rates, with that of the tick without an event, add up to the uniformization rate, the
second term is the sum of `d(rate) * (g(next state) - its mean)`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planners.gradients.directions import Direction
from planners.policies.policy import Policy
from qenvs import Model
from qenvs.description import Floats, State


class ObstacleError(Exception):
    """The derivative in one direction cannot be had. The message says why."""


@dataclass(frozen=True)
class Slopes:
    """The two terms of the derivative for each tick, and the derivatives of its rates.

    The rates' columns are the model's events, the tick without one, and any new events together.
    """

    costs: Floats
    drifts: Floats
    rates: Floats


class Ticks:
    """Decision states with the action taken in each, and all that can follow.

    Attributes:
        values: The potential after each event.
        ahead: Its mean.
        costs: The mean cost of each tick, per unit of time.
    """

    def __init__(
        self,
        model: Model,
        policy: Policy,
        decisions: State,
        options: State,
        potential: Callable[[State], Floats],
    ) -> None:
        self.model, self.policy, self.potential = model, policy, potential
        self.decisions, self.options = decisions, options
        self.masks = model.dynamics.masks(decisions)
        self.posts, self.lumps = model.dynamics.decide(decisions, options)
        self.branches = model.dynamics.branches(self.posts)
        self.values = potential(self.branches.successors)
        self.ahead = _weighted(self.branches.rates, self.values) / model.dynamics.rate
        self.costs = self.branches.mean_costs(model.dynamics.rate * self.lumps)

    def slopes(self, direction: Direction) -> Slopes:
        """Return the derivatives in one direction, with the potentials held fixed."""
        costs, drifts = np.zeros((2, len(self.posts)))
        rates = np.zeros((len(self.posts), self.branches.rates.shape[1] + 1))
        for coefficient, model in direction.stencil:
            lumps = self._decide(model)
            branches = model.dynamics.branches(self.posts)
            is_same = np.array_equal(branches.successors, self.branches.successors)
            values = self.values if is_same else self.potential(branches.successors)
            costs += coefficient * (branches.mean_costs(model.dynamics.rate * lumps) - self.costs)
            drifts += coefficient * _weighted(branches.rates, values - self.ahead[:, None])
            rates += coefficient * self._rate_changes(model, branches.rates)
        return Slopes(costs, drifts, rates)

    def _decide(self, model: Model) -> Floats:
        """Return the actions' lump costs in a neighbouring model, where they must act alike."""
        posts, lumps = model.dynamics.decide(self.decisions, self.options)
        changed = (model.dynamics.masks(self.decisions) != self.masks).any(axis=1)
        falls_back = False
        if changed.any():
            chances = self.policy.probabilities(model.dynamics.observe(self.decisions[changed]))
            falls_back = bool(chances[~self.masks[changed]].any())
        if falls_back or not np.array_equal(posts, self.posts):
            raise ObstacleError(
                "Changing it changes what the policy's actions do, so the cost may jump. Start "
                "from a small positive value."
            )
        return lumps

    def _rate_changes(self, model: Model, rates: Floats) -> Floats:
        ours, theirs = ([event.name for event in m.dynamics.events] for m in (self.model, model))
        changes = np.zeros((len(rates), len(ours) + 2))
        if ours == theirs:
            changes[:, :-1] = rates
        else:
            columns = {name: column for column, name in enumerate(ours)}
            for column, name in enumerate(theirs):
                changes[:, columns.get(name, -1)] += rates[:, column]
            changes[:, -2] = rates[:, -1]
        changes[:, :-1] -= self.branches.rates
        return changes


def _weighted(rates: Floats, values: Floats) -> Floats:
    """A value that is unknown does no harm where its rate is 0."""
    return np.einsum("ij,ij->i", rates, np.where(rates > 0, values, 0.0))
