"""One server and two classes under preemptive priority, with switching costs.

Class 0 has priority. The server moves at once to the class that it should serve, and stays where
it is when the system is empty. The value is a quadratic in the queue lengths for the holding
costs, plus the expected excess of round trips between the classes times their price.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from qenvs.description import Floats
from qenvs.reprs import short_repr


@dataclass(frozen=True, eq=False)
class PriorityQueue:
    """The value function of the two-class priority queue.

    A state is `high` jobs of class 0, `low` jobs of class 1, and the server's `position` (0 or 1)
    before any move that the rule calls for. With `x = high` and `y = low` the value is

        quadratic[0] x (x + 1) / 2 + quadratic[1] x y + quadratic[2] y (y + 1) / 2
        + linear[0] x + linear[1] y + round_trip * (1 if y > 0 else 1 - decay ** x)

    plus, in position 1, `position_costs[0]` if x > 0, else `[1]` if y > 0, else `[2]`.

    Attributes:
        average_cost: Holding and switching costs per unit of time.
        quadratic: The coefficients that come from the holding costs.
        linear: The switching costs that each job present brings about.
        round_trip: Both switching costs, times the share of class 0 in the arrivals.
        decay: The probability that a busy period of class 0 sees no arrival of class 1.
        position_costs: What being in position 1 costs over position 0.
    """

    average_cost: float
    quadratic: Floats
    linear: Floats
    round_trip: float
    decay: float
    position_costs: Floats

    __repr__ = short_repr

    def value(self, high: ArrayLike, low: ArrayLike, position: ArrayLike = 0) -> Floats:
        """Return the relative value of each state."""
        high = checks.counts("high", high).astype(float)
        low = checks.counts("low", low).astype(float)
        holding = self.quadratic[0] * high * (high + 1) / 2 + self.quadratic[1] * high * low
        holding = holding + self.quadratic[2] * low * (low + 1) / 2
        switching = self.linear[0] * high + self.linear[1] * low
        switching = switching + self.round_trip * np.where(low > 0, 1, 1 - self.decay**high)
        elsewhere = self.position_costs[np.where(high > 0, 0, np.where(low > 0, 1, 2))]
        return holding + switching + checks.counts("position", position, 0, 1) * elsewhere

    def increment(
        self, high: ArrayLike, low: ArrayLike, position: ArrayLike = 0, *, job_class: ArrayLike
    ) -> Floats:
        """Return what one more job of `job_class` adds to the value of each state."""
        is_low = checks.counts("job_class", job_class, 0, 1)
        before = self.value(high, low, position)
        return self.value(np.add(high, 1 - is_low), np.add(low, is_low), position) - before


def priority_queue(
    arrival_rates: ArrayLike,
    service_rates: ArrayLike,
    holding_costs: ArrayLike = 1.0,
    switching_costs: ArrayLike = 0.0,
) -> PriorityQueue:
    """Return the value function of the preemptive priority queue that favours class 0.

    Each argument has a value for each of the two classes; a scalar stands for the same in both.

    Args:
        arrival_rates: The rates of the Poisson arrivals; may be 0.
        service_rates: The rates of the exponential services.
        holding_costs: The cost per job present per unit of time.
        switching_costs: The lump cost of leaving each class for the other.

    Raises:
        InputError: If the total load is 1 or more.
    """
    arrivals = checks.one_each("arrival_rates", arrival_rates, 2, "class", least=0)
    services = checks.one_each("service_rates", service_rates, 2, "class", above=0)
    holding = checks.one_each("holding_costs", holding_costs, 2, "class")
    leaving = checks.one_each("switching_costs", switching_costs, 2, "class")
    checks.stable((arrivals / services).sum())
    # Without arrivals, every share solves the Poisson equations.
    share = arrivals[0] / arrivals.sum() if arrivals.any() else 1.0
    quadratic = _holding_terms(arrivals, services, holding)
    decay, trip_rate, trips_per_job = _round_trips(arrivals, services, share)
    return PriorityQueue(
        average_cost=float(arrivals @ quadratic[::2] + leaving.sum() * trip_rate),
        quadratic=quadratic,
        linear=leaving.sum() * trips_per_job,
        round_trip=float(leaving.sum() * share),
        decay=decay,
        position_costs=np.array([leaving[1], -leaving[0], leaving.sum() * share - leaving[0]]),
    )


def _holding_terms(arrivals: Floats, services: Floats, holding: Floats) -> Floats:
    low_cost = holding[1] / (1 - (arrivals / services).sum())
    high_cost = holding[0] + low_cost * arrivals[1] / services[0]
    return np.array([high_cost / (services[0] - arrivals[0]), *(low_cost / services)])


def _round_trips(arrivals: Floats, services: Floats, share: float) -> tuple[float, float, Floats]:
    """Return the decay, the round trips per unit of time, and those per job of each class."""
    (high, low), service = arrivals, services[0]
    root = math.sqrt((service - high) ** 2 + low * (low + 2 * (high + service)))
    decay = 2 * service / (high + low + service + root)
    per_low_job = share * decay * high / services[1]
    from_high = high / service * (share * decay - 1) + share * (1 - decay)
    trip_rate = high * from_high + low * (per_low_job + share)
    per_high_job = (low * per_low_job - trip_rate) / (service - high)
    return float(decay), trip_rate, np.array([per_high_job, per_low_job])
