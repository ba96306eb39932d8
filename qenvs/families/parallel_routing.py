"""Routing arrivals to parallel queues."""

import math
from functools import cached_property
from typing import Any, ClassVar

from qenvs import Averages, Clock, Description, Event, OpenModel, Station, label
from qenvs.description import Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place, Route, rate_in_words, room_in_words
from qenvs.errors import InputError, shorten
from qenvs.families.parts import shared
from qenvs.families.parts.phases import (
    ServiceTime,
    leave_queue,
    phase_note,
    phase_of,
    phase_parts,
    why_phase_is_idle,
)
from qenvs.families.parts.shared import ARRIVE, FINISH, NEXT_PHASE, OVERFLOW, holding_cost
from qenvs.keywords import (
    Cost,
    Each,
    PositiveCount,
    PositiveRate,
    Rate,
    common_length,
    limits,
    spread,
)
from qenvs.times.coxian import Coxian, to_coxian

TIGHT = True  # see compiled/tight.py
_SERVICE = ("service_rates", "service_times")


def _coxian(rates: list[float], probs: list[float]) -> dict[str, Any]:
    return {"type": "coxian", "rates": rates, "probs": probs}


def _pair(arrival_rate: float, first: Any, second: Any, capacity: int) -> dict[str, Any]:
    return {"arrival_rate": arrival_rate, "service_times": [first, second], "capacity": capacity}


_ERLANG = _coxian([2, 2], [1])
_FIVE_RATES = [2.0, 3, 2, 3, 4]
_HYPO = _coxian(_FIVE_RATES, [1, 1, 1, 1])
# The two-moment fit of a lognormal law with mean e and squared coefficient of variation e - 1.
_LOGNORMAL = _coxian([2 / math.e, 1 / (math.e * (math.e - 1))], [0.5 / (math.e - 1)])


