"""Closed networks of single exponential servers, whose rates may depend on the state."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from planners import checks
from planners.markov.classes import recurrent_classes
from planners.perturbation.chains.systems import MAX_EXACT_STATES, MarkovProcess
from planners.perturbation.paths import Path, Replay, SamplePath, Steps, chunk_sizes, steps_of
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers
from qenvs.errors import InputError, shorten
from qenvs.reprs import described

Cost = Callable[[Integers, Floats], ArrayLike]

_SLOPE_STEP = 1e-5


class ClosedNetwork:
    """Customers who circulate for ever among single exponential servers.

    A network with constant rates lists its states only when an exact value is asked for.

    Args:
        routing: The probability of going from station i to j, at `[i, j]`; each row sums to 1.
        customers: How many circulate.
        rates: Positive service rates: one per station, or one row per state in the order of
            `states`, or a function from `states` to such rows.

    Attributes:
        stations: The number of stations.
        rates: The rates as an array, by station or by state and station.
    """

    def __init__(
        self,
        routing: ArrayLike,
        customers: int,
        rates: ArrayLike | Callable[[Integers], ArrayLike],
    ) -> None:
        matrix = checks.square_matrix("routing", routing)
        checks.no_negative_entry("routing", matrix)
        checks.row_sums("routing", matrix, 1)
        self.stations: int = checks.count("The number of stations", matrix.shape[0], 2, 1_000)
        if len(recurrent_classes(matrix)[1][0]) < self.stations:
            raise InputError("routing must lead from every station to every other, in time.")
        self.routing: Floats = matrix.toarray()
        self.customers = checks.count("customers", customers)
        given = rates(self.states) if callable(rates) else rates
        self.rates: Floats = checks.numbers("rates", given, above=0).copy()
        if self.rates.ndim < 2:
            self.rates = checks.one_each("rates", self.rates, self.stations, "station")
        elif self.rates.shape != self.states.shape:
            raise InputError(
                f"rates by state need shape {self.states.shape}; got {self.rates.shape}."
            )

    def __repr__(self) -> str:
        return described(self, stations=self.stations, customers=self.customers, rates=self.rates)

    @cached_property
    def states(self) -> Integers:
        """Every vector of queue lengths, in lexicographic order."""
        slots, bars = self.customers + self.stations - 1, self.stations - 1
        if math.comb(slots, bars) > MAX_EXACT_STATES:
            raise InputError(
                f"{self.customers:,} customers at {self.stations} stations make more than "
                f"{MAX_EXACT_STATES:,} states, the most that are listed. With constant rates, "
                "estimate_rate_gradient and direct_network_derivative need no list."
            )
        positions = np.array(list(itertools.combinations(range(slots), bars)), dtype=np.int64)
        return np.diff(positions, prepend=-1, append=slots) - 1

    def with_rates(self, rates: ArrayLike | Callable[[Integers], ArrayLike]) -> "ClosedNetwork":
        """Return the same network with other rates."""
        return ClosedNetwork(self.routing, self.customers, rates)

    def process(self, cost: Cost) -> MarkovProcess:
        """Return the network as a Markov process on `states`, with `cost(queues, rates)`."""
        sources, _, targets, rates = self.arcs()
        size = len(self.states)
        moving = sources != targets
        jumps = sparse.csr_array((rates[moving], (sources[moving], targets[moving])), (size, size))
        generator = jumps - sparse.diags_array(jumps.sum(axis=1))
        return MarkovProcess(generator, self.cost_rates(cost, self.states))

    def simulate(self, steps: int, *, seed: int = 0) -> Replay[SamplePath]:
        """Return a path of `steps` rows of queue lengths, from an even spread of the customers.

        Its chunks are drawn as they are read. It can be read many times, and is always the same.
        """
        steps, seed = checks.count("steps", steps), checks.seed(seed)
        share, extra = divmod(self.customers, self.stations)
        start = share + (np.arange(self.stations) < extra)
        if self.rates.ndim == 1:
            return Replay(lambda: self._play(steps, seed, start.copy()))
        process = self.process(lambda queues, rates: 0)
        path = process.simulate(steps, seed=seed, start=self.index(start[None])[0])
        return Replay(lambda: (SamplePath(self.states[each.states], each.times) for each in path))

    def index(self, queues: Integers) -> Integers:
        """Return the position in `states` of each row of queue lengths."""
        after = self.customers - np.cumsum(queues, axis=1)[:, :-1]
        return len(self.states) - 1 - self._later[np.arange(self.stations - 1), after].sum(axis=1)

    def arcs(self) -> tuple[Integers, Integers, Integers, Floats]:
        """Return each possible completion's state, server, next state and rate."""
        rates, parts = self.rates_in(self.states), []
        for server, destination in zip(*self.routing.nonzero(), strict=True):
            sources = np.flatnonzero(self.states[:, server])
            after = self.states[sources]
            after[:, server] -= 1
            after[:, destination] += 1
            flow = rates[sources, server] * self.routing[server, destination]
            parts.append((sources, np.full(len(sources), server), self.index(after), flow))
        sources, servers, targets, flows = map(np.concatenate, zip(*parts, strict=True))
        return sources, servers, targets, flows

    def rates_in(self, queues: Integers) -> Floats:
        """Return every server's rate, idle or not, in each row of queue lengths."""
        if self.rates.ndim == 1:
            return np.tile(self.rates, (len(queues), 1))
        return self.rates[self.index(queues)]

    def cost_rates(self, cost: Cost, queues: Integers, rates: Floats | None = None) -> Floats:
        """Return `cost(queues, rates)`, checked; by default at the network's own rates."""
        if not callable(cost):
            raise InputError(
                f"cost must be a function such as `lambda queues, rates: queues[:, 0]`; "
                f"got {shorten(cost)}."
            )
        result = cost(queues.copy(), self.rates_in(queues) if rates is None else rates.copy())
        return checks.one_each("cost(queues, rates)", result, len(queues), "row of queues")

    def cost_slopes(self, cost: Cost, queues: Integers) -> Floats:
        """Return the cost's derivative in each server's rate, by central differences."""
        rates, slopes = self.rates_in(queues), np.empty(queues.shape)
        for server in range(self.stations):
            own, ends = rates[:, server].copy(), []
            for factor in (1 + _SLOPE_STEP, 1 - _SLOPE_STEP):
                rates[:, server] = own * factor
                ends.append(self.cost_rates(cost, queues, rates))
            rates[:, server] = own
            slopes[:, server] = (ends[0] - ends[1]) / (2 * _SLOPE_STEP * own)
        return slopes

    def steps(self, path: Path) -> Iterator[Steps]:
        """Yield a path's stretches, once each is known to be possible in this network."""
        for steps in steps_of(path, timed=True):
            queues = steps.states
            if queues.shape[1:] != (self.stations,) or queues[0].sum() != self.customers:
                raise InputError(
                    f"Each state of the path must be {self.stations} queue lengths that sum to "
                    f"{self.customers}; got {shorten(queues[0].tolist())}."
                )
            change = np.diff(queues, axis=0)
            possible = (np.abs(change).sum(axis=1) == 2) & (change.sum(axis=1) == 0)
            possible &= self.routing[moves_of(queues)] > 0
            if not possible.all():
                before, after = queues[possible.argmin() :][:2].tolist()
                raise InputError(
                    f"The path goes from {shorten(before)} to {shorten(after)}, which is not one "
                    "move that the routing allows. Record the queues after every completion."
                )
            yield steps

    def require_constant_rates(self, method: str) -> None:
        """Raise if the rates are given by state."""
        if self.rates.ndim != 1:
            raise InputError(
                f"{method} needs one constant rate per station. For rates that depend on the "
                "state, use estimate_factors."
            )

    @cached_property
    def _later(self) -> Any:
        """How many states share the queues before a station and have more at it, by those after."""
        return np.array(
            [
                [math.comb(after + rest - 1, rest) for after in range(self.customers + 1)]
                for rest in range(self.stations - 1, 0, -1)
            ]
        )

    def _play(self, steps: int, seed: int, queues: Integers) -> Iterator[SamplePath]:
        random, clock = np.random.default_rng(seed), 0.0
        flows = self.rates[:, None] * self.routing
        np.fill_diagonal(flows, 0)
        leaving = flows.sum(axis=1)
        for size in chunk_sizes(steps, self.stations):
            visited = np.empty((size, self.stations), np.int64)
            _circulate(flows, leaving, queues, random.random((size, 2)), visited)
            ends = clock + np.cumsum(random.standard_exponential(size) / ((visited > 0) @ leaving))
            yield SamplePath(visited, np.concatenate([[clock], ends[:-1]]))
            clock = ends[-1]


def moves_of(queues: Integers) -> tuple[Integers, Integers]:
    """Return the station that each step's customer left, and the one that it joined."""
    change = np.diff(queues, axis=0)
    return change.argmin(axis=1), change.argmax(axis=1)


@jit
def _draw(weights: Floats, uniform: float) -> int:
    left, drawn = 0.0, 0
    for weight in weights:
        left += uniform * weight
    for index in range(len(weights)):
        if weights[index] > 0 and left >= 0:
            drawn = index
            left -= weights[index]
    return drawn


@jit
def _circulate(
    flows: Floats, leaving: Floats, queues: Integers, uniforms: Floats, visited: Integers
) -> None:
    active = leaving.copy()
    for step in range(len(visited)):
        for station in range(len(queues)):
            visited[step, station] = queues[station]
            active[station] = leaving[station] if queues[station] else 0.0
        server = _draw(active, uniforms[step, 0])
        queues[server] -= 1
        queues[_draw(flows[server], uniforms[step, 1])] += 1
