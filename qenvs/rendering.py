"""A state as text, with one row per station, or as an image in the model's drawing."""

from typing import Any

from qenvs.description import State, Station
from qenvs.errors import unknown_name
from qenvs.model import Model

RENDER_MODES = ["ansi", "rgb_array"]
_MOST_SERVERS, _MOST_WAITING = 10, 24  # drawn; the numbers beside them are exact


def check_render_mode(mode: str | None) -> str | None:
    """Return `mode` if it is one that we can render."""
    if mode is not None and mode not in RENDER_MODES:
        raise unknown_name("render_mode", mode, RENDER_MODES)
    return mode


def render(model: Model, state: State, mode: str | None) -> Any:
    """Return one frame."""
    if mode is None:
        return None
    own = model.dynamics.without_period(state)
    try:
        stations = model.stations(own)
    except IndexError:  # it reads the period by position
        stations = model.stations(state)
    if (period := model.dynamics.layout.period) >= 0:
        stations.append(Station("period", note=str(state[period])))
    if mode == "ansi":
        return _text(stations)
    from qenvs.drawing.picture import frames_of  # few envs render, and all must start quickly

    # A traced diagram has the components' names, whatever `stations` calls them.
    return frames_of(model, stations).frame(stations, Model.stations(model, own))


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
        lines.append(f"{station.name:<{names}}  {picture}  {station.in_words()}".rstrip())
    return "\n".join(lines) + "\n"
