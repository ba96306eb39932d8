"""Sample paths of Markov systems, and how records of any kind are streamed in chunks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from qenvs.description import Floats, Integers
from qenvs.errors import InputError, shorten
from qenvs.reprs import short_repr

CHUNK = 32_768

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False, init=False)
class SamplePath:
    """The states that a system went through: a whole path, or one chunk of it.

    Estimators take one `SamplePath` or any iterable of consecutive ones. Chunks do not overlap,
    and their times are on one clock.

    Attributes:
        states: State numbers, from 0. For a closed network, one row of queue lengths per state.
        times: When each state was entered. Leave it out for a chain in discrete time.
    """

    states: Integers
    times: Floats | None

    __repr__ = short_repr

    def __init__(self, states: ArrayLike, times: ArrayLike | None = None) -> None:
        visited = checks.counts("states", states)
        if visited.ndim not in (1, 2):
            raise InputError(f"states needs one entry or row per step; got shape {visited.shape}.")
        object.__setattr__(self, "states", visited)
        entered = None if times is None else rising_times("times", times, len(visited))
        object.__setattr__(self, "times", entered)


Path = SamplePath | Iterable[SamplePath]


@dataclass(frozen=True)
class Replay(Generic[Record]):
    """Simulated chunks that are drawn afresh, and identically, each time they are read."""

    play: Callable[[], Iterator[Record]] = field(repr=False)

    def __iter__(self) -> Iterator[Record]:
        return self.play()


@dataclass(frozen=True)
class Steps:
    """A stretch of path. `states` and `times` have one more entry than there are steps."""

    states: Integers
    times: Floats
    timed: bool

    def __len__(self) -> int:
        return len(self.states) - 1

    @property
    def sojourns(self) -> Floats:
        """The time spent in each step's first state."""
        return np.diff(self.times)


def rising_times(name: str, value: ArrayLike, size: int) -> Floats:
    """Return `size` clock readings that never go back."""
    times = checks.numbers(name, value)
    if times.shape != (size,):
        raise InputError(f"{name} needs one entry per row ({size}); got shape {times.shape}.")
    rising = np.diff(times, prepend=times[:1]) >= 0
    checks.require(name, times, rising, "no earlier than the one before (a time, not a duration)")
    return times


def chunk_sizes(total: int, width: int = 1) -> Iterator[int]:
    """Split `total` rows of `width` entries into chunks of bounded size."""
    rows = max(1, min(CHUNK, 32 * CHUNK // width))
    for start in range(0, total, rows):
        yield min(rows, total - start)


def records(name: str, source: Any, kind: type[Record]) -> Iterator[Record]:
    """Yield the chunks of a source, which is one record or an iterable of them."""
    for chunk in source if isinstance(source, Iterable) else [source]:
        if not isinstance(chunk, kind):
            raise InputError(
                f"{name} must be a {kind.__name__} or an iterable of them; got {shorten(chunk)}. "
                f"Wrap arrays in {kind.__name__}(...)."
            )
        yield chunk


def check_clock(name: str, before: float, after: float) -> None:
    """Raise if a chunk starts before the one before it ended."""
    if after < before:
        raise InputError(
            f"{name} go back from {before:g} to {after:g} between chunks. "
            "Chunks must continue one path, on one clock."
        )


def steps_of(path: Path, timed: bool | None = None) -> Iterator[Steps]:
    """Yield a path in stretches of bounded size, each starting in the last one's final state.

    A chain's steps last one unit of time. A process's repeated rows are not jumps and are dropped.
    """
    last: Steps | None = None
    for chunk in records("path", path, SamplePath):
        timed = chunk.times is not None if timed is None else timed
        if timed != (chunk.times is not None):
            raise InputError(
                "Every chunk of a path in continuous time needs times, and a chain's path has none."
            )
        for start in range(0, len(chunk.states), CHUNK):
            span = slice(start, start + CHUNK)
            times = None if chunk.times is None else chunk.times[span]
            last = _continue(last, chunk.states[span], times)
            if len(last):
                yield last


def _continue(last: Steps | None, states: Integers, times: Floats | None) -> Steps:
    if last is not None:
        if states.shape[1:] != last.states.shape[1:]:
            raise InputError("Every chunk of a path must have the same number of columns.")
        states = np.concatenate([last.states[-1:], states])
    if times is None:
        origin = 0.0 if last is None else last.times[-1]
        return Steps(states, origin + np.arange(len(states), dtype=float), timed=False)
    if last is not None:
        check_clock("times", last.times[-1], times[0])
        times = np.concatenate([last.times[-1:], times])
    rows = states.reshape(len(states), -1)
    jumps = np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])
    return Steps(states[jumps], times[jumps], timed=True)


def numbered_steps(path: Path, size: int, timed: bool | None = None) -> Iterator[Steps]:
    """Yield the stretches of a path whose states must be numbers below `size`."""
    for steps in steps_of(path, timed):
        if steps.states.ndim != 1:
            raise InputError("This estimator needs state numbers, not rows of queue lengths.")
        if steps.states.max() >= size:
            raise InputError(
                f"The path visits state {steps.states.max()}, but there are {size} states, "
                "numbered from 0."
            )
        yield steps


def with_windows(
    stretches: Iterable[Steps], cost_of: Callable[[Integers], Floats], window: Any
) -> Iterator[tuple[Steps, Floats, Floats]]:
    """Yield steps, their states' cost rates, and the cost of the window that opens in each state.

    Steps are held back until their windows are complete, and those at the end are left out.
    """
    held: Steps | None = None
    for steps in stretches:
        length = checks.number("window", window, above=0)
        if not steps.timed:
            checks.count("window (in steps of a chain)", window)
        states, times = steps.states, steps.times
        if held is not None:
            states = np.concatenate([held.states[:-1], states])
            times = np.concatenate([held.times[:-1], times])
        costs, clock = cost_of(states), times - times[0]
        accrued = np.concatenate([[0.0], np.cumsum(costs[:-1] * np.diff(clock))])
        ready = max(1, int(np.searchsorted(clock + length, clock[-1], side="right")))
        held = Steps(states[ready - 1 :], times[ready - 1 :], steps.timed)
        if ready > 1:
            windows = np.interp(clock[:ready] + length, clock, accrued) - accrued[:ready]
            yield Steps(states[:ready], times[:ready], steps.timed), costs[: ready - 1], windows
