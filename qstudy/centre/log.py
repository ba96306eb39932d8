"""The calls of a log in the chosen hours: each one's type, wait, talk time and outcome."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from qenvs.description import TOTAL, Floats, Integers
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.keywords import MAX_NAME
from qstudy.centre.arrivals import read_arrivals
from qstudy.centre.coverage import Coverage, find_coverage
from qstudy.files.durations import MAX_GROUPS
from qstudy.files.grid import Flags
from qstudy.files.moments import DAY
from qstudy.files.selection import BLANK_NAME, Selection, Values, select, value_key
from qstudy.files.spans import between, looks_like_moments
from qstudy.files.table import Table

SECONDS = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}
_UNIT_NAMES = dict(zip(SECONDS, ["ms|msecs?|millis", "s|secs?", "mins?", "h|hrs?"], strict=True))
_HANG_UP = re.compile(r"(?i)hang|hung|aband|reneg|gave.?up|aufgelegt")


@dataclass(frozen=True)
class Request:
    """What the user said of a log. The fields are the options of `qenvs model`."""

    arrival: str | None = None
    date: str | None = None
    call_type: str | None = None
    wait: str | None = None
    talk: str | None = None
    outcome: str | None = None
    answered: list[str] | None = None
    hung_up: list[str] | None = None
    where: list[str] | None = None
    merge: list[str] | None = None
    hours: str | None = None
    weekdays: str | None = None
    log_unit: str | None = None
    skip_instant_hang_ups: bool = False


@dataclass(eq=False)
class CallLog:
    """Some calls, with an entry for each in the arrays. Times are in seconds.

    Attributes:
        coverage: The time in which they came; None without a column of arrivals.
        arrivals: When each came.
        names: The types, the commonest first.
        types: Each call's index in `names`.
        waits: NaN where they are unknown, and None without such a column.
        talks: Likewise.
        is_answered: By call.
        hung_up: By call. A call may be neither.
        notes: What was assumed or left out.
    """

    coverage: Coverage | None
    arrivals: Floats
    names: list[str]
    types: Integers
    waits: Floats | None
    talks: Floats | None
    is_answered: Flags
    hung_up: Flags
    notes: list[str] = field(default_factory=list)


def unit_named(option: str, name: str) -> str:
    """Return the unit of time that a word such as `minutes` or `s` stands for."""
    for unit, others in _UNIT_NAMES.items():
        if re.fullmatch(f"{unit}s?|{others}", name.lower()):
            return unit
    raise unknown_name(option, name, SECONDS)


def read_log(table: Table, asked: Request) -> CallLog:
    """Return the calls that meet the conditions and lie in the hours."""
    given = asked.arrival, asked.date, asked.call_type, asked.outcome
    spans = (_columns(table, each) for each in (asked.wait, asked.talk) if each)
    table.split_out(*filter(None, given), *(column for each in spans for column in each))
    selection, notes = select(table, asked.where or ()), list(table.notes)
    is_kept = np.isin(np.arange(len(table.lines)), selection.rows)
    notes += selection.notes
    coverage, seconds = None, np.zeros(len(is_kept))
    if asked.arrival:
        unit = SECONDS[_unit(table.columns[table.find(asked.arrival)], asked.log_unit) or "second"]
        arrivals = read_arrivals(table, asked.arrival, asked.date, unit)
        seconds, fault = arrivals.seconds, "lacks a time or a date. Fill it in."
        notes += arrivals.notes
        notes += table.skip(
            np.flatnonzero(is_kept & np.isnan(seconds)).tolist(), asked.arrival, fault
        )
        is_witness = _witnesses(selection, seconds)
        coverage = find_coverage(arrivals, is_witness, asked.hours, asked.weekdays)
        is_kept &= coverage.place(seconds)[0] >= 0
        notes += coverage.notes
    elif asked.hours or asked.weekdays or asked.date:
        raise InputError("--hours, --weekdays and --date need --arrival. Name that column too.")
    is_answered, hung_up = _outcomes(table, asked, is_kept, notes)
    if asked.skip_instant_hang_ups and asked.wait:
        instant = is_kept & hung_up & (_durations(table, asked.wait, asked.log_unit, []) == 0)
        is_kept &= ~instant
        notes.append(f"Left out {instant.sum():,} calls that hung up without any wait.")
    if not is_kept.any():
        raise InputError("No call meets --where in those hours. Choose other hours or conditions.")
    names, types = _types(table, asked, is_kept)
    table = table.take(np.flatnonzero(is_kept).tolist())
    waits, talks = (
        _durations(table, each, asked.log_unit, notes) if each else None
        for each in (asked.wait, asked.talk)
    )
    outcomes = is_answered[is_kept], hung_up[is_kept]
    return CallLog(coverage, seconds[is_kept], names, types, waits, talks, *outcomes, notes)


def _witnesses(selection: Selection, seconds: Floats) -> Flags:
    """Return the calls that show a day to be covered.

    A condition such as `weekday=Mon` chooses days. One such as `type=rare` chooses calls, and
    the days without such a call still count.
    """
    days, is_witness = seconds // DAY, ~np.isnan(seconds)
    for is_met in selection.by_column.values():
        if not np.isin(days[is_met], days[~is_met]).any():
            is_witness &= is_met
    return is_witness


def _outcomes(
    table: Table, asked: Request, is_kept: Flags, notes: list[str]
) -> tuple[Flags, Flags]:
    """Return which rows were answered, and which hung up."""
    if asked.outcome is None:
        if asked.answered or asked.hung_up:
            raise InputError("--answered and --hung-up need --outcome. Name that column too.")
        warnings.warn("Without --outcome, every call is taken as answered.", stacklevel=1)
        return np.ones(len(is_kept), dtype=bool), np.zeros(len(is_kept), dtype=bool)
    outcomes = Values(table, asked.outcome)
    groups = outcomes.rows
    answered = asked.answered or [each for each in groups if value_key(each) == "answered"]
    if not answered:
        raise InputError(
            f"Set --answered to the outcome of the answered calls: {shorten(list(groups), 300)}."
        )
    is_answered = outcomes.among(answered)
    others = [name for name, rows in groups.items() if not is_answered[rows[0]]]
    hung = asked.hung_up or list(filter(_HANG_UP.search, others)) or others
    hung_up = outcomes.among(hung)
    if (hung_up & is_answered).any():
        raise InputError("--answered and --hung-up share a value. Give each to one of them.")
    if hung and not asked.hung_up:
        notes.append(f"Took {shorten(hung, 200)} as hang-ups. --hung-up names others.")
    for name in others:
        if not hung_up[groups[name][0]] and (count := is_kept[groups[name]].sum()):
            warnings.warn(
                f"The outcome {shorten(name)} of {count:,} calls is neither an answer nor a "
                "hang-up. They count as arrivals whose patience did not run out. Name them with "
                f"--answered or --hung-up, or drop them with --where '{asked.outcome}!={name}'.",
                stacklevel=1,
            )
    return is_answered, hung_up


def _types(table: Table, asked: Request, is_kept: Flags) -> tuple[list[str], Integers]:
    """Return the names of the types that the kept rows have, and each such row's type."""
    if asked.call_type is None:
        if asked.merge:
            raise InputError("--merge needs --type. Name that column too.")
        return ["calls"], np.zeros(is_kept.sum(), dtype=np.int64)
    labels, values = np.empty(len(is_kept), dtype=object), Values(table, asked.call_type)
    for name, rows in values.rows.items():
        labels[rows] = name
    for merged in asked.merge or ():
        name, _, members = (each.strip() for each in merged.partition("="))
        if not name or not members:
            raise InputError(f"--merge {shorten(merged)} must be like other=TYPE,TYPE.")
        labels[values.among(members.split(","))] = name
    names, types, counts = np.unique(labels[is_kept], return_inverse=True, return_counts=True)
    if len(names) > MAX_GROUPS:
        raise InputError(
            f"--type {asked.call_type} has {len(names):,} values, and the limit is {MAX_GROUPS}. "
            "Choose another column, or join some with --merge."
        )
    order = np.argsort(-counts, kind="stable")
    return [_skill_name(each) for each in names[order]], np.argsort(order)[types]


