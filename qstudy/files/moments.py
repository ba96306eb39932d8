"""From the cells of a column to dates and times of day. One order of dates holds for all.

dateutil reads the dates that have words in them, once each. It is too slow for every cell, and
would guess the order of day and month anew in each.
"""

import datetime as dt
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from dateutil import parser

from qenvs.description import Floats
from qenvs.errors import InputError
from qstudy.files.values import Cells

DAY = 86_400.0
DATE_ORDERS = ("dmy", "mdy", "ymd")
SERIAL_DATES = (36_526, 54_789)  # the years 2000 to 2050, as spreadsheets count days

_MOMENT = re.compile(
    r"(?:(?P<date>.*?[^\s,]),?(?:T|\s+))?(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?\s?(?:(?P<half>[ap])\.?m\.?)?"
    r"\s?(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<ahead>\d\d):?(?P<more>\d\d)?)?",
    re.IGNORECASE,
)
_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?|(\d\d)(\d\d)(\d\d)")
_EPOCH = dt.date(1970, 1, 1)
_UNREAD = "is not a time such as 8:30:00 or 2024-05-01 08:30:00. Correct it, or set date_format."
_Parts = tuple[str, float, float]  # the date's text, the seconds into it, and those ahead of UTC


@dataclass(frozen=True, eq=False)
class Moments:
    """The dates or times of day in one column.

    Attributes:
        seconds: By row, what the clock showed: seconds since 1970 began, or since midnight if
            there are no dates. NaN where it is missing.
        ahead: The seconds by which that clock was ahead of UTC; 0 without time zones.
        has_dates: Whether the cells have dates.
        has_times: Whether they have times of day.
        has_zones: Whether they have time zones.
        notes: What was skipped.
    """

    seconds: Floats
    ahead: Floats
    has_dates: bool
    has_times: bool
    has_zones: bool
    notes: tuple[str, ...]


def parse_moments(
    cells: Cells, date_order: str | None, date_format: str | None, others: Iterable[str]
) -> Moments:
    """Read timestamps, dates or times of day. A cell that is skipped counts as missing.

    `others` are more cells with the same order of dates. They are read only if that is in doubt.
    """
    parts = {cell: _parts(cell, date_format) for cell in cells.present()}
    dated = {each[0]: cell for cell, each in reversed(parts.items()) if each[0]}
    has_dates = 2 * sum(bool(each[0]) for each in parts.values()) > len(parts)
    days = _days(dict(reversed(dated.items())), cells, date_order, others) if has_dates else {"": 0}
    zones = [not np.isnan(each[2]) for each in parts.values()]
    has_zones = 2 * sum(zones) > len(zones)
    readings = {
        cell: (DAY * days[date] + time, ahead if has_zones else 0.0)
        if date in days and has_zone == has_zones
        else None
        for (cell, (date, time, ahead)), has_zone in zip(parts.items(), zones, strict=True)
    }

    def fault(cell: str) -> str:
        if parts[cell][0] in days:
            return "must have a time zone if, and only if, the other rows have. Write all alike."
        return _UNREAD if parts[cell][0] else "has no date, as the other rows do. Write all alike."

    notes = cells.unread(readings, fault)
    found = np.array([readings.get(cell) or (np.nan, 0.0) for cell in cells.texts]).reshape(-1, 2)
    has_times = any(each[1] for each in parts.values()) or not has_dates
    return Moments(found[:, 0], found[:, 1], has_dates, has_times, has_zones, tuple(notes))


