"""Rules and lower bounds for the call centre in which calls wait.

Bhulai's approximate value function ("Value Function Approximation in Complex Queueing Systems",
section 2.5) is a sum of M/M/s values: one for each skill's calls at its specialists, and one for
the generalists, at whom the calls that find no specialist are counted again.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from planners import value_functions as vf
from planners.errors import NotApplicableError
from planners.families.call_center_queue.decomposition import by_parts
from planners.families.call_center_queue.papers import is_published
from planners.families.call_center_queue.priorities import c_mu, reserve
from planners.families.parts import programs
from planners.families.parts.centre import best_of
from planners.families.parts.pooled_queue import Arrivals, fastest_first, steady_state
from planners.families.parts.rules import end_to_end
from planners.families.registry import Family, Values, register_family
from planners.policies.rule import Rule
from planners.value_functions.multi_server import MAX_SERVERS
from qenvs.description import Floats, Parameters, State
from qenvs.families.call_center_queue import CallCenterQueue

_HIGHEST_LOAD = 1 - 1e-9
_TABLES_CAPACITY = 25


def static(model: CallCenterQueue) -> Rule:
    """Never idle. Use the free group with the fewest skills, and the lowest-numbered skill."""
    return Rule(model, _by_length, {"weight": 0.0})


def longest_queue(model: CallCenterQueue) -> Rule:
    """As `static`, but an agent who comes free takes a call from the longest queue."""
    return Rule(model, _by_length, {"weight": 1.0})


def one_step(model: CallCenterQueue, continued: bool = False) -> Rule:
    """Return Bhulai's rule on the centres of his tables, and one from small parts on all others.

    Args:
        model: Any centre.
        continued: Return `published` with this argument, whatever the centre.
    """
    if not (continued or is_published(model)):
        return one_step_refined(model)
    # His values are for long queues, and can mislead in a smaller waiting room than his.
    is_cramped = not continued and model.dynamics.parameters.capacity.min() < _TABLES_CAPACITY
    return best_of(model, [published(model, continued), static(model) if is_cramped else None])


def one_step_refined(model: CallCenterQueue) -> Rule:
    """Return the cheapest of the rule from small parts and the simpler ones."""
    rules = [by_parts(model), c_mu(model), longest_queue(model), static(model)]
    if model.dynamics.parameters.serving.any():  # parts at the mean rates reach further
        rules += [by_parts(model, by_skill=False), reserve(model)]
    with suppress(NotApplicableError):
        rules.append(published(model))
    return best_of(model, rules)


def published(model: CallCenterQueue, continued: bool = False) -> Rule:
    """Take the assignment that lowers Bhulai's approximate value most; on a tie, assign.

    As the generalists' approximate load rises to 1, their price for a call that a specialist could
    take grows without bound. From there on they get no such call.

    Args:
        model: A centre with one group of specialists per skill, and one of generalists.
        continued: Use the M/M/s formula beyond load 1 instead, as Bhulai's tables do. It then
            makes busy generalists look cheap.
    """
    centre = _Centre.of(model)
    p = model.dynamics.parameters
    rate, agents = p.service_rates[centre.generalists], p.agents[centre.generalists]
    if continued or centre.overflow < _HIGHEST_LOAD * rate * agents:
        shared = vf.continued_increments(centre.overflow, rate, agents)
        shared = vf.Increments(
            centre.overflow_cost * shared.table, centre.overflow_cost * shared.slope
        )
    else:
        shared = vf.Increments(np.array([np.inf]), 0.0)
    own = list(zip(p.holding_costs, centre.queues, strict=False))
    parameters = {
        **end_to_end("increments", [*(cost * queue.table for cost, queue in own), shared.table]),
        "slopes": [*(cost * queue.slope for cost, queue in own), shared.slope],
        "specialists": centre.specialists,
        "generalists": centre.generalists,
    }
    return Rule(model, _by_value, parameters)


def values(model: CallCenterQueue) -> Values:
    """Return the value function of one queue for all calls, served by agents of the mean speed.

    Bhulai's function ranks assignments well, but counts waiting calls twice. In a reward it would
    add noise, where this one removes it.
    """
    p = model.dynamics.parameters
    arrivals, agents = model.mean_rates(p.arrival_rates), int(p.agents.sum())
    speed, most = p.agents @ p.service_rates, agents + sum(p.capacity.tolist())
    mix = arrivals / arrivals.sum() if arrivals.any() else np.full(p.busy, 1 / p.busy)
    holding_cost, patience = mix @ p.holding_costs[: p.busy], mix @ p.patience_rates
    if agents and patience and most <= MAX_SERVERS:
        calls = np.arange(most + 1)
        waiting = np.maximum(calls - agents, 0)
        leaving = (calls - waiting) * speed / agents + waiting * patience
        costs = holding_cost * calls + waiting * (mix @ (p.patience_rates * p.abandonment_costs))
        finite = vf.birth_death_queue(arrivals.sum(), leaving, costs)
        return lambda states: finite.value(states[:, : p.deciding].sum(axis=1))
    if patience or agents > MAX_SERVERS or arrivals.sum() >= _HIGHEST_LOAD * speed:
        raise NotApplicableError("The centre is overloaded, or too large to tabulate.")
    pooled = vf.multi_server_queue(arrivals.sum(), speed / agents, agents)
    return lambda states: holding_cost * pooled.value(states[:, : p.deciding].sum(axis=1))


@dataclass(frozen=True, eq=False)
class _Centre:
    specialists: State  # the group of each skill
    generalists: int
    queues: list[vf.MultiServerQueue]  # per skill, fed with the calls that find a specialist free
    overflow: float  # the rate of the other calls
    overflow_cost: float  # and their mean holding cost

    @classmethod
    def of(cls, model: CallCenterQueue) -> "_Centre":
        p = model.dynamics.parameters
        specialists, generalists = _structure(p)
        arrivals = model.mean_rates(p.arrival_rates)
        rates, agents = p.service_rates[specialists], p.agents[specialists]
        blocked = arrivals * list(map(vf.erlang_b, arrivals / rates, agents))
        carried = np.minimum(arrivals - blocked, _HIGHEST_LOAD * rates * agents)
        cost = np.average(p.holding_costs[: p.busy], weights=blocked if blocked.any() else None)
        queues = list(map(vf.multi_server_queue, carried, rates, agents))
        return cls(specialists, generalists, queues, float(blocked.sum()), float(cost))


def _structure(p: Parameters) -> tuple[State, int]:
    staffed = p.capable & (p.agents > 0)
    breadth = staffed.sum(axis=0)
    own, shared = staffed & (breadth == 1), np.flatnonzero(breadth > 1)
    if (own.sum(axis=1) != 1).any() or breadth[shared].tolist() != [p.busy]:
        raise NotApplicableError(
            "It needs two skills or more, one group of specialists for each, and one group with "
            "all skills. For other groups use one_step without continued."
        )
    if p.agents.sum() > MAX_SERVERS:
        raise NotApplicableError(f"It handles {MAX_SERVERS:,} agents, not {p.agents.sum():,}.")
    return own.argmax(axis=1), int(shared[0])


def _by_length(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    # Ties go to the first action, and the actions run from the specialists up to waiting.
    if state[p.deciding] == 1:
        for pair in range(len(p.pairs)):
            scores[pair] = -q.weight * state[p.pairs[pair, 0]]


def _by_value(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.deciding] == 0:
        return
    shared = state[p.busy + q.generalists]
    for skill in range(p.busy):
        group = q.specialists[skill]
        shared += max(state[skill] + state[p.busy + group] - p.agents[group], 0)
    for pair in range(len(p.pairs)):
        skill = p.pairs[pair, 0]
        if p.pairs[pair, 1] == q.generalists and state[skill] > 0:
            group = q.specialists[skill]
            calls = state[skill] + state[p.busy + group]
            scores[pair] = -_increment(q, skill, calls - 1)
            if calls <= p.agents[group]:  # otherwise the generalists count this call already
                scores[pair] += _increment(q, p.busy, shared)


def _increment(q: Parameters, queue: int, calls: int) -> float:
    tabled = min(calls, q.first[queue + 1] - q.first[queue] - 1)
    return q.increments[q.first[queue] + tabled] + q.slopes[queue] * (calls - tabled)


def pooled_agents(model: CallCenterQueue) -> float | None:
    """Every agent has every skill at its best rate. All calls cost the least and hang up soonest.

    The real centre can lose a call as soon as its shortest waiting room is full, so the pooled one
    holds no more calls than that room does.
    """
    p = model.dynamics.parameters
    arrivals, patience = Arrivals.of(model, p.arrival_rates), p.patience_rates.max()
    fastest = p.skill_rates.max(axis=0)
    speed = p.agents @ fastest
    if speed == 0 or (model.capacity is None and arrivals.mean >= speed):
        return None
    most = min(int(p.capacity.min()), arrivals.most_jobs)
    # Waiting is one more way to leave, open to any number of calls.
    deaths = fastest_first(np.append(fastest, patience), np.append(p.agents, most), most)
    return p.holding_costs.min() * (steady_state(arrivals, deaths)[0] @ np.arange(most + 1))


def flow_bound(model: CallCenterQueue) -> float | None:
    """The variables are the agents busy with each skill, the calls waiting, and the time full."""
    p, unit = model.dynamics.parameters, programs.time_unit(model)
    if p.capable.sum() > programs.MOST_PAIRS or not programs.balances(model):
        return None
    program, costs = programs.staffed(p), []
    for skill, patience in enumerate(p.patience_rates):
        arrivals, holding = Arrivals.of(model, p.arrival_rates, skill), p.holding_costs[skill]
        waiting, full = f"waiting {skill}", f"full {skill}"
        answered = programs.answered(p, skill, unit)
        peak = arrivals.rates.max() * (model.capacity is not None)
        leaving = [(waiting, unit * patience), (full, unit * peak)]
        program.equal([*answered, *leaving], unit * arrivals.mean)
        if peak:
            program.at_most([(full, p.capacity[skill]), (waiting, -1)], 0)
            program.at_most([(waiting, 1)], p.capacity[skill])
        costs += [(busy, holding) for busy, _ in answered]
        costs += [(waiting, holding + patience * p.abandonment_costs[skill])]
        costs += [(full, p.overflow_cost * peak)]
    return program.minimum(costs)


register_family(
    CallCenterQueue,
    [static, longest_queue, c_mu, reserve, one_step, one_step_refined],
    Family(
        values, {"pooled agents": pooled_agents, "flow LP": flow_bound}, is_published=is_published
    ),
)