def _skill_name(value: str) -> str:
    name = "".join(filter(str.isprintable, value)).strip()[:MAX_NAME] or BLANK_NAME
    return f"{name} (type)" if name == TOTAL else name


def _columns(table: Table, given: str) -> list[str]:
    """`START..END` stands for the time between two columns."""
    return [given] if given in table.columns else given.split("..", 1)


def _durations(table: Table, given: str, unit: str | None, notes: list[str]) -> Floats:
    """Return seconds. Negative ones count as missing."""
    first, *last = _columns(table, given)
    column = between(table, first, *last) if last else table.numbers(first)
    name = table.columns[table.find(first)]
    notes += column.notes
    if not last and looks_like_moments(column, name):
        warnings.warn(
            f"The column {name!r} looks like times of day, and not like durations. For the time "
            "between two columns, give them as START..END.",
            stacklevel=1,
        )
    known = "second" if column.unit else _unit(name, unit)
    if known is None:
        notes.append(f"Took {name!r} as seconds. --log-unit says otherwise.")
    elif known != "second" and unit is None:
        notes.append(f"Took {name!r} as {known}s, by its name.")
    return np.where(column.values >= 0, column.values, np.nan) * SECONDS[known or "second"]


def _unit(column: str, given: str | None) -> str | None:
    """Return the unit of a column's plain numbers: the one that is given, or that it names."""
    if given is not None:
        return unit_named("--log-unit", given)
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", column)
    for word in reversed(words):
        with suppress(InputError):
            return unit_named("", word)
    return None
