"""From the estimates and the agents' groups to the keywords of a call centre with queues."""

import re
import warnings
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import softmax

from qenvs.description import Floats
from qenvs.errors import InputError, shorten, unknown_name
from qstudy.centre.estimates import TypeEstimates
from qstudy.files.selection import value_key

HANG_UP_COST = 3  # times the longest mean talk time
_MOST_AGENTS = 100_000
_RARELY = 2e-5  # the share of time that a queue may be full
_LONGEST_QUEUE = 1000
_FEWEST_HANG_UPS = 30  # to compare


def read_groups(agents: int | None, groups: list[str], names: list[str]) -> list[dict[str, Any]]:
    """Return the name, size and skills of each group. `agents` is one with every skill."""
    given = [f"agents={agents}"] * (agents is not None) + groups
    skills = {value_key(name): skill for skill, name in enumerate(names)}
    found: list[dict[str, Any]] = []
    for text in given:
        match = re.fullmatch(r"\s*([^=]*[^=\s])\s*=\s*(\d{1,9})\s*(?::(.+))?", text)
        if match is None or not 1 <= int(match[2]) <= _MOST_AGENTS:
            raise InputError(
                f"The group {shorten(text)} must be like front=5:sales,help, with 1 to "
                f"{_MOST_AGENTS:,} agents. Without the types it takes all."
            )
        types = match[3].split(",") if match[3] else names
        for unknown in (each for each in types if value_key(each) not in skills):
            raise unknown_name(
                f"type of call in these hours, in --group {match[1]}:", unknown, names
            )
        own = sorted({skills[value_key(each)] for each in types})
        found.append({"name": match[1], "agents": int(match[2]), "skills": own})
    unserved = [name for at, name in enumerate(names) if all(at not in g["skills"] for g in found)]
    if unserved:
        raise InputError(
            f"No group takes the calls of {shorten(unserved, 200)}. Add them to a --group, or "
            "leave them out with --where."
        )
    return found


def keywords_of(
    types: list[TypeEstimates], groups: list[dict[str, Any]], answer_within: float
) -> dict[str, Any]:
    """Return the model's keywords. `answer_within` is in the unit of the estimates' rates."""
    arrivals, services, patience = (
        np.array([_short(getattr(each, name)) for each in types])
        for name in ("arrival_rate", "service_rate", "patience_rate")
    )
    pool = _Pool(arrivals, services, patience, groups)
    _check_load(pool, [each.name for each in types])
    if len(groups) == 1:
        _check_hang_ups(pool, types)
    cost = _short(HANG_UP_COST / services.min(), 3)
    rates = [services[each["skills"]].tolist() for each in groups]
    return {
        "skill_names": [each.name for each in types],
        "arrival_rates": arrivals.tolist(),
        "patience_rates": patience.tolist(),
        "groups": [
            each | {"rate": rate if rate[1:] else rate[0]}
            for each, rate in zip(groups, rates, strict=True)
        ],
        "holding_costs": 1.0,
        "abandonment_costs": cost,
        "overflow_cost": cost,
        "idling": "never",
        "capacity": [pool.capacity(skill) for skill in range(len(types))],
        "answer_within": answer_within,
    }


class _Pool:
    """A rough centre, in which the agents with a skill are one pool with one speed."""

    def __init__(
        self, arrivals: Floats, services: Floats, patience: Floats, groups: list[dict[str, Any]]
    ) -> None:
        self.arrivals, self.loads, self.patience = arrivals, arrivals / services, patience
        self.staff = np.zeros((len(arrivals), len(groups)))
        for index, each in enumerate(groups):
            self.staff[each["skills"], index] = each["agents"]

    def offered(self, skill: int) -> tuple[int, Floats]:
        """Return a skill's agents, and the share of each skill's calls that falls to them."""
        has_it = self.staff[skill] > 0
        shares = self.staff[:, has_it].sum(axis=1) / self.staff.sum(axis=1)
        return int(self.staff[skill].sum()), shares

    def line(self, skill: int, patience: float) -> Floats:
        """Return the chances of 0, 1, ... calls waiting for a skill's agents, as in Erlang A."""
        agents, shares = self.offered(skill)
        arrivals, calls = shares @ self.arrivals, np.arange(1, agents + _LONGEST_QUEUE + 1)
        leaving = np.minimum(calls, agents) * arrivals / (shares @ self.loads)
        leaving = leaving + np.maximum(calls - agents, 0) * patience
        law = softmax(np.append(0, np.cumsum(np.log(arrivals / leaving))))
        return np.append(law[: agents + 1].sum(), law[agents + 1 :])

    def capacity(self, skill: int) -> int:
        """Return a limit that a skill seldom reaches, even if its calls are answered last.

        Its line is no longer than that of all calls, nor than it would be without any answer.
        """
        own = self.patience[skill]
        tail = np.cumsum(self.line(skill, own)[::-1])[::-1]
        if own:
            unanswered = stats.poisson.sf(np.arange(len(tail)) - 1, self.arrivals[skill] / own)
            tail = np.minimum(tail, unanswered)
        if tail[-1] > _RARELY / 100:
            return _LONGEST_QUEUE
        return max(int(np.argmax(tail < _RARELY)), 2)


def _check_load(pool: _Pool, names: list[str]) -> None:
    """Warn if the agents are too few for all the work, or else for one skill's."""
    whose = ["", *(f" of {name}" for name in names)]
    loads = np.append(pool.loads.sum(), pool.loads)
    agents = np.append(pool.staff.max(axis=0).sum(), pool.staff.sum(axis=1))
    for at in np.flatnonzero(loads >= agents)[:1]:
        warnings.warn(
            f"The calls{whose[at]} bring work for {loads[at]:.3g} agents, and there are "
            f"{agents[at]:.0f}. Only hang-ups and lost calls keep the queues in check. Check the "
            "agents' numbers.",
            stacklevel=1,
        )


def _check_hang_ups(pool: _Pool, types: list[TypeEstimates]) -> None:
    """Warn if one group of this size would have far more or fewer hang-ups than the log."""
    patience = float(np.average(pool.patience, weights=pool.arrivals))
    waiting = pool.line(0, patience) @ np.arange(_LONGEST_QUEUE + 1)
    calls = sum(each.calls for each in types)
    seen = sum(each.hung_up for each in types) / calls
    expected = patience * waiting / pool.arrivals.sum()
    lower, higher = sorted([seen, expected])
    if higher > max(2 * lower, lower + 0.02, _FEWEST_HANG_UPS / calls):
        warnings.warn(
            f"With {pool.staff.max():.0f} agents about {expected:.1%} of the model's calls hang "
            f"up, but {seen:.1%} of the log's did. Count only the agents who are taking calls, add "
            "any work after a call to its talk time, and see whether the load varies.",
            stacklevel=1,
        )


def _short(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")
