"""One group of agents and two queues, as a small decision problem that value iteration solves.

Each queue also has a *pool*: the other agents with its skill, who take its calls at once. A
queue's *level* counts its waiting calls and its pool's busy agents. The only decision is which
call, if any, the group takes. Where calls cannot wait, the pool's size is the top level.

A group with a rate for each skill also has a *mix*: how many of its agents serve the first queue.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from planners.families.parts.centre import rounded
from qenvs.compiled.jit import jit
from qenvs.description import Floats, State

_SETTLED = 3e-3  # the spread of a sweep's changes, as a share of the greatest


@dataclass(frozen=True)
class Queue:
    """A skill's calls and its pool. Equal queues compare equal, so that they are solved once.

    Attributes:
        arrivals: By period.
        departures: By level, the rate at which calls end in the pool or hang up.
        costs: By level, per unit of time.
        pool: The level at which the pool is all busy, and no call waits.
        service_cost: Of a call while the group serves it.
        overflow_cost: Of an arrival at the top level. None if the real queue goes on beyond it.
    """

    arrivals: tuple[float, ...]
    departures: tuple[float, ...] = (0.0,)
    costs: tuple[float, ...] = (0.0,)
    pool: int = 0
    service_cost: float = 0.0
    overflow_cost: float | None = 0.0


@dataclass(frozen=True)
class TwoQueues:
    """The decision problem.

    Attributes:
        queues: The second is empty for a group with one skill.
        busy: The numbers of the group's busy agents that are followed.
        rates: The rate at which one of its calls ends; or one such rate for each queue.
        may_idle: Whether the group may leave a call waiting.
        first_share: With two rates, the usual share of the busy agents that serve the first queue.
    """

    queues: tuple[Queue, Queue]
    busy: range
    rates: tuple[float, ...]
    may_idle: bool
    first_share: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        """The periods, the group's numbers of busy agents, its mixes, and each queue's levels."""
        mixes = self.busy.stop if self.rates[1:] else 1
        levels = (len(each.costs) for each in self.queues)
        return len(self.queues[0].arrivals), len(self.busy), mixes, *levels

    def values(self, changes: Floats, most_sweeps: int) -> list[Floats]:
        """Return the relative values just after a decision, given the rates between the periods.

        They are by period, busy agents and levels, over the usual mixes. The first are those of a
        group with a free agent, and the others those once it has taken a call of either queue.
        """
        values = self._solved(changes, most_sweeps)
        left, taken = values[:, :-1], values[:, 1:]
        if not self.rates[1:]:
            return [left[:, :, 0], taken[:, :, 0], taken[:, :, 0]]
        busy = np.array(self.busy)[:-1, None]
        below = bdtr(np.minimum(np.arange(self.busy.stop - 1), busy), busy, self.first_share)
        chances = np.diff(below, prepend=0)
        mixed = left[:, :, :-1], taken[:, :, 1:], taken[:, :, :-1]
        return [np.einsum("pbmxy,bm->pbxy", each, chances) for each in mixed]

    def _solved(self, changes: Floats, most_sweeps: int) -> Floats:
        one, other = self.queues
        arrivals = np.array([one.arrivals, other.arrivals])
        service_costs = np.array([one.service_cost, other.service_cost])
        overflow_costs = np.array([one.overflow_cost, other.overflow_cost], dtype=float)
        # A call must be paid for in the end, or a short horizon would favour waiting.
        values = np.tensordot(service_costs, np.indices(self.shape, float)[3:], 1)
        periods, _, mixes, *levels = self.shape
        busy = np.repeat(self.busy, mixes)
        first = np.minimum(np.tile(np.arange(mixes), len(self.busy)), busy)
        ending = [self.rates[0] * first, self.rates[-1] * (busy - first)]
        endings = rounded(np.array(ending) * (busy > busy[0]))
        rates = *endings, np.array(one.departures), np.array(other.departures)
        costs, pools = np.add.outer(one.costs, other.costs), np.array([one.pool, other.pool])
        terms = arrivals, changes, rates, costs, pools, service_costs, overflow_costs
        values = values.reshape(periods, -1, *levels)
        return _iterate(values, mixes, *terms, self.may_idle, most_sweeps).reshape(self.shape)


@jit
def _iterate(
    values: Floats,
    mixes: int,
    arrivals: Floats,
    changes: Floats,
    rates: tuple[Floats, ...],
    costs: Floats,
    pools: State,
    service_costs: Floats,
    overflow_costs: Floats,
    may_idle: bool,
    most_sweeps: int,
) -> Floats:
    """`values` are those just after a decision, and `ahead` those just before one.

    A queue that goes on beyond its top level has NaN as its overflow cost. Its values are extended
    in a straight line. `busy` numbers the pairs of busy agents and a mix.
    """
    first_ends, second_ends, first_leaves, second_leaves = rates
    periods, sizes, rows, columns = values.shape
    ahead, drift = np.empty_like(values), np.empty_like(values)
    fastest = 0.0
    for now in range(periods):
        fastest = max(fastest, arrivals[0, now] + arrivals[1, now] + changes[now].sum())
    tick = 1 / (fastest + (first_ends + second_ends).max() + first_leaves[-1] + second_leaves[-1])
    for _ in range(most_sweeps):
        least, greatest = np.inf, -np.inf
        for now in range(periods):
            v, a = values[now], ahead[now]
            for busy in range(sizes):
                with_first, with_second = busy + mixes + (busy % mixes + 1 < mixes), busy + mixes
                for x in range(rows):
                    for y in range(columns):
                        # The group never idles altogether beside a call that only it can take.
                        best, is_due = np.inf, not may_idle
                        if with_second < sizes and x > pools[0]:
                            best = v[with_first, x - 1, y] + service_costs[0]
                            is_due |= busy < mixes and pools[0] == 0
                        if with_second < sizes and y > pools[1]:
                            best = min(best, v[with_second, x, y - 1] + service_costs[1])
                            is_due |= busy < mixes and pools[1] == 0
                        takes = is_due and best < np.inf
                        a[busy, x, y] = best if takes else min(best, v[busy, x, y])
            for busy in range(sizes):
                with_first, with_second = busy + mixes + (busy % mixes + 1 < mixes), busy + mixes
                less_first, less_second = max(busy - mixes - 1, 0), max(busy - mixes, 0)
                for x in range(rows):
                    for y in range(columns):
                        here = v[busy, x, y]
                        if x + 1 < rows:
                            first = a[busy, x + 1, y]
                        elif np.isnan(overflow_costs[0]):
                            first = 2 * a[busy, x, y] - a[busy, x - 1, y]
                        else:
                            first = a[busy, x, y] + overflow_costs[0]
                        if x <= pools[0] and with_second < sizes:
                            first = min(first, v[with_first, x, y] + service_costs[0])
                        if y + 1 < columns:
                            second = a[busy, x, y + 1]
                        elif np.isnan(overflow_costs[1]):
                            second = 2 * a[busy, x, y] - a[busy, x, y - 1]
                        else:
                            second = a[busy, x, y] + overflow_costs[1]
                        if y <= pools[1] and with_second < sizes:
                            second = min(second, v[with_second, x, y] + service_costs[1])
                        total = costs[x, y] + arrivals[0, now] * (first - here)
                        total += arrivals[1, now] * (second - here)
                        total += first_ends[busy] * (a[less_first, x, y] - here)
                        total += second_ends[busy] * (a[less_second, x, y] - here)
                        total += first_leaves[x] * (a[busy, max(x - 1, 0), y] - here)
                        total += second_leaves[y] * (a[busy, x, max(y - 1, 0)] - here)
                        for then in range(periods):
                            total += changes[now, then] * (values[then, busy, x, y] - here)
                        drift[now, busy, x, y] = total
                        least, greatest = min(least, total), max(greatest, total)
        flat, steps = values.ravel(), drift.ravel()
        for state in range(len(flat)):
            flat[state] += tick * steps[state]
        if greatest - least <= _SETTLED * greatest:
            break
    return values
