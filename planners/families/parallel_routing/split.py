"""The best random split of the arrivals. It makes the queues independent, so their values add."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaincc, gammaln

from planners.errors import NotApplicableError
from planners.families.parts.rules import positive
from planners.families.registry import Values, family_model
from planners.policies.rule import Rule
from planners.policies.wrappers import EnvLike
from planners.value_functions import CoxianQueue, MultiServerQueue, coxian_queue, multi_server_queue
from qenvs.description import Floats, Parameters, State
from qenvs.families.parallel_routing import ParallelRouting
from qenvs.reprs import short_repr

_HALVINGS = 48
HIGHEST_LOAD = 1 - 1e-9
_MOST_SERVERS = 10**6  # in all queues together: the rules hold one price for each


@dataclass(frozen=True)
class Split:
    """The best state-independent split of the arrivals over queues without limit.

    Attributes:
        shares: The probability of joining each queue.
        cost: Its average cost, by the formulas of Pollaczek and Khinchine and of Erlang. None
            under modulation, where the shares are those for Poisson arrivals at the mean rate.
    """

    shares: tuple[float, ...]
    cost: float | None

    __repr__ = short_repr


def optimal_split(env: EnvLike) -> Split:
    """Return the split that the `bernoulli` baseline of a routing env draws from.

    Raises:
        InputError: If the queues together cannot keep up with the arrivals.
    """
    model = family_model(env, ParallelRouting, "optimal_split")
    costs = model.dynamics.parameters.holding_costs
    cost = float(costs @ [queue.average_cost for queue in split_queues(model)])
    return Split(best_shares(model), None if model.modulation else cost)


def bernoulli(model: ParallelRouting) -> Rule:
    """Draw from the optimal split, among the queues that have room."""
    return Rule(model, _by_share, {"shares": best_shares(model)}, randomized=True)


def values(model: ParallelRouting) -> Values:
    """Return the value function of the optimal split."""
    p, queues = model.dynamics.parameters, split_queues(model)

    def total(states: State) -> Floats:
        found = np.zeros(len(states))
        for index, queue in enumerate(queues):
            phase = [states[:, p.phase_at[index]]] if p.phase_at[index] >= 0 else []
            found += p.holding_costs[index] * queue.value(states[:, index], *phase)
        return found

    return total


def _by_share(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.arriving] == 0:
        scores[0] = 1.0
        return
    for queue in range(len(scores)):
        scores[queue] = q.shares[queue]


def speeds_of(model: ParallelRouting) -> Floats:
    """Return how many jobs each queue can finish per unit of time."""
    return servers_of(model) / [law.mean for law in model.laws]


def servers_of(model: ParallelRouting) -> Any:
    """Return each queue's servers, unless they are too many for a table."""
    servers = model.dynamics.parameters.servers
    if servers.sum() > _MOST_SERVERS:
        raise NotApplicableError(f"It handles {_MOST_SERVERS:,} servers, not {servers.sum():,}.")
    return servers


def split_queues(model: ParallelRouting, rates: Any = None) -> list[CoxianQueue | MultiServerQueue]:
    """Return the queues' value functions at these arrival rates; by default the best split's."""
    rates = model.mean_rates(model.arrival_rate) * best_shares(model) if rates is None else rates
    return [
        coxian_queue(rate, law) if count == 1 else multi_server_queue(rate, law.rates[0], count)
        for rate, law, count in zip(rates, model.laws, servers_of(model), strict=True)
    ]


@lru_cache(maxsize=16)
def _shares_of(arrival_rate: float, *columns: tuple[float, ...]) -> tuple[float, ...]:
    """The cost is convex, so at its least all queues in use have one marginal cost. Bisect it."""
    costs, means, scvs, servers = map(np.array, columns)

    def marginal_costs(rates: Floats) -> Floats:
        return costs * means * (1 + (1 + scvs) / 2 * _waiting_slope(rates * means, servers))

    speeds = servers / means
    even = speeds * arrival_rate / speeds.sum()
    fewer, more = np.zeros(len(costs)), speeds * HIGHEST_LOAD
    low, high = (costs * means).min() / 2, 2 * marginal_costs(even).max()
    for _ in range(_HALVINGS):
        price, below, above = np.sqrt(low * high), fewer, more
        for _ in range(_HALVINGS):
            rates = (below + above) / 2
            is_cheap = marginal_costs(rates) < price
            below, above = np.where(is_cheap, rates, below), np.where(is_cheap, above, rates)
        if below.sum() < arrival_rate:
            low, fewer = price, below
        else:
            high, more = price, below
    # Many servers make the marginal cost flat, so the two ends can stay apart.
    rates = fewer + (more - fewer) * (arrival_rate - fewer.sum()) / (more - fewer).sum()
    return tuple((rates / rates.sum()).tolist())


def best_shares(model: ParallelRouting) -> tuple[float, ...]:
    """Return the probability of joining each queue in the best split."""
    arrival_rate, servers = float(model.mean_rates(model.arrival_rate)[0]), servers_of(model)
    means, scvs = np.array([(law.mean, law.scv) for law in model.laws]).T
    speed = speeds_of(model).sum()
    if arrival_rate >= speed * HIGHEST_LOAD:
        raise NotApplicableError(
            f"Jobs arrive at rate {arrival_rate:g} and the servers finish at most {speed:g}, so "
            "no split keeps the queues stable. Lower arrival_rate, or use shortest_delay."
        )
    # A free queue would be loaded to 1, where it has no value function.
    costs = positive(model.dynamics.parameters.holding_costs, share=1e-6)
    columns = (tuple(column.tolist()) for column in (costs, means, scvs, servers))
    return _shares_of(max(arrival_rate, 1e-12 * speed), *columns)


def _waiting_slope(offered: Floats, servers: Floats) -> Floats:
    """Return the derivative of the mean number waiting in M/M/s queues in their offered loads."""
    offered = np.maximum(offered, 1e-300)
    poisson = np.exp(servers * np.log(offered) - offered - gammaln(servers + 1))
    blocking, spare = poisson / gammaincc(servers + 1, offered), servers - offered
    idle = spare + offered * blocking
    growth = 1 + idle + offered / spare + offered * (1 - blocking - blocking * idle) / idle
    return servers * blocking / (spare * idle) * growth
