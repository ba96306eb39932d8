"""Potentials fitted to transitions, by least-squares temporal differences (LSTD).

A transition's *error* in Poisson's equation is

    cost - average cost + discount * potential(next state) - potential(state).

The fit finds the weights, and the average cost, at which the errors have mean 0 and are
uncorrelated with each feature. Those are linear equations, to which every transition adds.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from planners.approximation.features import Features
from planners.approximation.potential import Potential
from qenvs.description import Floats, State


@dataclass(frozen=True)
class Transitions:
    """Transitions that were seen or are expected, summed by the state that they begin in.

    Attributes:
        states: The states that they begin in, and then any others that they end in.
        flows: How many lead from each of the former to each of `states`, as a sparse matrix.
        counts: How many begin in each.
        costs: Their total cost.
    """

    states: State
    flows: Any
    counts: Floats
    costs: Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """The equations that the transitions so far give. The last unknown is the average cost.

    Attributes:
        features: What the potentials are a weighted sum of.
        discount: Per transition. Just below 1, it keeps the fit bounded while queues still grow.
        left: The equations' matrix.
        right: Their right side.
        squares: The sum of each feature's square, and last the number of transitions.
        moves: The number of transitions that changed the state.
    """

    features: Features
    discount: float
    left: Floats
    right: Floats
    squares: Floats
    moves: float

    @classmethod
    def empty(cls, features: Features, discount: float) -> Self:
        """Return the evidence of no transitions."""
        size = len(features) + 1
        return cls(features, discount, np.zeros((size, size)), np.zeros(size), np.zeros(size), 0.0)

    def plus(self, seen: Transitions) -> Self:
        """Return the evidence with more transitions in it."""
        everywhere, size = self.features.matrix(seen.states), len(self.features) + 1
        rows, counts = everywhere[: len(seen.counts)], seen.counts
        leaving = sparse.diags_array(counts, shape=seen.flows.shape)
        falls = (leaving - self.discount * seen.flows) @ everywhere
        left = np.empty((size, size))
        left[:-1, :-1], left[:-1, -1] = rows.T @ falls, counts @ rows
        left[-1] = np.append(falls.sum(axis=0), counts.sum())
        return replace(
            self,
            left=self.left + left,
            right=self.right + np.append(seen.costs @ rows, seen.costs.sum()),
            squares=self.squares + np.append(counts @ rows**2, counts.sum()),
            moves=self.moves + float(counts.sum() - seen.flows.diagonal().sum()),
        )

    def faded(self, share: float) -> Self:
        """Return a share of the evidence, so that later transitions count for more."""
        names = "left", "right", "squares", "moves"
        return replace(self, **{name: share * getattr(self, name) for name in names})

    def for_another_policy(self) -> Self:
        """Return the evidence with its own average cost eliminated, to make room for a new one.

        With one average cost for several policies, the states that a dear policy happened to
        visit would be blamed for its cost.
        """
        pivots = self.left[:, -1] / (self.left[-1, -1] or 1.0)
        left = self.left - np.outer(pivots, self.left[-1])
        return replace(self, left=left, right=self.right - pivots * self.right[-1])

    def fit(self, penalty: Floats) -> Potential:
        """Return the potential that solves the equations, with a ridge matrix on its weights."""
        weights = np.linalg.solve(self.left + np.pad(penalty, (0, 1)), self.right)[:-1]
        return Potential(self.features, weights.astype(float))