def _parts(cell: str, date_format: str | None) -> _Parts:
    """A cell that is not understood is returned as a date, and fails as one."""
    if date_format:
        try:
            moment = dt.datetime.strptime(cell, date_format)
        except (ValueError, re.error):
            pass
        else:
            midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
            ahead = np.nan if (zone := moment.utcoffset()) is None else zone.total_seconds()
            date = "" if moment.year == 1900 else moment.date().isoformat()
            return date, (moment - midnight).total_seconds(), ahead
    if len(cell) > 100 or not (match := _MOMENT.fullmatch(cell)):
        return _compact(cell)
    hours, ahead = int(match["hours"]), np.nan
    if hours > (12 if match["half"] else 24 if match["date"] else 9999):
        return cell, 0.0, np.nan
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] in "pP")
    if match["zone"]:
        ahead = 3600.0 * int(match["ahead"] or 0) + 60 * int(match["more"] or 0)
        ahead *= -1 if match["sign"] == "-" else 1
    seconds = float((match["seconds"] or "0").replace(",", "."))
    return match["date"] or "", 3600 * hours + 60 * int(match["minutes"]) + seconds, ahead


def _compact(cell: str) -> _Parts:
    """Read the forms of ISO 8601 that have no colons, such as 20240501T083000."""
    try:
        moment = dt.datetime.fromisoformat(cell if "T" in cell else "")
    except ValueError:
        return cell, 0.0, np.nan
    return _parts(moment.isoformat(), None)


def _days(
    dates: dict[str, str], cells: Cells, given: str | None, others: Iterable[str]
) -> dict[str, int]:
    """Return the days since 1970 of the dates that can be read. `dates` has a cell for each."""

    def first_in_doubt(orders: dict[str, dict[str, dt.date]]) -> str | None:
        readings = ((text, {read.get(text) for read in orders.values()}) for text in dates)
        return next((text for text, found in readings if len(found) > 1), None)

    orders = _best_orders(dates, [given] if given else DATE_ORDERS)
    if first_in_doubt(orders):
        orders = _best_orders({*dates, *(_parts(cell, None)[0] for cell in set(others))}, orders)
    if text := first_in_doubt(orders):
        choices = (f"{order} for {read[text]}" for order, read in orders.items() if text in read)
        raise InputError(
            f"{cells.locate(dates[text])} may have its day, month and year in several orders. Set "
            f"--date-order to {', or '.join(choices)}. In Python, set date_order or date_format."
        )
    return {text: (date - _EPOCH).days for text, date in next(iter(orders.values())).items()}


def _best_orders(dates: Collection[str], orders: Iterable[str]) -> dict[str, dict[str, dt.date]]:
    """Return the orders that read most dates, with their readings."""

    def merit(read: dict[str, dt.date]) -> tuple[int, int]:
        # A log with 25/04/24, 26/04/24 and 27/04/24 is not from three years.
        return len(read), -max(len({date.year for date in read.values()}), 2)

    found = {o: {text: date for text in dates if (date := _date(text, o))} for o in orders}
    best = max(map(merit, found.values()))
    return {order: read for order, read in found.items() if merit(read) == best}


def _date(text: str, order: str) -> dt.date | None:
    if re.fullmatch(r"\d{8}", text):
        is_iso = text.startswith(("19", "20")) and "01" <= text[4:6] <= "12"
        text = re.sub(r"(....)(..)(..)" if is_iso else r"(..)(..)(....)", r"\1-\2-\3", text)
    try:
        if match := _NUMBERS.fullmatch(text):
            fields = [each for each in match.groups() if each]
            named = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
            year = "%Y" if len(named["y"]) == 4 else "%y"
            return dt.datetime.strptime("{y} {m} {d}".format_map(named), f"{year} %m %d").date()
        if len(text) <= 40 and ":" not in text:
            return _written_out(text, order)
    except (ValueError, OverflowError):
        pass
    return None


def _written_out(text: str, order: str) -> dt.date | None:
    """Read a date with words in it. Two defaults show whether it lacks a day, month or year."""
    if numbers := re.fullmatch(r"[^\W\d]+\.?,? (\d+[-/.]\d+[-/.]\d+)", text):  # after a weekday
        return _date(numbers[1], order)
    if not re.search(r"[A-Za-z]{3}", text):
        return None
    defaults = dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3)
    first, second = (parser.parse(text, default=each).date() for each in defaults)
    return first if first == second else None
