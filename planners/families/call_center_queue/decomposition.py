"""A one-step rule for any skills, which takes its prices from the centre's small parts."""

import numpy as np

from planners.families.parts.centre_parts import (
    MOST_SKILLS,
    OTHER_LINK,
    OTHER_SKILL,
    Centre,
    entry,
    free_elsewhere,
    links_of,
)
from planners.families.parts.two_queues import Queue
from planners.policies.rule import Rule
from qenvs.description import Floats, Parameters, State
from qenvs.families.call_center_queue import CallCenterQueue

_FAR_OUT = 400  # waiting calls


def by_parts(model: CallCenterQueue, by_skill: bool = True) -> Rule | None:
    """Return the rule, or None if the centre has no agents or too many parts."""
    p = model.dynamics.parameters
    centre = Centre(
        model,
        capacity=p.capacity,
        may_idle=~np.isin(np.arange(len(p.agents)), p.pairs[: p.obliged, 1]),
        loss_costs=np.full(p.busy, p.overflow_cost),
        holding_costs=p.holding_costs[: p.busy],
        hang_up_costs=p.patience_rates * p.abandonment_costs,
        patience_rates=p.patience_rates,
        by_skill=by_skill,
    )
    if (parameters := centre.solved(1, _prices)) is None:
        return None
    # A part sees neither a capacity beyond its reach, nor a queue that grows without bound. So
    # the longest queue past its alarm comes first.
    is_unseen = (p.capacity > parameters["reach"]) & (p.overflow_cost > 0)
    alarms = np.where(is_unseen, p.capacity - p.capacity // 8, _FAR_OUT)
    return Rule(model, _by_price, parameters | {"alarms": np.minimum(alarms, _FAR_OUT)})


def _prices(left: Floats, taken: Floats, queue: Queue) -> Floats:
    """Return what it costs that the group takes a call, rather than leave it to the others."""
    return queue.service_cost + taken[:, :, :-1] - left[:, :, 1:]


def _by_price(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    """Of a group's waiting calls, the best is the one that the fewest others beat in their part.

    Of the groups that are free for a call, the best has the lowest mean price.
    """
    if state[p.deciding] == 0:
        return
    wait = len(p.pairs)
    scores[wait] = MOST_SKILLS
    for pair in range(wait):
        skill, group = p.pair_skill[pair], p.pairs[pair, 1]
        calls, free = state[skill], p.agents[group] - state[p.busy + group]
        if calls == 0 or free == 0 or calls >= q.alarms[skill]:
            scores[pair] = -calls
            continue
        own = calls - free_elsewhere(p, state, p.busy, skill, group)
        first, end = links_of(p, q, skill, group)
        price = as_last_resort = beaten = 0.0
        for link in range(first, end):
            rival, back = q.links[link, OTHER_SKILL], q.links[link, OTHER_LINK]
            other = state[rival] - free_elsewhere(p, state, p.busy, rival, group)
            here = q.tables[entry(q, state, link, free, own, other)]
            if state[rival] > 0:
                beaten += q.tables[entry(q, state, back, free, other, own)] < here
            price += here / (end - first)
            # As if all others were busy, or two free groups might each leave the call to the other.
            as_last_resort += q.tables[entry(q, state, link, free, calls, other)]
        refuses = as_last_resort > 0 and _is_any_busy(p, state, skill)
        scores[pair] = beaten + (1 + price / (1 + abs(price))) / 2 + refuses * MOST_SKILLS


def _is_any_busy(p: Parameters, state: State, skill: int) -> bool:
    """A call waits only while some agent with its skill works, so no queue is left for good."""
    busy = 0
    for group in range(len(p.agents)):
        busy += state[p.busy + group] * p.capable[skill, group]
    return busy > 0
