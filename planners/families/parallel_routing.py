"""Rules and lower bounds for parallel queues.

A random split makes the queues independent, so their value functions add up. Sending each job
where it adds least to that sum is one step of policy iteration (Bhulai, "Value Function
Approximation in Complex Queueing Systems", section 2.4).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaincc, gammaln

from planners.errors import NotApplicableError
from planners.families.parts.pooled_queue import Arrivals, fastest_first, steady_state
from planners.families.parts.programs import Program, balances, time_unit
from planners.families.parts.rules import end_to_end, positive
from planners.families.registry import Family, Values, family_model, register_family
from planners.policies.rule import Rule
from planners.policies.wrappers import EnvLike
from planners.value_functions import CoxianQueue, MultiServerQueue, coxian_queue, multi_server_queue
from qenvs.description import Floats, Parameters, State
from qenvs.families.parallel_routing import ParallelRouting
from qenvs.families.parts.phases import phase_of

_HALVINGS = 48
_HIGHEST_LOAD = 1 - 1e-9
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


def optimal_split(env: EnvLike) -> Split:
    """Return the split that the `bernoulli` baseline of a routing env draws from.

    Raises:
        InputError: If the queues together cannot keep up with the arrivals.
    """
    model = family_model(env, ParallelRouting, "optimal_split")
    costs = model.dynamics.parameters.holding_costs
    cost = float(costs @ [queue.average_cost for queue in _queues(model)])
    return Split(_shares(model), None if model.modulation else cost)


def bernoulli(model: ParallelRouting) -> Rule:
    """Draw from the optimal split, among the queues that have room."""
    return Rule(model, _by_share, {"shares": _shares(model)}, randomized=True)


def one_step(model: ParallelRouting) -> Rule:
    """Join the queue whose value under the optimal split rises least."""
    costs, queues = model.dynamics.parameters.holding_costs, _queues(model)
    tables = [each.intercepts if isinstance(each, CoxianQueue) else each.table for each in queues]
    slopes = costs * [queue.slope for queue in queues]
    return _priced(model, [cost * table for cost, table in zip(costs, tables, strict=True)], slopes)


def shortest_queue(model: ParallelRouting) -> Rule:
    """Join the queue with the fewest jobs, those in service included."""
    sizes = zip(model.laws, _servers(model), strict=True)
    tables = [np.arange(servers) + np.zeros(law.phases) for law, servers in sizes]
    return _priced(model, tables, np.ones(len(tables)))


def shortest_delay(model: ParallelRouting) -> Rule:
    """Join the queue that the job can expect to leave soonest."""
    servers = _servers(model)
    sizes = zip(model.laws, servers, strict=True)
    tables = [np.repeat(law.residual_moments()[0], count) for law, count in sizes]
    return _priced(model, tables, [law.mean for law in model.laws] / servers)


def values(model: ParallelRouting) -> Values:
    """Return the value function of the optimal split."""
    p, queues = model.dynamics.parameters, _queues(model)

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


def _priced(model: ParallelRouting, tables: list[Floats], slopes: Floats) -> Rule:
    """Each table is by phase or by busy servers; the slope is added per job beyond those."""
    return Rule(model, _by_price, {**end_to_end("prices", tables), "slopes": slopes})


def _by_price(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.arriving] == 0:
        return
    for queue in range(len(scores)):
        tabled = min(state[queue], p.servers[queue] - 1)
        price = q.prices[q.first[queue] + tabled + phase_of(p, state, queue)]
        scores[queue] = price + q.slopes[queue] * (state[queue] - tabled)


def _servers(model: ParallelRouting) -> Any:
    servers = model.dynamics.parameters.servers
    if servers.sum() > _MOST_SERVERS:
        raise NotApplicableError(f"It handles {_MOST_SERVERS:,} servers, not {servers.sum():,}.")
    return servers


def _queues(model: ParallelRouting) -> list[CoxianQueue | MultiServerQueue]:
    rates = model.mean_rates(model.arrival_rate) * _shares(model)
    return [
        coxian_queue(rate, law) if count == 1 else multi_server_queue(rate, law.rates[0], count)
        for rate, law, count in zip(rates, model.laws, _servers(model), strict=True)
    ]


@lru_cache(maxsize=16)
def _shares_of(arrival_rate: float, *columns: tuple[float, ...]) -> tuple[float, ...]:
    """The cost is convex, so at its least all queues in use have one marginal cost. Bisect it."""
    costs, means, scvs, servers = map(np.array, columns)

    def marginal_costs(rates: Floats) -> Floats:
        return costs * means * (1 + (1 + scvs) / 2 * _waiting_slope(rates * means, servers))

    speeds = servers / means
    even = speeds * arrival_rate / speeds.sum()
    fewer, more = np.zeros(len(costs)), speeds * _HIGHEST_LOAD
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


def _shares(model: ParallelRouting) -> tuple[float, ...]:
    arrival_rate, servers = float(model.mean_rates(model.arrival_rate)[0]), _servers(model)
    means, scvs = np.array([(law.mean, law.scv) for law in model.laws]).T
    speed = (servers / means).sum()
    if arrival_rate >= speed * _HIGHEST_LOAD:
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


def pooled_servers(model: ParallelRouting) -> float | None:
    """One queue for all jobs, which move freely to the fastest servers and the cheapest places."""
    p = model.dynamics.parameters
    if any(law.phases > 1 for law in model.laws):
        return None
    arrivals = Arrivals.of(model, np.array([p.arrival_rate]))
    rates, servers = p.finishing[:, 0], np.minimum(p.servers, p.capacity)
    if model.capacity is None and arrivals.mean >= rates @ servers:
        return None
    room = sum(p.capacity.tolist())
    most = min(room, arrivals.most_jobs)
    shares, lost = steady_state(arrivals, fastest_first(rates, servers, most))
    costs = -fastest_first(-p.holding_costs, np.minimum(p.capacity, most), most)
    return shares[1:] @ costs + p.overflow_cost * lost * (most == room)


def flow_bound(model: ParallelRouting) -> float | None:
    """The variables are each queue's busy servers, and the share of time that all are full."""
    p, program, unit = model.dynamics.parameters, Program(), time_unit(model)
    if not balances(model):
        return None
    arrivals = Arrivals.of(model, np.array([p.arrival_rate]))
    servers = np.minimum(p.servers, p.capacity)
    peak = arrivals.rates.max() * (model.capacity is not None)
    served = [(queue, unit / law.mean) for queue, law in enumerate(model.laws)]
    program.equal([*served, ("full", unit * peak)], unit * arrivals.mean)
    for queue, most in enumerate(servers):
        program.at_most([(queue, 1)], most)
    when_full = p.holding_costs @ (p.capacity - servers) + p.overflow_cost * peak if peak else 0
    return program.minimum([*enumerate(p.holding_costs), ("full", when_full)])


register_family(
    ParallelRouting,
    [bernoulli, one_step, shortest_queue, shortest_delay],
    Family(values, {"pooled servers": pooled_servers, "flow LP": flow_bound}),
)
