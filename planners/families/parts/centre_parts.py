"""Split a call centre into a *part* for each group and each two of its skills, and solve them.

A part is a `TwoQueues` problem. The rest of the centre enters it through a fixed split of the calls
among the groups: agents work more slowly by the share of their time that they owe to other skills.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planners.families.parts.centre import rounded
from planners.families.parts.two_queues import Queue, TwoQueues
from qenvs import OpenModel
from qenvs.description import Floats, Parameters, State

MOST_SKILLS = 16  # of one group
_REACHES = 3, 5, 7, 10, 14, 20, 28, 40, 56, 80  # the waiting calls, or free agents, in a part
_MOST_STATES, _MOST_UPDATES = 50_000, 1.5e8  # of all parts together
_MOST_SWEEPS, _MOST_PARTS, _MOST_PERIODS = 5000, 1000, 8
_LEANING = 3  # how strongly the split gives a group the calls that it is quick at
_BUSIEST = 0.98  # the load that stands for any higher one
# A link joins a skill and a group to one of their parts. These are its columns.
OTHER_SKILL, OTHER_LINK, _START, _AGENTS, _POOL, _ROWS, _OTHER_POOL, _COLUMNS = range(8)

_Parts = dict[tuple[int, ...], TwoQueues]  # by group, followed by its one or two skills


class Centre:
    """A centre's rates and costs, in units that the model sets, so that the user's do not matter.

    Args:
        model: A centre of either kind.
        capacity: By skill, the calls that may wait.
        may_idle: By group, whether it may leave a call waiting.
        loss_costs: By skill, per call that finds no room. The other arrays are by skill too.
        holding_costs: Per call and unit of time.
        hang_up_costs: Per waiting call and unit of time.
        patience_rates: Per waiting call.
        by_skill: Whether the parts follow a group's rate for each skill, or take its mean rate.
    """

    def __init__(
        self,
        model: OpenModel,
        capacity: State,
        may_idle: NDArray[np.bool_],
        loss_costs: Floats,
        holding_costs: Floats,
        hang_up_costs: Floats,
        patience_rates: Floats,
        by_skill: bool,
    ) -> None:
        p, modulation = model.dynamics.parameters, model.modulation
        self.agents, self.capacity, self.may_idle = p.agents, capacity, may_idle
        time = 1 / p.service_rates.max()
        costs = np.array([loss_costs, time * holding_costs, time * (holding_costs + hang_up_costs)])
        self.loss_costs, self.holding_costs, self.waiting_costs = rounded(
            costs / (costs.max() or 1)
        )
        self.rates, self.patience = rounded(time * p.service_rates), rounded(time * patience_rates)
        self.skill_rates = np.where(p.capable & by_skill, rounded(time * p.skill_rates), self.rates)
        means = rounded(time * model.mean_rates(p.arrival_rates))
        self.arrivals, self.changes = means[:, None], np.zeros((1, 1))
        if modulation is not None and len(modulation.factors) <= _MOST_PERIODS:
            factors = modulation.stream_factors(len(means))
            self.arrivals = rounded(time * factors * p.arrival_rates).T
            self.changes = rounded(time * modulation.changes)
        self.staffed = p.capable & (p.agents > 0)
        leanings = (self.skill_rates / self.rates) ** _LEANING
        self.shares = _shares_of_time(means, self.staffed, p.agents * self.skill_rates, leanings)
        self.spare = 1 - self.shares.sum(axis=0)

    def solved(
        self, fewest_skills: int, tabulate: Callable[[Floats, Floats, Queue], Floats]
    ) -> dict[str, Any] | None:
        """Return a rule's parameters, for `entry` to read; None if the parts are none or too many.

        Args:
            fewest_skills: Groups with fewer have no parts.
            tabulate: Gives a queue's table in a part, from the part's values before and after the
                group takes a call, with that queue first. The table is by period, busy agents, and
                the levels without the call at hand.
        """
        breadth = self.staffed.sum(axis=0)
        groups = np.flatnonzero(breadth >= fewest_skills)
        count = np.maximum(breadth * (breadth - 1) // 2, 1)[groups].sum()
        if not 0 < count <= _MOST_PARTS or breadth.max() > MOST_SKILLS:
            return None
        parts, reach = None, 0
        for further in _REACHES:
            if _states(larger := self._parts(groups, further)) > _MOST_STATES:
                break
            parts, reach = larger, further
        if parts is None:
            return None
        sweeps, tables = min(int(_MOST_UPDATES / _states(parts)), _MOST_SWEEPS), {}
        for part in dict.fromkeys(parts.values()):
            left, first, second = part.values(self.changes, sweeps)
            tables[part, 0] = tabulate(left, first, part.queues[0])
            tables[part, 1] = tabulate(left.swapaxes(2, 3), second.swapaxes(2, 3), part.queues[1])
        return self._linked(parts, tables) | {"periods": len(self.changes), "reach": reach}

    def _parts(self, groups: State, reach: int) -> _Parts:
        found, empty = {}, Queue((0.0,) * len(self.changes))
        for group in groups.tolist():
            own = np.flatnonzero(self.staffed[:, group]).tolist()
            queues = {skill: self._queue(skill, group, reach) for skill in own}
            busy = range(max(self.agents[group] - reach, 0), self.agents[group] + 1)
            for skills in combinations(own, min(len(own), 2)):
                shares = self.shares[skills, group]
                rates = self.skill_rates[skills, group] * (self.spare[group] + shares.sum())
                distinct = tuple(dict.fromkeys(rounded(rates).tolist()))
                first = float(rounded(shares[0] / (shares.sum() or 1))) if distinct[1:] else 0.0
                one, other, *_ = *(queues[each] for each in skills), empty
                may_idle = bool(self.may_idle[group])
                found[group, *skills] = TwoQueues((one, other), busy, distinct, may_idle, first)
        return found

    def _queue(self, skill: int, group: int, reach: int) -> Queue:
        agents = self.agents * self.staffed[skill] * (np.arange(len(self.agents)) != group)
        total, room = int(agents.sum()), int(self.capacity[skill])
        levels = np.arange(max(total - reach, 0), total + min(room, reach) + 1)
        busy, waiting = np.minimum(levels, total), np.maximum(levels - total, 0)
        working = agents * (self.spare + self.shares[skill]) / max(total, 1)
        departures = busy * (working @ self.skill_rates[skill]) + waiting * self.patience[skill]
        # A slowed call lasts longer, but it costs no more than a real one.
        serving = busy * working.sum() * self.holding_costs[skill]
        return Queue(
            arrivals=tuple(self.arrivals[skill]),
            departures=tuple(rounded(departures * (levels > levels[0]))),
            costs=tuple(rounded(serving + waiting * self.waiting_costs[skill])),
            pool=min(total, reach),
            service_cost=self.holding_costs[skill] / self.skill_rates[skill, group],
            overflow_cost=self.loss_costs[skill] if room <= reach else None,
        )

    def _linked(self, parts: _Parts, tables: dict[tuple[TwoQueues, int], Floats]) -> dict[str, Any]:
        """Return the tables end to end, and the links to them by skill and then by group."""
        rows = [table.reshape(-1, *table.shape[4:]) for table in tables.values()]
        starts = dict(zip(tables, np.cumsum([0, *map(len, rows)]), strict=False))
        sides = sorted((skill, key, side) for key in parts for side, skill in enumerate(key[1:]))
        places = {(key, side): link for link, (_, key, side) in enumerate(sides)}
        links = []
        for _, key, side in sides:
            part, other = parts[key], len(key) - 2 - side  # a specialist's other skill is its own
            agents, levels, other_levels = tables[part, side].shape[1:4]
            sizes = agents, part.queues[side].pool, levels, part.queues[1 - side].pool, other_levels
            links.append((key[1 + other], places[key, other], starts[part, side], *sizes))
        pairs = [skill * len(self.agents) + key[0] for skill, key, _ in sides]
        first = np.searchsorted(pairs, np.arange(self.staffed.size + 1))
        return {"tables": np.concatenate(rows), "links": links, "first_link": first}


def _states(parts: _Parts) -> int:
    return sum(math.prod(each.shape) for each in set(parts.values()))


def _shares_of_time(arrivals: Floats, staffed: State, speeds: Floats, leanings: Floats) -> Floats:
    """Split the calls so as to even out the groups' loads. Return the loads by skill and group."""
    skill, group = np.nonzero(staffed)
    speeds = speeds[skill, group]
    flows = speeds * leanings[skill, group]
    for _ in range(200):
        flows = flows * arrivals[skill] / np.maximum(np.bincount(skill, flows)[skill], 1e-200)
        own = flows / speeds
        loads = np.bincount(group, own)[group]
        flows /= np.maximum(loads, 1e-100)
    shares = np.zeros(staffed.shape)
    shares[skill, group] = own / np.maximum(loads / _BUSIEST, 1)
    return shares


