"""The birth-death chain of a pooled queue, whose births may be modulated.

It bounds a system that, run on the same arrivals, never holds fewer jobs. Turning arrivals away at
some level only lowers a queue, so a chain may be cut short for speed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planners.markov.elimination import stationary_by_elimination
from qenvs import OpenModel
from qenvs.description import Floats, State

MOST_JOBS = 100_000
_MOST_WORK = 10**9  # levels times the cube of the periods


@dataclass(frozen=True, eq=False)
class Arrivals:
    """A Markov-modulated Poisson stream: its rate in each period, and the rates between those."""

    rates: Floats
    changes: Floats
    mean: float

    @classmethod
    def of(cls, model: OpenModel, rates: Floats, stream: int | None = None) -> "Arrivals":
        """Return one of the streams with these nominal `rates`, or all of them merged."""
        picked = slice(None) if stream is None else [stream]
        mean, modulation = float(model.mean_rates(rates)[picked].sum()), model.modulation
        if modulation is None:
            return cls(np.array([mean]), np.zeros((1, 1)), mean)
        by_period = modulation.stream_factors(len(rates)) * rates
        return cls(by_period[:, picked].sum(axis=1), modulation.changes, mean)

    @property
    def most_jobs(self) -> int:
        """The longest chain that is quick to solve."""
        periods = len(self.rates)
        return MOST_JOBS if periods == 1 else min(MOST_JOBS // 20, _MOST_WORK // periods**3)


def fastest_first(rates: Floats, servers: State, jobs: int) -> Floats:
    """Return the total speed of the fastest 1, 2, ..., `jobs` servers."""
    order = np.argsort(-rates)
    counts, speeds = (np.append(0, np.cumsum(each[order])) for each in (servers, servers * rates))
    return np.interp(np.arange(1, jobs + 1), counts, speeds)


def steady_state(arrivals: Arrivals, deaths: Floats) -> tuple[Floats, float]:
    """Return the distribution of the jobs, and the rate at which arrivals find no room.

    `deaths` holds the positive rates of leaving with 1, 2, ... jobs present, up to the most.
    """
    if arrivals.mean == 0:
        return np.eye(1, len(deaths) + 1)[0], 0.0
    levels, periods = len(deaths) + 1, len(arrivals.rates)
    births = sparse.diags_array(np.tile(arrivals.rates, len(deaths)), offsets=periods)
    leaving = sparse.diags_array(np.repeat(deaths, periods), offsets=-periods)
    changes = sparse.kron(sparse.eye_array(levels), arrivals.changes, format="csr")
    law = stationary_by_elimination(sparse.csr_array(births + leaving + changes), np.inf)
    assert law is not None  # `most_jobs` keeps the chain small
    return law.reshape(levels, periods).sum(axis=1), float(law[-periods:] @ arrivals.rates)
