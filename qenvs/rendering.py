"""A state as text or as an image: one row per station, with its servers and its queue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenvs.description import State, Station
from qenvs.errors import unknown_name
from qenvs.model import Model

RENDER_MODES = ["ansi", "rgb_array"]
_MOST_SERVERS, _MOST_WAITING = 10, 24  # drawn; the numbers beside them are exact
_ROW, _CELL, _WIDTH = 32, 14, 896
_INK, _BUSY, _WAITING = "#222222", "#0072b2", "#e69f00"


def check_render_mode(mode: str | None) -> str | None:
    """Return `mode` if it is one that we can render."""
    if mode is not None and mode not in RENDER_MODES:
        raise unknown_name("render_mode", mode, RENDER_MODES)
    return mode


def render(model: Model, state: State, mode: str | None) -> Any:
    """Return one frame."""
    if mode is None:
        return None
    try:
        stations = model.stations(model.dynamics.without_period(state))
    except IndexError:  # it reads the period by position
        stations = model.stations(state)
    if (period := model.dynamics.layout.period) >= 0:
        stations.append(Station("period", note=str(state[period])))
    return _text(stations) if mode == "ansi" else _image(stations)


def _caption(station: Station) -> str:
    parts = [f"{station.busy}/{station.servers} busy"] if station.servers else []
    parts += [f"{station.waiting} waiting"] if station.waiting else []
    return ", ".join([*parts, station.note] if station.note else parts)


def _servers(station: Station) -> list[bool]:
    shown = min(station.servers, _MOST_SERVERS)
    return [place * station.servers < station.busy * shown for place in range(shown)]


def _text(stations: list[Station]) -> str:
    names = max(len(station.name) for station in stations)
    places = max(len(_servers(station)) for station in stations)
    lines = []
    for station in stations:
        servers = "".join("#" if busy else "." for busy in _servers(station))
        queue = "o" * min(station.waiting, _MOST_WAITING)
        picture = f"{servers:<{places}} {queue:<{_MOST_WAITING}}"
        lines.append(f"{station.name:<{names}}  {picture}  {_caption(station)}".rstrip())
    return "\n".join(lines) + "\n"


def _image(stations: list[Station]) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (_WIDTH, _ROW * len(stations) + _ROW // 2), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    places = max(len(_servers(station)) for station in stations)

    def cell(place: float, middle: int) -> tuple[float, ...]:
        left = 160 + place * _CELL
        return left, middle - 5, left + 10, middle + 5

    for row, station in enumerate(stations):
        middle = _ROW * row + 3 * _ROW // 4
        pen.text((10, middle), station.name, _INK, font, "lm")
        for place, busy in enumerate(_servers(station)):
            pen.rectangle(cell(place, middle), _BUSY if busy else "white", _BUSY)
        for place in range(min(station.waiting, _MOST_WAITING)):
            pen.ellipse(cell(places + 0.5 + place, middle), _WAITING)
        pen.text((_WIDTH - 10, middle), _caption(station), _INK, font, "rm")
    return np.array(image)
