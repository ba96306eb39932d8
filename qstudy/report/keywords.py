"""A problem's keywords, as a table that a person can read."""

import itertools
from collections.abc import Iterator
from typing import Any

from qstudy.report.tables import Table

_MOST_ROWS, _MOST_ENTRIES, _LONGEST = 24, 24, 400  # for one keyword; results.json has the rest
_LEAST_REPEATS = 5


def keywords_table(keywords: dict[str, Any]) -> Table:
    """Return a row for each keyword that is set, or for each of its entries if they are nested."""
    given = {
        key: value for key, value in keywords.items() if value is not None or key == "capacity"
    }
    rows = []
    for keyword, value in given.items():
        own = list(_rows(keyword, value))
        if len(own) > _MOST_ROWS:
            own[_MOST_ROWS - 1 :] = [[keyword, f"and {len(own) - _MOST_ROWS + 1:,} more entries"]]
        rows += own
    return Table(["Keyword", "Value"], rows)


def _rows(name: str, value: Any) -> Iterator[list[str]]:
    if isinstance(value, dict):
        for key in (key for key in value if value[key] is not None):
            yield from _rows(f"{name}.{key}", value[key])
    elif isinstance(value, list) and any(isinstance(each, list | dict) for each in value):
        yield from ([f"{name}[{index}]", _cut(_words(each))] for index, each in enumerate(value))
    else:
        yield [name, "no limit" if value is None else _cut(_words(value))]


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} …"


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{k}: {_words(each)}" for k, each in value.items() if each is not None)
    if isinstance(value, list):
        parts = [
            part for each, run in itertools.groupby(value) for part in _repeats(each, len([*run]))
        ]
        more = f", and so on: {len(value):,} in all" * (len(parts) > _MOST_ENTRIES)
        return ", ".join(parts[:_MOST_ENTRIES]) + more or "none"
    if isinstance(value, bool | None):
        return {True: "yes", False: "no", None: "none"}[value]
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _repeats(value: Any, count: int) -> list[str]:
    text = f"({_words(value)})" if isinstance(value, list | dict) else _words(value)
    return [f"{text} ({count:,} times)"] if count >= _LEAST_REPEATS else [text] * count
