"""Groups of call-centre agents, for both call-centre families."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from qenvs.description import (
    TOTAL,
    Averages,
    Clock,
    Component,
    Event,
    Floats,
    Parameters,
    Performance,
    State,
    Station,
    Tag,
)
from qenvs.diagram import Diagram, Place, Route, rate_in_words
from qenvs.errors import InputError, shorten
from qenvs.families.parts.shared import FINISH, ratios, why_unfed
from qenvs.keywords import (
    MAX_QUEUES,
    Count,
    Each,
    ListOf,
    Name,
    NestedTable,
    PositiveRate,
    common_length,
    spread,
)

TIGHT = True  # see compiled/tight.py


class Group(NestedTable):
    """Agents who are alike.

    Attributes:
        skills: The skills whose calls they can take.
        agents: How many there are.
        rate: The rate at which each one finishes a call; or one rate for each of `skills`.
        name: What observations, actions and tables call the group.
    """

    skills: ListOf[Count]
    agents: Count
    rate: Each[PositiveRate]
    name: Name | None = None

    @model_validator(mode="after")
    def _has_a_rate_for_each_skill(self) -> Self:
        common_length("skill of the group", skills=self.skills, rate=self.rate)
        return self

    @model_serializer(mode="wrap")
    def _as_given(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored solutions and runs are known by their keywords, which had no `name`."""
        return {key: value for key, value in serialize(self).items() if value is not None}

    @property
    def counts_by_skill(self) -> bool:
        """Whether the state must tell which skills its busy agents serve."""
        return isinstance(self.rate, list) and len(self.rate) > 1


def group(skills: Sequence[int], agents: int, rate: float) -> dict[str, Any]:
    """Return an entry of `groups`."""
    return {"skills": list(skills), "agents": agents, "rate": rate}


def chained_groups(skills: int, specialists: int, pairs: int) -> list[dict[str, Any]]:
    """Return specialists for each skill, and slower agents for each two neighbouring skills."""
    return [
        *(group([skill], specialists, 1.0) for skill in range(skills)),
        *(group([skill, (skill + 1) % skills], pairs, 0.9) for skill in range(skills)),
    ]


