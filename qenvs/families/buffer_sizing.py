"""A production line whose buffers can be resized while it runs."""

import math
from typing import Any, ClassVar

from qenvs import Averages, Clock, Component, Description, Event, Model, Station, label
from qenvs.description import Parameters, Performance, State, Tag
from qenvs.errors import InputError, shorten
from qenvs.families.parts import shared
from qenvs.families.parts.shared import FINISH
from qenvs.keywords import Cost, Each, ListOf, PositiveCount, PositiveRate, spread

KEEP = 0  # the action; 2b + 1 grows buffer b, and 2b + 2 shrinks it


class BufferSizing(Model):
    """A tandem line with blocking after service, whose first station never starves.

    Buffer b belongs to station b + 1 and includes its place in service. After each real event the
    agent keeps the sizes, or moves one by one place.

    Attributes:
        service_rates: Per station.
        buffer_costs: The rent per place and unit of time, for each of the buffers.
        throughput_value: Earned per finished job.
        max_buffer: The largest size of each buffer.
        resize_cost: The lump cost of moving a size by one place.
        initial_buffers: The sizes after a reset.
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
    }

    service_rates: ListOf[PositiveRate]
    buffer_costs: Each[Cost]
    throughput_value: Cost
    max_buffer: Each[PositiveCount] = 8
    resize_cost: Cost = 0.0
    initial_buffers: Each[PositiveCount] = 1

    def describe(self) -> Description:
        count = len(self.service_rates) - 1
        largest, initial = self._sizes(count)
        buffers = range(count)
        return Description(
            components=[
                *(Component(f"jobs[{b}]", largest[b], "count") for b in buffers),
                *(Component(f"size[{b}]", largest[b], "count", initial[b]) for b in buffers),
                *(label(f"blocked[{b}]", ["no", "yes"]) for b in buffers),
                label("deciding", ["no", "yes"]),
            ],
            clocks=[
                Clock(rate, [Event(f"end of service at station {k}", FINISH, k, completion=True)])
                for k, rate in enumerate(self.service_rates)
            ],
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
            },
            least_states=math.prod(size * (size + 3) // 2 for size in largest),
        )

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
        has_job = (station == 0) | (state[max(station - 1, 0)] > 0)
        is_blocked = (station < p.size) & (state[p.blocked + station] == 1)
        return p.service_rates[station] * (has_job & (not is_blocked))

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        station = event.source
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
        for buffer in range(count):
            if sizes[buffer] < max(jobs[buffer], 1):
                return f"size[{buffer}] must be at least 1, and at least jobs[{buffer}]"
            if blocked[buffer] and (
                jobs[buffer] < sizes[buffer] or (buffer and not jobs[buffer - 1])
            ):
                return f"blocked[{buffer}] needs a job at station {buffer}, and a full next buffer"
        return None

    def performance(self, averages: Averages) -> Performance:
        count = len(self.service_rates) - 1
        jobs, sizes, blocked = averages.mean[: 3 * count].reshape(3, count)
        flows = [averages.flow(FINISH, station) for station in range(count + 1)]
        waiting = jobs - averages.occupied[:count]
        return {
            "mean jobs": shared.places("buffer", jobs),
            "mean size": shared.places("buffer", sizes),
            "mean wait": shared.places("buffer", shared.ratios(waiting, flows[1:])),
            "throughput": {"line": flows[-1]},
            "utilisation": shared.places("station", shared.ratios(flows, self.service_rates)),
            "share blocked": shared.places("station", blocked),
        }

    def stations(self, state: State) -> list[Station]:
        count = len(self.service_rates) - 1
        jobs, sizes, blocked = state[: 3 * count].reshape(3, count)
        rows = []
        for station, held in enumerate([1, *jobs]):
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
            break
        buffer -= 1
        state[buffer] -= 1
