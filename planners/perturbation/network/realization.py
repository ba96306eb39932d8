"""Exact perturbation realization factors of a closed network, and the formulas built on them.

The factor of a state and a server is the change in the cost of a long run, with a fixed number of
completions, per unit of delay given to that server in that state. With a cost of 1 it is the
probability that the delay ends up delaying everyone. See Xia and Cao, "Performance optimization of
queueing systems with perturbation realization".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.markov.poisson import FULL_PRECISION, solve_poisson
from planners.markov.potentials import Potentials
from planners.perturbation.network.closed import ClosedNetwork, Cost
from qenvs.description import Floats, Integers
from qenvs.reprs import described

Criterion = Literal["customer", "time", "average"]  # the last two are one

# Below this, the stationary law has too few correct digits.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class RealizationFactors:
    """A closed network's exact averages and factors. Arrays are by state, then server.

    Attributes:
        network: The network.
        cost: Its cost function.
        stationary: The long-run share of time in each state.
        time_average: The cost per unit of time.
        throughput: Completions per unit of time, at all servers together.
        factors: The realization factors; 0 for an idle server. Each row sums to the state's cost.
        probabilities: The realization probabilities. Each row sums to 1.
    """

    network: ClosedNetwork
    cost: Cost
    stationary: Floats
    time_average: float
    throughput: float
    factors: Floats
    probabilities: Floats

    def __repr__(self) -> str:
        names = "time_average", "throughput", "factors"
        return described(self, **{name: getattr(self, name) for name in names})

    @property
    def customer_average(self) -> float:
        """The cost per completion."""
        return self.time_average / self.throughput

    def average(self, criterion: Criterion = "customer") -> float:
        """Return the cost per completion ("customer") or per unit of time ("time")."""
        return self.customer_average if per_customer(criterion) else self.time_average

    def factors_for(self, criterion: Criterion = "customer") -> Floats:
        """Return the factors that price a delay under a criterion."""
        if per_customer(criterion):
            return self.factors
        return self.factors - self.time_average * self.probabilities

    def gradient(self, criterion: Criterion = "customer") -> Floats:
        """Return the average cost's derivative in each rate, in the shape of `network.rates`.

        The rates' direct effect on the cost is included.
        """
        network, states = self.network, self.network.states
        slopes = network.cost_slopes(self.cost, states)
        slopes -= self.factors_for(criterion) / network.rates_in(states)
        slopes *= self.stationary[:, None] / (self.throughput if per_customer(criterion) else 1)
        return slopes.sum(axis=0) if network.rates.ndim == 1 else slopes

    def difference(
        self, rates: ArrayLike | Callable[[Integers], ArrayLike], criterion: Criterion = "customer"
    ) -> float:
        """Return the change in the average cost under other rates."""
        # The difference formula gives the same, but where the rates make a trap its terms cancel.
        other = self.network.with_rates(rates)
        return exact_average(other, self.cost, criterion) - self.average(criterion)

    def aggregated(self, server: int) -> Floats:
        """Return a server's mean factor given its own queue length, from 0 to all customers.

        These are enough to price a change in that server's load-dependent rates. The entry for a
        length whose probability is lost in rounding is NaN.
        """
        server = checks.count("server", server, 0, self.network.stations - 1)
        lengths = self.network.states[:, server]
        shares = np.bincount(lengths, self.stationary)
        totals = np.bincount(lengths, self.stationary * self.factors[:, server])
        return totals / np.where(shares > _NEGLIGIBLE, shares, np.nan)


def realization_factors(network: ClosedNetwork, cost: Cost) -> RealizationFactors:
    """Return the exact averages and factors of a closed network of up to 20,000 states.

    Args:
        network: The network.
        cost: `cost(queues, rates)` gives the cost per unit of time. Both arguments have one row
            per state and one column per station, and the result has one entry per row.
    """
    process, states = network.process(cost), network.states
    active = network.rates_in(states) * (states > 0)
    completions, arcs = active.sum(axis=1), network.arcs()
    throughput = float(process.stationary @ completions)

    def factors_of(costs: Floats) -> Floats:
        average = float(process.stationary @ costs) / throughput
        values = solve_poisson(process.moves, costs - average * completions, FULL_PRECISION)[1]
        return factors_from_values(arcs, active, average, values)

    return RealizationFactors(
        network,
        cost,
        process.stationary,
        process.average_cost,
        throughput,
        factors_of(process.costs),
        factors_of(np.ones(len(states))),
    )


def exact_average(network: ClosedNetwork, cost: Cost, criterion: Criterion) -> float:
    """Return the average cost alone, which is quicker than with the factors."""
    process, states = network.process(cost), network.states
    active = network.rates_in(states) * (states > 0)
    pace = process.stationary @ active.sum(axis=1) if per_customer(criterion) else 1.0
    return float(process.average_cost / pace)


def factors_from_values(
    arcs: Any, active: Floats, average: float, values: Floats | Potentials
) -> Floats:
    """Return the factors, given the cost per completion and each state's relative value."""
    sources, servers, targets, rates = arcs
    drops = rates * (values[sources] - values[targets])
    by_server = np.bincount(sources * active.shape[1] + servers, drops, active.size)
    return active * average + by_server.reshape(active.shape)


def per_customer(criterion: Criterion) -> bool:
    """Tell whether a criterion counts cost per completion."""
    checks.choice("criterion", criterion, ("customer", "time", "average"))
    return criterion == "customer"
