"""A multi-skill call centre without waiting room."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qenvs import Averages, Clock, Description, Event, OpenModel, Station, label
from qenvs.description import TOTAL, Calls, Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place
from qenvs.families.parts import agent_groups
from qenvs.families.parts.agent_groups import Group, Staff, ending_rate, group
from qenvs.families.parts.call_shares import (
    LOST,
    SERVICE_LEVEL,
    moves_calls_as_ours,
    part_of,
    shares,
)
from qenvs.families.parts.shared import ARRIVE, FINISH, arrivals
from qenvs.keywords import Cost, Each, ListOf, Name, Rate, spread

TIGHT = True  # see compiled/tight.py
_SKILL_SETS = [[0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]]
# Arrival rates, then the rates and sizes of the first six groups. Two generalists work at rate 1.
_TABLE_2_5 = [
    ([6, 6, 6], [1, 1, 1, 1, 1, 1], [2, 2, 2, 2, 2, 2]),
    ([6, 5, 4], [2, 1.5, 1, 1.5, 1, 1], [2, 2, 2, 2, 2, 2]),
    ([7, 6, 5], [2, 1.5, 1, 1.5, 1.5, 1], [3, 3, 3, 2, 2, 2]),
    ([7, 6, 5], [1.5, 1, 1, 1.5, 1, 1], [3, 3, 3, 3, 3, 2]),
    ([6, 5, 4], [2, 1.5, 1, 1.5, 1, 1], [3, 3, 3, 2, 2, 2]),
    ([6, 5, 4], [2, 1.5, 1, 1.5, 1.5, 1], [3, 3, 3, 2, 2, 2]),
    ([10, 4, 4], [1.5, 1, 1, 1.5, 1.5, 1], [2, 2, 2, 2, 2, 2]),
    ([10, 6, 3], [1.5, 1, 1, 1.5, 1, 1], [3, 3, 3, 3, 3, 2]),
]


def _table_row(arrival_rates: Any, rates: Any, agents: Any) -> dict[str, Any]:
    groups = list(map(group, _SKILL_SETS, [*agents, 2], [*rates, 1]))
    return {"arrival_rates": arrival_rates, "groups": groups}


class CallCenterLoss(OpenModel):
    """A call goes to a free agent who has its skill, or is lost. Refusing is allowed.

    Attributes:
        arrival_rates: Per skill.
        groups: Entries such as `{"skills": [0, 2], "agents": 3, "rate": 1.5}`. `rate` may be a
            list, with one for each of the group's skills, and a group may have a `name`.
        loss_costs: Per lost call of each skill.
        skill_names: What observations, actions and tables call the skills.
        answer_within: If set, `performance` has a service level: the share that is answered.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        **{f"bhulai-2.5-{row}": _table_row(*data) for row, data in enumerate(_TABLE_2_5, 1)},
        "ten-skills": {"arrival_rates": 46, "groups": agent_groups.chained_groups(10, 35, 15)},
        "hard-premium": {
            "arrival_rates": [3, 8],
            "groups": [group([0], 2, 1), group([1], 4, 1), group([0, 1], 5, 1)],
            "loss_costs": [10, 1],
        },
        "hard-three-tiers": {
            "arrival_rates": [2, 4, 6],
            "groups": [
                group([0, 1], 3, 1),
                group([1, 2], 4, 1),
                group([2], 2, 1.2),
                group([0, 1, 2], 3, 0.8),
            ],
            "loss_costs": [12, 3, 1],
        },
    }
    cures_for_neglect: ClassVar[str] = "raise loss_costs above 0"

    arrival_rates: Each[Rate]
    groups: ListOf[Group]
    loss_costs: Each[Cost] = 1.0
    skill_names: ListOf[Name] | None = None
    answer_within: Each[Rate] | None = None

    @cached_property
    def _staff(self) -> Staff:
        names = ("arrival_rates", "loss_costs", "answer_within")
        given = {name: getattr(self, name) for name in names}
        return Staff(self.groups, self.skill_names, has_queues=False, **given)

    def describe(self) -> Description:
        staff = self._staff
        rates = spread(self.arrival_rates, staff.skills)
        streams = [
            Clock(rate, [Event(f"call of {staff.skill_names[skill]}", ARRIVE, skill, arrival=True)])
            for skill, rate in enumerate(rates)
        ]
        nothing = "no call" if "none" in staff.skill_names else "none"
        return Description(
            components=staff.components(label("call", [nothing, *staff.skill_names])),
            clocks=[*streams, *staff.clocks()],
            actions=[*(f"send to {name}" for name in staff.group_names), "refuse"],
            parameters={
                "arrival_rates": rates,
                "loss_costs": spread(self.loss_costs, staff.skills),
                "call": len(self.groups),  # the component, and also the action that refuses
                **staff.parameters(self.mean_rates(rates)),
            },
            least_states=staff.least_states(rates),
        )

    @staticmethod
    def cost(p: Parameters, state: State) -> float:
        return 0.0

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVE:
            return p.arrival_rates[event.source]
        return ending_rate(p, state, event, 0)

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVE:
            state[p.call] = event.source + 1
        else:
            state[event.source] -= 1
            if event.target:
                state[p.serving[event.target - 1, event.source]] -= 1
        return 0.0

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        if action == p.call:
            return True
        call = state[p.call]
        is_free = state[action] < p.agents[action]
        return (call > 0) & is_free & p.capable[max(call - 1, 0), action]

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        call = state[p.call]
        state[action] += 1
        state[p.call] = 0
        serving = p.serving[max(call - 1, 0), min(action, p.call - 1)]
        state[serving] += (serving > 0) & (action < p.call)
        return p.loss_costs[max(call - 1, 0)] * ((call > 0) & (action == p.call))

    def why_unreachable(self, state: State) -> str | None:
        p = self.dynamics.parameters
        rates, call = self.mean_rates(p.arrival_rates), state[p.call]
        if call and not rates[call - 1]:
            return f"no call of {self._staff.skill_names[call - 1]} ever arrives"
        return self._staff.why_unreachable(state, rates)

    def _calls(self) -> Calls | None:
        skills, groups = self._staff.skills, len(self.groups)
        calls = Calls(np.full(skills, groups), np.arange(skills) + 1, np.arange(groups), None)
        return calls if moves_calls_as_ours(self) else None

    def performance(self, averages: Averages) -> Performance:
        staff = self._staff
        offered = np.array([averages.flow(ARRIVE, skill) for skill in range(staff.skills)])
        lost = max(averages.flow(ARRIVE) - averages.flow(FINISH), 0.0)
        by_skill, more = {}, {}
        if averages.fates is not None:
            refused = part_of(offered, averages.fates.refused)
            by_skill = shares(staff.skill_names, refused, offered)
            if self.answer_within is not None:  # no call waits, so any time gives the same
                more = {SERVICE_LEVEL: shares(staff.skill_names, offered - refused, offered)}
        return staff.performance(averages) | {
            "loss rate": {TOTAL: lost},
            LOST: by_skill | {TOTAL: float(lost / offered.sum()) if offered.any() else 0.0},
            **more,
        }

    def diagram(self) -> Diagram:
        staff, rates = self._staff, self.dynamics.parameters.arrival_rates
        routes = [arrivals(rate, skill) for skill, rate in enumerate(rates)]
        places = [Place(name, "choice") for name in staff.skill_names]
        return staff.diagram(places, routes, ["A call that is sent to no group is lost."])

    def stations(self, state: State) -> list[Station]:
        call = state[len(self.groups)]
        note = self._staff.skill_names[call - 1] if call else ""
        return [Station("call", int(call > 0), note=note), *self._staff.stations(state)]
