"""A multiclass network in which each server chooses the class that it works on."""

from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from qenvs import Averages, Clock, Component, Description, Event, OpenModel, Station, label
from qenvs.description import Floats, Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place, Route, rate_in_words, room_in_words
from qenvs.errors import InputError
from qenvs.families.parts import shared
from qenvs.families.parts.network_instances import INSTANCES
from qenvs.families.parts.phases import (
    ServiceTime,
    leave_queue,
    phase_note,
    phase_of,
    phase_parts,
    why_phase_is_idle,
)
from qenvs.families.parts.shared import (
    ARRIVE,
    EXIT,
    FINISH,
    NEXT_PHASE,
    OVERFLOW,
    fits,
    routing_chance,
    stream_rate,
)
from qenvs.keywords import (
    Cost,
    Each,
    ListOf,
    PositiveCount,
    Probability,
    Rate,
    common_length,
    exit_probabilities,
    limits,
    routing_matrix,
    spread,
    traffic,
)
from qenvs.times.coxian import Coxian, to_coxian

TIGHT = True  # see compiled/tight.py


class NetworkScheduling(OpenModel):
    """At every tick each server picks a class, or idles.

    A job has one server at most. When servers pick more jobs of a class than it has, those with
    the lower numbers get them; each other one takes the first class that still has a job for it.

    Attributes:
        arrival_rates: Per class.
        service_rates: By server and class; 0 where the server cannot serve the class.
        routing: The probability that a job of each class becomes one of each other. The rest of a
            row leaves. A job whose next class is full cannot finish, and a class whose next classes
            are all full is masked.
        service_times: The distribution of each class's work, which a server does at its
            `service_rates`. By default it is exponential with mean 1.
        holding_costs: Per job and unit of time.
        capacity: Jobs per class; None for no limit.
        idling: `"never"` masks idling for a server that has a job that it could serve.
        overflow_cost: Per arrival lost at a full class.
        preemptive: If False, a server keeps a job until it is finished, or until all the classes
            that it can become are full.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = INSTANCES
    cures_for_neglect: ClassVar[str] = 'set idling="never", or raise overflow_cost or capacity'

    arrival_rates: Each[Rate]
    service_rates: ListOf[ListOf[Rate]]
    routing: ListOf[ListOf[Probability]] | None = None
    service_times: Each[ServiceTime] | None = None
    holding_costs: Each[Cost] = 1.0
    capacity: Each[PositiveCount] | None = 30
    idling: Literal["any", "never"] = "any"
    overflow_cost: Cost = 0.0
    preemptive: bool = True

    @cached_property
    def laws(self) -> list[Coxian]:
        """The distribution of each class's work."""
        rows = {f"service_rates[{server}]": row for server, row in enumerate(self.service_rates)}
        names = ("arrival_rates", "routing", "service_times", "holding_costs", "capacity")
        count = common_length("class", **rows, **{name: getattr(self, name) for name in names})
        entries = spread(self.service_times or Coxian((1.0,)), count)
        laws = [to_coxian(entry) for entry in entries]
        for job_class, servers in enumerate(np.count_nonzero(self.service_rates, axis=0)):
            if servers == 0:
                raise InputError(
                    f"service_rates has only 0 for class {job_class}, so no server can serve it. "
                    "Give one of them a positive rate."
                )
            if servers > 1 and laws[job_class].phases > 1:
                raise InputError(
                    f"service_times[{job_class}] has several phases, and {servers} servers can "
                    "serve that class. Make it exponential, or leave it to one server."
                )
        return laws

    @cached_property
    def routes(self) -> Floats:
        """The routing matrix, checked."""
        return routing_matrix(self.routing, len(self.laws), closed=False)

    def describe(self) -> Description:
        count, servers = len(self.laws), range(len(self.service_rates))
        arrival_rates = spread(self.arrival_rates, count)
        phases, phase_parameters = phase_parts(self.laws, first=count)
        # A slot is a pair of a server and a class that it can serve.
        served = [np.flatnonzero(rates).tolist() for rates in self.service_rates]
        slots = [(server, job_class) for server in servers for job_class in served[server]]
        is_shared = np.count_nonzero(self.service_rates, axis=0) > 1
        names = [*(f"serves class {job_class}" for job_class in range(count)), "idles"]
        arrivals = [
            shared.arrival_clock(rate, job_class, f" of class {job_class}")
            for job_class, rate in enumerate(arrival_rates)
        ]
        started = [
            label(f"started[{server}]", ["nothing", *(f"class {each}" for each in served[server])])
            for server in servers
            if not self.preemptive
        ]
        return Description(
            components=[
                *shared.queues("jobs", self.capacity, count),
                *phases,
                *started,
                *(Component(f"serving[{server}]", count, "control") for server in servers),
            ],
            clocks=arrivals + [self._server_clock(server, slots) for server in servers],
            actions=[[f"server {server} {name}" for name in names] for server in servers],
            parameters={
                "arrival_rates": arrival_rates,
                "service_rates": self.service_rates,
                # The last column, which EXIT indexes, is the chance of leaving.
                "routing": np.column_stack([self.routes, exit_probabilities(self.routes)]),
                "slots": slots,
                "first_slot": np.cumsum([0, *map(len, served)]),
                "picks": [(server, pick) for server in servers for pick in range(count + 1)],
                "is_possible": [rate > 0 for rates in self.service_rates for rate in (*rates, 1)],
                "is_shared": is_shared,
                "shares": is_shared.any(),
                "holding_costs": spread(self.holding_costs, count),
                "capacity": limits(self.capacity, count),
                "may_idle": self.idling == "any",
                "overflow_cost": self.overflow_cost,
                "preemptive": self.preemptive,
                "started": count + len(phases),
                **phase_parameters,
                **self._gates(),
            },
            least_states=shared.queue_states(self.capacity, self.class_flows()),
        )

    def class_flows(self) -> Floats:
        """Return the rate at which jobs pass through each class, if none is lost."""
        return traffic(self.routes, self.mean_rates(spread(self.arrival_rates, len(self.laws))))

    def _gates(self) -> dict[str, Any]:
        """The classes that can block each class: none if its jobs may leave, or stay."""
        is_free = (exit_probabilities(self.routes) > 0) | (np.diag(self.routes) > 0)
        blocked, gates = np.nonzero(self.routes * ~is_free[:, None])
        return {"gates": gates, "first_gate": np.searchsorted(blocked, range(len(is_free) + 1))}

    def _server_clock(self, server: int, slots: list[tuple[int, int]]) -> Clock:
        """The source of a server's event is a slot: a pair of the server and a class."""
        events, fastest = [], 0.0
        exits = exit_probabilities(self.routes)
        for slot, (owner, job_class) in enumerate(slots):
            if owner != server:
                continue
            law, name = self.laws[job_class], f"class {job_class} at server {server}"
            fastest = max(fastest, self.service_rates[server][job_class] * max(law.rates))
            for target in np.flatnonzero(self.routes[job_class]).tolist():
                events.append(Event(f"{name} becomes {target}", FINISH, slot, target, False, True))
            if exits[job_class]:
                events.append(Event(f"{name} leaves", FINISH, slot, EXIT, completion=True))
            if law.phases > 1:
                events.append(Event(f"next phase of {name}", NEXT_PHASE, slot))
        return Clock(fastest, events)

    cost = staticmethod(shared.holding_cost)

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind <= OVERFLOW:
            return stream_rate(p, state, event)
        server, job_class = p.slots[event.source, 0], p.slots[event.source, 1]
        is_served = state[_control(p, state, server)] == job_class + 1
        phase, speed = phase_of(p, state, job_class), p.service_rates[server, job_class] * is_served
        if event.kind == NEXT_PHASE:
            return speed * p.advancing[job_class, phase]
        chance = routing_chance(p, job_class, event.target)
        return (
            speed * p.finishing[job_class, phase] * chance * fits(p, state, job_class, event.target)
        )

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVE:
            state[event.source] += 1
        elif event.kind == FINISH:
            leave_queue(p, state, p.slots[event.source, 1])
            state[max(event.target, 0)] += event.target != EXIT
            if not p.preemptive:
                state[p.started + p.slots[event.source, 0]] = 0
        elif event.kind == NEXT_PHASE:
            state[p.phase_at[p.slots[event.source, 1]]] += 1
        else:
            return p.overflow_cost
        return 0.0

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        if not p.is_possible[action]:
            return False
        if not p.preemptive:
            return _allowed_without_preemption(p, state, p.picks[action, 0], p.picks[action, 1])
        if p.picks[action, 1] < len(p.capacity):
            return _can_finish(p, state, p.picks[action, 1])
        has_work = False
        if not p.may_idle:
            server = p.picks[action, 0]
            for slot in range(p.first_slot[server], p.first_slot[server + 1]):
                has_work |= _can_finish(p, state, p.slots[slot, 1])
        return not has_work

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        server, pick = p.picks[action, 0], p.picks[action, 1]
        is_class = pick < len(p.capacity)
        if p.preemptive & (not p.shares):
            state[_control(p, state, server)] = (pick + 1) * is_class
            return 0.0
        if not p.preemptive:
            state[p.started + server] = 0  # or its own job would count as taken
        if (
            p.shares
            and p.is_shared[pick * is_class]
            and is_class
            and not _has_spare_job(p, state, pick)
        ):
            for slot in range(p.first_slot[server], p.first_slot[server + 1]):
                pick = p.slots[slot, 1]
                is_class = _has_spare_job(p, state, pick)
                if is_class:
                    break
        state[_control(p, state, server)] = (pick + 1) * is_class
        if not p.preemptive and is_class:
            for slot in range(p.first_slot[server], p.first_slot[server + 1]):
                state[p.started + server] += p.slots[slot, 1] <= pick
        return 0.0

    def why_unreachable(self, state: State) -> str | None:
        p = self.dynamics.parameters
        for job_class in range(0 if self.preemptive else len(self.laws)):
            if _holders(p, state, job_class) > state[job_class]:
                return f"more servers have started on class {job_class} than it has jobs"
        return shared.why_unfed(state, self.class_flows()) or why_phase_is_idle(p, state)

    def performance(self, averages: Averages) -> Performance:
        count = len(self.laws)
        flows, busy = np.zeros((2, len(self.service_rates), count))
        for slot, (server, job_class) in enumerate(self.dynamics.parameters.slots):
            flow = flows[server, job_class] = averages.flow(FINISH, slot)
            time = self.laws[job_class].mean / self.service_rates[server][job_class]
            busy[server, job_class] = flow * time
        losses = [averages.flow(OVERFLOW, job_class) for job_class in range(count)]
        return shared.flow_performance("class", averages, flows.sum(axis=0), busy.sum(axis=0)) | {
            "utilisation": shared.places("server", busy.sum(axis=1)),
            "loss rate": shared.places("class", losses),
        }

    def diagram(self) -> Diagram:
        p, count = self.dynamics.parameters, len(self.laws)
        routes = shared.network_routes(p.arrival_rates, self.routes)
        rooms = [room_in_words(room) for room in spread(self.capacity, count)]
        speeds = {
            (server, each): rate_in_words(
                p.service_rates[server, each] / self.laws[each].mean, self.laws[each].phases
            )
            for server, each in p.slots.tolist()
        }
        if not p.shares:
            places = [
                Place(f"class {each}", note=f"{speed}\n{rooms[each]}", shares=f"server {server}")
                for (server, each), speed in sorted(speeds.items(), key=lambda slot: slot[0][1])
            ]
            return Diagram(places, routes, ["The agent chooses the class that each server serves."])
        # A class with several servers fits no one frame. Its jobs go on from each of them.
        places = [Place(f"class {each}", "queue", room) for each, room in enumerate(rooms)]
        places += [Place(f"server {server}", "servers") for server in range(len(p.service_rates))]
        drawn = [route for route in routes if route.source is None]
        for (server, each), speed in speeds.items():
            drawn.append(Route(each, count + server, speed, is_chosen=True))
            for route in (route for route in routes if route.source == each):
                label = f"{route.label} of class {each}".removeprefix(" of ")
                drawn.append(Route(count + server, route.target, label * bool(self.routes.any())))
        return Diagram(places, drawn)

    def stations(self, state: State) -> list[Station]:
        p = self.dynamics.parameters
        rows = []
        for job_class, rates in enumerate(p.service_rates.T):
            servers = "server " + " or ".join(map(str, np.flatnonzero(rates)))
            note = ", ".join(filter(None, [servers, phase_note(p, state, job_class)]))
            rows.append(Station(f"class {job_class}", state[job_class], note=note))
        return rows


