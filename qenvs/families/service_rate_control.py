"""A network of single servers, each of which chooses how fast to work."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, model_validator

from qenvs import Averages, Clock, Component, Description, Event, OpenModel, Station
from qenvs.description import Floats, Parameters, Performance, State, Tag
from qenvs.diagram import Diagram, Place, rate_in_words, room_in_words
from qenvs.errors import InputError, shorten
from qenvs.families.parts import shared
from qenvs.families.parts.shared import (
    ARRIVE,
    EXIT,
    FINISH,
    OVERFLOW,
    fits,
    holding_cost,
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
    reaches,
    routing_matrix,
    spread,
    traffic,
)

TIGHT = True  # see compiled/tight.py
FINISH_AND_OVERFLOW = 6  # an event kind: the job finds the next station full, and is lost
_OPEN_CAPACITY, _RATE_COST = 30, 1.0
_ALTERNATIVES = ("customers", "arrival_rates"), ("rate_costs", "level_costs")


def _per_station(levels: Any) -> Any:
    """One flat list of levels stands for the same list at every station."""
    flat = isinstance(levels, list) and not any(isinstance(level, list) for level in levels)
    return [levels] if flat else levels


def _rows(rows: list[list[float]], count: int) -> list[list[float]]:
    return rows * count if len(rows) == 1 else rows


def _padded(rows: list[list[float]]) -> list[list[float]]:
    widest = max(map(len, rows))
    return [row + [0.0] * (widest - len(row)) for row in rows]


class ServiceRateControl(OpenModel):
    """At every tick each server picks one of its rates, and pays for it whether idle or not.

    Attributes:
        rate_levels: The rates that each server can pick from, or one list for all.
        routing: The probability of going from each station to each other. In an open network the
            rest of a row leaves, and without `routing` every job leaves after one service.
        customers: The number of jobs in a closed network.
        arrival_rates: In place of `customers`, the arrivals to each station of an open network.
        holding_costs: Per job and unit of time.
        rate_costs: Per unit of rate and unit of time.
        level_costs: In place of `rate_costs`, the cost per unit of time of each of the
            `rate_levels`: a list per station, or one list for all.
        capacity: Jobs per station of an open network; None for no limit.
        overflow_cost: Per job lost at a full station.
    """

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        "xia-cao": {
            "routing": [[0, 0.7, 0.3], [0.4, 0, 0.6], [0.8, 0.2, 0]],
            "customers": 5,
            "rate_levels": [0.1, 3],
            "holding_costs": [1, 0, 0],
        },
        "single-queue": {"arrival_rates": 1, "rate_levels": [0, 1, 2, 4], "rate_costs": 2},
        "open-tandem": {
            "arrival_rates": [1, 0],
            "routing": [[0, 1], [0, 0]],
            "rate_levels": [0.5, 1.5, 3],
            "holding_costs": [1, 2],
        },
        # In these three, a level costs twice the square of its rate.
        "convex-queue": {
            "arrival_rates": 1,
            "rate_levels": [0, 1, 1.5, 2, 3, 4],
            "level_costs": [0, 2, 4.5, 8, 18, 32],
        },
        "convex-tandem": {
            "arrival_rates": [1, 0],
            "routing": [[0, 1], [0, 0]],
            "rate_levels": [0, 1, 1.5, 2, 3],
            "level_costs": [0, 2, 4.5, 8, 18],
            "holding_costs": [1, 2],
        },
        "convex-closed": {
            "routing": [[0, 0.7, 0.3], [0.4, 0, 0.6], [0.8, 0.2, 0]],
            "customers": 10,
            "rate_levels": [0.5, 1, 1.5, 2, 3],
            "level_costs": [0.5, 2, 4.5, 8, 18],
            "holding_costs": [0, 2, 3],
        },
        "hard-bursts": {
            "arrival_rates": 1,
            "rate_levels": [0, 1, 1.5, 2, 3, 4],
            "level_costs": [0, 2, 4.5, 8, 18, 32],
            "modulation": {"factors": [0.5, 2.5], "durations": [20, 8]},
            "capacity": 60,
        },
        "hard-rework": {
            "arrival_rates": [0.8, 0],
            "routing": [[0, 1], [0.25, 0]],
            "rate_levels": [0, 1, 1.5, 2, 3],
            "level_costs": [0, 2, 4.5, 8, 18],
            "holding_costs": [1, 3],
            "capacity": [30, 20],
        },
    }
    cures_for_neglect: ClassVar[str] = (
        "raise overflow_cost, holding_costs or capacity, or leave out the lowest rate_levels"
    )

    rate_levels: Annotated[ListOf[ListOf[Rate]], BeforeValidator(_per_station)]
    routing: ListOf[ListOf[Probability]] | None = None
    customers: PositiveCount | None = None
    arrival_rates: Each[Rate] | None = None
    holding_costs: Each[Cost] = 1.0
    rate_costs: Each[Cost] | None = _RATE_COST
    capacity: Each[PositiveCount] | None = _OPEN_CAPACITY
    overflow_cost: Cost = 0.0
    level_costs: Annotated[ListOf[ListOf[Cost]] | None, BeforeValidator(_per_station)] = None

    @model_validator(mode="before")
    @classmethod
    def _one_kind_of_cost(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        linear, by_level = keywords.get("rate_costs"), keywords.get("level_costs")
        if linear is None:
            return {**keywords, "rate_costs": _RATE_COST if by_level is None else None}
        if by_level is not None:
            raise InputError(
                f"rate_costs = {shorten(linear)} and level_costs = {shorten(by_level)} both say "
                "what a rate costs. Give only one of them."
            )
        return keywords

    @classmethod
    def _is_whole(cls, keywords: dict[str, Any]) -> bool:
        is_fed = "arrival_rates" in keywords or {"customers", "routing"} <= set(keywords)
        return is_fed and "rate_levels" in keywords

    @classmethod
    def _override(cls, base: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
        for either in _ALTERNATIVES:
            if any(keywords.get(name) is not None for name in either):
                base = base | dict.fromkeys(either)
        return base | keywords

    @cached_property
    def levels(self) -> list[list[float]]:
        """Each station's rate levels."""
        names = ("routing", "arrival_rates", "holding_costs", "rate_costs", "capacity")
        given = {name: getattr(self, name) for name in names}
        tables = {"rate_levels": self.rate_levels, "level_costs": self.level_costs or []}
        given |= {name: rows for name, rows in tables.items() if len(rows) > 1}
        levels = _rows(self.rate_levels, common_length("station", **given))
        if not all(map(any, levels)):
            raise InputError(
                f"rate_levels = {shorten(self.rate_levels)} leaves a server unable to work. "
                "Give each one a positive rate."
            )
        return levels

    def _costs_of_levels(self) -> list[list[float]]:
        levels = self.levels
        if self.level_costs is None:
            prices = zip(spread(self.rate_costs, len(levels)), levels, strict=True)
            return [[price * rate for rate in rates] for price, rates in prices]
        costs = _rows(self.level_costs, len(levels))
        for station, (row, rates) in enumerate(zip(costs, levels, strict=True)):
            if len(row) != len(rates):
                raise InputError(
                    f"level_costs gives station {station} the {len(row)} costs {shorten(row)}, but "
                    f"its rate_levels are the {len(rates)} rates {shorten(rates)}. Give one cost "
                    "per level, or give rate_costs."
                )
        return costs

    @cached_property
    def routes(self) -> Floats:
        """The routing matrix, checked."""
        if (self.customers is None) == (self.arrival_rates is None):
            raise InputError("Give exactly one of customers (closed) and arrival_rates (open).")
        if self.customers is None:
            return routing_matrix(self.routing, len(self.levels), closed=False)
        if self.routing is None:
            raise InputError(f"customers = {self.customers} needs routing, whose rows sum to 1.")
        if self.capacity not in (None, _OPEN_CAPACITY):
            raise InputError(f"capacity = {self.capacity} is for open networks. Leave it out.")
        routes = routing_matrix(self.routing, len(self.levels), closed=True)
        first = np.arange(len(routes)) == 0
        apart = ~(reaches(routes, first) & reaches(routes.T, first))
        if apart.any():
            raise InputError(
                f"routing = {shorten(self.routing)} does not lead from station 0 to station "
                f"{np.argmax(apart)} and back. Connect every station, or leave that one out."
            )
        return routes

    def describe(self) -> Description:
        count, levels = len(self.routes), self.levels
        arrival_rates = spread(self.arrival_rates or 0.0, count)
        if self.customers is None:
            jobs = shared.queues("jobs", self.capacity, count)
            least_states = shared.queue_states(self.capacity, arrival_rates)
            clocks = [
                shared.arrival_clock(rate, station, f" at station {station}")
                for station, rate in enumerate(arrival_rates)
            ]
        else:
            starts = [self.customers] + [0] * (count - 1)
            jobs = [Component(f"jobs[{k}]", starts[0], "count", starts[k]) for k in range(count)]
            least_states, clocks = math.comb(self.customers + count - 1, count - 1), []
        controls = [Component(f"level[{k}]", len(levels[k]) - 1, "control") for k in range(count)]
        return Description(
            components=jobs + controls,
            clocks=clocks + [Clock(max(levels[k]), self._moves(k)) for k in range(count)],
            actions=[[f"server {k} at rate {rate:g}" for rate in levels[k]] for k in range(count)],
            parameters={
                "arrival_rates": arrival_rates,
                "levels": _padded(levels),
                "level_costs": _padded(self._costs_of_levels()),
                # The last column, which EXIT indexes, is the chance of leaving.
                "routing": np.column_stack([self.routes, exit_probabilities(self.routes)]),
                "settings": [(k, level) for k in range(count) for level in range(len(levels[k]))],
                "holding_costs": spread(self.holding_costs, count),
                # Users' rules and subclasses read this. The costs above include it.
                "rate_costs": spread(self.rate_costs or 0.0, count),
                "capacity": limits(None if self.customers else self.capacity, count),
                "overflow_cost": self.overflow_cost,
            },
            least_states=least_states,
        )

    def _moves(self, station: int) -> list[Event]:
        events = []
        for target in np.flatnonzero(self.routes[station]).tolist():
            name = f"move from station {station} to {target}"
            events.append(Event(name, FINISH, station, target, completion=True))
            if self.customers is None and target != station:
                kind = FINISH_AND_OVERFLOW
                events.append(Event(f"lost {name}", kind, station, target, completion=True))
        if exit_probabilities(self.routes)[station]:
            name = f"departure from station {station}"
            events.append(Event(name, FINISH, station, EXIT, completion=True))
        return events

    @staticmethod
    def cost(p: Parameters, state: State) -> float:
        total = holding_cost(p, state)
        for station in range(len(p.levels)):
            total += p.level_costs[station, _level(p, state, station)]
        return total

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind <= OVERFLOW:
            return stream_rate(p, state, event)
        station, target = event.source, event.target
        happens = (state[station] > 0) & (fits(p, state, station, target) == (event.kind == FINISH))
        speed = p.levels[station, _level(p, state, station)]
        return speed * routing_chance(p, station, target) * happens

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind >= FINISH:
            state[event.source] -= 1
        if event.kind != ARRIVE and event.kind != FINISH:
            return p.overflow_cost
        if event.target != EXIT:
            state[event.target] += 1
        return 0.0

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        state[len(state) - len(p.levels) + p.settings[action, 0]] = p.settings[action, 1]
        return 0.0

    def why_unreachable(self, state: State) -> str | None:
        if self.customers is None:
            arrival_rates = self.mean_rates(self.dynamics.parameters.arrival_rates)
            return shared.why_unfed(state, traffic(self.routes, arrival_rates))
        total = state[: len(self.levels)].sum()
        return (
            None
            if total == self.customers
            else f"it has {total} jobs, and customers = {self.customers}"
        )

    def performance(self, averages: Averages) -> Performance:
        stations = range(len(self.levels))
        flows = [averages.flow(FINISH, k) + averages.flow(FINISH_AND_OVERFLOW, k) for k in stations]
        busy = averages.occupied[: len(stations)].tolist()
        measures = shared.flow_performance("station", averages, flows, busy)
        measures["utilisation"] = shared.places("station", busy)
        if self.customers is None:
            kinds = OVERFLOW, FINISH_AND_OVERFLOW
            losses = [sum(averages.flow(kind, target=k) for kind in kinds) for k in stations]
            measures["loss rate"] = shared.places("station", losses)
        return measures

    def diagram(self) -> Diagram:
        places, notes = [], ["The agent chooses each server's rate."]
        rooms = spread(self.capacity, len(self.levels))
        for station, (levels, room) in enumerate(zip(self.levels, rooms, strict=True)):
            *slower, fastest = (f"{rate:.4g}" for rate in sorted(set(levels)))
            note = f"rate {', '.join(slower)} or {fastest}" if slower else rate_in_words(levels[0])
            if len(slower) > 5:
                note = f"{len(slower) + 1} rates, {slower[0]} to {fastest}"
            note += "" if self.customers else f"\n{room_in_words(room)}"
            places.append(Place(f"station {station}", note=note))
        notes += [f"Customers in the network: {self.customers}."] * bool(self.customers)
        routes = shared.network_routes(self.dynamics.parameters.arrival_rates, self.routes)
        return Diagram(places, routes, notes)

    def stations(self, state: State) -> list[Station]:
        return [
            Station(f"station {station}", max(jobs - 1, 0), min(jobs, 1), 1)
            for station, jobs in enumerate(state[: len(self.levels)])
        ]


def _level(p: Parameters, state: State, station: int) -> int:
    return state[len(state) - len(p.levels) + station]
