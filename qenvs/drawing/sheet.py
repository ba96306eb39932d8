"""Turn a diagram into shapes. Every picture of a model comes from here."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from qenvs.description import Station
from qenvs.diagram import Diagram, Route
from qenvs.drawing.folding import fold
from qenvs.drawing.layout import Block, Link, Port, arrange
from qenvs.drawing.shapes import LINE_HEIGHT, Box, Line, Point, Shape, Text, text_width, wrapped
from qenvs.drawing.symbols import CHOSEN, INK, SOFT, Symbol

_MARGIN, _PADDING, _ARROW, _LABEL_WIDTH, _LEAST_WIDTH = 12, 6, 7, 150, 340
# Beyond these, arrows would be a tangle, and the routes are written out.
_MOST_PLACES, _MOST_ROUTES, _MOST_BACK, _MOST_WIDTH = 40, 90, 12, 1700
_TILES_IN_A_ROW, _MOST_TILES = 6, 150


class Sheet:
    """A diagram, laid out. If `is_live`, each symbol leaves room for the jobs that are there.

    Attributes:
        shapes: All that does not depend on the state.
        width: In pixels.
        height: Likewise.
    """

    def __init__(self, diagram: Diagram, is_live: bool = False) -> None:
        self.shapes: list[Shape] = []
        self._symbols: list[tuple[Symbol, float, float]] = []  # with the centre line and the top
        self._is_live, self._extent = is_live, (0.0, 0.0)
        folded, self._members = fold(diagram)
        notes = list(diagram.notes)
        is_small = len(folded.places) <= _MOST_PLACES and len(folded.routes) <= _MOST_ROUTES
        if folded.places and not (is_small and self._draw_network(folded)):
            notes.insert(0, self._draw_tiles(folded))
        elif any(route.is_chosen for route in folded.routes):
            notes.insert(0, "The agent chooses among the dashed routes.")
        self.width = math.ceil(max(self._extent[0], _LEAST_WIDTH)) + 2 * _MARGIN
        self.height = math.ceil(self._extent[1]) + 2 * _MARGIN
        lines = [line for note in notes for line in wrapped(note, self.width - 2 * _MARGIN, 3)]
        self.shapes += self.lines_below(lines, SOFT)
        self.height += LINE_HEIGHT * len(lines) + _PADDING * bool(lines)

    def lines_below(self, lines: Sequence[str], colour: str = INK) -> list[Shape]:
        """Return lines of text that start at the bottom of the sheet."""
        tops = range(self.height - _PADDING, self.height + LINE_HEIGHT * len(lines), LINE_HEIGHT)
        pairs = zip(tops, lines, strict=False)
        return [Text(_MARGIN, top, line, colour, "start") for top, line in pairs]

    def jobs(self, rows: dict[int, Station]) -> Iterator[Shape]:
        """Yield a state's shapes, from the rows of the diagram's places by number."""
        for (symbol, x, top), members in zip(self._symbols, self._members, strict=False):
            if any(place in rows for place in members):
                yield from symbol.jobs(x, top, [rows.get(each, Station("")) for each in members])

    def _add(self, symbol: Symbol, x: float, top: float) -> None:
        self._symbols.append((symbol, _MARGIN + x, _MARGIN + top))
        self.shapes += symbol.shapes(_MARGIN + x, _MARGIN + top)

    def _draw_network(self, diagram: Diagram) -> bool:
        """Draw places and arrows, unless they would be too wide or too tangled."""
        pairs = zip(diagram.places, self._members, strict=True)
        symbols = [Symbol(place, len(members), self._is_live) for place, members in pairs]
        ports, frames = _ports(symbols)
        blocks = list(dict.fromkeys(port.block for port in ports))
        labels = [wrapped(route.label, _LABEL_WIDTH, 3) for route in diagram.routes]
        links = [_link(*each, ports) for each in zip(diagram.routes, labels, strict=True)]
        lines = arrange(blocks, links)
        boxes = [*blocks, *(link.label for link in links)]
        corners = [(box.left + box.width, box.top + box.height) for box in boxes]
        right, bottom = map(max, zip(*corners, *(p for line in lines for p in line), strict=True))
        widest = _MOST_WIDTH * (1.4 if self._is_live else 1)  # whose symbols are wider
        if right > widest or sum(link.leads_back for link in links) > _MOST_BACK:
            return False
        self._extent = right, bottom + _PADDING
        for block, name in frames.items():
            left, top = _MARGIN + block.left, _MARGIN + block.top
            self.shapes.append(Box(left, top, block.width, block.height, "#f1f7fb", CHOSEN, 6))
            self.shapes.append(Text(_MARGIN + block.middle, top + 3, name, CHOSEN))
        for route, link, line, label in zip(diagram.routes, links, lines, labels, strict=True):
            colour = CHOSEN if route.is_chosen else SOFT
            *points, (x, y) = [(_MARGIN + x, _MARGIN + y) for x, y in line]
            self.shapes += [Line([*points, (x - 2, y)], colour, route.is_chosen)]
            self.shapes += [_arrowhead((x - 1, y), 1, colour)]
            if link.leads_back:
                self.shapes += [_arrowhead((points[3][0] + 2 * _ARROW, points[3][1]), -1, colour)]
            for number, text in enumerate(label):
                top = _MARGIN + link.label.top + LINE_HEIGHT * number
                self.shapes.append(Text(_MARGIN + link.label.middle, top, text, colour))
        for symbol, port in zip(symbols, ports, strict=True):
            self._add(symbol, port.block.middle, port.y - symbol.depth)
        return True

    def _draw_tiles(self, diagram: Diagram) -> str:
        """Draw the places in rows, each with its routes in words. Return a note that says so."""
        shown = zip(diagram.places[:_MOST_TILES], self._members, _in_words(diagram), strict=False)
        symbols = [
            Symbol(replace(place, note=f"{place.note}\n{routes}"), len(members), self._is_live, 8)
            for place, members, routes in shown
        ]
        pitch, top = max(symbol.width for symbol in symbols) + 2 * _PADDING, 0.0
        for start in range(0, len(symbols), _TILES_IN_A_ROW):
            row = symbols[start : start + _TILES_IN_A_ROW]
            for number, symbol in enumerate(row):
                self._add(symbol, (number + 0.5) * pitch, top)
            top += max(symbol.height for symbol in row) + _MARGIN
        self._extent = pitch * min(len(symbols), _TILES_IN_A_ROW), top - _MARGIN
        rest = len(diagram.places) - len(symbols)
        more = f" {rest:,} more places are not shown." * (rest > 0)
        return f"The routes are too many for arrows, and are written out.{more}"


def _ports(symbols: Sequence[Symbol]) -> tuple[list[Port], dict[Block, str]]:
    """Return each symbol's port, and the frames of the servers that several places share."""
    ports = []
    shared: dict[str, tuple[Block, str]] = {}
    for symbol in symbols:
        if not (server := symbol.place.shares):
            ports.append(Port(Block(symbol.width, symbol.height), symbol.depth, symbol.reach))
            continue
        name = "".join(wrapped(server, _LABEL_WIDTH, 1))
        empty = Block(text_width(name) + 2 * _PADDING, LINE_HEIGHT + _PADDING)
        block, _ = shared.setdefault(server, (empty, name))
        ports.append(Port(block, block.height + symbol.depth, symbol.reach))
        block.width = max(block.width, symbol.width + 2 * _PADDING)
        block.height += symbol.height + _PADDING
    return ports, dict(shared.values())


