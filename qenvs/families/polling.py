"""One server that moves between queues."""

from typing import Any, ClassVar

from qenvs import Averages, Clock, Description, Event, OpenModel, Station, label
from qenvs.description import Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place, Route, rate_in_words, room_in_words
from qenvs.families.parts import shared
from qenvs.families.parts.shared import ARRIVE, END_SWITCH, FINISH, OVERFLOW, stream_rate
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

TIGHT = True  # see compiled/tight.py
_BHULAI = {
    "arrival_rates": [1, 1],
    "service_rates": [6, 3],
    "holding_costs": [2, 1],
    "switching_costs": [2, 2],
    "capacity": 30,
}


class Polling(OpenModel):
    """One server chooses, at every tick, the queue that it serves. Service is preemptive.

    Attributes:
        arrival_rates: Per queue.
        service_rates: Per queue.
        holding_costs: Per job and unit of time.
        switching_costs: The lump cost of leaving each queue.
        switchover_times: The mean of the exponential time that it takes to move to each queue.
            A move that has begun cannot be changed.
        capacity: Jobs per queue; None for no limit.
        overflow_cost: Per job lost at a full queue.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        "bhulai-2.11": _BHULAI,
        "heavy-traffic": {**_BHULAI, "arrival_rates": [1.8, 1.8], "capacity": 160},
        "three-queues": {
            "arrival_rates": [1, 0.6, 0.4],
            "service_rates": [6, 3, 2],
            "holding_costs": [2, 1, 1],
            "switching_costs": 2,
            "capacity": 22,
        },
        "switchover": {**_BHULAI, "switching_costs": 0, "switchover_times": 0.25},
        "hard-setups": {
            "arrival_rates": [0.8, 0.4, 0.3],
            "service_rates": [5, 2, 3],
            "holding_costs": [4, 1, 1],
            "switchover_times": 0.3,
            "capacity": [18, 22, 20],
        },
        "hard-dear-moves": {
            "arrival_rates": [1, 0.6, 0.4],
            "service_rates": [6, 3, 2],
            "holding_costs": [3, 1, 1],
            "switching_costs": 6,
            "capacity": [22, 26, 22],
        },
    }
    cures_for_neglect: ClassVar[str] = (
        "raise overflow_cost or capacity, or lower switching_costs or the load"
    )

    arrival_rates: Each[Rate]
    service_rates: Each[PositiveRate]
    holding_costs: Each[Cost] = 1.0
    switching_costs: Each[Cost] = 0.0
    switchover_times: Each[Cost] = 0.0
    capacity: Each[PositiveCount] | None = 30
    overflow_cost: Cost = 0.0

    def describe(self) -> Description:
        names = ("arrival_rates", "service_rates", "holding_costs", "switching_costs")
        given = {name: getattr(self, name) for name in (*names, "switchover_times", "capacity")}
        count = common_length("queue", **given)
        per_queue = {name: spread(given[name], count) for name in names}
        switching = [1 / time if time else 0.0 for time in spread(self.switchover_times, count)]
        components = [
            *shared.queues("jobs", self.capacity, count),
            label("position", [f"queue {queue}" for queue in range(count)]),
        ]
        work = [
            Event(f"departure from queue {k}", FINISH, k, completion=True) for k in range(count)
        ]
        if any(switching):
            components.append(label("switching", ["no", "yes"]))
            work.append(Event("end of a switch-over", END_SWITCH))
        arrivals = [
            shared.arrival_clock(rate, queue, f" at queue {queue}")
            for queue, rate in enumerate(per_queue["arrival_rates"])
        ]
        return Description(
            components=components,
            clocks=[*arrivals, Clock(max(*per_queue["service_rates"], *switching), work)],
            actions=[f"serve queue {queue}" for queue in range(count)],
            parameters={
                **per_queue,
                "switchover_rates": switching,
                "capacity": limits(self.capacity, count),
                "overflow_cost": self.overflow_cost,
                "position": count,
                "switching": count + 1 if any(switching) else -1,
            },
            least_states=count * shared.queue_states(self.capacity, per_queue["arrival_rates"]),
        )

    cost = staticmethod(shared.holding_cost)

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        queue = event.source
        if event.kind <= OVERFLOW:
            return stream_rate(p, state, event)
        if is_switching(p, state):
            return p.switchover_rates[state[p.position]] * (event.kind == END_SWITCH)
        serving = (event.kind == FINISH) & (state[p.position] == queue) & (state[queue] > 0)
        return p.service_rates[queue] * serving

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == END_SWITCH:
            state[p.switching] = 0
        state[event.source] += int(event.kind == ARRIVE) - int(event.kind == FINISH)
        return p.overflow_cost * (event.kind == OVERFLOW)

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        return not is_switching(p, state) or action == state[p.position]

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        origin = state[p.position]
        state[p.position] = action
        if p.switchover_rates[action] > 0 and action != origin:
            state[p.switching] = 1
        return p.switching_costs[origin] * (action != origin)

    def why_unreachable(self, state: State) -> str | None:
        p = self.dynamics.parameters
        if is_switching(p, state) and not (
            p.position > 1 and p.switchover_rates[state[p.position]]
        ):
            return "no switch-over to that position takes time"
        return shared.why_unfed(state, self.mean_rates(p.arrival_rates))

    def performance(self, averages: Averages) -> Performance:
        rates = self.dynamics.parameters.service_rates
        throughputs = [averages.flow(FINISH, queue) for queue in range(len(rates))]
        busy = shared.ratios(throughputs, rates)
        losses = [averages.flow(OVERFLOW, queue) for queue in range(len(rates))]
        return shared.flow_performance("queue", averages, throughputs, busy) | {
            "utilisation": {"server": float(sum(busy))},
            "loss rate": shared.places("queue", losses),
        }

    def diagram(self) -> Diagram:
        p = self.dynamics.parameters
        places, routes = [], []
        for queue, room in enumerate(spread(self.capacity, p.position)):
            note = f"{rate_in_words(p.service_rates[queue])}\n{room_in_words(room)}"
            if switching := p.switchover_rates[queue]:
                note += f"\nswitch-over time {1 / switching:.4g}"
            places.append(Place(f"queue {queue}", note=note, shares="one server"))
            routes += [shared.arrivals(p.arrival_rates[queue], queue), Route(queue, None)]
        return Diagram(places, routes, ["The agent chooses the queue that the server attends."])

    def stations(self, state: State) -> list[Station]:
        p = self.dynamics.parameters
        rows = []
        for queue in range(p.position):
            here = int(state[p.position] == queue)
            moving = here and is_switching(p, state)
            busy = int(here and not moving and state[queue] > 0)
            note = "server on its way" if moving else ""
            rows.append(Station(f"queue {queue}", state[queue] - busy, busy, here, note))
        return rows


def is_switching(p: Parameters, state: State) -> bool:
    """Return whether the server is on its way to its position."""
    return p.switching >= 0 and state[p.switching] == 1
