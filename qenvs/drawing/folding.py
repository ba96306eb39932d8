"""Fold many places of one sort into one symbol, so that a large system stays legible."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from qenvs.diagram import Diagram, Place, Route

_MOST_SIDE_BY_SIDE, _MOST_IN_LINE, _MOST_SORTS = 12, 7, 5
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]\d+)?"
_RANGE = re.compile(rf"({_NUMBER}(?: to {_NUMBER})?)")

_Neighbours = dict[int | None, list[int | None]]


def fold(diagram: Diagram) -> tuple[Diagram, list[list[int]]]:
    """Return a smaller diagram, and for each of its places those that it stands for."""
    before: _Neighbours = defaultdict(list)
    after: _Neighbours = defaultdict(list)
    for route in diagram.routes:
        before[route.target].append(route.source)
        after[route.source].append(route.target)
    ways = {tuple(each): "side by side" for each in _side_by_side(diagram, before, after)}
    ways |= {tuple(each): "in line" for each in _in_line(diagram, before, after)}
    folded = {place for members in ways for place in members}
    alone = [(place,) for place in range(len(diagram.places)) if place not in folded]
    sets = sorted([*ways, *alone])
    places = [_bank([diagram.places[each] for each in some], ways.get(some, "")) for some in sets]
    number: dict[int | None, int | None] = {None: None}
    number |= {place: index for index, members in enumerate(sets) for place in members}
    labels = defaultdict(list)
    for route in diagram.routes:
        source, target = number[route.source], number[route.target]
        if source != target or route.source == route.target:
            labels[source, target, route.is_chosen].append(route.label)
    routes = []
    for (source, target, is_chosen), texts in labels.items():
        from_many, to_many = (end is not None and len(sets[end]) > 1 for end in (source, target))
        if len(texts) > _MOST_SORTS or from_many or to_many:
            is_each = (source is None or to_many) and len(texts) > 1 and not is_chosen
            texts = [_merged(texts) + " each" * (is_each and all(texts))]
        routes += [Route(source, target, text, is_chosen) for text in dict.fromkeys(texts)]
    return Diagram(places, routes, diagram.notes), [list(members) for members in sets]


def _side_by_side(diagram: Diagram, before: _Neighbours, after: _Neighbours) -> Iterator[list[int]]:
    """Yield sets of places that have the same neighbours."""
    alike = defaultdict(list)
    for index, place in enumerate(diagram.places):
        neighbours = frozenset(before[index]), frozenset(after[index])
        alike[place.kind, place.shares, neighbours].append(index)
    for members in alike.values():
        if len(members) > _MOST_SIDE_BY_SIDE:
            runs = itertools.groupby(members, lambda index: replace(diagram.places[index], name=""))
            sorts = [list(run) for _, run in runs]
            sets = sorts if len(sorts) <= _MOST_SORTS else [members[2:-1]]
            yield from (each for each in sets if len(each) > 2)


def _in_line(diagram: Diagram, before: _Neighbours, after: _Neighbours) -> Iterator[list[int]]:
    """Yield the middles of long lines of places, each with one way in and one way out."""
    links: dict[Any, Any] = {
        index: after[index][0]
        for index, place in enumerate(diagram.places)
        if len(before[index]) == len(after[index]) == 1 and not place.shares
    }
    # The starts of lines come first. What is left after them is a ring.
    for place in sorted(links, key=lambda index: before[index][0] in links):
        line = []
        while place in links:
            line.append(place)
            place = links.pop(place)
        if len(line) > _MOST_IN_LINE:
            yield line[2:-1]


def _bank(places: Sequence[Place], way: str) -> Place:
    if len(places) == 1:
        return places[0]
    note = f"{len(places)} {way}\n{_merged([place.note for place in places])}"
    servers = min(place.servers for place in places)
    kinds = {place.kind for place in places}
    name = f"{places[0].name} to {places[-1].name}"
    return Place(
        name, kinds.pop() if len(kinds) == 1 else "station", note, servers, places[0].shares
    )


def _merged(texts: Sequence[str]) -> str:
    """Return the lines that all texts have but for their numbers, with the ranges of those."""
    if len(set(texts)) == 1:
        return texts[0]
    found = defaultdict(list)
    for line in (line for text in texts for line in text.splitlines()):
        parts = _RANGE.split(line)
        found[tuple(parts[::2])].append(parts[1::2])
    lines = []
    for words, numbers in found.items():
        if len(numbers) >= len(texts):
            ranges = [_range(column) for column in zip(*numbers, strict=True)]
            lines.append("".join(map("".join, zip(words, [*ranges, ""], strict=True))))
    return "\n".join(lines + ["they differ"] * (len(lines) < len(found)))


def _range(figures: Sequence[str]) -> str:
    ends = sorted({end for figure in figures for end in figure.split(" to ")}, key=float)
    return " to ".join(ends[:1] + ends[1:][-1:])
