"""A multi-skill call centre in which calls wait, and may hang up."""

from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from qenvs import Averages, Clock, Description, Event, OpenModel, Station, label
from qenvs.description import Calls, Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place, Route, rate_in_words, room_in_words
from qenvs.errors import InputError, shorten
from qenvs.families.parts import agent_groups, call_shares, shared
from qenvs.families.parts.agent_groups import Group, Staff, ending_rate, group
from qenvs.families.parts.call_shares import moves_calls_as_ours, part_of, shares
from qenvs.families.parts.shared import ABANDON, ARRIVE, FINISH, OVERFLOW, holding_cost, stream_rate
from qenvs.keywords import Cost, Each, ListOf, Name, PositiveCount, Rate, limits, spread

TIGHT = True  # see compiled/tight.py
_PER_SKILL = ("arrival_rates", "holding_costs", "patience_rates", "abandonment_costs")


def specialists_and_generalists(
    arrival_rates: Any, rates: Any, agents: Any, generalist_rate: float, generalists: int
) -> dict[str, Any]:
    """Return the keywords of a three-skill centre in Bhulai's tables, cut off at 25 calls."""
    agents = spread(agents, 3)
    specialists = map(group, ([0], [1], [2]), agents, spread(rates, 3))
    return {
        "arrival_rates": spread(arrival_rates, 3),
        "groups": [*specialists, group([0, 1, 2], generalists, generalist_rate)],
        "capacity": 25 - max(agents),
        "idling": "generalists",
    }


