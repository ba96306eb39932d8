"""A reward with less noise and the same long-run mean, made with the model.

For any function V of the state, the mean of `V(next) - V(state)` under a stable policy is 0. So

    E[cost of the tick + V(next) | state, action] - V(state)

has the policy's average cost as its mean, whatever the policy. The closer V is to the relative
value function, the less it varies, and the sooner it shows what an action costs. Compare Dai and
Gluzman, "Queueing network controls via deep reinforcement learning".

V is fitted to the states that the agent visits, as in `agents.potential`, but on all that could
have followed them. No state is ever enumerated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import planners
from agents.potential import FittedPotential, Ticks, transitions
from planners.approximation.features import distinct
from planners.approximation.fitting import Transitions
from qenvs import Model
from qenvs.description import Floats, State

_MEMORY, _RIDGE = 0.8, 1e-6
_DISCOUNTS = 0.998, 0.9999  # in the fit alone, where one keeps V bounded under an unstable policy
_MOST_NUMBERS = 2**21  # in one batch of successors


class ExpectedReward:
    """Gives the variance-reduced rewards of ticks, and refits V as it sees them.

    The fit looks as far ahead as the agent's `gamma`, within limits. A large model has no features
    that join two components. There the family's closed form, if it has one, is added to V.
    """

    def __init__(self, model: Model, gamma: float = 0.0) -> None:
        self.dynamics = model.dynamics
        self.fitted = FittedPotential(model, float(np.clip(gamma, *_DISCOUNTS)), _MEMORY, _RIDGE)
        self.closed_form: Callable[[State], Floats] | None = None
        if self.fitted.features.detail.products == "none":
            self.closed_form = planners.approximate_values(model)

    def __call__(self, ticks: Ticks) -> Floats:
        """Return the rewards. V changes only between calls, and only on earlier ticks."""
        _, rows, places = distinct(np.hstack([ticks.states, ticks.actions]))
        rewards = self.rewards(ticks.states[rows], ticks.actions[rows])[places]
        self.fitted.note(ticks, self._as_expected)
        return rewards

    def rewards(self, states: State, actions: Any) -> Floats:
        """Return the rewards under the present V."""
        numbers = states.size * (len(self.dynamics.events) + 1)
        if numbers > _MOST_NUMBERS and len(states) > 1:
            halves = zip(np.array_split(states, 2), np.array_split(actions, 2), strict=True)
            return np.concatenate([self.rewards(*half) for half in halves])
        costs, owners, chances, successors = self._step(states, actions)
        changes = self.fitted.changes(states, owners, successors)
        return -(costs + np.bincount(owners, chances * changes))

    def _step(self, states: State, actions: Any) -> tuple[Floats, State, Floats, State]:
        """Return expected costs under the closed form, and the possible successors in a list."""
        rate = self.dynamics.rate
        posts, lumps = self.dynamics.decide(states, actions)
        branches = self.dynamics.branches(posts)
        costs = branches.mean_costs(rate * lumps)
        possible = np.flatnonzero(branches.rates > 0)
        owners = possible // branches.rates.shape[1]
        chances = branches.rates.take(possible) / rate
        successors = branches.successors.reshape(-1, states.shape[1]).take(possible, axis=0)
        if self.closed_form is not None:
            values = rate * self._best_values(self.closed_form, np.vstack([states, successors]))
            costs += np.bincount(owners, chances * values[len(states) :]) - values[: len(states)]
        return costs, owners, chances, successors

    def _best_values(self, closed_form: Callable[[State], Floats], states: State) -> Floats:
        """The closed form prices post-decision states, so look through the decision."""
        choices = len(self.dynamics.actions)
        if choices > 1:  # joint actions are too many to try, and any V is valid
            owners, actions = np.arange(len(states)), np.zeros((len(states), choices), dtype=int)
        else:
            owners, actions = np.divmod(
                np.flatnonzero(self.dynamics.masks(states)), self.dynamics.n_actions
            )
        posts, lumps = self.dynamics.decide(states.take(owners, axis=0), actions)
        values = np.full(len(states), np.inf)
        np.minimum.at(values, owners, lumps + closed_form(posts))
        return values

    def _as_expected(self, ticks: Ticks) -> Transitions:
        _, rows, places = distinct(np.hstack([ticks.states, ticks.actions]))
        weights = np.bincount(places, ticks.weights).astype(float)
        numbers = len(rows) * ticks.states.shape[1] * (len(self.dynamics.events) + 1)
        if numbers > 4 * _MOST_NUMBERS and len(rows) > 1:
            return self._as_expected(ticks.every(-(-numbers // (4 * _MOST_NUMBERS))))
        ticks = Ticks._make(each[rows] for each in ticks)
        costs, owners, chances, successors = self._step(ticks.states, ticks.actions)
        return transitions(
            ticks._replace(costs=costs, weights=weights), owners, chances, successors
        )
