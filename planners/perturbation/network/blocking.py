"""IPA for networks of single servers with any service times and blocking (Suri's Algorithm 5).

Each server carries the derivative of its next completion time. A server that starts because of an
event, whether it was idle, blocked or just finished, takes over that event's derivative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.estimates import BatchMeans, Estimate, distrust
from planners.perturbation.laws import (
    Law,
    Parameter,
    Parameters,
    check_stations,
    draw,
    laws_of,
    parameter_list,
)
from planners.perturbation.paths import chunk_sizes
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers
from qenvs.errors import InputError, shorten

_UNLIMITED = 2**53


@dataclass(frozen=True)
class NetworkSensitivity:
    """A network's measures by station, and their derivatives by station and then parameter.

    Attributes:
        throughputs: Completions per unit of time.
        queue_lengths: Mean customers present, with the one in service or blocked; 0 at a source.
        throughput_gradient: The throughputs' derivatives.
        queue_length_gradient: The queue lengths' derivatives.
    """

    throughputs: Estimate
    queue_lengths: Estimate
    throughput_gradient: Estimate
    queue_length_gradient: Estimate


def network_gradient(
    services: Sequence[Law],
    routing: ArrayLike,
    parameters: Parameters,
    *,
    completions: int,
    customers: ArrayLike = 0,
    sources: Sequence[int] = (),
    capacities: Sequence[int | None] | None = None,
    seed: int = 0,
) -> NetworkSensitivity:
    """Simulate an open or closed network, and estimate its derivatives by IPA.

    A finished customer holds its server until its next station has room. Blocked servers are
    released in the order in which they were blocked.

    Args:
        services: Each station's law, as for `simulate_jobs`.
        routing: The probability of going from station i to j, at `[i, j]`. What a row lacks of 1
            leaves the network.
        parameters: Parameters of any stations' service times.
        completions: The path's length, counting all stations.
        customers: How many start at each station.
        sources: Stations that never lack work. One that feeds an unlimited queue is an arrival
            stream, and its service times are the times between arrivals.
        capacities: Each station's places, with the one in service; None for no limit.
        seed: Seeds the path.

    Returns:
        Estimates of the stations' throughputs and queue lengths, and of their derivatives.

    Warns:
        EstimateWarning: If two stations feed one that can fill. IPA is biased there: a small change
            can swap who gets the free place.
    """
    listed, pick = parameter_list(parameters)
    laws, completions = laws_of("services", services), checks.count("completions", completions)
    check_stations(listed, len(laws), arrivals=False)
    layout = _layout(len(laws), routing, customers, sources, capacities)
    batches = _simulate(laws, listed, layout, completions, checks.seed(seed))

    def figures(means: Floats) -> Floats:
        # Row 0 is time; then come each station's completions, and the area under its queue.
        ratios = means[1:] / means[0, 0]
        ratios[:, 1:] -= ratios[:, :1] * means[0, 1:] / means[0, 0]
        return ratios.reshape(2, len(laws), -1)

    if not batches.means[0, 0]:
        raise InputError("The services take no time at all, so the throughput is not finite.")
    found = batches.estimate(figures)
    slopes = found[:, :, 1:][:, :, pick]
    return NetworkSensitivity(found[0, :, 0], found[1, :, 0], slopes[0], slopes[1])


@dataclass(frozen=True)
class _Layout:
    routing: Floats
    customers: Integers
    endless: Integers
    capacities: Integers


def _layout(
    stations: int,
    routing: ArrayLike,
    customers: ArrayLike,
    sources: Sequence[int],
    capacities: Sequence[int | None] | None,
) -> _Layout:
    matrix = checks.numbers(
        "routing", checks.square_matrix("routing", routing, stations).toarray(), least=0
    )
    stay = matrix.sum(axis=1)
    checks.require("The sum of routing", stay, stay <= 1 + checks.ROUNDING, "at most 1")
    limits: Any = _UNLIMITED if capacities is None else capacities
    if isinstance(limits, Sequence):
        limits = [_UNLIMITED if each is None else each for each in limits]
    limits = checks.one_each("capacities", limits, stations, "station")
    places = checks.counts("capacities", limits, 1)
    present = checks.counts("customers", customers, 0, 10**12)
    if present.shape != (stations,) and present.any():
        raise InputError(
            f"customers needs the number that starts at each of the {stations} stations; "
            f"got {shorten(customers)}."
        )
    present = checks.one_each("customers", present, stations, "station").astype(np.int64)
    checks.require("customers", present, present <= places, "within the station's capacity")
    endless = np.zeros(stations, np.int64)
    endless[checks.counts("sources", sources, 0, stations - 1)] = 1
    if matrix[:, endless > 0].any() or present[endless > 0].any():
        raise InputError("A source has its own endless supply: give it no customers or routes in.")
    if not endless.any() and not present.any():
        raise InputError("The network is empty. Give customers for a closed one, or sources.")
    whole = stay >= 1 - checks.ROUNDING
    checks.require("The sum of routing", stay, whole | endless.any(), "1 where there is no source")
    matrix[whole] /= stay[whole, None]  # so that rounding lets nobody out
    layout = _Layout(matrix, present, endless, places)
    _warn_of_contention(layout)
    return layout


def _warn_of_contention(layout: _Layout) -> None:
    feeders = (layout.routing > 0).sum(axis=0) - (layout.routing.diagonal() > 0)
    population = _UNLIMITED if layout.endless.any() else layout.customers.sum()
    contested = np.flatnonzero((feeders > 1) & (layout.capacities < population))
    if len(contested):
        distrust(
            f"Several stations compete for room at station {contested[0]}, so IPA is biased, and "
            "the standard errors do not cover that. Compare with finite differences.",
            depth=3,
        )


def _simulate(
    laws: list[Law], parameters: list[Parameter], layout: _Layout, completions: int, seed: int
) -> BatchMeans:
    stations, width = len(laws), 1 + len(parameters)
    batches = BatchMeans((1 + 2 * stations, width))
    route_stream, *streams = np.random.default_rng(seed).spawn(stations + 1)
    depth = next(chunk_sizes(completions + 1, stations * width))
    pools, used = np.zeros((stations, depth, width)), np.full(stations, depth)
    queues, waiting_for = layout.customers.copy(), np.full(stations, -1)
    remaining, blocked_for = np.zeros((stations, width)), np.zeros(stations, np.int64)
    remaining[:, 0] = np.inf
    thresholds, places = np.cumsum(layout.routing, axis=1), layout.capacities
    state = layout.endless, pools, used, queues, waiting_for, blocked_for, remaining
    for size in chunk_sizes(completions):
        uniforms = route_stream.random(size)
        for span, sums in batches.spans(size):
            done = span.start
            while done < span.stop:
                for station in np.flatnonzero(used == depth):
                    times = draw(f"services[{station}]", laws[station], depth, streams[station])
                    pools[station, :, 0], used[station] = times, 0
                    for column, each in enumerate(parameters, start=1):
                        if each.station == station:
                            pools[station, :, column] = each.moves(times)
                count = _complete(uniforms[done : span.stop], thresholds, places, *state, sums)
                if count < 0:
                    raise InputError(
                        f"The network deadlocked with queues {shorten(queues.tolist())}. "
                        "Give each cycle of stations more places than it can have customers."
                    )
                done += count
    return batches


@jit
def _complete(
    uniforms: Floats,
    thresholds: Floats,
    capacities: Integers,
    endless: Integers,
    pools: Floats,
    used: Integers,
    queues: Integers,
    waiting_for: Integers,
    blocked_for: Integers,
    remaining: Floats,
    sums: Floats,
) -> int:
    """Run until the uniforms or a pool of service times run out. Return how far, or -1 if stuck.

    `remaining[station]` is the time to its completion, infinite if it is not serving, followed by
    the derivatives. All are measured from the last event, which keeps them bounded.
    """
    stations, width = remaining.shape
    for event in range(len(uniforms)):
        server = 0
        for station in range(stations):
            free = remaining[station, 0] == np.inf and waiting_for[station] < 0
            if free and queues[station] + endless[station] > 0:
                if used[station] == pools.shape[1]:
                    return event
                for column in range(width):
                    remaining[station, column] = pools[station, used[station], column]
                used[station] += 1
            if remaining[station, 0] < remaining[server, 0]:
                server = station
        if remaining[server, 0] == np.inf:
            return -1
        for column in range(width):
            elapsed = remaining[server, column]
            sums[0, column] += elapsed
            for station in range(stations):
                sums[1 + stations + station, column] += queues[station] * elapsed
                remaining[station, column] -= elapsed
        sums[1 + server, 0] += 1
        remaining[server, 0] = np.inf
        target = 0
        while target < stations and uniforms[event] >= thresholds[server, target]:
            target += 1
        if not _move(server, target, capacities, endless, queues, waiting_for, blocked_for):
            return -1
    return len(uniforms)


@jit
def _move(
    server: int,
    target: int,
    capacities: Integers,
    endless: Integers,
    queues: Integers,
    waiting_for: Integers,
    blocked_for: Integers,
) -> bool:
    """Block a finished customer, or move it and those it held up. Return False on a deadlock."""
    stations = len(queues)
    if target == server:
        return True
    if target < stations and queues[target] == capacities[target]:
        for station in range(stations):
            blocked_for[station] += 1
        waiting_for[server], blocked_for[server] = target, 0
        while target >= 0 and target != server:
            target = waiting_for[target]
        return target != server
    while server >= 0:
        queues[server] -= 1 - endless[server]
        waiting_for[server] = -1
        if target < stations:
            queues[target] += 1
        target, server = server, -1
        for station in range(stations):
            if waiting_for[station] == target and (
                server < 0 or blocked_for[station] > blocked_for[server]
            ):
                server = station
    return True
