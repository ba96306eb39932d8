"""A model's description turned into arrays, and its compiled functions on batches of states."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium import spaces
from numba.core.errors import TypingError
from numpy.typing import ArrayLike, NDArray

from qenvs.compiled import kernels
from qenvs.compiled.faults import TICK_CHECKS, Fault, explain
from qenvs.compiled.jit import entry_point
from qenvs.compiled.small_jobs import Interpreted
from qenvs.compiled.snapshot import Snapshot, is_ours
from qenvs.compiled.specialise import Bindings, pack, record_type, specialise
from qenvs.description import Clock, Component, Description, Floats, State, label
from qenvs.errors import InputError, shorten
from qenvs.keywords import MAX_COUNT

if TYPE_CHECKING:
    from qenvs.model import Model

FUNCTIONS = ("cost", "rate", "fire", "allowed", "act")
# What the checks of a user's model need. Each array more would slow a built-in env's step.
_CheckedLayout = record_type((*kernels.Layout._fields, "highs"))


@dataclass(frozen=True)
class Branches:
    """What can follow post-decision states. The last column is the tick without an event."""

    costs: Floats
    rates: Floats
    lumps: Floats
    successors: State

    def mean_costs(self, of_actions: Floats) -> Floats:
        """Return each tick's expected cost per unit of time, given the action's part of it."""
        return self.costs + of_actions + np.einsum("ij,ij->i", self.rates, self.lumps)


class Dynamics:
    """The compiled side of a model. Two are equal if they run the same code on the same numbers.

    Attributes:
        components: The state's components; the first `observed` are the observation.
        clocks: The slices of the uniformized clock.
        events: The events of all clocks, in order.
        actions: The names of each choice's options.
        rate: Ticks per unit of time.
        start: The state after a reset.
        is_built_in: Whether its description and functions are this library's, and need no checks.
    """

    def __init__(self, model: "Model") -> None:
        description = model.describe()
        self.name = type(model).__name__
        self.least_states = description.least_states
        self.actions = _choices(description)
        self.components = list(description.components)
        self.observed = sum(component.role != "control" for component in self.components)
        self.clocks = list(description.clocks)
        _check(self.components, self.observed, self.clocks)
        period, factors = self._modulate(getattr(model, "modulation", None))
        self.events = [event for clock in self.clocks for event in clock.events]
        self.start = np.array([component.start for component in self.components], dtype=np.int64)
        edges = np.cumsum([0.0, *(clock.max_rate for clock in self.clocks)])
        self.rate = _tick_rate(float(edges[-1]), model.uniformization_rate)
        self.layout: Any = kernels.Layout(
            rate=self.rate,
            edges=edges,
            first_event=np.cumsum([0, *(len(clock.events) for clock in self.clocks)]),
            tags=np.array([(e.kind, e.source, e.target) for e in self.events], dtype=np.int64),
            first_action=np.cumsum([0, *map(len, self.actions)]),
            observed=self.observed,
            period=period,
            modulation=factors,
        )
        self.n_actions = int(self.layout.first_action[-1])
        given = description.parameters
        self.record, self.values = pack(_numeric(model.keywords) if given is None else given)
        self._kernels: dict[Any, Any] = {}
        self._functions = {name: getattr(type(model), name) for name in FUNCTIONS}
        self._code = Snapshot(*self._functions.values()).digest
        self.is_built_in = all(map(is_ours, (type(model).describe, *self._functions.values())))
        if not self.is_built_in:
            self.layout = _CheckedLayout(*self.layout, self.highs)

    @cached_property
    def digest(self) -> str:
        """Changes with anything that decides the states, the rates or the costs."""
        # Our functions count by their names alone, which do not tell the families apart.
        owners = [each.__qualname__ for each in self._functions.values() if is_ours(each)]
        limits = [(each.high, each.role, each.start) for each in self.components]
        flags = [event.completion for event in self.events]
        numbers = self.record._fields, self.values, tuple(self.layout)  # type: ignore[attr-defined]
        return Snapshot(self._code, owners, limits, flags, numbers).digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dynamics) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def bindings(self) -> Bindings:
        """What the placeholders in the kernels stand for."""
        functions = self._functions
        if not self.is_built_in:
            from qenvs.compiled.guards import guarded_functions  # built-in models need not wait

            functions = guarded_functions(self, functions)
        own = ((getattr(kernels, name), function) for name, function in functions.items())
        return (kernels.unpack, self.record), *own, *(() if self.is_built_in else TICK_CHECKS)

    def _modulate(self, modulation: Any) -> tuple[int, Floats]:
        if modulation is None:
            return -1, np.ones((1, 1))
        sources = [event.source for clock in self.clocks for event in clock.events if event.arrival]
        if not sources:
            raise InputError("modulation needs arrivals from outside, and this model has none.")
        self.clocks, factors = modulation.apply(self.clocks, max(sources) + 1)
        periods = label("period", [str(period) for period in range(len(factors))])
        self.components.insert(self.observed, periods)
        self.observed += 1
        return self.observed - 1, np.ascontiguousarray(factors)

    @property
    def observation_names(self) -> list[str]:
        """The name of each component of an observation."""
        return [component.name for component in self.components[: self.observed]]

    @property
    def parameters(self) -> Any:
        """The record that the model's functions receive as `p`."""
        return self.record(*map(_read_only, self.values))

    @property
    def holding_costs(self) -> Floats | None:
        """The cost per unit of the first components, if `cost` is known to be just their sum."""
        is_linear = self.is_built_in and hasattr(self._functions["cost"], "is_linear")
        return np.array(self.parameters.holding_costs, dtype=float) if is_linear else None

    @cached_property
    def highs(self) -> State:
        """Each component's largest value; out of reach for a queue without limit."""
        return np.array([2**62 if each.high is None else each.high for each in self.components])

    @cached_property
    def queues(self) -> State:
        """The indices of the components whose limit only truncates the model."""
        return np.flatnonzero([component.role == "queue" for component in self.components])

    def observation_space(self) -> spaces.Space[Any]:
        """Return a new space. Its bounds ignore `capacity`, so agents carry over to another."""
        high = np.clip(self.highs, 1, MAX_COUNT)
        high[self.queues] = MAX_COUNT
        space = spaces.Box(0, high[: self.observed].astype(np.float32), dtype=np.float32)
        # Agents save their spaces, so this tells later which family an agent was trained on.
        vars(space)["component_names"] = self.observation_names
        return space

    def action_space(self) -> spaces.Discrete | spaces.MultiDiscrete:
        """Return a new space: Discrete for one choice, MultiDiscrete for several."""
        counts = [len(options) for options in self.actions]
        return spaces.Discrete(counts[0]) if len(counts) == 1 else spaces.MultiDiscrete(counts)

    def word(self, component: int, value: int) -> str:
        """Return the value of a component in words."""
        labels = self.components[component].labels
        return labels[value] if 0 <= value < len(labels) else str(value)

    def state_in_words(self, state: ArrayLike) -> str:
        """Return a state or an observation as `name = value` pairs."""
        values = np.asarray(state).astype(np.int64)
        return ", ".join(
            f"{self.components[index].name} = {self.word(index, value)}"
            for index, value in enumerate(values)
        )

    def action_in_words(self, action: ArrayLike) -> str:
        """Return an action of the env in words."""
        options = np.asarray(action, dtype=np.int64).reshape(-1)
        return "; ".join(names[option] for names, option in zip(self.actions, options, strict=True))

    def kernel(self, template: Callable[..., Any], *arguments: Any, extra: Bindings = ()) -> Any:
        """Compile a kernel for this model, for arguments of exactly these types.

        The result skips numba's dispatch, which costs more than a tick. It does not check types.
        In a `small_job` it may be `Interpreted`, and should then not be kept.
        """
        own = self.values, self.layout
        kinds = [
            id(each) if each is own[0] or each is own[1] else _kind(each) for each in arguments
        ]
        key = template, extra, *kinds
        if (kernel := self._kernels.get(key)) is None:
            kernel = self._compile(template, arguments, extra)
            if not isinstance(kernel, Interpreted):
                self._kernels[key] = kernel
        return kernel

    def _compile(self, template: Callable[..., Any], arguments: Any, extra: Bindings) -> Any:
        compiled = specialise(template, self.bindings + extra)
        try:
            kernel = entry_point(compiled, arguments)
        except TypingError as error:
            raise InputError(
                f"numba cannot compile the functions of {self.name}. They may use numbers, NumPy "
                f"arrays and the fields of p ({', '.join(self.record._fields)}).\n{error}"  # type: ignore[attr-defined]
            ) from None
        return kernel if self.is_built_in else partial(_explaining, weakref.proxy(self), kernel)

    def run(self, template: Callable[..., Any], *arguments: Any, extra: Bindings = ()) -> Any:
        """Run a kernel whose first argument is the model's parameters."""
        return self.kernel(template, self.values, *arguments, extra=extra)(self.values, *arguments)

    def states(self, observations: ArrayLike) -> State:
        """Return the states that a batch of observations stands for."""
        given = np.asarray(observations)
        if given.ndim != 2 or given.shape[1] != self.observed:
            raise InputError(
                f"Observations of shape {given.shape} do not fit {self.name}, whose observation "
                f"has {self.observed} components: {shorten(self.observation_names, 200)}."
            )
        valid = (given >= 0) & (given <= self.highs[: self.observed]) & (given == np.rint(given))
        if not valid.all():
            row, index = np.argwhere(~valid)[0]
            raise InputError(
                f"An observation has {self.components[index].name} = {given[row, index]}, which "
                f"{self.name} cannot produce. Pass the env's own observations, unscaled, and use "
                "the same keywords."
            )
        states = np.zeros((len(given), len(self.components)), dtype=np.int64)
        states[:, : self.observed] = given
        return states

    def without_period(self, state: NDArray[Any]) -> NDArray[Any]:
        """Return one value per component as a model's own functions count them."""
        return state if self.layout.period < 0 else np.delete(state, self.layout.period)

    def observe(self, states: State) -> NDArray[np.float32]:
        """Return the observations of states."""
        return states[..., : self.observed].astype(np.float32)

    def options(self, actions: Any, count: int) -> State:
        """Return `count` actions as a matrix with one column per choice, checked for range."""
        given = np.asarray(actions)
        counts = np.diff(self.layout.first_action)
        if given.size != count * len(counts) or given.dtype.kind not in "biuf":
            raise self.bad_action(actions)
        given = given.reshape(count, len(counts))
        valid = ((given >= 0) & (given < counts) & (given == np.rint(given))).all(axis=1)
        if not valid.all():
            raise self.bad_action(given[np.argmin(valid)].squeeze().tolist())
        return np.array(given, dtype=np.int64, order="C")

    def bad_action(self, action: Any) -> InputError:
        """Return the error for something that is not an action."""
        return InputError(
            f"action = {shorten(action)} is not in the action space of {self.name}, "
            f"{self.action_space()}. Give whole numbers within it, one action per observation."
        )

    def masks(self, states: State) -> NDArray[np.bool_]:
        """Return which actions each state allows, with the choices side by side."""
        masks = np.empty((len(states), self.n_actions), dtype=np.int8)
        self.run(kernels.mask_many, _writable(states), masks)
        return masks.view(np.bool_)

    def decide(self, states: State, actions: ArrayLike) -> tuple[State, Floats]:
        """Return the post-decision states and lump costs of one action per state."""
        after, lumps = np.array(states, order="C"), np.empty(len(states))
        options = self.options(actions, len(states))
        self.run(kernels.decide_many, self.layout, after, options, lumps)
        return after, lumps

    def branches(self, states: State) -> Branches:
        """Return the cost rates of post-decision states, and all that can follow them."""
        shape = (len(states), len(self.events) + 1)
        successors = np.empty((*shape, len(self.components)), dtype=np.int64)
        arrays = np.empty(len(states)), np.empty(shape), np.empty(shape), successors
        self.run(kernels.branch_many, self.layout, _writable(states), *arrays)
        return Branches(*arrays)


