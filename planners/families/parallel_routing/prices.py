"""Rules that give each queue a price by its own state, and join the cheapest."""

from typing import Any

import numpy as np

from planners.families.parallel_routing.split import servers_of, split_queues
from planners.families.parts.rules import end_to_end
from planners.policies.rule import TIE, Rule, unpack_rule
from planners.simulation.ticks import Work, notice, pick
from planners.value_functions import CoxianQueue
from qenvs.compiled.kernels import Layout
from qenvs.description import Floats, Parameters, State
from qenvs.families.parallel_routing import ParallelRouting
from qenvs.families.parts.phases import phase_of

TIGHT = True  # see qenvs/compiled/tight.py
_FULL = 2**63 - 1
_TIED = int(TIE * 2**52)  # floats this many apart count as equal


def least_rise(model: ParallelRouting, rates: Any = None) -> Rule:
    """Join the queue whose value rises least, at these arrival rates or the best split's."""
    costs, queues = model.dynamics.parameters.holding_costs, split_queues(model, rates)
    tables = [each.intercepts if isinstance(each, CoxianQueue) else each.table for each in queues]
    slopes = costs * [queue.slope for queue in queues]
    return _priced(model, [cost * table for cost, table in zip(costs, tables, strict=True)], slopes)


def shortest_queue(model: ParallelRouting) -> Rule:
    """Join the queue with the fewest jobs, those in service included."""
    sizes = zip(model.laws, servers_of(model), strict=True)
    tables = [np.arange(servers) + np.zeros(law.phases) for law, servers in sizes]
    return _priced(model, tables, np.ones(len(tables)))


def shortest_delay(model: ParallelRouting) -> Rule:
    """Join the queue that the job can expect to leave soonest."""
    servers = servers_of(model)
    sizes = zip(model.laws, servers, strict=True)
    tables = [np.repeat(law.residual_moments()[0], count) for law, count in sizes]
    return _priced(model, tables, [law.mean for law in model.laws] / servers)


def _priced(model: ParallelRouting, tables: list[Floats], slopes: Floats) -> Rule:
    """Each table is by phase or by busy servers; the slope is added per job beyond those."""
    return Rule(model, _by_price, {**end_to_end("prices", tables), "slopes": slopes})


def _by_price(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.arriving] == 0:
        return
    for queue in range(len(scores)):
        scores[queue] = _price(p, q, state, queue)


def _price(p: Parameters, q: Parameters, state: State, queue: int) -> float:
    tabled = min(state[queue], p.servers[queue] - 1)
    price = q.prices[q.first[queue] + tabled + phase_of(p, state, queue)]
    return price + q.slopes[queue] * (state[queue] - tabled)


def _reprice(p: Parameters, data: Any, state: State, component: int, work: Work) -> None:
    """Keep a queue's price as a whole number in the same order, whose least is quick to find.

    An arrival changes no queue, so the prices of the last post-decision state still hold for it.
    """
    queue = component
    if component >= len(work.keys):  # a phase, or nothing that a price depends on
        queue = -1
        for other in range(len(work.keys)):
            queue = other if p.phase_at[other] == component else queue
    if queue >= 0:
        bits = np.float64(_price(p, unpack_rule(*data), state, queue)).view(np.int64)
        key = -(bits & _FULL) if bits < 0 else bits
        work.keys[queue] = key if state[queue] < p.capacity[queue] else _FULL


def _pick_cheapest(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, draws: Floats, work: Work
) -> bool:
    keys, best = work.keys, 0
    if state[p.arriving]:
        least, best = _FULL, len(keys) - 1
        for queue in range(len(keys)):
            least = min(least, keys[queue])
        for queue in range(len(keys)):
            best = min(best, queue if keys[queue] - _TIED <= least else len(keys))
    work.options[0] = best
    return True


# In `simulate`, a tick then prices only the queue that has changed.
vars(_by_price)["shortcut"] = (pick, _pick_cheapest), (notice, _reprice)
