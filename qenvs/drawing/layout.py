"""Put blocks in columns from left to right, and find the lines that link them.

Blocks take the even columns. A link takes a slot of its own in each column that it crosses, and
its label is one of those slots, so no line or label lies on other text. A link that leads back runs
underneath everything.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from qenvs.drawing.shapes import Point

_SPACE, _LANE, _LEAST_GAP, _MOST_GAP = 11, 7, 18, 120
_SWEEPS = 12
_EASED = [(share, share * share * (3 - 2 * share)) for share in np.linspace(0, 1, 13).tolist()]


@dataclass(eq=False)
class Block:
    """A rectangle. Its size is given, and its place is found."""

    width: float
    height: float
    left: float = 0
    top: float = 0
    column: int = 0

    @property
    def middle(self) -> float:
        """The x of its centre."""
        return self.left + self.width / 2


class Port(NamedTuple):
    """Where links meet a block: `depth` below its top, and `reach` to each side of its centre."""

    block: Block
    depth: float
    reach: float = 0

    @property
    def y(self) -> float:
        """Its height in the drawing."""
        return self.block.top + self.depth


class Link(NamedTuple):
    """A line from a port to a port, or from or to the outside. It runs under its label."""

    source: Port | None
    target: Port | None
    label: Block

    @property
    def leads_back(self) -> bool:
        """Whether it cannot run from left to right."""
        if self.source is None or self.target is None:
            return False
        return self.target.block.column <= self.source.block.column


def arrange(blocks: Sequence[Block], links: Sequence[Link]) -> list[list[Point]]:
    """Place the blocks and the labels, from (0, 0) on, and return each link's line."""
    _choose_columns(blocks, links)
    ahead = [link for link in links if not link.leads_back]
    back = [link for link in links if link.leads_back]
    for link in ahead:
        beside = link.source.block.column + 1 if link.source else _column(link.target) - 1
        link.label.column = beside
    used = {block.column for block in blocks} | {e.label.column for e in ahead if e.label.width}
    chains = {link: _chain(link, used) for link in ahead}
    columns: dict[int, list[Block]] = {column: [] for column in sorted(used)}
    slots = (port.block for chain in chains.values() for port in chain)
    for block in dict.fromkeys([*blocks, *slots]):
        columns[block.column].append(block)
    steps = [step for chain in chains.values() for step in pairwise(chain)]
    _choose_heights(list(columns.values()), steps)
    edges = _choose_widths(columns, steps, back)
    lines = {link: _line(link, chain, edges) for link, chain in chains.items()}
    bottom = max(block.top + block.height for column in columns.values() for block in column)
    lines |= _lines_back(back, edges, bottom)
    return [lines[link] for link in links]


def _column(port: Port | None) -> int:
    return port.block.column if port else 0


def _choose_columns(blocks: Sequence[Block], links: Sequence[Link]) -> None:
    """A block stands to the right of all that feed it, but for the links that close a cycle."""
    onward: dict[Block | None, list[Block]] = defaultdict(list)
    for source, target, _ in links:
        onward[source and source.block] += [target.block] if target else []
    feeders: dict[Block, list[Block]] = {}

    def visit(block: Block, path: set[Block]) -> None:
        feeders[block] = []
        for target in (each for each in onward[block] if each not in path):
            if target not in feeders:
                visit(target, path | {target})
            feeders[target].append(block)

    for block in [*onward[None], *blocks]:
        if block not in feeders:
            visit(block, {block})
    for block in TopologicalSorter(feeders).static_order():
        block.column = max((feeder.column + 2 for feeder in feeders[block]), default=0)


def _chain(link: Link, used: set[int]) -> list[Port]:
    """Return the ports that a link passes, one in each column."""
    source, target, label = link
    chain = [source, Port(label, label.height) if label.column in used else None]
    for column in sorted(used.intersection(range(label.column + 1, _column(target)))):
        chain.append(Port(Block(0, 0, column=column), 0))
    return [port for port in [*chain, target] if port]