class Staff:
    """A centre's skills and groups, and their part of its description.

    The state holds each group's busy agents, then the family's label, and then the agents of each
    group with several rates by the skill that they serve. So a rule that knows only the first two
    parts works on any centre.

    Args:
        groups: The keyword.
        names: The keyword `skill_names`.
        has_queues: Whether a queue for each skill comes first in the state.
        **per_skill: The keywords with one value for each skill.

    Attributes:
        skills: The number of skills.
        skill_names: For sentences and tables, such as "skill 0" or "sales".
        group_names: Likewise.
        skill_indices: What stands in the brackets of a component's name: "0" or "sales".
        first_busy: The first group's component.
        rates: By skill and group, the rate of a call; 0 where the group lacks the skill.
        serving: By skill and group, the component that counts such calls; 0 if there is none.
    """

    def __init__(
        self, groups: Sequence[Group], names: list[str] | None, has_queues: bool, **per_skill: Any
    ) -> None:
        self.groups, self.skills = groups, _count_skills(groups, **per_skill, skill_names=names)
        self.skill_indices, self.skill_names = _named("skill", spread(names, self.skills))
        self._indices, self.group_names = _named("group", [each.name for each in groups])
        if TOTAL in self.skill_names:
            raise InputError(
                f"skill_names has {TOTAL!r}, which tables use for all skills together. Rename it."
            )
        self.first_busy = self.skills * has_queues
        self.rates = np.zeros((self.skills, len(groups)))
        self.serving = np.zeros(self.rates.shape, dtype=np.int64)
        self._counted: list[tuple[int, int]] = []
        for index, each in enumerate(groups):
            self.rates[each.skills, index] = each.rate
            self._counted += [
                (skill, index) for skill in sorted(each.skills) * each.counts_by_skill
            ]
        for component, pair in enumerate(self._counted, self.first_busy + len(groups) + 1):
            self.serving[pair] = component

    def components(self, label: Component) -> list[Component]:
        """Return the counts of busy agents, with the family's label among them."""
        agents, groups, skills = self._agents(), self._indices, self.skill_indices
        busy = [Component(f"busy[{name}]", agents[g], "count") for g, name in enumerate(groups)]
        serving = [
            Component(f"serving[{groups[g]}, {skills[s]}]", agents[g], "count")
            for s, g in self._counted
        ]
        return [*busy, label, *serving]

    def clocks(self) -> list[Clock]:
        """Return one clock per group. An event's `target` is its skill plus 1, or 0 for any."""
        clocks = []
        for index, each in enumerate(self.groups):
            calls = {s + 1: f" of {self.skill_names[s]}" for s in sorted(each.skills)}
            events = [
                Event(
                    f"end of a call{call} in {self.group_names[index]}",
                    FINISH,
                    index,
                    target,
                    completion=True,
                )
                for target, call in (calls if each.counts_by_skill else {0: ""}).items()
            ]
            clocks.append(Clock(each.agents * float(self.rates[:, index].max()), events))
        return clocks

    def parameters(self, arrival_rates: Floats) -> dict[str, Any]:
        """Return the groups as arrays. `service_rates` has a mean for a group with several."""
        means = self.rates.max(axis=0)
        for index, each in enumerate(self.groups):
            if each.counts_by_skill:
                mix = arrival_rates[each.skills]
                times = 1 / self.rates[each.skills, index]
                means[index] = 1 / np.average(times, weights=mix if mix.any() else None)
        return {
            "agents": self._agents(),
            "service_rates": means,
            "capable": self.rates > 0,
            "skill_rates": self.rates,
            "serving": self.serving,
        }

    def least_states(self, arrival_rates: Sequence[float], all_busy: bool = False) -> int:
        """Count the ways in which the agents can be busy; or those in which none is free."""
        count = 1
        for each in self.groups:
            kinds = sum(arrival_rates[skill] > 0 for skill in each.skills)
            kinds = max((kinds if each.counts_by_skill else min(kinds, 1)) - all_busy, 0)
            count *= math.comb(each.agents + kinds, kinds)
        return count

    def busy(self, states: Any) -> Any:
        """Return each group's busy agents, from a state or from its means."""
        return states[self.first_busy : self.first_busy + len(self.groups)]

    def why_unreachable(self, state: State, arrival_rates: Floats) -> str | None:
        """Return why the agents can never be busy as they are in a state."""
        flows = [arrival_rates[each.skills].any() for each in self.groups]
        if reason := why_unfed(self.busy(state), flows, "busy", self._indices):
            return reason
        for index, (each, busy) in enumerate(zip(self.groups, self.busy(state), strict=True)):
            if each.counts_by_skill and state[self.serving[each.skills, index]].sum() != busy:
                return f"the calls that {self.group_names[index]} serves must add up to {busy}"
        for skill, index in self._counted:
            if state[self.serving[skill, index]] and not arrival_rates[skill]:
                return f"no call of {self.skill_names[skill]} ever arrives"
        return None

    def by_skill(self, values: Iterable[float]) -> dict[str, float]:
        """Return values under the skills' names."""
        return dict(zip(self.skill_names, map(float, values), strict=True))

    def performance(self, averages: Averages) -> Performance:
        """Return each group's throughput and utilisation."""
        throughputs = [averages.flow(FINISH, index) for index in range(len(self.groups))]
        utilisation = ratios(self.busy(averages.mean).tolist(), self._agents())
        return {
            "throughput": dict(zip(self.group_names, throughputs, strict=True)),
            "utilisation": dict(zip(self.group_names, utilisation, strict=True)),
        }

    def diagram(self, skills: list[Place], routes: list[Route], notes: list[str]) -> Diagram:
        """Return a centre's diagram, given a place for each skill, and their own routes."""
        places, routes = [*skills], [*routes]
        for index, (name, each) in enumerate(zip(self.group_names, self.groups, strict=True)):
            rates = [rate_in_words(self.rates[skill, index]) for skill in each.skills]
            note = f"{each.agents} agent{'s' * (each.agents != 1)}"
            note += f" of {rates[0]}" * (not each.counts_by_skill)
            for skill, rate in zip(each.skills, rates, strict=True):
                routes.append(
                    Route(skill, len(places), rate * each.counts_by_skill, is_chosen=True)
                )
            routes.append(Route(len(places), None))
            places.append(Place(name, "servers", note, each.agents))
        return Diagram(places, routes, notes)

    def stations(self, state: State) -> list[Station]:
        """Return one row per group."""
        rows = []
        for name, each, busy in zip(self.group_names, self.groups, self.busy(state), strict=True):
            skills = ", ".join(self.skill_indices[skill] for skill in each.skills)
            note = f"[{skills}]" if len(skills) <= 18 else f"[{skills[:16]}..."
            rows.append(Station(name, 0, busy, each.agents, f"skills {note}"))
        return rows

    def _agents(self) -> list[int]:
        return [each.agents for each in self.groups]


def ending_rate(p: Parameters, state: State, event: Tag, first_busy: int) -> float:
    """In compiled code: return the rate of an event of `Staff.clocks`."""
    if event.target == 0:
        return state[first_busy + event.source] * p.service_rates[event.source]
    skill = event.target - 1
    return state[p.serving[skill, event.source]] * p.skill_rates[skill, event.source]


def _named(what: str, names: list[str | None]) -> tuple[list[str], list[str]]:
    """Return the names for brackets and those for sentences. Numbers stand in for missing ones."""
    indices = [name or str(number) for number, name in enumerate(names)]
    full = [name or f"{what} {number}" for number, name in enumerate(names)]
    for name, count in (*Counter(indices).items(), *Counter(full).items()):
        if count > 1:
            keyword = "skill_names" if what == "skill" else "groups"
            raise InputError(f"{keyword}: {count} {what}s go by {name!r}. Give each its own name.")
    return indices, full


def _count_skills(groups: Sequence[Group], **per_skill: Any) -> int:
    """Return the number of skills, after checking the groups against it."""
    lists = [name for name, value in per_skill.items() if isinstance(value, list)]
    if lists:
        count = common_length("skill", **per_skill)
    else:
        count = min(1 + max(max(each.skills) for each in groups), MAX_QUEUES)
    for index, each in enumerate(groups):
        name = f"groups[{index}].skills = {shorten(each.skills)}"
        if max(each.skills) >= count:
            raise InputError(
                f"{name} names skill {max(each.skills)}, but {(lists or ['arrival_rates'])[0]} has "
                f"{count} skills. Number them from 0 to {count - 1}."
            )
        if len(set(each.skills)) < len(each.skills):
            raise InputError(f"{name} names a skill twice. List each once.")
    return count
