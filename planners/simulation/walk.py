"""Take paths through their warm-up and their batches, and keep what each stretch showed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from planners.estimates import mean_of
from planners.simulation.callers import Callers
from planners.simulation.control_variate import ControlVariate
from planners.simulation.paths import Paths
from planners.simulation.ticks import Totals
from qenvs.description import Floats, State
from qenvs.model import calls_of

BATCHES = 32  # per path
_REFITS = 1, 2, 4, 8, 16  # the batches before which the potential is fitted again
_CHUNK = 2**14  # ticks per call: bounds the memory, and lets Ctrl-C through
_MOST_NUMBERS = 2**22  # random ones, per call
_PARTS = 8  # of a warm-up's second half
_FEWEST_TO_COMPARE = 8  # paths
_SETTLED, _UNSETTLED = 0.5, 0.7  # shares of the variance that lie between the paths
_DRIFTING, _PLAINLY = 2.5, 4.5  # standard errors
_FOLLOWED_TICKS = 2**22  # of a call centre's run, or a quarter of it if that is more
_LONGEST_WARMUP = 2  # times a path's measured ticks


@dataclass(frozen=True)
class Walked:
    """What some paths showed.

    Attributes:
        totals: By path and batch.
        steadied: Likewise the sum of the steadied costs, if there was a control variate.
        lengths: The queues' mean lengths in 32 equal stretches of time.
        is_settled: False if the paths plainly had not forgotten their start after the warm-up.
        calls: In a call centre, the `counts` of its `Callers`.
    """

    totals: Totals
    steadied: Floats | None
    lengths: Floats
    is_settled: bool
    calls: Floats | None


class Walk:
    """Runs groups of paths in step.

    Args:
        groups: The paths.
        control: Gets samples of their ticks, if given.
        generator: Picks those ticks. A fixed stride could fall in with a period of the model.
        each: Maps a function over the groups, perhaps in threads.
        bar: Counts the ticks.
    """

    def __init__(
        self,
        groups: list[Paths],
        control: ControlVariate | None,
        generator: np.random.Generator,
        each: Callable[..., Any],
        bar: Any,
    ) -> None:
        self._groups, self._control, self._generator = groups, control, generator
        self._each, self._bar, self._dynamics = each, bar, groups[0].dynamics
        self._timeline: list[tuple[int, Floats]] = []  # ticks, and the queues' mean sums in them
        self._is_settled = True

    def warm_up(self, ticks: int, measured: int | None) -> None:
        """Run so many ticks. Given the ticks to measure, go on until the paths have settled.

        Many paths are short ones, and a tenth of each may not take them far from their start.
        """
        paths = sum(len(group.states) for group in self._groups)
        if measured is None or paths < _FEWEST_TO_COMPARE or measured < 2 * _PARTS:
            self._stretch(ticks // 8, notes=False)  # the fit needs states that are typical
            self._stretch(ticks - ticks // 8)
            return
        ticks = max(ticks, 2 * _PARTS)
        self._stretch(ticks // 2, notes=False)
        jobs = self._jobs(ticks - ticks // 2, is_extra=False)
        self._timeline.clear()
        while _drift(jobs) > _DRIFTING or _share_between(jobs) > _SETTLED:
            if 2 * ticks > _LONGEST_WARMUP * measured or self._runs_away():
                self._is_settled = _share_between(jobs) < _UNSETTLED and _drift(jobs) < _PLAINLY
                return
            self._bar.total = self._bar.total and self._bar.total + paths * ticks
            if self._control:
                self._control.forget()
            jobs, ticks = self._jobs(ticks, is_extra=True), 2 * ticks
        self._timeline.clear()

    def _jobs(self, ticks: int, is_extra: bool) -> Floats:
        """Return the mean sum of the counts, by part of a stretch and by path."""
        is_count = [each.role in ("queue", "count") for each in self._dynamics.components]
        found = []
        for length in _lengths(ticks, _PARTS):
            totals = self._stretch(length, is_extra)[0]
            self._note(length, totals)
            found.append(totals.levels[:, is_count].sum(axis=1) / length)
        return np.array(found)

    def _runs_away(self) -> bool:
        return bool(self._timeline) and keeps_growing(self._queue_lengths(), factor=2.5, least=200)

    def measure(self, batch: int, pieces: int) -> Walked:
        """Run the batches. With several pieces, so many parts of each path run side by side."""
        if pieces > 1:
            self._groups = [each.cut(pieces, BATCHES // pieces * batch) for each in self._groups]
        found, model = [], self._groups[0].model
        paths, calls = sum(len(group.states) for group in self._groups), calls_of(model)
        callers = Callers(model, calls, paths) if calls else None
        # Following the calls makes a tick twice as slow, so a long run does it for a part.
        followed = max(_FOLLOWED_TICKS * pieces / (paths * batch), BATCHES / 4)
        for number, length in enumerate(_lengths(BATCHES // pieces * batch, BATCHES)):
            if self._control and number in (0, *_REFITS):
                self._control.refit()
            totals, steadied = self._stretch(
                length,
                notes=number < _REFITS[-1],
                is_measured=True,
                callers=callers if number < followed else None,
            )
            self._note(length, totals)
            found.append((*totals, steadied))
        *columns, steadied = (_by_batch(each, pieces) for each in zip(*found, strict=True))
        sums = steadied if self._control else None
        counts = callers.counts if callers else None
        return Walked(Totals(*columns), sums, self._queue_lengths(), self._is_settled, counts)

    def _stretch(
        self,
        ticks: int,
        is_extra: bool = False,
        notes: bool = True,
        is_measured: bool = False,
        callers: Callers | None = None,
    ) -> tuple[Totals, Floats]:
        """Return the paths' totals, and the sums of their steadied costs if these are measured."""
        sums: list[Any] = list(self._run(0, (), is_extra)[0])
        paths, control = len(sums[0]), self._control
        steadied = np.zeros(paths)
        width = paths * max(len(self._dynamics.actions), len(self._dynamics.start) // 4)
        chunk = min(_CHUNK * (4 if paths == 1 else 1), max(_MOST_NUMBERS // width, 1))
        for length in _lengths(ticks, -(-ticks // chunk)):
            count = -(-length // control.stride) if control else 0
            edges = np.linspace(0, length, count + 1).astype(np.int64)
            kept = self._generator.integers(edges[:-1], edges[1:])
            totals, samples = self._run(length, np.arange(length) if callers else kept, is_extra)
            if callers:
                callers.follow(*samples)
                rows = (length * np.arange(paths)[:, None] + kept).ravel()
                samples = [each[rows] for each in samples]
            for column, more in zip(sums, totals, strict=True):
                column += more
            if control and is_measured:
                steadied += control.steadied(*samples).reshape(paths, -1) @ np.diff(edges)
            if control and notes:
                control.note(*samples)
            self._bar.update(paths * length)
        return Totals(*sums), steadied

    def _run(self, ticks: int, kept: Any, is_extra: bool) -> tuple[Totals, list[State]]:
        """Return all groups' totals, and the states and actions of their samples."""
        # Without ticks it compiles, which must be here, where Ctrl-C is heard.
        each = self._each if ticks else map
        totals, samples = zip(
            *each(lambda g: g.run(ticks, kept, is_extra), self._groups), strict=True
        )
        _, states, actions = zip(*samples, strict=True)
        joined = (np.concatenate(parts) if parts[1:] else parts[0] for parts in (states, actions))
        rows = [each.reshape(-1, each.shape[2]) for each in joined]
        return Totals(*map(np.concatenate, zip(*totals, strict=True))), rows

    def _note(self, ticks: int, totals: Totals) -> None:
        self._timeline.append((ticks, totals.levels[:, self._dynamics.queues].mean(axis=0)))

    def _queue_lengths(self) -> Floats:
        columns = zip(*self._timeline, strict=True)
        ticks, sums = (np.cumsum([0 * each[0], *each], axis=0) for each in columns)
        edges = np.linspace(0, ticks[-1], BATCHES + 1)
        reached = np.array([np.interp(edges, ticks, each) for each in sums.T])
        return np.diff(reached.reshape(-1, BATCHES + 1)).T / edges[1]


def _lengths(ticks: int, parts: int) -> Iterator[int]:
    """Cut a stretch into nearly equal parts."""
    edges = (ticks * part // max(parts, 1) for part in range(parts + 1))
    return (end - start for start, end in pairwise(edges))


def _by_batch(stretches: tuple[Any, ...], pieces: int) -> Any:
    """Put each path's pieces end to end, and add up the stretches that make one batch."""
    joined = np.stack(stretches, axis=1)
    return joined.reshape(len(joined) // pieces, BATCHES, pieces, *joined.shape[2:]).sum(axis=2)


def _share_between(jobs: Floats) -> float:
    """Paths that remember their past stay apart, and those that have forgotten it cross."""
    return float(jobs.mean(axis=0).var() / (jobs.var(axis=1).mean() + 1e-9))


def _drift(jobs: Floats) -> float:
    """Return by how many standard errors the later parts differ from the earlier ones."""
    early, late = (half.mean(axis=0) for half in np.split(jobs, 2))
    rise = mean_of(late - early)
    return abs(rise.value) / (rise.stderr + 1e-9)


def keeps_growing(lengths: Floats, factor: float = 1.3, least: float = 20) -> bool:
    """Whether the total, or one queue, stays far above its first quarter all through the last.

    Under linear growth the ratio is about 2.4, even if the queues take turns in swelling.
    """
    series = np.column_stack([lengths, lengths.sum(axis=1)])
    early, late = series[: BATCHES // 4].max(axis=0), series[-BATCHES // 4 :].min(axis=0)
    return bool(((late > factor * early) & (late > least)).any())
