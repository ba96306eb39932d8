"""A potential that is refitted while an agent trains, and the reward that it shapes.

A neural critic looks some ten ticks further ahead with each update, and a long queue takes
thousands to drain. Least-squares temporal differences (LSTD) see much further. So a potential
V, linear in the state's features, is fitted to the agent's own ticks and put into the reward:

    cost of the tick + gamma * V(next) - V(state)

No V changes which policy is best (Ng, Harada and Russell, "Policy Invariance under Reward
Transformations"). The neural critic is left with the small part that V misses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from agents.splines import Splines
from planners.approximation.features import QUADRATIC, RICH, Features, distinct
from planners.approximation.fitting import Transitions
from planners.approximation.potential import Potential
from qenvs import Model
from qenvs.description import Floats, State

_DETAILS = (*RICH[:3], QUADRATIC[-1])
_MOST_FEATURES = 300  # with more than this, a coarser set is taken
_USUAL_FIT = 2**14  # steps; `memory` is per so many
_FIT_TICKS, _LEAST_FIT = 32, 2048
_MOST_WORK = 4e8  # in one fit: its distinct states, times the square of the features
_SPLINES = 128
_SAMPLED_MEMORY, _SAMPLED_RIDGE = 0.99, 1e-5
_OUT_OF_REACH, _OPEN_DISCOUNT = 500, 0.998  # a capacity, and the most discount with a larger one
_HORIZON = 200  # ticks that one fit looks beyond the last


class Ticks(NamedTuple):
    """Some ticks, one per row.

    Attributes:
        states: Where each began.
        actions: What the agent did.
        costs: What that cost.
        successors: Where it ended.
        charges: What training adds to the cost.
        weights: How much it counts in a fit.
    """

    states: State
    actions: State
    costs: Floats
    successors: State
    charges: Floats
    weights: Floats

    def every(self, stride: int) -> "Ticks":
        """Return a sample that is spread over the copies, whatever their number."""
        rows = np.random.default_rng(0).permutation(len(self.costs))[::stride]
        return Ticks._make(each[rows] for each in self) if stride > 1 else self


class FittedPotential:
    """A potential that starts at 0, and follows the policy whose ticks it is shown.

    Its main part is close to a quadratic, and each fit builds on the last. Splines correct it, in
    a model that is small and limited enough for them. They are too supple to build on: their errors
    would grow from fit to fit. So the correction is made afresh each time.

    Args:
        model: The model, of which only the components are read.
        discount: Per tick.
        memory: The share of the evidence that outlasts a fit. Noisy ticks need more.
        ridge: Holds the weights that the ticks do not tell apart. Noisy ticks need more.
    """

    def __init__(self, model: Model, discount: float, memory: float, ridge: float) -> None:
        self.features = Features(model, _DETAILS, _MOST_FEATURES)
        # A queue that can grow for long has no values unless they are discounted.
        self._is_open = (model.dynamics.highs[model.dynamics.queues] > _OUT_OF_REACH).any()
        self._discount = min(discount, _OPEN_DISCOUNT) if self._is_open else discount
        is_large = self.features.detail.products == "none"
        self._splines = Splines(model, 0 if self._is_open or is_large else _SPLINES)
        self._main = np.zeros(len(self.features))
        self.weights = np.zeros(len(self.features) + len(self._splines))
        self._memory, self._ridge = memory, ridge
        self._unfitted: list[Ticks] = []
        self._fits = 0
        self._means: list[Floats] = [np.zeros(())] * 3  # of both sides, and of the covariance

    @property
    def weights(self) -> Floats:
        """Those of the features, and then those of the splines."""
        return np.concatenate([self._potential.weights, self._spline_weights])

    @weights.setter
    def weights(self, weights: Floats) -> None:
        of_features, self._spline_weights = np.split(weights, [len(self.features)])
        self._potential = Potential(self.features, of_features)

    def __call__(self, states: State) -> Floats:
        """Return each state's potential."""
        return self._potential(states) + self._splines(states, self._spline_weights)

    def changes(self, states: State, owners: State, successors: State) -> Floats:
        """Return the potential of each successor above the row of `states` that owns it."""
        before, after = (self._splines(each, self._spline_weights) for each in (states, successors))
        return self._potential(successors, states.take(owners, axis=0)) + after - before[owners]

    def note(self, ticks: Ticks, transitions_of: Callable[[Ticks], Transitions]) -> None:
        """Keep one tick of each copy, and refit if that is due."""
        self._unfitted.append(ticks)
        steps, size = len(self._unfitted) * len(ticks.costs), len(self.weights)
        if len(self._unfitted) < _FIT_TICKS or steps < max(_LEAST_FIT, size**3 / 4000):
            return
        seen = Ticks._make(map(np.concatenate, zip(*self._unfitted, strict=True)))
        self._unfitted = []
        work = len(distinct(seen.states)[0]) * size**2
        stride = min(int(np.ceil(work / _MOST_WORK)), max(steps // (4 * size), 1))
        self._add(transitions_of(seen.every(stride)), steps)
        self._solve()

    def _add(self, seen: Transitions, steps: int) -> None:
        """Early on the policy changes fast, so the memory grows with the fits."""
        kept = min(self._memory ** (steps / _USUAL_FIT), self._fits / (self._fits + 5))
        self._fits += 1
        matrix = np.hstack([self.features.matrix(seen.states), self._splines.matrix(seen.states)])
        leaving = sparse.diags_array(seen.counts, shape=seen.flows.shape)
        falls = (leaving - self._discount * seen.flows) @ matrix
        # Centring gives each fit an average cost of its own, as its policy has.
        rows, total = matrix[: len(seen.counts)], seen.counts.sum()
        rows -= seen.counts @ rows / total
        weighted = rows * np.sqrt(seen.counts)[:, None]
        sums = rows.T @ falls, seen.costs @ rows, weighted.T @ weighted
        pairs = zip(self._means, sums, strict=True)
        self._means = [kept * old + (1 - kept) * new / total for old, new in pairs]

    def _solve(self) -> None:
        self._main = self._advanced(self._main)
        padded = np.pad(self._main, (0, len(self._splines)))
        self.weights = self._advanced(padded) if len(self._splines) else padded

    def _advanced(self, weights: Floats) -> Floats:
        """Move the first so many weights as value iteration would over some hundred ticks.

        Solving outright fails while queues fill: the values can then come out with the wrong sign,
        and reward more growth. Sums of features that grow fast are followed over fewer ticks.
        Where no limit ends the growth, all are: that is slower, but keeps the sign for good.
        """
        left, right, covariance = (each[(slice(len(weights)),) * each.ndim] for each in self._means)
        ridge = np.diag(self._ridge * (np.diag(covariance) + 0.01))
        decays, directions = linalg.eigh((left + left.T) / 2, covariance + ridge)
        scaled = (covariance + ridge) @ directions
        speeds = np.maximum(1 / _HORIZON, -2 * (decays.min() if self._is_open else decays))
        inertia = ridge + (scaled * speeds) @ scaled.T
        return np.linalg.solve(left + inertia, right + inertia @ weights).astype(float)


def transitions(ticks: Ticks, owners: State, chances: Floats, successors: State) -> Transitions:
    """Sum ticks by their state. Each of `successors` follows a row of `ticks`, with a chance."""
    _, begins, begin = distinct(ticks.states)
    _, ends, end = distinct(successors)
    arcs = ticks.weights[owners] * chances, (begin[owners], len(begins) + end)
    return Transitions(
        np.vstack([ticks.states[begins], successors[ends]]),
        sparse.csr_array(arcs),
        np.bincount(begin, ticks.weights).astype(float),
        np.bincount(begin, ticks.weights * (ticks.costs + ticks.charges)).astype(float),
    )


class ShapedReward:
    """Gives the shaped rewards of ticks, from nothing but the states and costs that they show."""

    def __init__(self, model: Model, gamma: float) -> None:
        self.fitted = FittedPotential(model, gamma, _SAMPLED_MEMORY, _SAMPLED_RIDGE)
        self._gamma = gamma

    def __call__(self, ticks: Ticks) -> Floats:
        """Return the rewards. V changes only between calls, and only on earlier ticks."""
        before, after = np.split(self.fitted(np.vstack([ticks.states, ticks.successors])), 2)
        # Very uneven weights make a fit to samples swing in heavy traffic, until a queue fills.
        self.fitted.note(ticks._replace(weights=np.sqrt(ticks.weights)), _as_seen)
        return -(ticks.costs + self._gamma * after - before)


def _as_seen(ticks: Ticks) -> Transitions:
    count = len(ticks.costs)
    return transitions(ticks, np.arange(count), np.ones(count), ticks.successors)
