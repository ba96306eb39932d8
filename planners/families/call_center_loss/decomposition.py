"""A one-step rule for any skills, which takes its prices from the centre's small parts."""

import numpy as np

from planners.families.parts.centre_parts import (
    OTHER_SKILL,
    Centre,
    entry,
    free_elsewhere,
    links_of,
)
from planners.families.parts.two_queues import Queue
from planners.policies.rule import Rule
from qenvs.description import Floats, Parameters, State
from qenvs.families.call_center_loss import CallCenterLoss

_LAST_RESORT, _TIE_BREAK = 1e300, 1e-100
_OVER_OTHERS, _OVER_LOSS = range(2)


def by_parts(model: CallCenterLoss, by_skill: bool = True) -> Rule | None:
    """Return the rule, or None if no agent has two skills, or the centre has too many parts."""
    p = model.dynamics.parameters
    zeros, may_idle = np.zeros(len(p.capable), dtype=int), np.ones(len(p.agents), dtype=bool)
    centre = Centre(model, zeros, may_idle, p.loss_costs, zeros, zeros, zeros, by_skill)
    if (parameters := centre.solved(2, _prices)) is None:
        return None
    # A call displaces one other at most, unless those are quicker. So the dearest is never refused.
    is_slow = (p.capable & (p.skill_rates < p.skill_rates.max(axis=0))).any(axis=1)
    is_cheap = (centre.loss_costs < centre.loss_costs.max()) | is_slow
    return Rule(model, _by_price, parameters | {"is_cheap": is_cheap, "rates": centre.rates})


def warier(rule: Rule | None) -> Rule | None:
    """Return the rule that refuses a call as soon as one of its parts would."""
    return rule and Rule(rule.model, _by_price_warily, rule.parameters)


def _prices(values: Floats, taken: Floats, queue: Queue) -> Floats:
    """Return what it costs that the group takes a call: over leaving it, and over losing it."""
    assert queue.overflow_cost is not None  # no call waits
    lost = values + queue.overflow_cost
    left = np.concatenate([values[:, :, 1:], lost[:, :, -1:]], axis=2)
    return np.stack([taken - left, taken - lost], axis=-1)


def _by_price(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    _price_groups(p, q, state, scores, False)


def _by_price_warily(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    _price_groups(p, q, state, scores, True)


def _price_groups(p: Parameters, q: Parameters, state: State, scores: Floats, wary: bool) -> None:
    skill = state[p.call] - 1
    if skill < 0:
        return
    scores[p.call] = _LAST_RESORT
    for group in range(p.call):
        free = p.agents[group] - state[group]
        if free == 0 or not p.capable[skill, group]:
            continue
        own = 1 - free_elsewhere(p, state, 0, skill, group)
        first, end = links_of(p, q, skill, group)
        # Specialists have no parts. Their price is 0, and the fastest come first.
        price, over_loss = -_TIE_BREAK * q.rates[group], 0.0
        for link in range(first, end):
            other = -free_elsewhere(p, state, 0, q.links[link, OTHER_SKILL], group)
            place = entry(q, state, link, free, own, other)
            price += q.tables[place, _OVER_OTHERS] / (end - first)
            over_loss += max(q.tables[place, _OVER_LOSS], 0.0 if wary else -np.inf)
        scores[group] = np.inf if over_loss > 0 and q.is_cheap[skill] else price
