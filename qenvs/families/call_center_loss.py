"""A multi-skill call centre without waiting room."""

import math
from typing import Any, ClassVar

from qenvs import Averages, Clock, Description, Event, OpenModel, Station, label
from qenvs.description import Parameters, Performance, State, Tag
from qenvs.families.parts import agent_groups
from qenvs.families.parts.agent_groups import Group, group
from qenvs.families.parts.shared import ARRIVE, FINISH
from qenvs.keywords import Cost, Each, ListOf, Rate, spread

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
        groups: Entries such as `{"skills": [0, 2], "agents": 3, "rate": 1.5}`.
        loss_costs: Per lost call of each skill.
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

    def describe(self) -> Description:
        skills = agent_groups.count_skills(
            self.groups, arrival_rates=self.arrival_rates, loss_costs=self.loss_costs
        )
        rates = spread(self.arrival_rates, skills)
        arrivals = [
            Clock(rate, [Event(f"call of skill {skill}", ARRIVE, skill, arrival=True)])
            for skill, rate in enumerate(rates)
        ]
        used = [each for each in self.groups if any(rates[skill] for skill in each.skills)]
        return Description(
            components=[
                *agent_groups.busy_components(self.groups),
                label("call", ["none", *(f"skill {skill}" for skill in range(skills))]),
            ],
            clocks=[*arrivals, *agent_groups.group_clocks(self.groups)],
            actions=[*(f"send to group {index}" for index in range(len(self.groups))), "refuse"],
            parameters={
                "arrival_rates": rates,
                "loss_costs": spread(self.loss_costs, skills),
                "call": len(self.groups),  # the component, and also the action that refuses
                **agent_groups.group_parameters(self.groups, skills),
            },
            least_states=math.prod(each.agents + 1 for each in used),
        )

    @staticmethod
    def cost(p: Parameters, state: State) -> float:
        return 0.0

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVE:
            return p.arrival_rates[event.source]
        return state[event.source] * p.service_rates[event.source]

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVE:
            state[p.call] = event.source + 1
        else:
            state[event.source] -= 1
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
        return p.loss_costs[max(call - 1, 0)] * ((call > 0) & (action == p.call))

    def why_unreachable(self, state: State) -> str | None:
        p = self.dynamics.parameters
        rates, call = self.mean_rates(p.arrival_rates), state[p.call]
        if call and not rates[call - 1]:
            return f"no call of skill {call - 1} ever arrives"
        return agent_groups.why_never_busy(self.groups, state, rates)

    def performance(self, averages: Averages) -> Performance:
        offered = averages.flow(ARRIVE)
        lost = max(offered - averages.flow(FINISH), 0.0)
        return agent_groups.group_performance(self.groups, averages) | {
            "loss rate": {"all": lost},
            "share lost": {"all": lost / offered if offered else 0.0},
        }

    def stations(self, state: State) -> list[Station]:
        call = state[len(self.groups)]
        ringing = Station("call", int(call > 0), note=f"skill {call - 1}" if call else "")
        return [ringing, *agent_groups.group_stations(self.groups, state)]
