"""The throughput of a line with fixed buffers, and the best such design.

More room never lowers the throughput. So one solved design caps the throughput of all smaller
ones, and those whose rent is too high even at that cap need no solving.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from planners import checks, perturbation
from planners.errors import TooLargeError
from planners.exact.evaluation import evaluate_weights
from planners.exact.tables import tables_of
from planners.families.buffer_sizing.pairs import pair_throughput
from planners.families.registry import family_model
from planners.perturbation.line.buffers import Method
from planners.perturbation.line.departures import MAX_BUFFER
from planners.policies.wrappers import EnvLike
from planners.progress import progress_bar
from qenvs import Description, InputError
from qenvs.description import Parameters, State
from qenvs.errors import shorten
from qenvs.families.buffer_sizing import KEEP, BufferSizing
from qenvs.reprs import short_repr
from qenvs.times.coxian import Coxian, to_coxian

_METHODS = ("auto", "exact", "exact_pa", "first_order_pa")
_OVERHEAD = 500  # setting a line up takes as long as solving this many states
_MOST_DESIGNS = 10**6
_PRUNING = 100  # the search is not begun if it could solve only one design in this many

_Sizes = tuple[int, ...]


@dataclass(frozen=True)
class BufferDesign:
    """Fixed buffer sizes for a line.

    Attributes:
        buffers: The K - 1 sizes, each counting the place in service.
        cost: The rent minus the throughput's value, per unit of time.
        throughput: Jobs per unit of time.
        method: `"exact"`: no fixed design costs less, and the figures are exact. `"exact_pa"` or
            `"first_order_pa"`: a local optimum by that estimator on one simulated path, with
            figures from exact PA on another.
        stderr: The standard error of `cost`; 0 if it is exact.
        evaluations: The number of designs whose throughput was worked out.
    """

    buffers: tuple[int, ...]
    cost: float
    throughput: float
    method: Literal["exact", "exact_pa", "first_order_pa"]
    stderr: float
    evaluations: int

    __repr__ = short_repr


class _FixedLine(BufferSizing):
    """The family's line, without the actions that resize it."""

    def describe(self) -> Description:
        description = super().describe()
        sizes = (each.high or 0 for each in description.components[: len(self.service_rates) - 1])
        return replace(
            description, least_states=math.prod(size + 1 for size in sizes) * _lengths(self)
        )

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        return action == KEEP


def ceiling(model: BufferSizing) -> float:
    """Return a throughput that no buffers can raise: the slowest station's, or the intake's."""
    p = model.dynamics.parameters
    intake = np.inf
    if model.arrival_rate is not None:
        intake = float(pair_throughput(p.arrival_rate, p.service_rates[0], p.capacity))
    return min(intake, float(p.service_rates.min()))


def _lengths(model: BufferSizing) -> int:
    """Count the lengths of the queue of arrivals that an exact throughput has to tell apart."""
    return model.capacity + 1 if model.arrival_rate and model.capacity else 1


def line_throughput(
    service_rates: ArrayLike,
    buffers: ArrayLike,
    arrival_rate: float | None = None,
    capacity: int | None = None,
) -> float:
    """Return the exact throughput of an exponential line with blocking after service.

    Args:
        service_rates: For each of the K stations.
        buffers: The K - 1 sizes, each counting the place in service, or one size for all.
        arrival_rate: Of Poisson arrivals. Without it the first station never lacks work.
        capacity: The jobs that the first station holds, counting the one in service; further
            arrivals are lost. Without it all wait, and the throughput is the lesser of
            `arrival_rate` and the saturated line's. An env's default is not None but 20.

    Raises:
        TooLargeError: If the line has too many states. `perturbation.exact_pa` estimates it.
    """
    given: dict[str, Any] = {"service_rates": service_rates, "max_buffer": buffers}
    given |= {"arrival_rate": arrival_rate, "capacity": capacity}
    try:
        line = _FixedLine(**given, buffer_costs=0, throughput_value=1)
    except InputError as error:
        raise InputError(str(error).replace("max_buffer", "buffers")) from None
    if line.arrival_rate is not None and line.capacity is None:
        return min(line.arrival_rate, line_throughput(service_rates, buffers))
    try:
        line = line.replace(initial_buffers=line.max_buffer)
        tables = tables_of(line)
    except TooLargeError:
        limit = f" and capacity = {capacity}" if arrival_rate else ""
        raise TooLargeError(
            f"A line with buffers = {shorten(buffers)}{limit} has too many states to solve. "
            "Estimate its throughput with planners.perturbation.exact_pa."
        ) from None
    return -evaluate_weights(line, tables, np.ones(len(tables.option_posts)), 1e-10).cost


