"""The M/Cox(r)/1 queue, at a cost of 1 per job present per unit of time.

Bhulai's Theorem 2.2 divides by the continuation probabilities. Written in the moments of the
remaining service time, as here, it holds for any of them, zero included.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from qenvs.description import Floats
from qenvs.reprs import short_repr
from qenvs.times.coxian import Coxian, to_coxian


@dataclass(frozen=True, eq=False)
class CoxianQueue:
    """The value function of an M/Cox(r)/1 queue.

    A state is the number of jobs present and the phase of the one in service, from 0. The phase
    of an empty queue is taken as 0. The increment is `intercepts[phase] + slope * jobs`.

    Attributes:
        average_cost: The mean number of jobs present (Pollaczek and Khinchine).
        intercepts: The constant term of the increment, for each phase.
        slope: The growth of the increment per job present.
        single_job_values: The value of having one job, for each phase.
    """

    average_cost: float
    intercepts: Floats
    slope: float
    single_job_values: Floats

    __repr__ = short_repr

    def value(self, jobs: ArrayLike, phase: ArrayLike = 0) -> Floats:
        """Return the relative value of each state."""
        jobs = checks.counts("jobs", jobs)
        phase = checks.counts("phase", phase, 0, len(self.intercepts) - 1)
        waiting = (jobs - 1) * (self.intercepts[phase] + self.slope * jobs / 2)
        return np.where(jobs > 0, self.single_job_values[phase] + waiting, 0.0)[()]

    def increment(self, jobs: ArrayLike, phase: ArrayLike = 0) -> Floats:
        """Return what an arrival in each state adds to the value."""
        jobs = checks.counts("jobs", jobs)
        phase = checks.counts("phase", phase, 0, len(self.intercepts) - 1)
        return self.intercepts[phase * (jobs > 0)] + self.slope * jobs


def coxian_queue(arrival_rate: float, service_time: Coxian | Mapping[str, Any]) -> CoxianQueue:
    """Return the value function of the M/Cox(r)/1 queue whose cost rate is the jobs present.

    Args:
        arrival_rate: The rate of the Poisson arrivals; may be 0.
        service_time: A `Coxian`, or any `service_times` entry.

    Raises:
        InputError: If the load is 1 or more.
    """
    arrival_rate = checks.number("arrival_rate", arrival_rate, 0)
    first, second = to_coxian(service_time, "service_time").residual_moments()
    load = arrival_rate * first[0]
    checks.stable(load)
    later_arrivals = arrival_rate * second / (2 * (1 - load))
    return CoxianQueue(
        average_cost=float(load + arrival_rate * later_arrivals[0]),
        intercepts=first[0] + (first - first[0]) / (1 - load) + later_arrivals[0],
        slope=float(first[0] / (1 - load)),
        single_job_values=first + later_arrivals,
    )
