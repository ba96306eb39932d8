"""Pieces that several families are built from."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from qenvs import Averages, Clock, Component, Event
from qenvs.description import Floats, Parameters, Performance, State, Tag
from qenvs.diagram import Route, rate_in_words
from qenvs.keywords import exit_probabilities, spread

TIGHT = True  # see compiled/tight.py
# Event kinds. An arrival at a full queue is an event of its own, so that losses can be counted.
ARRIVE, OVERFLOW, FINISH, NEXT_PHASE, ABANDON, END_SWITCH = range(6)
EXIT = -1  # the target of a job that leaves the system


def queues(
    name: str, capacity: int | list[int] | None, count: int, indices: Sequence[str] = ()
) -> list[Component]:
    """Return `count` queues called `name[0]`, `name[1]`, ..., or with `indices` in the brackets."""
    highs = zip(indices or range(count), spread(capacity, count), strict=True)
    return [Component(f"{name}[{index}]", high) for index, high in highs]


def arrival_clock(rate: float, stream: int, where: str = "") -> Clock:
    """Return the clock of a Poisson stream whose jobs may find no room."""
    return Clock(
        rate,
        [
            Event(f"arrival{where}", ARRIVE, stream, stream, arrival=True),
            Event(f"lost arrival{where}", OVERFLOW, stream, stream, arrival=True),
        ],
    )


def arrivals(rate: float, place: int) -> Route:
    """Return the arrow of an arrival stream."""
    return Route(None, place, f"arrivals\n{rate_in_words(rate)}")


def network_routes(arrival_rates: Floats, routing: Floats) -> list[Route]:
    """Return a network's arrows. Those of a place with several ways on have their chances."""
    routes = [arrivals(rate, place) for place, rate in enumerate(arrival_rates) if rate]
    for source, leaving in enumerate(exit_probabilities(routing)):
        for target, chance in [*enumerate(routing[source].tolist()), (None, leaving)]:
            if chance:
                label = f"{100 * chance:.4g}%"
                routes.append(Route(source, target, "" if label == "100%" else label))
    return routes


def stream_rate(p: Parameters, state: State, event: Tag) -> float:
    """Return the rate of either event of an `arrival_clock` that feeds one queue."""
    has_room = state[event.source] < p.capacity[event.source]
    return p.arrival_rates[event.source] * (has_room == (event.kind == ARRIVE))


def fits(p: Parameters, state: State, source: int, target: int) -> bool:
    """Return whether a job has room where it goes next."""
    return (
        (target == EXIT) | (target == source) | (state[max(target, 0)] < p.capacity[max(target, 0)])
    )


def routing_chance(p: Parameters, source: int, target: int) -> float:
    """Return an entry of `p.routing`, whose last column is the chance of leaving."""
    return p.routing[source, len(p.routing) if target == EXIT else target]


def holding_cost(p: Parameters, state: State) -> float:
    """Return the cost rate of the state's first components, at `p.holding_costs` each."""
    total = 0.0
    for component in range(len(p.holding_costs)):
        total += p.holding_costs[component] * state[component]
    return total


vars(holding_cost)["is_linear"] = True  # a simulation then costs the mean lengths, not each tick


def queue_states(capacity: int | list[int] | None, fed: Sequence[Any] | Floats) -> int:
    """Count the joint lengths of the queues that `fed` marks: a lower bound on the states."""
    count = 1
    for high, is_fed in zip(spread(capacity, len(fed)), fed, strict=True):
        if is_fed and high is not None:
            count *= high + 1
    return count


def why_unfed(
    state: State, flows: Sequence[Any] | Floats, name: str = "jobs", indices: Sequence[str] = ()
) -> str | None:
    """Return why a state is out of reach if it has jobs in a queue that none ever enter."""
    for queue, flow in enumerate(flows):
        if state[queue] and not flow:
            return f"nothing ever arrives at {name}[{indices[queue] if indices else queue}]"
    return None


def places(name: str, values: Iterable[float]) -> dict[str, float]:
    """Return values keyed `name 0`, `name 1`, ..."""
    return {f"{name} {index}": float(value) for index, value in enumerate(values)}


def ratios(tops: Iterable[float], bottoms: Iterable[float]) -> list[float]:
    """Divide. Where nothing flows, jobs that are there wait for ever, and no jobs wait 0."""
    pairs = zip(tops, bottoms, strict=True)
    return [top / bottom if bottom else math.inf if top else 0.0 for top, bottom in pairs]


def flow_performance(
    name: str, averages: Averages, throughputs: Sequence[float], in_service: Sequence[float]
) -> Performance:
    """Return lengths, waits (by Little's law) and throughputs of the state's first components."""
    jobs = averages.mean[: len(throughputs)]
    waiting = [max(all_jobs - busy, 0.0) for all_jobs, busy in zip(jobs, in_service, strict=True)]
    return {
        "mean jobs": places(name, jobs),
        "mean wait": places(name, ratios(waiting, throughputs)),
        "throughput": places(name, throughputs),
    }
