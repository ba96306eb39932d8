"""The parts that a model is described in: state components, clocks, events and actions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

State = NDArray[np.int64]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Parameters = Any  # a named tuple whose fields differ from model to model
Performance = dict[str, dict[str, float]]

TOTAL = "all"  # the place in a `Performance` that stands for the others together


class Simulated(float):
    """A figure among exact ones that had to be simulated. It has a standard error, `stderr`."""

    stderr: float

    def __new__(cls, value: float, stderr: float = np.nan) -> Self:
        figure = super().__new__(cls, value)
        figure.stderr = stderr
        return figure

    def __repr__(self) -> str:
        return f"Simulated({float(self):.4g}, stderr={self.stderr:.2g})"


@dataclass(frozen=True)
class Component:
    """One integer of the state, from 0 to `high`.

    Attributes:
        name: Its name in observations, reports and errors.
        high: Its largest value, or None for a queue without limit.
        role: `"queue"` is a count whose limit only truncates the model, so time at the limit
            counts as overflow. `"count"` has a real limit. `"label"` is a category, such as a
            phase or a waiting decision. `"control"` holds an action for one tick: it is not
            observed, and is set to 0 after each tick. Controls come last in the state; index
            them from the end.
        start: Its value after a reset.
        labels: Words for the values of a label.
    """

    name: str
    high: int | None
    role: Literal["queue", "count", "label", "control"] = "queue"
    start: int = 0
    labels: Sequence[str] = ()


def label(name: str, labels: Sequence[str]) -> Component:
    """Return a component whose values 0, 1, ... stand for `labels`."""
    return Component(name, len(labels) - 1, "label", labels=tuple(labels))


@dataclass(frozen=True)
class Event:
    """Something that can happen at a state-dependent rate.

    Attributes:
        name: Its name in reports and errors.
        kind: A number from 0 up, for the model's own functions to branch on.
        source: The queue, server or arrival stream that it starts from.
        target: The queue that it leads to.
        arrival: Whether modulation scales its rate, as part of stream `source`.
        completion: Whether it counts as a customer for `criterion="customer"`.
        abandonment: Whether a customer leaves unserved. `solve` warns if a queue's all do.
    """

    name: str
    kind: int
    source: int = 0
    target: int = 0
    arrival: bool = False
    completion: bool = False
    abandonment: bool = False


class Tag(NamedTuple):
    """An event as compiled code sees it."""

    kind: int
    source: int
    target: int


@dataclass(frozen=True)
class Clock:
    """A fixed slice of the uniformized clock: one arrival stream or one server.

    The rates of its events must never add up to more than `max_rate`. Because the slices are
    fixed, two policies run on one seed see the same arrivals.
    """

    max_rate: float
    events: Sequence[Event]


@dataclass(frozen=True)
class Description:
    """The structure of a model.

    Attributes:
        components: The state.
        clocks: The events, grouped by the slice of the clock that they share.
        actions: The names of the actions, or a list of such lists if several choices are made at
            once. The model's functions see the actions numbered through all the lists.
        parameters: Numbers and arrays that the model's functions read as `p.name`. By default,
            the model's numeric keywords.
        least_states: A lower bound on the number of states, so that a model that is too large
            is refused without counting them.
    """

    components: Sequence[Component]
    clocks: Sequence[Clock]
    actions: Sequence[str] | Sequence[Sequence[str]]
    parameters: Mapping[str, Any] | None = None
    least_states: int = 1


class Calls(NamedTuple):
    """How to read the calls off a state, so that planners can follow each one.

    An event adds one call to the back of a line, or takes any one out, which hangs up. An action
    takes the first of a line: it is answered if an agent becomes busy, and is refused if not.

    Attributes:
        lines: Per skill, the component that holds its line.
        ringing: Per skill, 0 if that component counts its calls. Otherwise the component is a
            label, and this is the value at which one such call is there.
        busy: The components that count the busy agents.
        answer_within: Per skill, the time that the service level allows; None if there is none.
    """

    lines: Integers
    ringing: Integers
    busy: Integers
    answer_within: Floats | None

    def waiting(self, values: Integers, skill: Any = slice(None)) -> Integers:
        """Return the calls in a skill's line, or in each line, from the values of `lines`."""
        return np.where(self.ringing[skill] > 0, values == self.ringing[skill], values)


class Fates(NamedTuple):
    """What becomes of the calls that join each skill's line, as shares of them.

    Attributes:
        refused: Turned away by an action.
        delayed: Still in the line after the first decision.
        in_time: Answered within `Calls.answer_within`; 0 without that.
        stderr: That of `in_time`, where an exact evaluation had to simulate it; otherwise 0.
    """

    refused: Floats
    delayed: Floats
    in_time: Floats
    stderr: Floats


@dataclass(frozen=True)
class Averages:
    """Long-run averages under a policy, from which a model works out its performance.

    Attributes:
        mean: The time average of each component.
        occupied: The share of time that each component is above 0.
        event_rates: How often each of `events` happens, per unit of time.
        events: The model's events.
        fates: What becomes of the calls, in a call centre.
    """

    mean: Floats
    occupied: Floats
    event_rates: Floats
    events: Sequence[Event]
    fates: Fates | None = None

    def __repr__(self) -> str:
        return f"Averages(components={len(self.mean)}, events={len(self.events)})"

    def flow(self, kind: int, source: int | None = None, target: int | None = None) -> float:
        """Return the total rate of the events of one kind, from `source` and to `target`."""
        return float(
            sum(
                rate
                for event, rate in zip(self.events, self.event_rates, strict=True)
                if event.kind == kind
                and source in (None, event.source)
                and target in (None, event.target)
            )
        )


@dataclass(frozen=True)
class Station:
    """One place in a rendered frame: jobs that wait, and servers of which `busy` work."""

    name: str
    waiting: int = 0
    busy: int = 0
    servers: int = 0
    note: str = ""

    def in_words(self) -> str:
        """Return all but the name."""
        parts = [f"{self.busy}/{self.servers} busy"] if self.servers else []
        parts += [f"{self.waiting} waiting"] if self.waiting else []
        return ", ".join([*parts, self.note] if self.note else parts)
