"""Bhulai's M/M/s value function, term by term as his section 2.3.3 prints it.

It is exact in fractions. In floats its two factorial sums cancel where many servers have little
load, and what is left is rounding error. That is shown here; `planners.value_functions` avoids it.
"""

import math
from itertools import accumulate
from typing import Any

import numpy as np

import planners
from planners.families import call_center_queue
from planners.families.parts.rules import end_to_end
from planners.value_functions import erlang_b
from qenvs import CallCenterQueue
from qenvs.description import Floats

_NUDGES = range(-30, 31)


def increments(arrival_rate: Any, service_rate: Any, servers: int, most_waiting: int) -> Floats:
    """Return the value's increments from an empty queue on, in the arithmetic of the rates."""
    offered = arrival_rate / service_rate
    load = offered / servers
    spare = 1 - load
    all_busy = offered**servers / (math.factorial(servers) * spare)
    some_free = sum(offered**jobs / math.factorial(jobs) for jobs in range(servers))
    per_arrival = (all_busy * load / spare / (some_free + all_busy) + offered) / arrival_rate

    def series(jobs: int) -> Any:
        return sum(math.perm(jobs, term) * offered**-term for term in range(jobs + 1))

    gained = accumulate(series(jobs) for jobs in range(servers))
    paid = accumulate(jobs * series(jobs - 1) for jobs in range(servers))
    pairs = zip(gained, paid, strict=True)
    values = [0, *(per_arrival * first - second / arrival_rate for first, second in pairs)]

    below, full = values[-2:]
    linear = (load + servers * spare) * load / spare**2
    vanishing = load / spare * per_arrival + full - below - linear / arrival_rate
    for waiting in range(1, most_waiting + 1):
        quadratic = waiting * (waiting + 1) * load / (2 * spare)
        values.append(
            full
            - waiting * load / spare * per_arrival
            + (quadratic + waiting * linear) / arrival_rate
            + ((1 / load) ** waiting - 1) / spare * vanishing
        )
    return np.diff(values).astype(float)


def one_step(model: CallCenterQueue, nudge: int = 0) -> planners.Rule:
    """Return the one-step policy of a centre from the tables, with the printed formula in floats.

    `nudge` moves the generalists' arrival rate by that many units of its last binary place, as
    another order of the same operations would.
    """
    p = model.dynamics.parameters
    loads = p.arrival_rates / p.service_rates[:-1]
    blocked = p.arrival_rates * list(map(erlang_b, loads, p.agents[:-1]))
    overflow = blocked.sum() + nudge * math.ulp(blocked.sum())
    queues = zip([*(p.arrival_rates - blocked), overflow], p.service_rates, p.agents, strict=True)
    tables = [
        increments(float(arrivals), float(rate), int(agents), int(p.capacity.sum()) + 1)
        for arrivals, rate, agents in queues
    ]
    rule = call_center_queue.one_step(model, continued=True)
    return planners.Rule(model, rule.score, rule.parameters | end_to_end("increments", tables))


def cost_range(model: CallCenterQueue) -> tuple[float, float]:
    """Return the least and the greatest cost of that policy, as the rounding falls differently."""
    policies = (one_step(model, nudge) for nudge in _NUDGES)
    costs = [planners.evaluate(model, policy, tolerance=1e-6).cost for policy in policies]
    return min(costs), max(costs)