class ParallelRouting(OpenModel):
    """Each arrival joins one of several first-come first-served queues, for good.

    Attributes:
        arrival_rate: Of the Poisson stream.
        service_rates: Per server of each queue, for exponential service.
        service_times: In place of `service_rates`, each queue's service-time distribution.
        servers: Per queue. More than one needs exponential service.
        holding_costs: Per job and unit of time.
        capacity: Jobs per queue, those in service included; None for no limit.
        overflow_cost: Per job lost because every queue is full.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        "bhulai-2.1-1": _pair(1.5, _ERLANG, _coxian([2, 4 / 3], [2 / 3]), 30),
        "bhulai-2.1-2": _pair(1.5, _ERLANG, _coxian([2, 1], [0.5]), 30),
        "bhulai-2.1-3": _pair(1.5, _ERLANG, _coxian([2, 0.8], [0.4]), 35),
        "bhulai-2.2-1": _pair(1, _HYPO, _coxian(_FIVE_RATES, [0.9, 0.8, 0.7, 0.6]), 35),
        "bhulai-2.2-2": _pair(1, _HYPO, _coxian(_FIVE_RATES, [0.6, 0.7, 0.8, 0.9]), 20),
        "bhulai-2.2-3": _pair(1, _HYPO, _coxian([3, 2, 4, 2, 3], [0.4, 0.2, 0.8, 0.5]), 15),
        "bhulai-2.3-1": _pair(1, _ERLANG, _LOGNORMAL, 30),
        "two-queues": {"arrival_rate": 2.7, "service_rates": [1, 2], "capacity": 100},
        "three-queues": {"arrival_rate": 5.4, "service_rates": [1, 2, 3], "capacity": 40},
        "hundred-queues": {
            "arrival_rate": 135,
            "service_rates": [1] * 50 + [2] * 50,
            "capacity": None,
        },
        "hard-slow-spares": {
            "arrival_rate": 5.4,
            "service_rates": [5, 1, 1],
            "capacity": [45, 15, 15],
        },
        "hard-bursts": {
            "arrival_rate": 2.5,
            "service_rates": [4, 1, 1],
            "modulation": {"factors": [0.5, 2.2], "durations": [10, 4]},
            "capacity": [40, 16, 16],
        },
    }
    cures_for_neglect: ClassVar[str] = "raise overflow_cost or capacity"

    arrival_rate: Rate
    service_rates: Each[PositiveRate] | None = None
    service_times: Each[ServiceTime] | None = None
    servers: Each[PositiveCount] = 1
    holding_costs: Each[Cost] = 1.0
    capacity: Each[PositiveCount] | None = 30
    overflow_cost: Cost = 0.0

    @classmethod
    def _is_whole(cls, keywords: dict[str, Any]) -> bool:
        return "arrival_rate" in keywords and any(name in keywords for name in _SERVICE)

    @classmethod
    def _override(cls, base: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
        replaced = any(keywords.get(name) is not None for name in _SERVICE)
        return {**base, **(dict.fromkeys(_SERVICE) if replaced else {}), **keywords}

    @cached_property
    def laws(self) -> list[Coxian]:
        """Each queue's service-time distribution."""
        if (self.service_rates is None) == (self.service_times is None):
            raise InputError("Give exactly one of service_rates and service_times.")
        per_queue = (*_SERVICE, "servers", "holding_costs", "capacity")
        count = common_length("queue", **{name: getattr(self, name) for name in per_queue})
        if self.service_times is None:
            return [Coxian((rate,)) for rate in spread(self.service_rates, count)]
        return [to_coxian(entry) for entry in spread(self.service_times, count)]

    def describe(self) -> Description:
        count = len(self.laws)
        servers = spread(self.servers, count)
        phases, phase_parameters = phase_parts(self.laws, first=count)
        clocks = [shared.arrival_clock(self.arrival_rate, 0)]
        for queue, law in enumerate(self.laws):
            events = [Event(f"departure from queue {queue}", FINISH, queue, completion=True)]
            if law.phases > 1:
                events.append(Event(f"next phase in queue {queue}", NEXT_PHASE, queue))
                if servers[queue] > 1:
                    raise InputError(
                        f"servers = {shorten(self.servers)} gives queue {queue} several servers, "
                        "which needs exponential service. Give it one server, or a rate."
                    )
            clocks.append(Clock(servers[queue] * max(law.rates), events))
        return Description(
            components=[
                *shared.queues("jobs", self.capacity, count),
                *phases,
                label("arriving", ["no", "yes"]),
            ],
            clocks=clocks,
            actions=[f"join queue {queue}" for queue in range(count)],
            parameters={
                "arrival_rate": self.arrival_rate,
                "servers": servers,
                "holding_costs": spread(self.holding_costs, count),
                "capacity": limits(self.capacity, count),
                "overflow_cost": self.overflow_cost,
                "arriving": count + len(phases),
                **phase_parameters,
            },
            least_states=shared.queue_states(self.capacity, [self.arrival_rate] * count),
        )

    cost = staticmethod(holding_cost)

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind <= OVERFLOW:
            return p.arrival_rate if _has_room(p, state) == (event.kind == ARRIVE) else 0.0
        queue = event.source
        rates = p.finishing if event.kind == FINISH else p.advancing
        return min(state[queue], p.servers[queue]) * rates[queue, phase_of(p, state, queue)]

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVE:
            state[p.arriving] = 1
        elif event.kind == FINISH:
            leave_queue(p, state, event.source)
        elif event.kind == NEXT_PHASE:
            state[p.phase_at[event.source]] += 1
        else:
            return p.overflow_cost
        return 0.0

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        # Without branches: which tick brings an arrival cannot be predicted.
        arriving = state[p.arriving] == 1
        has_room = state[action] < p.capacity[action]
        return (arriving & has_room) | ((not arriving) & (action == 0))

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        state[action] += state[p.arriving]
        state[p.arriving] = 0
        return 0.0

    def why_unreachable(self, state: State) -> str | None:
        p = self.dynamics.parameters
        if state[p.arriving] and not _has_room(p, state):
            return "an arrival that finds every queue full is lost at once"
        flows = self.mean_rates(p.arrival_rate).repeat(len(p.capacity))
        return shared.why_unfed(state, flows) or why_phase_is_idle(p, state)

    def performance(self, averages: Averages) -> Performance:
        throughputs = [averages.flow(FINISH, queue) for queue in range(len(self.laws))]
        busy = [flow * law.mean for flow, law in zip(throughputs, self.laws, strict=True)]
        utilisation = shared.ratios(busy, spread(self.servers, len(busy)))
        return shared.flow_performance("queue", averages, throughputs, busy) | {
            "utilisation": shared.places("queue", utilisation),
            "loss rate": {"all": averages.flow(OVERFLOW)},
        }

    def diagram(self) -> Diagram:
        count = len(self.laws)
        places, routes = [Place("router", "choice")], [shared.arrivals(self.arrival_rate, 0)]
        sizes = zip(spread(self.servers, count), spread(self.capacity, count), strict=True)
        for queue, (law, (servers, room)) in enumerate(zip(self.laws, sizes, strict=True)):
            speed = f"{servers} servers of " * (servers > 1) + rate_in_words(
                1 / law.mean, law.phases
            )
            places.append(
                Place(f"queue {queue}", note=f"{speed}\n{room_in_words(room)}", servers=servers)
            )
            routes += [Route(0, queue + 1, is_chosen=True), Route(queue + 1, None)]
        return Diagram(places, routes)

    def stations(self, state: State) -> list[Station]:
        p = self.dynamics.parameters
        rows = [Station("router", waiting=int(state[p.arriving]))]
        for queue, servers in enumerate(p.servers):
            busy, note = min(state[queue], servers), phase_note(p, state, queue)
            rows.append(Station(f"queue {queue}", state[queue] - busy, busy, servers, note))
        return rows


def _has_room(p: Parameters, state: State) -> bool:
    for queue in range(len(p.capacity)):  # noqa: SIM110
        if state[queue] < p.capacity[queue]:
            return True
    return False