def size_buffers(
    env: EnvLike,
    *,
    method: Literal["auto", "exact", "exact_pa", "first_order_pa"] = "auto",
    service_times: Sequence[Any] | None = None,
    max_states: int = 5_000_000,
    jobs: int = 100_000,
    seed: int = 0,
    progress: bool | None = None,
) -> BufferDesign:
    """Find the best fixed buffer sizes, up to `max_buffer`, for a `BufferSizing` env.

    Args:
        env: An env, a vector env or a model.
        method: `"exact"` finds the global optimum from exact throughputs. `"exact_pa"` searches on
            one simulated path, and is an estimate. `"first_order_pa"` does so with that biased
            estimator, from the line with sizes of 1. `"auto"` is exact wherever it can be.
        service_times: In place of the env's `service_rates`, one law per station: a rate, a frozen
            SciPy distribution, anything with its `rvs`, or a `service_times` entry, which stands
            for its Coxian.
        max_states: The exact search gives up at this many states, over all the designs it solves.
        jobs: The length of the simulated paths.
        seed: Seeds those paths.
        progress: As in `solve`.

    Returns:
        The sizes, their cost and throughput, and the method that found them.

    Raises:
        TooLargeError: If `method="exact"` needs more than `max_states`.
    """
    model = family_model(env, BufferSizing, "size_buffers")
    checks.choice("method", method, _METHODS)
    max_states = checks.count("max_states", max_states)
    jobs, seed = checks.count("jobs", jobs, 100), checks.seed(seed)
    laws = _laws(model, service_times)
    is_exponential = all(isinstance(law, Real) for law in laws)
    if method == "exact" and not is_exponential:
        raise InputError("method = 'exact' needs exponential service_times. Use 'exact_pa'.")
    if method in ("auto", "exact") and is_exponential:
        try:
            with progress_bar("Solving designs", progress, unit=" designs") as bar:
                return _Search(model.replace(service_rates=laws), max_states, bar).best_design()
        except TooLargeError:
            if method == "exact":
                raise
    estimator: Method = "first_order_pa" if method == "first_order_pa" else "exact_pa"
    return _on_one_path(model, laws, jobs, seed, estimator)


def _laws(model: BufferSizing, service_times: Sequence[Any] | None) -> list[Any]:
    """Return each station's law, as a plain rate if it is known to be exponential."""
    stations = len(model.service_rates)
    if service_times is None:
        return list(model.service_rates)
    if not isinstance(service_times, list | tuple | np.ndarray) or len(service_times) != stations:
        raise InputError(
            f"service_times = {shorten(service_times)}: give a list with one law for each of the "
            f"{stations} stations."
        )
    laws = [
        to_coxian(law, f"service_times[{station}]") if isinstance(law, Mapping) else law
        for station, law in enumerate(service_times)
    ]
    return [law.rates[0] if isinstance(law, Coxian) and law.phases == 1 else law for law in laws]


