"""Groups of call-centre agents, for both call-centre families."""

from collections.abc import Sequence
from typing import Any

from qenvs.description import Averages, Clock, Component, Event, State, Station
from qenvs.errors import InputError, shorten
from qenvs.families.parts.shared import FINISH, places, ratios, why_unfed
from qenvs.keywords import (
    MAX_QUEUES,
    Count,
    ListOf,
    NestedTable,
    PositiveRate,
    common_length,
)


class Group(NestedTable):
    """Agents who are alike.

    Attributes:
        skills: The skills whose calls they can take.
        agents: How many there are.
        rate: The rate at which each one finishes a call.
    """

    skills: ListOf[Count]
    agents: Count
    rate: PositiveRate


def group(skills: Sequence[int], agents: int, rate: float) -> dict[str, Any]:
    """Return an entry of `groups`."""
    return {"skills": list(skills), "agents": agents, "rate": rate}


def why_never_busy(groups: Sequence[Group], busy: State, arrival_rates: Any) -> str | None:
    """Return why a state is out of reach if a group is busy whose skills get no calls."""
    flows = [any(arrival_rates[skill] for skill in each.skills) for each in groups]
    return why_unfed(busy, flows, "busy")


def chained_groups(skills: int, specialists: int, pairs: int) -> list[dict[str, Any]]:
    """Return specialists for each skill, and slower agents for each two neighbouring skills."""
    return [
        *(group([skill], specialists, 1.0) for skill in range(skills)),
        *(group([skill, (skill + 1) % skills], pairs, 0.9) for skill in range(skills)),
    ]


def count_skills(groups: Sequence[Group], **per_skill: Any) -> int:
    """Return the number of skills, after checking the groups against it."""
    if any(isinstance(value, list) for value in per_skill.values()):
        count = common_length("skill", **per_skill)
    else:
        count = min(1 + max(max(each.skills) for each in groups), MAX_QUEUES)
    for index, each in enumerate(groups):
        name = f"groups[{index}].skills = {shorten(each.skills)}"
        if max(each.skills) >= count:
            raise InputError(
                f"{name} names skill {max(each.skills)}, but arrival_rates has {count} skills. "
                f"Number them from 0 to {count - 1}."
            )
        if len(set(each.skills)) < len(each.skills):
            raise InputError(f"{name} names a skill twice. List each once.")
    return count


def busy_components(groups: Sequence[Group]) -> list[Component]:
    """Return the count of busy agents in each group."""
    return [Component(f"busy[{index}]", each.agents, "count") for index, each in enumerate(groups)]


def group_clocks(groups: Sequence[Group]) -> list[Clock]:
    """Return one clock per group."""
    return [
        Clock(
            each.agents * each.rate,
            [Event(f"end of a call in group {index}", FINISH, index, completion=True)],
        )
        for index, each in enumerate(groups)
    ]


def group_parameters(groups: Sequence[Group], skills: int) -> dict[str, Any]:
    """Return the groups as arrays; `capable` is by skill and group."""
    return {
        "agents": [each.agents for each in groups],
        "service_rates": [each.rate for each in groups],
        "capable": [[skill in each.skills for each in groups] for skill in range(skills)],
    }


def group_performance(groups: Sequence[Group], averages: Averages) -> dict[str, dict[str, float]]:
    """Return each group's throughput and utilisation."""
    throughputs = [averages.flow(FINISH, index) for index in range(len(groups))]
    utilisation = ratios(throughputs, [each.agents * each.rate for each in groups])
    return {"throughput": places("group", throughputs), "utilisation": places("group", utilisation)}


def group_stations(groups: Sequence[Group], busy: State) -> list[Station]:
    """Return one row per group."""
    return [
        Station(f"group {index}", 0, busy[index], each.agents, f"skills {shorten(each.skills, 20)}")
        for index, each in enumerate(groups)
    ]