def _control(p: Parameters, state: State, server: int) -> int:
    """The component that holds 0 for an idle server, and otherwise its class plus 1."""
    return len(state) - len(p.service_rates) + server


def started_class(p: Parameters, state: State, server: int) -> int:
    """In compiled code: return the class that a server must go on with, or -1 if it is free."""
    if p.preemptive or state[p.started + server] == 0:
        return -1
    job_class = p.slots[p.first_slot[server] + state[p.started + server] - 1, 1]
    # A blocked job gives way. Otherwise two servers could wait for each other for ever.
    return job_class if _can_finish(p, state, job_class) else -1


def _holders(p: Parameters, state: State, job_class: int) -> int:
    """The number of servers that have started on a class, without preemption."""
    count = 0
    for server in range(len(p.service_rates)):
        place = state[p.started + server]
        count += place > 0 and p.slots[p.first_slot[server] + place - 1, 1] == job_class
    return count


def _allowed_without_preemption(p: Parameters, state: State, server: int, pick: int) -> bool:
    started = started_class(p, state, server)
    if started >= 0:
        return pick == started
    if pick < len(p.capacity):
        return _has_spare_job(p, state, pick)
    has_work = False
    for slot in range(p.first_slot[server], p.first_slot[server + 1]):
        has_work |= not p.may_idle and _has_spare_job(p, state, p.slots[slot, 1])
    return not has_work


def _has_spare_job(p: Parameters, state: State, job_class: int) -> bool:
    taken = 0
    if p.preemptive:
        for server in range(len(p.service_rates)):
            taken += state[_control(p, state, server)] == job_class + 1
    elif p.is_shared[job_class]:
        taken = _holders(p, state, job_class)
    return state[job_class] > taken and _can_finish(p, state, job_class)


def _can_finish(p: Parameters, state: State, job_class: int) -> bool:
    """Whether the class has a job, and somewhere for it to go."""
    gate, end = p.first_gate[job_class], p.first_gate[job_class + 1]
    has_room = gate == end
    while gate < end:  # a `for` would be vectorized, which is slow for one gate
        target = p.gates[gate]
        has_room |= state[target] < p.capacity[target]
        gate += 1
    return has_room & (state[job_class] > 0)
