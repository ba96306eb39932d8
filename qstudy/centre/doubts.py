"""Where a log contradicts the model: Poisson arrivals, and exponential talk times and patience.

A finding must be beyond chance, and large enough to matter.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from qenvs.description import Floats
from qstudy.centre.coverage import WEEKDAYS, Coverage, weekday
from qstudy.centre.log import CallLog
from qstudy.files.grid import Flags

_CHANCE = 1e-3  # of a false alarm, in one test
_OVERDISPERSED = 1.3  # the variance of counts, over that of Poisson ones
_UNEVEN = 1.25  # the highest rate over the lowest
_FAR = 1.4  # an scv, or its inverse
_FEWEST_EXPECTED = 3.0  # calls in a cell of a chi-squared test
_SHORTEST_SLOT = 600.0  # seconds


class _Spread(NamedTuple):
    """Pearson's statistic over its degrees of freedom, and the chance of as much under Poisson."""

    ratio: float = 1.0
    chance: float = 1.0

    @classmethod
    def of(cls, counts: Floats, expected: Floats, freedom: int) -> "_Spread":
        if freedom < 1 or expected.mean() < _FEWEST_EXPECTED / 2:
            return cls()
        statistic = float(((counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum())
        return cls(statistic / freedom, float(stats.chi2.sf(statistic, freedom)))

    @property
    def is_plain(self) -> bool:
        return self.chance < _CHANCE and self.ratio > _OVERDISPERSED


class _Counts:
    """Some calls, counted by day, and by slot of the hours on the days that are covered whole."""

    def __init__(self, coverage: Coverage, arrivals: Floats) -> None:
        days, offsets = coverage.place(arrivals)
        self.coverage, exposures = coverage, coverage.exposures
        self.by_day = np.bincount(days, minlength=len(exposures)).astype(float)
        expected = exposures * len(days) / exposures.sum()
        self.between_days = _Spread.of(self.by_day, expected, len(exposures) - 1)
        whole = np.flatnonzero(exposures == exposures.max())
        start, end = coverage.spans[whole[0]]
        most = min((end - start) / _SHORTEST_SLOT, self.by_day[whole].mean() / _FEWEST_EXPECTED)
        slots = max(int(most), 2)
        table = np.zeros((len(exposures), slots))
        places = np.clip((offsets - start) * slots // (end - start), 0, slots - 1)
        np.add.at(table, (days, places.astype(int)), 1)
        table = table[whole]
        self.by_slot = table.sum(axis=0)
        self.between_slots = _Spread.of(
            self.by_slot, np.full(slots, self.by_slot.mean()), slots - 1
        )
        expected = np.outer(table.sum(axis=1), self.by_slot) / max(table.sum(), 1)
        self.bursts = _Spread.of(table, expected, (len(whole) - 1) * (slots - 1))


def dispersion(coverage: Coverage, arrivals: Floats) -> float:
    """Return how many times Poisson's variance the number of these calls has; 1 unless plain."""
    counts = _Counts(coverage, arrivals)
    within = counts.bursts if len(coverage.days) > 1 else counts.between_slots
    is_doubted = counts.between_days.chance < 0.02 or within.is_plain
    return max(counts.between_days.ratio, within.ratio, 1.0) if is_doubted else 1.0


def contradictions(log: CallLog) -> list[str]:
    """Return a warning for each way in which the log is unlike the model."""
    types = {name: log.types == kind for kind, name in enumerate(log.names)}

    def listed(test: Callable[[CallLog, Flags], str | None]) -> str:
        found = {name: test(log, own) for name, own in types.items()}
        return "; ".join(f"{name} {what}" for name, what in found.items() if what)

    found = list(_of_arrivals(log, log.coverage, types)) if log.coverage else []
    if talks := listed(_of_talks):
        found.append(
            f"Talk times are far from exponential, whose scv is 1: {talks}. Where few callers hang "
            "up, real waits are about (1 + scv) / 2 times the model's."
        )
    if patience := listed(_of_patience):
        found.append(
            f"Patience is not exponential: {patience}. The rate holds for waits like those in the "
            "log, so trust the model less for a centre with much longer or shorter ones."
        )
    return found + _of_instant_hang_ups(log)


def _of_arrivals(log: CallLog, coverage: Coverage, types: dict[str, Flags]) -> Iterator[str]:
    """All calls together have the most power. The types are named only if those show nothing."""
    counts = {name: _Counts(coverage, log.arrivals[own]) for name, own in types.items()}
    together = _Counts(coverage, log.arrivals)

    def first(is_plain: Callable[[_Counts], bool]) -> Iterator[tuple[str, _Counts]]:
        named = [("", together), *((f" of {name}", each) for name, each in counts.items())]
        return iter([(whose, each) for whose, each in named if is_plain(each)][:1])

    for whose, each in first(lambda each: each.between_days.is_plain):
        yield (
            f"Arrivals{whose} are overdispersed: daily counts run from {each.by_day.min():,.0f} "
            f"to {each.by_day.max():,.0f}, with {each.between_days.ratio:.3g} times the variance "
            "of Poisson ones. The model has the mean day, and so too little waiting. "
            f"{_by_weekday(each)}Choose like days with --weekdays or --where."
        )
    for whose, each in first(lambda each: each.bursts.is_plain):
        yield (
            f"Arrivals{whose} are overdispersed within a day: they come in bursts, with "
            f"{each.bursts.ratio:.3g} times the variance of Poisson counts. The model has too "
            "little waiting. The keyword modulation can add busy and quiet periods."
        )
    for whose, each in first(_is_uneven):
        low, high = np.array([each.by_slot.min(), each.by_slot.max()]) / each.by_slot.mean()
        yield (
            f"The rate of arrivals{whose} is not steady: within the hours it runs from {low:.0%} "
            f"to {high:.0%} of its mean, so the counts are overdispersed. Choose narrower --hours."
        )


def _is_uneven(counts: _Counts) -> bool:
    """Bursts alone make some slots busier too, so those are the yardstick."""
    spread, noise = counts.between_slots, max(counts.bursts.ratio, 1.0)
    freedom = len(counts.by_slot) - 1
    is_plain = stats.chi2.sf(freedom * spread.ratio / noise, freedom) < _CHANCE
    return bool(is_plain and counts.by_slot.max() > _UNEVEN * counts.by_slot.min())


def _by_weekday(counts: _Counts) -> str:
    if not counts.coverage.has_calendar or len(counts.by_day) < 7:
        return ""
    days = weekday(counts.coverage.days)
    means = (f"{WEEKDAYS[day]} {counts.by_day[days == day].mean():,.0f}" for day in np.unique(days))
    return f"Mean calls by weekday: {', '.join(means)}. "


def _of_talks(log: CallLog, own: Flags) -> str | None:
    """A lognormal law can have an scv of 1, so the shape is tested too."""
    if log.talks is None or len(talks := log.talks[own & log.is_answered & (log.talks > 0)]) < 20:
        return None
    scv = talks.var(ddof=1) / talks.mean() ** 2
    distance = stats.kstest(talks / talks.mean(), "expon").statistic
    # For exponential times the log of the scv has a standard error of 2 / sqrt(n), and a long tail.
    is_far = abs(np.log(max(scv, 1e-9))) > max(np.log(_FAR), 8 / np.sqrt(len(talks)))
    if is_far or distance > max(0.1, 1.6 / np.sqrt(len(talks))):
        return f"has scv {scv:.3g}" + ", but another shape" * bool(1 / _FAR < scv < _FAR)
    return None


def _of_patience(log: CallLog, own: Flags) -> str | None:
    """Compare the rate of hang-ups early in a wait with that later on."""
    if log.waits is None:
        return None
    waits, hung_up = log.waits[own & (log.waits > 0)], log.hung_up[own & (log.waits > 0)]
    if hung_up.sum() < 20:
        return None
    middle = float(np.median(waits[hung_up]))
    early, exposed = int((hung_up & (waits <= middle)).sum()), np.minimum(waits, middle).sum()
    share, count = exposed / waits.sum(), int(hung_up.sum())
    if early == count or stats.binomtest(early, count, share).pvalue > _CHANCE:
        return None
    ratio = early / share / ((count - early) / (1 - share))
    if 1 / 1.5 < ratio < 1.5:
        return None
    return f"hangs up {ratio:.2g} times as fast in the first {middle:.3g} s as later"


def _of_instant_hang_ups(log: CallLog) -> list[str]:
    """Rounding to seconds explains a few hang-ups without a wait, and a voice menu many."""
    if log.waits is None or not (log.hung_up & (log.waits > 0)).any():
        return []
    instant = int((log.hung_up & (log.waits == 0)).sum())
    later, waits = int((log.hung_up & (log.waits > 0)).sum()), log.waits[log.waits > 0]
    total = waits.sum()
    expected = later / total * len(waits) * waits.min()
    if instant < 0.05 * later or stats.poisson.sf(instant - 1, expected) > _CHANCE:
        return []
    return [
        f"{instant:,} of the {instant + later:,} calls that hung up did not wait at all. If they "
        "left before the queue, as in a voice menu, pass --skip-instant-hang-ups: the mean "
        f"patience is then {total / later:.3g} s, and not {total / (instant + later):.3g} s."
    ]
