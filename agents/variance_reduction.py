"""A reward with less noise and the same long-run mean, made with the model.

For any function V of the state, the mean of `V(next) - V(state)` under a stable policy is 0. So

    E[cost of the tick + V(next) | state, action] - V(state)

has the policy's average cost as its mean, whatever the policy. The closer V is to the relative
value function, the less it varies, and the sooner it shows what an action costs. Compare Dai and
Gluzman, "Queueing network controls via deep reinforcement learning".

V is the family's closed form, where there is one, plus a quadratic that least-squares temporal
differences (LSTD) fit to the states that the agent visits. No state is ever enumerated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import planners
from planners.approximation.features import QUADRATIC, Features
from planners.approximation.fitting import Evidence, Transitions
from planners.approximation.potential import Potential
from qenvs import Model
from qenvs.description import Floats, State

_MOST_FEATURES = 300  # with more than this, the quadratic has no cross terms
_FIT_EVERY = 4096  # steps
_FIT_ON = 256  # of those
_FORGETTING = 0.97  # per fit
_DISCOUNTS = 0.998, 0.9999  # in the fit alone, where one keeps V bounded under an unstable policy
_RIDGE = 1e-5
_FIRST_RIDGE = 3e-2  # fades, as the first fits rest on few states
_FADING = 0.85
_MOST_NUMBERS = 2**21  # in one batch of successors


class Quadratic:
    """A weighted sum of a model's quadratic features, which starts at 0."""

    def __init__(self, model: Model) -> None:
        self.features = Features(model, QUADRATIC, _MOST_FEATURES)
        self.n_terms = len(self.features)
        self.set_weights(np.zeros(self.n_terms))

    def __call__(self, states: State, origins: State | int = 0) -> Floats:
        return self._potential(states, origins)

    def terms(self, states: State) -> Floats:
        """Return one row per term and one column per state."""
        return self.features.matrix(states).T

    def set_weights(self, weights: Floats) -> None:
        """Give each term its coefficient."""
        self._potential = Potential(self.features, weights)


class ExpectedReward:
    """Gives the variance-reduced reward of states and actions, and refits V as it sees them.

    The fit looks as far ahead as the agent's `gamma`, within limits.
    """

    def __init__(self, model: Model, gamma: float = 0.0) -> None:
        self.dynamics, self.quadratic = model.dynamics, Quadratic(model)
        self.closed_form: Callable[[State], Floats] | None = planners.approximate_values(model)
        self._evidence = Evidence.empty(self.quadratic.features, float(np.clip(gamma, *_DISCOUNTS)))
        self._extra_ridge = _FIRST_RIDGE
        self._seen: list[tuple[State, Any]] = []

    def __call__(self, states: State, actions: Any) -> Floats:
        """Return the rewards. V changes only between calls, and only on earlier states."""
        rewards = self.rewards(states, actions)
        self._seen.append((states, np.array(actions).reshape(len(states), -1)))
        if len(self._seen) * len(states) >= _FIT_EVERY:
            states, actions = map(np.concatenate, zip(*self._seen, strict=True))
            rows = np.linspace(0, len(states) - 1, _FIT_ON).astype(int)
            self._fit(states[rows], actions[rows])
            self._seen.clear()
        return rewards

    def rewards(self, states: State, actions: Any) -> Floats:
        """Return the rewards under the present V."""
        numbers = states.size * (len(self.dynamics.events) + 1)
        if numbers > _MOST_NUMBERS and len(states) > 1:
            halves = zip(np.array_split(states, 2), np.array_split(actions, 2), strict=True)
            return np.concatenate([self.rewards(*half) for half in halves])
        costs, owners, chances, successors = self._step(states, actions)
        changes = self.quadratic(successors, states.take(owners, axis=0))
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

    def _fit(self, states: State, actions: Any) -> None:
        costs, owners, chances, successors = self._step(states, actions)
        flows = sparse.csr_array((chances, (owners, len(states) + np.arange(len(owners)))))
        expected = Transitions(np.vstack([states, successors]), flows, np.ones(len(states)), costs)
        self._evidence = self._evidence.faded(_FORGETTING).plus(expected)
        # The ridge holds terms that the visited states do not tell apart at 0.
        squares = self._evidence.squares[:-1] + self._evidence.squares[-1]
        ridge = np.diag((_RIDGE + self._extra_ridge) * squares)
        self.quadratic.set_weights(self._evidence.fit(ridge).weights)
        self._extra_ridge *= _FADING
