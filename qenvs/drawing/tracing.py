"""Work out a diagram from a model's description, and from what its events and actions do.

Each count is a queue, and each clock that takes jobs out of one is a server. A label is a choice
of routes if an event sets it, and an action then clears it and adds a job somewhere.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from qenvs.description import Clock
from qenvs.diagram import Diagram, Place, Route, rate_in_words, room_in_words
from qenvs.drawing.moves import Move, Walk
from qenvs.model import Model

_MOST_NAMED = 8


def trace(model: Model) -> Diagram:
    """Return the diagram of any model."""
    return _Tracer(model).diagram()


class _Tracer:
    def __init__(self, model: Model) -> None:
        self._dynamics = dynamics = model.dynamics
        self._clocks = model.describe().clocks  # as they are without modulation
        self._walk = Walk(dynamics)
        self._places: list[Place] = []
        self._routes: list[Route] = []
        self._queues = {
            index: self._add(Place(each.name, "queue", room_in_words(each.high)))
            for index, each in enumerate(dynamics.components)
            if each.role in ("queue", "count")
        }
        events, actions = sorted(self._walk.events), sorted(self._walk.actions)
        signals = {label for move in events if not move.gives for label in move.labels}
        held = {e for move in actions if move.gives and not move.takes for e in move.labels}
        self._choices = {each: self._add(self._choice(*each)) for each in sorted(signals & held)}
        self._moves: dict[int, list[Move]] = defaultdict(list)
        for move in events:
            self._moves[move.cause].append(move)

    def diagram(self) -> Diagram:
        names = [name for options in self._dynamics.actions for name in options]
        for move in sorted(self._walk.actions):
            sources = [self._queues[each] for each in move.takes] or self._choices_of(move)
            self._link(sources, [self._queues[e] for e in move.gives], names[move.cause], True)
        others, first = [], 0
        for clock in self._clocks:
            others += self._trace_clock(clock, range(first, first + len(clock.events)))
            first += len(clock.events)
        notes = [f"Actions: {_listed(names)}."] * (len(names) > 1)
        notes += [f"Other events: {_listed(others)}."] * bool(others)
        return _with_stations(self._places, list(dict.fromkeys(self._routes)), notes)

    def _add(self, place: Place) -> int:
        self._places.append(place)
        return len(self._places) - 1

    def _choice(self, index: int, value: int) -> Place:
        component, word = self._dynamics.components[index], self._dynamics.word(index, value)
        return Place(component.name + f": {word}" * (component.high != 1), "choice")

    def _choices_of(self, move: Move) -> list[int]:
        return [self._choices[each] for each in move.labels if each in self._choices]

    def _targets(self, move: Move) -> list[int]:
        return [self._queues[each] for each in move.gives] or self._choices_of(move)

    def _link(
        self,
        sources: Sequence[int | None],
        targets: Sequence[int | None],
        label: str,
        is_chosen: bool = False,
    ) -> None:
        if sources or targets:
            pairs = itertools.product(sources or [None], targets or [None])
            self._routes += [Route(source, target, label, is_chosen) for source, target in pairs]

    def _trace_clock(self, clock: Clock, events: range) -> list[str]:
        """Add a clock's routes, and return its events that move no job, in words."""
        services, others = [], []
        for number, event in zip(events, clock.events, strict=True):
            moves = self._moves[number]
            rate = self._rate(number, clock)
            moving = [move for move in moves if move.takes or self._targets(move)]
            for move in moving:
                if move.takes and not (event.abandonment or event.arrival):
                    services.append((move, event.name, rate))
                else:
                    sources = [self._queues[each] for each in move.takes]
                    self._link(sources, self._targets(move), f"{event.name}\n{rate}")
            if not moving and clock.max_rate and not event.arrival:
                others.append(f"{event.name} ({rate})" if moves else event.name)
        if services:
            self._add_server(services)
        return others

    def _add_server(self, services: list[tuple[Move, str, str]]) -> None:
        """One event's rate stands under the server. Several stand on the side where they differ."""
        (first, _, rate), *_ = services
        is_alone = all(move.cause == first.cause for move, _, _ in services)
        has_one_source = all(move.takes == first.takes for move, _, _ in services)
        server = self._add(Place("server", "servers", rate * is_alone))
        for move, name, rate in services:
            inward, outward = ("", f"{name}\n{rate}") if has_one_source else (rate, name)
            inward, outward = ("", name) if is_alone else (inward, outward)
            self._link([self._queues[each] for each in move.takes], [server], inward)
            self._link([server], self._targets(move), outward)

    def _rate(self, event: int, clock: Clock) -> str:
        """Where a rate varies, the walk may not have met its greatest. The clock bounds that."""
        rates = self._walk.rates[event] or {0.0}
        if math.isclose(min(rates), max(rates)):
            return rate_in_words(min(rates))
        most = rate_in_words(clock.max_rate).removeprefix("rate ")
        is_alone = len(clock.events) == 1
        return f"{rate_in_words(min(rates))} to {most}" if is_alone else f"rate up to {most}"


def _with_stations(places: list[Place], routes: list[Route], notes: list[str]) -> Diagram:
    """Join each queue and server that have only each other."""
    onward, inward = defaultdict(list), defaultdict(list)
    for route in routes:
        onward[route.source].append(route.target)
        inward[route.target].append(route.source)
    joined = {}
    for server, place in enumerate(places):
        queue = inward[server][0] if place.kind == "servers" else None
        if queue is not None and inward[server] == [queue] and onward[queue] == [server]:
            note = f"{place.note}\n{places[queue].note}".strip()
            places[queue], joined[server] = Place(places[queue].name, "station", note), queue
    kept = [index for index in range(len(places)) if index not in joined]
    servers = [index for index in kept if places[index].kind == "servers"]
    for count, index in enumerate(servers if len(servers) > 1 else []):
        places[index] = replace(places[index], name=f"server {count}")
    number: dict[int | None, int | None] = {index: new for new, index in enumerate(kept)}
    number |= {server: number[queue] for server, queue in joined.items()} | {None: None}
    routes = [
        replace(route, source=number[route.source], target=number[route.target])
        for route in routes
        if route.target not in joined
    ]
    return Diagram([places[index] for index in kept], routes, notes)


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    more = len(names) - _MOST_NAMED
    return "; ".join(names[:_MOST_NAMED]) + f"; and {more:,} more" * (more > 0)