def _explaining(dynamics: Dynamics, kernel: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return kernel(*arguments)
    except Fault as fault:
        raise explain(dynamics, fault) from None


def _writable(states: State) -> State:
    """Hiding the period from a user's function writes to the state, and puts it back."""
    return np.require(states, np.int64, ["C", "W"])


def _read_only(value: Any) -> Any:
    return np.broadcast_to(value, value.shape) if isinstance(value, np.ndarray) else value


def _kind(value: Any) -> Any:
    """All that a value's numba type depends on, found far faster than the type itself."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)


def _choices(description: Description) -> list[tuple[str, ...]]:
    actions = description.actions
    nested = [actions] if all(isinstance(name, str) for name in actions) else actions
    if not all(nested):
        raise InputError(f"actions = {shorten(actions)}: every choice needs at least one action.")
    return [tuple(names) for names in cast(Sequence[Sequence[str]], nested)]


def _numeric(keywords: dict[str, Any]) -> dict[str, Any]:
    def is_numeric(value: Any) -> bool:
        if isinstance(value, list):
            return all(map(is_numeric, value)) and len(set(map(np.shape, value))) <= 1
        return isinstance(value, int | float)

    return {name: value for name, value in keywords.items() if is_numeric(value)}


def _tick_rate(least: float, wanted: float | None) -> float:
    if wanted is not None and wanted < least * (1 - 1e-12):
        raise InputError(f"uniformization_rate = {wanted} is too low. Give at least {least}.")
    if least == 0:
        raise InputError("All rates are 0, so nothing can happen. Make a rate positive.")
    return max(least, wanted or 0.0)


def _check(components: Sequence[Component], observed: int, clocks: Sequence[Clock]) -> None:
    if observed == 0 or any(each.role == "control" for each in components[:observed]):
        raise InputError("components must list what is observed first, and the controls last.")
    for each in components:
        if each.role not in ("queue", "count", "label", "control"):
            raise InputError(f"{each}: role must be 'queue', 'count', 'label' or 'control'.")
        high = MAX_COUNT if each.high is None and each.role == "queue" else each.high
        is_whole = isinstance(high, int | np.integer) and each.start % 1 == 0
        if not is_whole or not 0 <= each.start <= high <= MAX_COUNT:  # type: ignore[operator]
            raise InputError(f"{each}: give whole numbers with 0 <= start <= high <= {MAX_COUNT}.")
        if each.role == "control" and each.start:
            raise InputError(f"{each}: a control starts at 0.")
    for clock in clocks:
        names = shorten([event.name for event in clock.events])
        if not 0 <= clock.max_rate < np.inf:
            raise InputError(
                f"The clock of {names} has max_rate = {clock.max_rate}. Give a finite rate >= 0."
            )
        for event in clock.events:
            if event.kind % 1 or event.source % 1 or event.target % 1:
                raise InputError(f"{event}: give whole numbers for kind, source and target.")
        if any(event.kind < 0 for event in clock.events):
            raise InputError(f"An event among {names} has a negative kind. Number them from 0.")
    if not any(clock.events for clock in clocks):
        raise InputError("clocks holds no event. Give at least one.")
