"""Any finite birth-death process.

The Poisson equations give each increment from its neighbour, but that recursion magnifies
rounding upwards where deaths dominate and downwards where births do. So we sweep in from both
ends. Cut the chain between `x` and `x + 1`: each side has a mean cost rate, and a rate of escape
across the cut (one over the mean passage time). Then

    increment(x) = (cost above - cost below) / (escape from above + escape from below)

and both sweeps only add, multiply and divide rates, and average costs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from qenvs.description import Floats
from qenvs.errors import InputError
from qenvs.reprs import short_repr


@dataclass(frozen=True, eq=False)
class FiniteQueue:
    """The value function of a queue with the states 0, 1, ..., N.

    Attributes:
        average_cost: The long-run cost per unit of time.
        table: The increments `V(x + 1) - V(x)` for x = 0, ..., N - 1.
    """

    average_cost: float
    table: Floats

    __repr__ = short_repr

    def value(self, jobs: ArrayLike) -> Floats:
        """Return the relative value of each state."""
        values = np.append(0.0, np.cumsum(self.table))
        return values[checks.counts("jobs", jobs, 0, len(self.table))]

    def increment(self, jobs: ArrayLike) -> Floats:
        """Return what one more job adds to the value, in each state that has room for it."""
        return self.table[checks.counts("jobs", jobs, 0, len(self.table) - 1)]


def birth_death_queue(
    birth_rates: ArrayLike, death_rates: ArrayLike, costs: ArrayLike
) -> FiniteQueue:
    """Return the value function of a birth-death process on the states 0, 1, ..., N.

    Each argument has one value per state; a scalar stands for the same in all. Rates may be 0.

    Args:
        birth_rates: The rate of moving up. That of state N leads nowhere and is ignored.
        death_rates: The rate of moving down. That of state 0 is ignored likewise.
        costs: The cost per unit of time.

    Raises:
        InputError: If the average cost depends on where the process starts.
    """
    given = [
        checks.numbers("birth_rates", birth_rates, 0),
        checks.numbers("death_rates", death_rates, 0),
        checks.numbers("costs", costs),
    ]
    shapes = {array.shape for array in given} - {()}
    if len(shapes) != 1 or len(min(shapes)) != 1 or min(shapes) == (0,):
        raise InputError(
            "birth_rates, death_rates and costs must have one value for each state, or be scalars "
            f"(not all three); their shapes are {', '.join(str(array.shape) for array in given)}."
        )
    births, deaths, costs = np.broadcast_arrays(*given)
    if len(costs) == 1:
        return FiniteQueue(float(costs[0]), np.empty(0))
    with np.errstate(all="ignore"):
        up, below = _sweep(births, deaths, costs)
        down, above = _sweep(deaths[::-1], births[::-1], costs[::-1])[:, ::-1]
        table = (above - below) / (up + down)
    if not np.isfinite(table).all():
        raise InputError(
            "birth_rates and death_rates split the states into parts that never reach each other, "
            "or too rarely for floating point, so the average cost depends on the start. "
            "Give each part separately."
        )
    return FiniteQueue(float((down[0] * below[0] + up[0] * above[0]) / (up[0] + down[0])), table)


def _sweep(onward: Floats, back: Floats, costs: Floats) -> Floats:
    """For each cut, return the escape rate and the mean cost rate of the states before it."""
    escape, cost = onward[0], costs[0]
    sides = [(escape, cost)]
    for state in range(1, len(costs) - 1):
        total = escape + back[state]
        here, earlier = escape / total, back[state] / total
        escape, cost = here * onward[state], here * costs[state] + earlier * cost
        sides.append((escape, cost))
    return np.array(sides).T