class CallCenterQueue(OpenModel):
    """After each real event, at most one waiting call is given to a free agent with its skill.

    Attributes:
        arrival_rates: Per skill.
        groups: Entries such as `{"skills": [0, 2], "agents": 3, "rate": 1.5}`. `rate` may be a
            list, with one for each of the group's skills, and a group may have a `name`.
        holding_costs: Per call of each skill and unit of time, waiting or in service.
        capacity: Waiting calls per skill; None for no limit.
        patience_rates: The rate at which each waiting call hangs up.
        abandonment_costs: Per call that hangs up.
        idling: Who may idle while a call that they could take waits: `"any"` agent,
            `"generalists"` (those with several skills), or `"never"`.
        overflow_cost: Per call lost at a full queue.
        skill_names: What observations, actions and tables call the skills.
        answer_within: If set, `performance` has a service level: the share of calls that are
            answered within this time.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        "bhulai-2.7-11": specialists_and_generalists(5, 2, 3, 2.5, 3),
        "bhulai-2.7-1": specialists_and_generalists(5, 2, 3, 1.5, 3),
        "bhulai-2.7-6": specialists_and_generalists(5, 2, 3, 2.0, 3),
        "bhulai-2.6-3": specialists_and_generalists([6, 5, 4], [2.5, 2, 1.5], 2, 2.0, 3),
        "heavy-traffic": specialists_and_generalists(7, 2, 3, 2.0, 3) | {"capacity": 20},
        "impatient": {
            "arrival_rates": [3, 2],
            "groups": [group([0], 2, 1.2), group([1], 1, 1.2), group([0, 1], 2, 1.0)],
            "patience_rates": [0.5, 1],
            "abandonment_costs": [2, 5],
            "capacity": 20,
        },
        "ten-skills": {
            "arrival_rates": 44,
            "groups": agent_groups.chained_groups(10, 35, 15),
            "capacity": None,
            "idling": "generalists",
        },
        "hard-impatient-buyers": {
            "arrival_rates": [1.5, 3.5],
            "groups": [group([1], 2, 1), group([0, 1], 4, 1)],
            "patience_rates": [1.5, 0.15],
            "abandonment_costs": [40, 1],
            "capacity": [8, 36],
        },
        "hard-trainees": {
            "arrival_rates": [1.2, 1],
            "groups": [group([0, 1], 2, 2), group([0, 1], 2, 0.4)],
            "holding_costs": [4, 1],
            "capacity": [16, 24],
        },
    }
    cures_for_neglect: ClassVar[str] = (
        'set idling="never", or raise abandonment_costs, overflow_cost or capacity'
    )

    arrival_rates: Each[Rate]
    groups: ListOf[Group]
    holding_costs: Each[Cost] = 1.0
    capacity: Each[PositiveCount] | None = 20
    patience_rates: Each[Rate] = 0.0
    abandonment_costs: Each[Cost] = 0.0
    idling: Literal["any", "generalists", "never"] = "any"
    overflow_cost: Cost = 0.0
    skill_names: ListOf[Name] | None = None
    answer_within: Each[Rate] | None = None

    @cached_property
    def _staff(self) -> Staff:
        given = {name: getattr(self, name) for name in (*_PER_SKILL, "capacity", "answer_within")}
        return Staff(self.groups, self.skill_names, has_queues=True, **given)

    def describe(self) -> Description:
        staff, skills = self._staff, self._staff.skills
        per_skill = {name: spread(getattr(self, name), skills) for name in _PER_SKILL}
        pairs = [
            (skill, index)
            for index, each in sorted(enumerate(self.groups), key=lambda at: len(at[1].skills))
            for skill in sorted(each.skills)
        ]
        gifts = [f"give {staff.skill_names[s]} to {staff.group_names[g]}" for s, g in pairs]
        return Description(
            components=[
                *shared.queues("waiting", self.capacity, skills, staff.skill_indices),
                *staff.components(label("deciding", ["no", "yes"])),
            ],
            clocks=self._clocks(per_skill["arrival_rates"], per_skill["patience_rates"]),
            actions=[*gifts, "wait"],
            parameters={
                **per_skill,
                **staff.parameters(self.mean_rates(per_skill["arrival_rates"])),
                **self._service_costs(pairs, per_skill["holding_costs"]),
                "pairs": pairs,
                "pair_agents": [self.groups[index].agents for _, index in pairs],
                "pair_busy": [skills + index for _, index in pairs],
                "pair_skill": [skill for skill, _ in pairs],
                "obliged": sum(self._may_not_idle(self.groups[index]) for _, index in pairs),
                "capacity": limits(self.capacity, skills),
                "overflow_cost": self.overflow_cost,
                "busy": skills,
                "deciding": skills + len(self.groups),
            },
            least_states=self._least_states(per_skill["arrival_rates"]),
        )

    def _may_not_idle(self, agents: Group) -> bool:
        return self.idling == "never" or (self.idling == "generalists" and len(agents.skills) == 1)

    def _clocks(self, arrival_rates: list[float], patience_rates: list[float]) -> list[Clock]:
        names = self._staff.skill_names
        clocks = [
            shared.arrival_clock(rate, skill, f" of {names[skill]}")
            for skill, rate in enumerate(arrival_rates)
        ]
        clocks += self._staff.clocks()
        if not any(patience_rates):
            return clocks
        if self.capacity is None:
            raise InputError(
                f"patience_rates = {shorten(self.patience_rates)} needs a capacity: without one "
                "the rate of hang-ups has no bound. Give a capacity that is hardly ever reached."
            )
        for skill, room in enumerate(spread(self.capacity, len(patience_rates))):
            hang_up = Event(f"hang-up of {names[skill]}", ABANDON, skill, abandonment=True)
            clocks.append(Clock(room * patience_rates[skill], [hang_up]))
        return clocks

    def _service_costs(self, pairs: list[tuple[int, int]], costs: list[float]) -> dict[str, Any]:
        """The state need not record the skill of a call in service. So a busy agent costs as its
        cheapest skill does, and a dearer call pays its expected extra when it is assigned."""
        least = [min(costs[skill] for skill in each.skills) for each in self.groups]
        extra = [(costs[s] - least[g]) / self._staff.rates[s, g] for s, g in pairs]
        return {"holding_costs": [*costs, *least], "assignment_costs": extra}

    def _least_states(self, arrival_rates: list[float]) -> int:
        busy, all_busy = (self._staff.least_states(arrival_rates, each) for each in (False, True))
        waiting = shared.queue_states(self.capacity, arrival_rates)
        return busy * waiting if self.idling == "any" else max(busy, all_busy * waiting)

    cost = staticmethod(holding_cost)

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind <= OVERFLOW:
            return stream_rate(p, state, event)
        if event.kind == FINISH:
            return ending_rate(p, state, event, p.busy)
        return state[event.source] * p.patience_rates[event.source]

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        state[p.deciding] = 1
        if event.kind == OVERFLOW:
            return p.overflow_cost
        if event.kind == ABANDON:
            state[event.source] -= 1
            return p.abandonment_costs[event.source]
        state[event.source + p.busy * (event.kind == FINISH)] += 2 * (event.kind == ARRIVE) - 1
        if (event.kind == FINISH) & (event.target > 0):
            state[p.serving[event.target - 1, event.source]] -= 1
        return 0.0

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        deciding = state[p.deciding] == 1
        if action < p.obliged:
            return deciding & (_assignable(p, state, action) > 0)
        # The pairs of agents who may not idle come first. None of them may be left possible.
        waits, pair = action == len(p.pairs), min(action, len(p.pairs) - 1)
        taken, left, other = -1 if waits else p.pair_skill[pair], False, 0
        while other < p.obliged:  # a `for` would be vectorized, which is slow for so few
            left |= _assignable(p, state, other) > (p.pair_skill[other] == taken)
            other += 1
        return (waits | deciding & (_assignable(p, state, pair) > 0)) & (not deciding & left)

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        state[p.deciding] = 0
        assigns, pair = action < len(p.pairs), min(action, len(p.pairs) - 1)
        state[p.pair_skill[pair]] -= assigns
        state[p.pair_busy[pair]] += assigns
        if len(state) > p.deciding + 1:  # most centres have nothing there, and save the look-up
            serving = p.serving[p.pair_skill[pair], p.pairs[pair, 1]]
            state[serving] += assigns & (serving > 0)
        return p.assignment_costs[pair] * assigns

    def why_unreachable(self, state: State) -> str | None:
        p, staff = self.dynamics.parameters, self._staff
        free, rates = p.agents - staff.busy(state), self.mean_rates(p.arrival_rates)
        # One event brings one call or frees one agent, and the decision that follows pairs them.
        for skill, index in p.pairs[: p.obliged]:
            if min(state[skill], free[index]) > state[p.deciding]:
                agents, calls = staff.group_names[index], staff.skill_names[skill]
                return f"{agents} may not idle while a call of {calls} waits"
        never_waits = shared.why_unfed(state, rates, "waiting", staff.skill_indices)
        return never_waits or staff.why_unreachable(state, rates)

    def _calls(self) -> Calls | None:
        skills, times = np.arange(self._staff.skills), self.answer_within
        within = None if times is None else np.array(spread(times, len(skills)))
        calls = Calls(skills, 0 * skills, len(skills) + np.arange(len(self.groups)), within)
        return calls if moves_calls_as_ours(self) else None

    def performance(self, averages: Averages) -> Performance:
        staff, fates = self._staff, averages.fates
        names, waiting = staff.skill_names, averages.mean[: staff.skills]
        admitted, hang_ups, lost = (
            np.array([averages.flow(kind, skill) for skill in range(staff.skills)])
            for kind in (ARRIVE, ABANDON, OVERFLOW)
        )
        offered = admitted + lost
        found = {
            "mean waiting calls": staff.by_skill(waiting),
            "mean wait": staff.by_skill(shared.ratios(waiting, admitted.tolist())),
            **staff.performance(averages),
            "abandonment rate": staff.by_skill(hang_ups),
            "loss rate": staff.by_skill(lost),
        }
        if fates is not None:
            found[call_shares.WAITS] = shares(names, part_of(admitted, fates.delayed), offered)
        found[call_shares.HANGS_UP] = shares(names, hang_ups, offered)
        found[call_shares.LOST] = shares(names, lost, offered)
        if fates is not None and self.answer_within is not None:
            in_time, errors = part_of(admitted, fates.in_time), admitted * fates.stderr
            found[call_shares.SERVICE_LEVEL] = shares(names, in_time, offered, errors)
        return found

    def diagram(self) -> Diagram:
        staff, p = self._staff, self.dynamics.parameters
        places, routes = [], []
        for skill, room in enumerate(spread(self.capacity, staff.skills)):
            places.append(Place(staff.skill_names[skill], "queue", room_in_words(room)))
            routes.append(shared.arrivals(p.arrival_rates[skill], skill))
            if patience := p.patience_rates[skill]:
                routes.append(Route(skill, None, f"hang-ups\n{rate_in_words(patience)} each"))
        return staff.diagram(places, routes, [])

    def stations(self, state: State) -> list[Station]:
        lines = [Station(name, state[skill]) for skill, name in enumerate(self._staff.skill_names)]
        return lines + self._staff.stations(state)


def _assignable(p: Parameters, state: State, pair: int) -> int:
    """The calls that wait for a pair's group, or 0 if it has no free agent."""
    return state[p.pair_skill[pair]] * (state[p.pair_busy[pair]] < p.pair_agents[pair])