def _link(route: Route, label: Sequence[str], ports: Sequence[Port]) -> Link:
    source, target = (None if end is None else ports[end] for end in (route.source, route.target))
    least = 0 if source and target else 2 * _ARROW
    width = max((text_width(line) + _ARROW for line in label), default=least)
    return Link(source, target, Block(width, LINE_HEIGHT * len(label) + 2))


def _arrowhead(tip: Point, direction: int, colour: str) -> Line:
    back, y = tip[0] - direction * (_ARROW - 1), tip[1]
    return Line([tip, (back, y - 2.8), (back, y + 2.8)], colour, fill=colour)


def _in_words(diagram: Diagram) -> Iterator[str]:
    """Yield each place's server, its arrivals and where its jobs go."""
    arrivals, onward = defaultdict(list), defaultdict(list)
    for route in diagram.routes:
        label = " ".join(route.label.split())
        if route.source is None:
            arrivals[route.target].append(f"{label or 'arrivals'} →")
        else:
            name = "out" if route.target is None else diagram.places[route.target].name
            onward[route.source].append(f"→ {name}: {label}" if label else f"→ {name}")
    for number, place in enumerate(diagram.places):
        lines = [place.shares, *arrivals[number], *onward[number]]
        yield "\n".join(filter(None, lines))
