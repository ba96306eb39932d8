"""Potentials estimated from one path: Cao and Wan's Algorithms 1c, 1p, 2c and 2p.

Neither needs the transition probabilities or rates: only the path and the costs.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.estimates import BatchMeans, Estimate, distrust
from planners.perturbation.chains.passages import Passages
from planners.perturbation.chains.systems import directions_of
from planners.perturbation.paths import Path, numbered_steps, with_windows
from qenvs.description import Floats
from qenvs.errors import InputError
from qenvs.reprs import described

_MAX_PASSAGE_STATES = 400
_MAX_UNSEEN_SHARE = 1e-3


class PathPotentials:
    """What one path says about a Markov system's potentials. Made by `estimate_potentials`.

    Entries for states that the path never visited are NaN.
    """

    def __init__(self, batches: BatchMeans, costs: Floats) -> None:
        # The last row holds each state's time; the others hold (cost, duration, count) of its
        # windows, or of its passages to each target.
        self._batches = batches
        self._costs = costs

    def __repr__(self) -> str:
        return described(self, states=len(self._costs), steps=self._batches.steps)

    @property
    def stationary(self) -> Estimate:
        """The share of time in each state."""
        return self._batches.estimate(self._shares)

    @property
    def average_cost(self) -> Estimate:
        """The cost per step, or per unit of time."""
        return self._batches.estimate(lambda means: self._shares(means) @ self._costs)

    def potentials(self) -> Estimate:
        """Return the estimated potentials, one per state, with stationary mean zero."""
        return self._batches.estimate(self._potentials)

    def realization_matrix(self) -> Estimate:
        """Return the estimated long-run cost of being moved from state i to j, at `[i, j]`."""
        if len(self._costs) > _MAX_PASSAGE_STATES:
            raise InputError(
                f"The realization matrix is limited to {_MAX_PASSAGE_STATES} states; this system "
                f"has {len(self._costs):,}. Take differences of potentials() instead."
            )

        def matrix(means: Floats) -> Floats:
            excess = self._excess(means)
            return excess if len(excess) > 1 else excess - excess.T

        return self._batches.estimate(matrix)

    def derivative(self, direction: Any) -> Estimate:
        """Return the average cost's estimated derivative as the matrix moves along `direction`.

        Args:
            direction: A matrix whose rows sum to 0, or a list of them for a gradient. It may open
                new arcs between states that the path visits.

        Warns:
            EstimateWarning: If the direction leads to states that the path has not visited.
        """
        matrices, pick = directions_of(direction, len(self._costs))
        arcs = [matrix.tocoo() for matrix in matrices]

        def gradient(means: Floats) -> list[float]:
            shares, values = self._shares(means), self._potentials(means)
            return [
                np.nansum(shares[arc.row] * arc.data * (values[arc.col] - values[arc.row]))
                for arc in arcs
            ]

        for arc in arcs:
            self._warn_of_unseen_states(arc)
        return self._batches.estimate(gradient)[pick]

    def _shares(self, means: Floats) -> Floats:
        return means[-1, :, 0] / means[-1, :, 0].sum()

    def _excess(self, means: Floats) -> Floats:
        cost, duration, count = np.moveaxis(means[:-1], -1, 0)
        # Leaving a batch out can leave rounding error where a count should be 0.
        count = np.where(count * self._batches.steps > 0.5, count, np.nan)
        return (cost - (self._shares(means) @ self._costs) * duration) / count

    def _potentials(self, means: Floats) -> Floats:
        shares, excess = self._shares(means), self._excess(means)
        if len(excess) > 1:
            values = shares @ np.nan_to_num(excess)
            values[np.isnan(excess.diagonal())] = np.nan
        else:
            values = excess[0]
        return values - np.nansum(shares * values)

    def _warn_of_unseen_states(self, arc: Any) -> None:
        means = self._batches.means
        flow = self._shares(means)[arc.row] * np.abs(arc.data)
        unseen = flow * np.isnan(self._potentials(means))[arc.col]
        if unseen.sum() > _MAX_UNSEEN_SHARE * flow.sum():
            distrust(
                f"{unseen.sum() / flow.sum():.1%} of the direction leads to states that the path "
                f"never visited, such as {arc.col[unseen.argmax()]}, and is left out. "
                "Use a longer path.",
                depth=2,
            )


def estimate_potentials(
    path: Path, costs: ArrayLike, *, window: float | None = None
) -> PathPotentials:
    """Estimate potentials, and through them derivatives, from a path of a chain or a process.

    Args:
        path: A simulated or recorded path. With times it is a process; without, a chain.
        costs: The cost per step, or per unit of time, in each state.
        window: Without one, average over first passages between all pairs of states (Algorithms
            1c and 1p): consistent, for up to 400 states. With one, average the cost of that many
            steps, or that much time, after each visit (2c and 2p): the limit is then
            `MarkovSystem.potentials(window)`.

    Returns:
        An object whose methods give the potentials, the realization matrix and derivatives.
    """
    rates = checks.numbers("costs", costs).copy()
    if rates.ndim != 1 or not rates.size:
        raise InputError(f"costs needs one entry per state; got shape {rates.shape}.")
    batches = _by_passages(path, rates) if window is None else _by_windows(path, rates, window)
    if not batches.means[-1].any():
        raise InputError("No time passes on this path: all its times are equal.")
    return PathPotentials(batches, rates)


def _by_passages(path: Path, costs: Floats) -> BatchMeans:
    size = len(costs)
    if size > _MAX_PASSAGE_STATES:
        raise InputError(
            f"Passages between all pairs are limited to {_MAX_PASSAGE_STATES} states; costs has "
            f"{size:,}. Give a window."
        )
    batches, passages = BatchMeans((size + 1, size, 3)), Passages(np.arange(size), size, 2)
    for steps in numbered_steps(path, size):
        states, sojourns = steps.states[:-1], steps.sojourns
        amounts = np.column_stack([costs[states] * sojourns, sojourns])
        for span, sums in batches.spans(len(steps)):
            passages.follow(states[span], amounts[span], sums[:-1])
            sums[-1, :, 0] += np.bincount(states[span], sojourns[span], size)
    return batches


def _by_windows(path: Path, costs: Floats, window: float) -> BatchMeans:
    size = len(costs)
    batches = BatchMeans((2, size, 3))
    for steps, _, windows in with_windows(numbered_steps(path, size), costs.__getitem__, window):
        sojourns = steps.sojourns
        for span, sums in batches.spans(len(steps)):
            states = steps.states[span]
            visits = np.bincount(states, minlength=size)
            sums[0] += np.column_stack(
                [np.bincount(states, windows[span], size), visits * window, visits]
            )
            sums[1, :, 0] += np.bincount(states, sojourns[span], size)
    return batches
