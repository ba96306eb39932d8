"""The symbol of one place, with its name and its note, and with the jobs that are there."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, replace

from qenvs.description import Station
from qenvs.diagram import Place
from qenvs.drawing.shapes import LINE_HEIGHT, Box, Line, Shape, Text, fitted, text_width, wrapped

INK, SOFT, CHOSEN = "#1f2933", "#56616d", "#0072b2"
_PALE, _BUSY, _WAITING = "#b6bec7", "#009e73", "#e69f00"
_SLOTS, _SLOT, _SIZE, _OFFSET = 6, 7, 20, 5
_MOST_SERVERS = 3  # drawn; the note has the number
_MOST_WIDTH, _FRAME_WIDTH = 180, 170
_BARS, _FULL_BAR = 30, 5  # their height, and the jobs that fill it


class Symbol:
    """A place, measured. `members` is how many places it stands for.

    Attributes:
        depth: From its top to the height at which routes meet it.
        reach: From its centre to where they meet it.
    """

    def __init__(self, place: Place, members: int, is_live: bool, most_lines: int = 5) -> None:
        self.place, self._members = place, members
        self._name = fitted(place.name, _MOST_WIDTH + 40 * (members > 1))
        self._note = wrapped(place.note, _MOST_WIDTH, most_lines)
        self._queue = _SLOTS * _SLOT * (place.kind in ("queue", "station"))
        has_servers = place.kind in ("servers", "station")
        self._servers = min(max(place.servers, 1), _MOST_SERVERS) * has_servers
        servers = (_SIZE + _OFFSET * (self._servers - 1)) * has_servers
        self.reach = (self._queue + servers or _SIZE) / 2
        self.depth = LINE_HEIGHT + 2 + _SIZE / 2
        texts = map(text_width, [self._name, *self._note])
        self.width = max(2 * self.reach + 16, _FRAME_WIDTH * is_live, *texts)
        self._note_top = self.depth + _SIZE / 2 + 2 + 4 * (members > 1)
        self._live_top = self._note_top + LINE_HEIGHT * len(self._note)
        self.height = (
            self._live_top + (LINE_HEIGHT + (_BARS if members > 1 else LINE_HEIGHT)) * is_live
        )

    def shapes(self, x: float, top: float) -> Iterator[Shape]:
        """Yield what never changes, around the centre line `x`."""
        yield Text(x, top, self._name, INK)
        for shift, colour in [(4, _PALE), (2, _PALE)] * (self._members > 1) + [(0, INK)]:
            yield from self._outline(x + shift, top + self.depth + shift, colour)
        for number, line in enumerate(self._note):
            yield Text(x, top + self._note_top + LINE_HEIGHT * number, line, SOFT)

    def _outline(self, x: float, y: float, colour: str) -> Iterator[Shape]:
        left, half = x - self.reach, _SIZE / 2
        if self.place.kind == "choice":
            corners = [(left, y), (x, y - half), (x + half, y), (x, y + half)]
            yield Line(corners, CHOSEN, fill="#e3f1fa")
        if self._queue:
            top, bottom, right = y - half + 2, y + half - 2, left + self._queue
            yield Box(left, top, self._queue, bottom - top, "white")
            for slot in range(1, _SLOTS):
                yield Line([(left + slot * _SLOT, top), (left + slot * _SLOT, bottom)], _PALE)
            yield Line([(left, top), (right, top), (right, bottom), (left, bottom)], colour)
        for server in reversed(range(self._servers)):
            at = left + self._queue + _OFFSET * server
            yield Box(at, y - half, _SIZE, _SIZE, "white", colour, half)

    def jobs(self, x: float, top: float, rows: Sequence[Station]) -> Iterator[Shape]:
        """Yield the state of the places that it stands for, from their rows."""
        if self._members == 1:
            [row] = rows
            yield from self._filling(x, top + self.depth, row)
        else:
            waiting, busy, servers = map(
                sum, zip(*(astuple(row)[1:4] for row in rows), strict=True)
            )
            row = Station("", waiting, busy, servers)
            yield from self._bars(x, top + self.height - 1, rows)
        counts = replace(row, note="").in_words()
        if self._servers and not row.servers:  # such a row counts the job in service too
            counts = counts.replace("waiting", "present")
        for number, line in enumerate(filter(None, [counts, row.note])):
            yield Text(
                x, top + self._live_top + LINE_HEIGHT * number, fitted(line, self.width), INK
            )

    def _filling(self, x: float, y: float, row: Station) -> Iterator[Shape]:
        front = x - self.reach + self._queue
        for slot in range(min(row.waiting, _SLOTS) if self._queue else 0):
            yield Box(front - (slot + 1) * _SLOT + 1, y - 6, _SLOT - 3, 12, _WAITING)
        if self._servers and row.servers:
            yield Box(front + 4, y - 6, 12, 12, _BUSY if row.busy else "white", _BUSY, 6)

    def _bars(self, x: float, bottom: float, rows: Sequence[Station]) -> Iterator[Shape]:
        """One bar for each place: those in service, and on top those who wait."""
        left, pitch = x - self.width / 2, self.width / len(rows)
        unit = (_BARS - 2) / max(_FULL_BAR, *(row.busy + row.waiting for row in rows))
        yield Line([(left, bottom + 1), (left + self.width, bottom + 1)], _PALE)
        for number, row in enumerate(rows):
            for jobs, colour in (row.busy + row.waiting, _WAITING), (row.busy, _BUSY):
                if jobs > 0:
                    size = max(pitch - 2, 0), jobs * unit
                    yield Box(left + number * pitch, bottom - jobs * unit, *size, colour)