def links_of(p: Parameters, q: Parameters, skill: int, group: int) -> tuple[int, int]:
    """In compiled code: return where the links of a skill and a group start and end."""
    pair = skill * len(p.agents) + group
    return q.first_link[pair], q.first_link[pair + 1]


def free_elsewhere(p: Parameters, state: State, first_busy: int, skill: int, group: int) -> int:
    """In compiled code: count a skill's free agents outside a group."""
    free = 0
    for other in range(len(p.agents)):
        if p.capable[skill, other] and other != group:
            free += p.agents[other] - state[first_busy + other]
    return free


def entry(q: Parameters, state: State, link: int, free: int, own: int, other: int) -> int:
    """In compiled code: return the place in `q.tables` of a state, or of the part's nearest.

    `free` counts the group's free agents. `own` and `other` are the two queues' *backlogs*: their
    waiting calls, the one at hand included, less their free agents elsewhere.
    """
    agents, rows, columns = q.links[link, _AGENTS], q.links[link, _ROWS], q.links[link, _COLUMNS]
    period = state[len(state) - 1] if q.periods > 1 else 0
    row = min(max(q.links[link, _POOL] + own - 1, 0), rows - 1)
    column = min(max(q.links[link, _OTHER_POOL] + other, 0), columns - 1)
    place = ((period * agents + max(agents - free, 0)) * rows + row) * columns + column
    return q.links[link, _START] + place
