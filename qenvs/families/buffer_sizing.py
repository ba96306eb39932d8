"""A production line whose buffers can be resized while it runs."""

import math
from typing import Any, ClassVar

from qenvs import Averages, Clock, Component, Description, Event, Model, Station, label
from qenvs.description import Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place, Route, rate_in_words, room_in_words
from qenvs.errors import InputError, shorten
from qenvs.families.parts import shared
from qenvs.families.parts.shared import ARRIVE, FINISH, OVERFLOW
from qenvs.keywords import Cost, Each, ListOf, PositiveCount, PositiveRate, limits, spread

TIGHT = True  # see compiled/tight.py
KEEP = 0  # the action; 2b + 1 grows buffer b, and 2b + 2 shrinks it
_CAPACITY = 20


class BufferSizing(Model):
    """A tandem line with blocking after service, fed by an endless supply or by arrivals.

    Buffer b belongs to station b + 1 and includes its place in service. After each completion the
    agent keeps the sizes, or moves one by one place.

    Attributes:
        service_rates: Per station.
        buffer_costs: The rent per place and unit of time, for each of the buffers.
        throughput_value: Earned per finished job.
        max_buffer: The largest size of each buffer.
        resize_cost: The lump cost of moving a size by one place.
        initial_buffers: The sizes after a reset.
        arrival_rate: Of Poisson arrivals at the first station. With None it never lacks work.
        capacity: With arrivals, the jobs that the first station holds, counting the one in service;
            None for no limit. An arrival that finds it full is lost, and earns nothing.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        "kwon-2": {
            "service_rates": [1 / 2, 1 / 3, 1 / 2, 1 / 3],
            "buffer_costs": 3,
            "throughput_value": 1000,
            "max_buffer": 6,
            "resize_cost": 10,
        },
        "kwon-3": {
            "service_rates": [1 / 2, 1 / 2, 1 / 3],
            "buffer_costs": [3, 2],
            "throughput_value": 500,
            "max_buffer": 8,
            "resize_cost": 10,
        },
        "twenty-stations": {
            "service_rates": [1, 1.2] * 10,
            "buffer_costs": 1,
            "throughput_value": 500,
            "max_buffer": 12,
            "resize_cost": 10,
        },
        "hard-balanced": {
            "service_rates": [1, 1, 1],
            "buffer_costs": 5,
            "throughput_value": 150,
            "max_buffer": 12,
            "resize_cost": 2,
        },
        "hard-dear-space": {
            "service_rates": [1, 1.2, 0.9, 1.1],
            "buffer_costs": 10,
            "throughput_value": 150,
            "max_buffer": 7,
            "resize_cost": 3,
        },
    }
    cures_for_neglect: ClassVar[str] = "raise throughput_value or capacity, or lower buffer_costs"

    service_rates: ListOf[PositiveRate]
    buffer_costs: Each[Cost]
    throughput_value: Cost
    max_buffer: Each[PositiveCount] = 8
    resize_cost: Cost = 0.0
    initial_buffers: Each[PositiveCount] = 1
    arrival_rate: PositiveRate | None = None
    capacity: PositiveCount | None = _CAPACITY

    @property
    def overflow_cost(self) -> float:
        """What a lost job would have earned. Overflow is not free, so it brings no warning."""
        return self.throughput_value

    def describe(self) -> Description:
        count = len(self.service_rates) - 1
        largest, initial = self._sizes(count)
        buffers = range(count)
        queue, arrivals = self._supply()
        return Description(
            components=[
                *(Component(f"jobs[{b}]", largest[b], "count") for b in buffers),
                *(Component(f"size[{b}]", largest[b], "count", initial[b]) for b in buffers),
                *(label(f"blocked[{b}]", ["no", "yes"]) for b in buffers),
                label("deciding", ["no", "yes"]),
                *queue,
            ],
            clocks=[
                Clock(rate, [Event(f"end of service at station {k}", FINISH, k, completion=True)])
                for k, rate in enumerate(self.service_rates)
            ]
            + arrivals,
            actions=[
                "keep",
                *(f"{verb} buffer {b}" for b in buffers for verb in ("grow", "shrink")),
            ],
            parameters={
                "service_rates": self.service_rates,
                "buffer_costs": spread(self.buffer_costs, count),
                "throughput_value": self.throughput_value,
                "max_buffer": largest,
                "resize_cost": self.resize_cost,
                "size": count,
                "blocked": 2 * count,
                "deciding": 3 * count,
                "queue": 3 * count + len(queue),  # some component, even if there is no queue
                "arrival_rate": self.arrival_rate or 0.0,
                "capacity": limits(self.capacity, 1)[0],
            },
            least_states=math.prod(size * (size + 3) // 2 for size in largest)
            * shared.queue_states(self.capacity, [self.arrival_rate]),
        )

    def _supply(self) -> tuple[list[Component], list[Clock]]:
        if self.arrival_rate is not None:
            return [Component("queue", self.capacity)], [shared.arrival_clock(self.arrival_rate, 0)]
        if self.capacity not in (None, _CAPACITY):
            raise InputError(
                f"capacity = {self.capacity} limits the queue of arrivals, and this line has none. "
                "Give arrival_rate, or limit the buffers with max_buffer."
            )
        return [], []

    def _sizes(self, count: int) -> tuple[list[int], list[int]]:
        if count == 0:
            raise InputError(f"service_rates = {self.service_rates}: give two stations or more.")
        for name in ("buffer_costs", "max_buffer", "initial_buffers"):
            value = getattr(self, name)
            if isinstance(value, list) and len(value) != count:
                raise InputError(
                    f"{name} = {shorten(value)} has {len(value)} entries, but the {count + 1} "
                    f"stations of service_rates have {count} buffers. Give one entry per buffer."
                )
        largest, initial = spread(self.max_buffer, count), spread(self.initial_buffers, count)
        if any(size > most for size, most in zip(initial, largest, strict=True)):
            raise InputError(
                f"initial_buffers = {shorten(self.initial_buffers)} exceeds max_buffer = "
                f"{shorten(self.max_buffer)}. Lower the one or raise the other."
            )
        return largest, initial

    @staticmethod
    def cost(p: Parameters, state: State) -> float:
        rent = 0.0
        for buffer in range(len(p.buffer_costs)):
            rent += p.buffer_costs[buffer] * state[p.size + buffer]
        return rent

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        station = event.source
        if event.kind != FINISH:
            return p.arrival_rate * ((state[p.queue] < p.capacity) == (event.kind == ARRIVE))
        is_supplied = (station == 0) & (p.arrival_rate == 0)
        has_job = is_supplied | (state[station - 1 if station else p.queue] > 0)
        is_blocked = (station < p.size) & (state[p.blocked + station] == 1)
        return p.service_rates[station] * (has_job & (not is_blocked))

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        station = event.source
        if event.kind != FINISH:
            state[p.queue] += event.kind == ARRIVE
            return 0.0
        state[p.deciding] = 1
        if station == p.size:
            state[station - 1] -= 1
            _pull(p, state, station - 1)
            return -p.throughput_value
        state[p.blocked + station] = 1
        _pull(p, state, station)
        return 0.0

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        if action == KEEP:
            return True
        buffer = (action - 1) >> 1
        size = state[p.size + buffer]
        fits = size < p.max_buffer[buffer] if action & 1 else size > max(state[buffer], 1)
        return fits & (state[p.deciding] == 1)

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        state[p.deciding] = 0
        if action == KEEP:
            return 0.0
        buffer = (action - 1) >> 1
        state[p.size + buffer] += 2 * (action & 1) - 1
        _pull(p, state, buffer)
        return p.resize_cost

    def why_unreachable(self, state: State) -> str | None:
        count = len(self.service_rates) - 1
        jobs, sizes, blocked = state[: 3 * count].reshape(3, count)
        held = self._held(state)
        for buffer in range(count):
            if sizes[buffer] < max(jobs[buffer], 1):
                return f"size[{buffer}] must be at least 1, and at least jobs[{buffer}]"
            if blocked[buffer] and (jobs[buffer] < sizes[buffer] or not held[buffer]):
                return f"blocked[{buffer}] needs a job at station {buffer}, and a full next buffer"
        return None

    def performance(self, averages: Averages) -> Performance:
        count = len(self.service_rates) - 1
        jobs, sizes, blocked = averages.mean[: 3 * count].reshape(3, count)
        flows = [averages.flow(FINISH, station) for station in range(count + 1)]
        waiting = jobs - averages.occupied[:count]
        measures = {
            "mean jobs": shared.places("buffer", jobs),
            "mean size": shared.places("buffer", sizes),
            "mean wait": shared.places("buffer", shared.ratios(waiting, flows[1:])),
            "throughput": {"line": flows[-1]},
            "utilisation": shared.places("station", shared.ratios(flows, self.service_rates)),
            "share blocked": shared.places("station", blocked),
        }
        if self.arrival_rate is not None:
            queue = self.dynamics.parameters.queue
            held, lost = float(averages.mean[queue]), averages.flow(OVERFLOW)
            [wait] = shared.ratios([held - float(averages.occupied[queue])], flows[:1])
            measures["mean jobs"] = {"queue": held} | measures["mean jobs"]
            measures["mean wait"] = {"queue": wait} | measures["mean wait"]
            measures["loss rate"] = {"queue": lost}
        return measures

    def _held(self, state: State) -> list[int]:
        """Return the jobs at each station. An endless supply shows as one."""
        p = self.dynamics.parameters
        return [state[p.queue] if self.arrival_rate else 1, *state[: p.size]]

    def diagram(self) -> Diagram:
        first, *others = map(rate_in_words, self.service_rates)
        if self.arrival_rate is None:
            places, routes = (
                [Place("station 0", "servers", first)],
                [Route(None, 0, "endless\nsupply")],
            )
        else:
            places = [Place("station 0", note=f"{first}\n{room_in_words(self.capacity)}")]
            routes = [shared.arrivals(self.arrival_rate, 0)]
        sizes = zip(others, self.dynamics.parameters.max_buffer, strict=True)
        for station, (rate, most) in enumerate(sizes, 1):
            places.append(Place(f"station {station}", note=f"{rate}\n1 to {most} places"))
            routes.append(Route(station - 1, station))
        routes.append(Route(len(others), None))
        return Diagram(places, routes, ["The agent chooses how many places each buffer has."])

    def stations(self, state: State) -> list[Station]:
        count = len(self.service_rates) - 1
        _, sizes, blocked = state[: 3 * count].reshape(3, count)
        rows = []
        for station, held in enumerate(self._held(state)):
            notes = [f"{sizes[station - 1]} places"] if station else []
            notes += ["blocked"] if station < count and blocked[station] else []
            name = f"station {station}"
            rows.append(Station(name, max(held - 1, 0), min(held, 1), 1, ", ".join(notes)))
        return rows


def _pull(p: Parameters, state: State, buffer: int) -> None:
    """Move a finished job into `buffer` if it fits; the room that this frees passes upstream."""
    while state[p.blocked + buffer] == 1 and state[buffer] < state[p.size + buffer]:
        state[p.blocked + buffer] = 0
        state[buffer] += 1
        if buffer == 0:
            state[p.queue] -= p.arrival_rate > 0
            break
        buffer -= 1
        state[buffer] -= 1
