"""Rules and a lower bound for the call centre without waiting room.

Bhulai's one-step rules treat each group as an M/M/s/s queue, fed as in the static overflow scheme.
"""

from contextlib import suppress

import numpy as np

from planners.errors import NotApplicableError
from planners.families.call_center_loss.decomposition import by_parts, warier
from planners.families.call_center_loss.overflow import Overflow, overflow_scheme
from planners.families.parts import programs
from planners.families.parts.centre import best_of, is_like
from planners.families.parts.pooled_queue import Arrivals, fastest_first, steady_state
from planners.families.parts.rules import end_to_end
from planners.families.registry import Family, Values, register_family
from planners.policies.rule import Rule
from planners.value_functions import loss_queue
from qenvs.description import Floats, Parameters, State
from qenvs.families.call_center_loss import CallCenterLoss

_LAST_RESORT = 1e300


def static(model: CallCenterLoss) -> Rule:
    """Try one group of each level, drawn by the load-balancing split, from the specialists up."""
    scheme = overflow_scheme(model)
    order = np.argsort(scheme.levels, kind="stable")
    parameters = {"order": order, "levels": scheme.levels, "splits": scheme.splits}
    return Rule(model, _by_overflow, parameters, randomized=True)


def specialists_first(model: CallCenterLoss) -> Rule:
    """Take the free group with the fewest skills; of those, the fastest."""
    p = model.dynamics.parameters
    rates, breadth = np.where(p.capable, p.skill_rates, p.service_rates), p.capable.sum(axis=0)
    places = [np.argsort(np.lexsort((-each, breadth))) for each in rates]
    return Rule(model, _by_place, {"places": np.array(places, dtype=float)})


def one_step(model: CallCenterLoss) -> Rule:
    """Return Bhulai's rule on the centres of his table, and one from small parts on all others."""
    return published(model) if _is_published(model) else one_step_refined(model)


def _is_published(model: CallCenterLoss) -> bool:
    rows = (each for name, each in CallCenterLoss.instances.items() if name.startswith("bhulai"))
    is_even = np.ptp(model.dynamics.parameters.loss_costs) == 0
    return bool(is_even) and any(is_like(model, each) for each in rows)


def one_step_refined(model: CallCenterLoss) -> Rule:
    """Return the cheapest of the rule from small parts and the simpler ones."""
    rules = [by_parts(model), specialists_first(model)]
    if model.dynamics.parameters.serving.any():  # parts at the mean rates reach further
        rules += [warier(rules[0]), by_parts(model, by_skill=False)]
    with suppress(NotApplicableError):
        rules += [published(model), one_step_text(model), static(model)]
    return best_of(model, rules)


def published(model: CallCenterLoss) -> Rule:
    """The rule behind Bhulai's Table 2.5: the least increment per unit of offered rate.

    That price depends on the unit of time, so it only ranks the groups. A call is refused if it
    would displace calls that cost more than its own loss, which needs unequal `loss_costs`.
    """
    scheme = overflow_scheme(model)
    prices = zip(_increments(model, scheme, 1.0), _offered(model, scheme), strict=True)
    harms = _increments(model, scheme, scheme.later_loss)
    return _priced(model, [table / rate for table, rate in prices], harms)


def one_step_text(model: CallCenterLoss) -> Rule:
    """The rule in Bhulai's text: the least increment, unless losing the call costs less."""
    tables = _increments(model, overflow_scheme(model), 1.0)
    return _priced(model, tables, tables)


def values(model: CallCenterLoss) -> Values:
    """Return the groups' values summed, counting only blocked calls that are lost in the end."""
    scheme = overflow_scheme(model)
    increments = _increments(model, scheme, scheme.later_loss)
    table = end_to_end("values", [np.cumsum(each) - each for each in increments])
    starts = table["first"][:-1]
    return lambda states: table["values"][starts + states[:, : len(starts)]].sum(axis=1)