def _choose_heights(columns: list[list[Block]], steps: list[tuple[Port, Port]]) -> None:
    """Move each block towards those that it is linked to, sweeping to the right and to the left."""
    pulls: list[dict[Block, list[tuple[float, Port]]]] = [defaultdict(list), defaultdict(list)]
    for source, target in steps:
        pulls[0][target.block].append((target.depth, source))
        pulls[1][source.block].append((source.depth, target))
    for column in columns:
        _stack(column, dict.fromkeys(column, 0.0))
    for sweep in range(_SWEEPS + 1):
        side = sweep % 2
        for column in columns[:: 1 - 2 * side]:
            wanted = {}
            for block in column:
                near = pulls[side][block] or pulls[1 - side][block]
                tops = [port.y - depth for depth, port in near] or [block.top]
                wanted[block] = sum(tops) / len(tops)
            column.sort(key=lambda block: round(wanted[block] + _depth(block, pulls), 3))
            _stack(column, wanted)
    highest = min(block.top for column in columns for block in column)
    for block in (block for column in columns for block in column):
        block.top -= highest


def _depth(block: Block, pulls: list[dict[Block, list[tuple[float, Port]]]]) -> float:
    depths = [depth for side in pulls for depth, _ in side[block]] or [0.0]
    return sum(depths) / len(depths)


def _stack(column: list[Block], wanted: dict[Block, float]) -> None:
    """Bring blocks as near to their wanted tops as they can be, in order and apart."""
    least = np.cumsum([0, *(block.height + _SPACE for block in column[:-1])])
    shifts = isotonic_regression(np.array([wanted[block] for block in column]) - least).x
    for block, top in zip(column, (least + shifts).tolist(), strict=True):
        block.top = top


def _choose_widths(
    columns: dict[int, list[Block]], steps: list[tuple[Port, Port]], back: list[Link]
) -> dict[int, tuple[float, float]]:
    """Centre the blocks in their columns, and return each column's left and right edge."""
    rises: dict[int, float] = defaultdict(float)
    for source, target in steps:
        number = source.block.column
        rises[number] = max(rises[number], abs(source.y - target.y))
    down, up = Counter(_column(e.source) for e in back), Counter(_column(e.target) for e in back)
    edges, x = {}, 0.0
    for number, column in columns.items():
        x += _LANE * (up[number] + 1) * bool(up[number])
        width = max(block.width for block in column)
        for block in column:
            block.left = x + (width - block.width) / 2
        edges[number] = x, x + width
        x += width + _LANE * down[number] + min(_LEAST_GAP + rises[number] / 2.5, _MOST_GAP)
    return edges


def _line(link: Link, chain: list[Port], edges: dict[int, tuple[float, float]]) -> list[Point]:
    first, last = chain[0], chain[-1]
    points = [(first.block.middle + first.reach if link.source else first.block.left, first.y)]
    for source, target in pairwise(chain):
        left, right = edges[source.block.column][1], edges[target.block.column][0]
        rise = target.y - source.y
        curve = _EASED if abs(rise) > 0.5 else [_EASED[-1]]
        points += [(left + x * (right - left), source.y + y * rise) for x, y in curve]
    end = last.block.middle + (-last.reach if link.target else last.block.width / 2)
    return [*(point for point in points if point[0] < end - 0.5), (end, last.y)]


def _lines_back(
    links: list[Link], edges: dict[int, tuple[float, float]], y: float
) -> Iterator[tuple[Link, list[Point]]]:
    """Short ones come first, so that the long ones run around them."""
    down: Counter[int] = Counter()
    up: Counter[int] = Counter()
    ends = [(link.source, link.target, link) for link in links if link.source and link.target]
    ends.sort(key=lambda each: (_column(each[0]) - _column(each[1]), -each[0].y))
    for source, target, link in ends:
        down[source.block.column] += 1
        up[target.block.column] += 1
        right = edges[source.block.column][1] + _LANE * down[source.block.column]
        left = edges[target.block.column][0] - _LANE * (up[target.block.column] + 0.5)
        link.label.left = max((left + right - link.label.width) / 2, 0)
        link.label.top = y + _SPACE
        y = link.label.top + link.label.height
        start, end = source.block.middle + source.reach, target.block.middle - target.reach
        corners = [(right, source.y), (right, y), (left, y), (left, target.y)]
        yield link, [(start, source.y), *corners, (end, target.y)]
