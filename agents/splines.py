"""Features that bend anywhere in the state space, for what a quadratic misses."""

import numpy as np

from qenvs import Model
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers, State

_FARTHEST_BEND = 30  # jobs

# Per component its first row of slopes, and its last value if it is a label or else 0. Then the
# slopes, with a column per spline, and each spline's offset.
Planes = tuple[Integers, Integers, Floats, Floats]


class Splines:
    """Cubic splines, each of which is 0 on one side of a random plane and rises on the other.

    The planes lie in the space of the counts' square roots. That crowds the bends where queues are
    short, and makes a spline grow more slowly than a square. Each value of a label shifts them.

    Args:
        model: The model, of which only the components are read.
        count: The number of splines, which may be 0.
    """

    def __init__(self, model: Model, count: int) -> None:
        dynamics, generator = model.dynamics, np.random.default_rng(0)
        is_label = np.array([each.role == "label" for each in dynamics.components])
        is_label, highs = is_label[: dynamics.observed], dynamics.highs[: dynamics.observed]
        lasts = highs * is_label
        firsts = np.cumsum(lasts + 1) - (lasts + 1)
        slopes = generator.normal(size=((lasts + 1).sum(), count))
        reach = np.sqrt(np.minimum(highs, _FARTHEST_BEND)) * ~is_label
        shares = generator.random((len(highs), count)) * np.sqrt(generator.random(count))
        offsets = -(slopes[firsts] * reach[:, None] * shares).sum(axis=0)
        self._planes: Planes = firsts, lasts, slopes, offsets

    def __len__(self) -> int:
        return len(self._planes[-1])

    def matrix(self, states: State) -> Floats:
        """Return one row of features per state."""
        return _matrix(self._planes, states)

    def __call__(self, states: State, weights: Floats) -> Floats:
        """Return each state's weighted sum of the splines."""
        return _sums(self._planes, states, weights) if len(self) else np.zeros(len(states))


@jit
def _matrix(planes: Planes, states: State) -> Floats:
    rows = np.empty((len(states), len(planes[-1])))
    for index in range(len(states)):
        _fill(planes, states[index], rows[index])
    return rows


@jit
def _sums(planes: Planes, states: State, weights: Floats) -> Floats:
    row, sums = np.empty(len(weights)), np.empty(len(states))
    for index in range(len(states)):
        _fill(planes, states[index], row)
        sums[index] = row @ weights
    return sums


@jit
def _fill(planes: Planes, state: State, row: Floats) -> None:
    firsts, lasts, slopes, offsets = planes
    for spline in range(len(row)):
        row[spline] = offsets[spline]
    for component in range(len(firsts)):
        value = max(state[component], 0)  # a faulty model must not read past the slopes
        place = firsts[component] + min(value, lasts[component])
        root = 1.0 if lasts[component] else np.sqrt(value)
        for spline in range(len(row)):
            row[spline] += root * slopes[place, spline]
    for spline in range(len(row)):
        row[spline] = max(row[spline], 0.0) ** 3
