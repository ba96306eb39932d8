"""What a model's drawing shows: places that hold or serve jobs, and the routes between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from qenvs.errors import InputError, shorten

Kind = Literal["queue", "servers", "station", "choice"]


@dataclass(frozen=True)
class Place:
    """One symbol of a drawing.

    Attributes:
        name: Written above it. In a rendered frame it shows the `Station` of this name.
        kind: A `"queue"`, some `"servers"`, a `"station"` that has both, or a `"choice"` of routes.
        note: Written below it, such as its rate. It may have several lines.
        servers: How many it has.
        shares: The name of a server that works at one place at a time. Its places get one frame.
    """

    name: str
    kind: Kind = "station"
    note: str = ""
    servers: int = 1
    shares: str = ""


@dataclass(frozen=True)
class Route:
    """An arrow between two places, by their numbers. None stands for the outside.

    Attributes:
        source: Where jobs come from; None for arrivals.
        target: Where they go; None if they leave.
        label: Written on it, such as a rate or a probability.
        is_chosen: Whether the agent decides that a job takes it. It is then dashed.
    """

    source: int | None
    target: int | None
    label: str = ""
    is_chosen: bool = False


@dataclass(frozen=True)
class Diagram:
    """A system's places and routes, and sentences to write under them."""

    places: Sequence[Place]
    routes: Sequence[Route] = ()
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in "places", "routes", "notes":
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        for place in self.places:
            if not isinstance(place, Place) or place.kind not in get_args(Kind):
                kinds = ", ".join(map(repr, get_args(Kind)))
                raise InputError(f"places has {shorten(place)}. Give a Place of kind {kinds}.")
        ends = {None, *range(len(self.places))}
        for route in self.routes:
            found = {route.source, route.target} if isinstance(route, Route) else {None}
            if found == {None} or not found <= ends:
                raise InputError(
                    f"routes has {shorten(route)}. Give a Route between places 0 to "
                    f"{len(self.places) - 1}, with None for the outside at one end at most."
                )

    def __repr__(self) -> str:
        return f"Diagram(places={len(self.places)}, routes={len(self.routes)})"


def rate_in_words(rate: float, phases: int = 1) -> str:
    """Return a rate as drawings write it."""
    figure = f"{rate:.0f}" if 1e4 <= rate < 1e9 else f"{rate:.4g}"
    return f"rate {figure}" + f", in {phases} phases" * (phases > 1)


def room_in_words(capacity: int | None) -> str:
    """Return a queue's limit as drawings write it."""
    return "no limit" if capacity is None else f"room for {capacity}"