def _on_one_path(
    model: BufferSizing, laws: list[Any], jobs: int, seed: int, method: Method
) -> BufferDesign:
    p = model.dynamics.parameters
    capacity = _capacity(model)
    found = perturbation.design_line(
        laws,
        p.buffer_costs,
        p.throughput_value,
        max_buffer=np.minimum(p.max_buffer, MAX_BUFFER),
        arrivals=model.arrival_rate,
        capacity=capacity,
        jobs=jobs,
        seed=2 * seed,
        method=method,
    )
    # The path that chose the design flatters it.
    fresh = perturbation.simulate_jobs(laws, jobs, arrivals=model.arrival_rate, seed=2 * seed + 1)
    estimate = perturbation.exact_pa(fresh, found.buffers, capacity=capacity, warmup=jobs // 20)
    throughput, stderr = float(estimate.value), p.throughput_value * float(estimate.stderr)
    cost = float(p.buffer_costs @ found.buffers - p.throughput_value * throughput)
    return BufferDesign(found.buffers, cost, throughput, method, stderr, found.evaluations)


def _capacity(model: BufferSizing) -> int | None:
    return None if model.arrival_rate is None else model.capacity


class _Search:
    """Climb to a good design, then solve or rule out every other one."""

    def __init__(self, model: BufferSizing, max_states: int, bar: Any) -> None:
        self.p, self.max_states, self.bar = model.dynamics.parameters, max_states, bar
        self.supply = model.arrival_rate, _capacity(model)
        self.ceiling, self.lengths = ceiling(model), _lengths(model)
        self.states_left = float(max_states)
        self.throughputs: dict[_Sizes, float] = {}
        # Room that is free is best taken in full.
        self.least = np.where(self.p.buffer_costs > 0, 1, self.p.max_buffer)

    def best_design(self) -> BufferDesign:
        best = self._rule_out_the_rest(self._climb())
        solved = self.throughputs
        return BufferDesign(best, self._cost(best), solved[best], "exact", 0.0, len(solved))

    def _cost(self, sizes: _Sizes) -> float:
        if sizes not in self.throughputs:
            self.states_left -= self._work(np.array(sizes))
            self._require(self.states_left >= 0)
            self.throughputs[sizes] = line_throughput(self.p.service_rates, sizes, *self.supply)
            self.bar.update()
        rent = self.p.buffer_costs @ sizes
        return float(rent - self.p.throughput_value * self.throughputs[sizes])

    def _climb(self) -> _Sizes:
        best, before = tuple(self.least.tolist()), None
        while best != before:
            before = best
            for buffer, largest in enumerate(self.p.max_buffer.tolist()):
                grown = (*best[:buffer], min(best[buffer] + 1, largest), *best[buffer + 1 :])
                best = min(best, grown, key=self._cost)
        return best

    def _rule_out_the_rest(self, best: _Sizes) -> _Sizes:
        p = self.p
        designs = self._affordable(self._cost(best))
        rents = designs @ p.buffer_costs
        caps, applied = np.full(len(designs), self.ceiling), 0
        while True:
            for sizes, throughput in list(self.throughputs.items())[applied:]:
                smaller = (designs <= sizes).all(axis=1)
                caps[smaller] = np.minimum(caps[smaller], throughput)
                caps[(designs == sizes).all(axis=1)] = -np.inf
            hopeful = rents - self._cost(best) < max(p.throughput_value, 1e-300) * caps
            designs, rents, caps = designs[hopeful], rents[hopeful], caps[hopeful]
            if not len(designs):
                return best
            if not applied:
                self._require(self._work(designs).sum() <= _PRUNING * self.states_left)
            applied = len(self.throughputs)
            best = min(best, tuple(designs[np.argmax(rents)].tolist()), key=self._cost)

    def _affordable(self, cost: float) -> State:
        """Return the designs that could beat `cost` if they worked as fast as the bottleneck."""
        p = self.p
        spare = cost + p.throughput_value * self.ceiling - p.buffer_costs @ self.least
        extra = max(spare, 0) / np.where(p.buffer_costs > 0, p.buffer_costs, np.inf)
        counts = (np.minimum(extra, p.max_buffer - self.least).astype(int) + 1).tolist()
        self._require(math.prod(counts) <= _MOST_DESIGNS)
        return self.least + np.indices(counts).reshape(len(counts), -1).T

    def _require(self, fits: bool) -> None:
        if not fits:
            raise TooLargeError(
                f"The exact search needs more than max_states = {self.max_states:,} states. Raise "
                "it, lower max_buffer, or use method='exact_pa', which gives an estimate."
            )

    def _work(self, designs: State) -> Any:
        with np.errstate(over="ignore"):
            return np.prod(designs + 2.0, axis=-1) * self.lengths + _OVERHEAD
