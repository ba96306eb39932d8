"""Which hours of which days a log covers: the time that its arrival rates are counted over."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qenvs.description import Floats, Integers
from qenvs.errors import InputError, shorten
from qstudy.centre.arrivals import Arrivals
from qstudy.files.grid import Flags
from qstudy.files.moments import DAY
from qstudy.messages import counted

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_TIME = r"(\d\d?)(?::([0-5]\d))?"
_IMPLAUSIBLE = 9.0  # expected calls, with which none has a chance of about 1 in 10,000


@dataclass(frozen=True, eq=False)
class Coverage:
    """The same hours on some days.

    Attributes:
        opening: When the hours begin, in seconds after midnight.
        length: How long they last, in seconds. They may pass midnight.
        days: The days on which they begin, in rising order.
        spans: By day, the first and last second of the hours that the log covers.
        has_calendar: Whether the days count from 1970.
        notes: What was left out.
    """

    opening: float
    length: float
    days: Integers
    spans: Floats
    has_calendar: bool
    notes: list[str]

    @property
    def exposures(self) -> Floats:
        """The seconds that are covered on each day."""
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def hours(self) -> str:
        """The hours in words, such as 10:00 to 12:30."""
        end = self.opening + self.length
        return f"{_clock(self.opening)} to {_clock(end if end <= DAY else end - DAY)}"

    def place(self, seconds: Floats) -> tuple[Integers, Floats]:
        """Return the index in `days` of each moment, or -1, and the time since the hours began."""
        days, offsets = np.divmod(seconds - self.opening, DAY)
        rows = np.minimum(np.searchsorted(self.days, days), len(self.days) - 1)
        return np.where((self.days[rows] == days) & (offsets < self.length), rows, -1), offsets


def weekday(days: Any) -> Any:
    """Return the weekday of days since 1970, with 0 for Monday."""
    return (days + 3) % 7


def find_coverage(
    arrivals: Arrivals, is_witness: Flags, hours: str | None, weekdays: str | None
) -> Coverage:
    """Return the time that the log covers. `is_witness` marks the calls that show it was kept."""
    seconds = arrivals.seconds[is_witness & ~np.isnan(arrivals.seconds)]
    opening, length = _busy_hours(seconds) if hours is None else _read_hours(hours)
    dates = np.unique(seconds // DAY).astype(np.int64)
    days = np.union1d(dates, dates - 1)
    # Hours that pass midnight lie on two dates, and the log may have only one of them.
    midnight = min(DAY - opening, length)
    starts, ends = np.where(np.isin(days, dates), 0, midnight), np.isin(days + 1, dates)
    spans = np.column_stack([starts, np.where(ends, length, midnight)])
    is_kept = spans[:, 1] > spans[:, 0]
    if weekdays is not None:
        if not arrivals.has_calendar:
            raise InputError("--weekdays needs dates, and the log has none. Name them with --date.")
        is_kept &= np.isin(weekday(days), _read_weekdays(weekdays))
    found = Coverage(opening, length, days[is_kept], spans[is_kept], arrivals.has_calendar, [])
    if not is_kept.any() or (found.place(seconds)[0] < 0).all():
        on = f" on {weekdays}" * bool(weekdays)
        raise InputError(f"The log has no call from {found.hours}{on}. Choose other --hours.")
    return _without_gaps(found, seconds)


def _without_gaps(found: Coverage, seconds: Floats) -> Coverage:
    """Leave out the days that were closed, and the time before the log began and after it ended."""
    rows, offsets = found.place(seconds)
    rows, offsets, spans, notes = rows[rows >= 0], offsets[rows >= 0], found.spans.copy(), []
    counts = np.bincount(rows, minlength=len(found.days))
    rate = np.median(counts[counts > 0] / found.exposures[counts > 0])
    is_closed = (counts == 0) & (rate * found.exposures > _IMPLAUSIBLE + np.log(len(counts)))
    if is_closed.any():
        names = [_date(day, found.has_calendar) for day in found.days[is_closed]]
        notes.append(
            f"Left out {counted(len(names), 'day')} with calls at other hours only, as closed: "
            f"{', '.join(names[:5])}{', ...' * (len(names) > 5)}."
        )
    for side, moment in enumerate([seconds.min(), seconds.max()]):
        [row], [offset] = found.place(np.array([moment]))
        low, high = sorted([offset, spans[row, side]])
        others = np.count_nonzero((rows != row) & (offsets >= low) & (offsets < high))
        other_days = np.count_nonzero(counts) - 1
        if row >= 0 and (others / other_days if other_days else rate * (high - low)) > _IMPLAUSIBLE:
            spans[row, side] = offset + side  # a second more, so that the span is never empty
            when = f"{_clock(moment % DAY)} on {_date(moment // DAY, found.has_calendar)}"
            notes.append(f"The log {('begins', 'ends')[side]} at {when}, and counts only so far.")
    kept = found.days[~is_closed], spans[~is_closed]
    return Coverage(found.opening, found.length, *kept, found.has_calendar, notes)


def _busy_hours(seconds: Floats) -> tuple[float, float]:
    """Return the whole hours of the day, less the longest stretch of them without any call."""
    hours = np.unique(seconds % DAY // 3600)
    gaps = np.diff(hours, prepend=hours[-1] - 24)
    return 3600.0 * hours[gaps.argmax()], 3600.0 * (25 - gaps.max())


def _read_hours(text: str) -> tuple[float, float]:
    if match := re.fullmatch(rf"{_TIME}\s*(?:-|\u2013|to)\s*{_TIME}", text.strip()):
        start, end = (3600.0 * int(match[at]) + 60 * int(match[at + 1] or 0) for at in (1, 3))
        if start < DAY and end <= DAY and start != end:
            return start, (end - start) % DAY or DAY
    raise InputError(f"--hours {shorten(text)} must be a range such as 10-12, 9:30-17:00 or 22-6.")


def _read_weekdays(text: str) -> list[int]:
    days = []
    for part in text.lower().split(","):
        ends = [each.strip()[:3] for each in part.split("-")]
        if len(ends) > 2 or not set(ends) <= set(WEEKDAYS):
            raise InputError(f"--weekdays {shorten(text)} must be like mon-fri, or sat,sun.")
        first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
        days += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
    return days


def _clock(seconds: float) -> str:
    return f"{seconds // 3600:.0f}:{seconds % 3600 // 60:02.0f}"


def _date(day: float, has_calendar: bool) -> str:
    return str(dt.date(1970, 1, 1) + dt.timedelta(int(day))) if has_calendar else f"day {day:.0f}"