def _offered(model: CallCenterLoss, scheme: Overflow) -> Floats:
    """A group that balancing leaves without calls is priced in the limit of very few."""
    return np.maximum(scheme.offered.sum(axis=0), 1e-100 * model.dynamics.parameters.service_rates)


def _increments(model: CallCenterLoss, scheme: Overflow, lost: Floats | float) -> list[Floats]:
    """Per group, the cost of one more busy agent, if blocked calls are `lost` with this chance."""
    p = model.dynamics.parameters
    mix = np.where(scheme.offered.any(axis=0), scheme.offered, p.capable)
    costs = p.loss_costs @ (mix * lost) / mix.sum(axis=0)
    queues = map(loss_queue, _offered(model, scheme), p.service_rates, p.agents)
    return [cost * np.append(queue.table, 0) for cost, queue in zip(costs, queues, strict=True)]


def _priced(model: CallCenterLoss, prices: list[Floats], harms: list[Floats]) -> Rule:
    """Both are per group and by busy agents; the last entry stands for all further numbers."""
    return Rule(model, _by_price, end_to_end("prices", prices) | end_to_end("harms", harms))


def _by_price(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.call] == 0:
        return
    loss_cost = p.loss_costs[state[p.call] - 1]
    for group in range(p.call):
        entry = min(q.first[group] + state[group], q.first[group + 1] - 1)
        scores[group] = q.prices[entry] if q.harms[entry] <= loss_cost * (1 + 1e-9) else np.inf
    scores[p.call] = _LAST_RESORT


def _by_place(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.call] > 0:
        for group in range(p.call):
            scores[group] = q.places[state[p.call] - 1, group]
        scores[p.call] = _LAST_RESORT


def _by_overflow(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    reached = unserved = 1.0
    if state[p.call] > 0:
        level = 0
        for group in q.order:
            if q.levels[group] != level:
                level, reached = q.levels[group], unserved
            if state[group] < p.agents[group]:
                scores[group] = reached * q.splits[state[p.call] - 1, group]
                unserved -= scores[group]
                unserved *= unserved > 1e-12  # or rounding would lose calls that all can take
    scores[p.call] = unserved


def pooled_agents(model: CallCenterLoss) -> float | None:
    """A skill loses no less than with its agents to itself, nor all than with pooled agents."""
    p, unit = model.dynamics.parameters, programs.time_unit(model)
    if p.capable.sum() > programs.MOST_PAIRS:
        return None
    program, skills = programs.staffed(p), range(len(p.capable))
    for skill in skills:
        arrivals, own = Arrivals.of(model, p.arrival_rates, skill), p.capable[skill]
        program.equal([*programs.answered(p, skill, unit), (skill, 1)], unit * arrivals.mean)
        alone = _lost_calls(arrivals, p.skill_rates[skill, own], p.agents[own])
        program.at_most([(skill, -1)], -programs.unless_tiny(unit * alone))
    fastest = p.skill_rates.max(axis=0)
    pooled = _lost_calls(Arrivals.of(model, p.arrival_rates), fastest, p.agents)
    program.at_most([(skill, -1) for skill in skills], -programs.unless_tiny(unit * pooled))
    found = program.minimum(enumerate(p.loss_costs / unit))
    return max(found or 0.0, p.loss_costs.min() * pooled)


def _lost_calls(arrivals: Arrivals, rates: np.ndarray, agents: np.ndarray) -> float:
    """Return the loss rate of agents who take every call and hand it to the fastest of them."""
    total = int(agents.sum())
    if total == 0:
        return arrivals.mean
    if total > arrivals.most_jobs:
        return 0.0
    return steady_state(arrivals, fastest_first(rates, agents, total))[1]


register_family(
    CallCenterLoss,
    [static, specialists_first, one_step, one_step_refined, one_step_text],
    Family(values, {"pooled agents": pooled_agents}, is_published=_is_published),
)
