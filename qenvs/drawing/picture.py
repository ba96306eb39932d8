"""A model's drawing, as SVG or as an image, and the frames that show a state in it."""

import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qenvs.atomic import atomic_file
from qenvs.description import Station
from qenvs.diagram import Diagram
from qenvs.drawing.shapes import LINE_HEIGHT, as_svg, paint, wrapped
from qenvs.drawing.sheet import Sheet
from qenvs.errors import InputError, shorten
from qenvs.model import Model, diagram_of
from qenvs.registry import make_model

_FINER = 2  # Pillow's lines are jagged, so we paint larger
_VIDEO_BLOCK = 16  # encoders want sides that are multiples of this
_MOST_LINES_BELOW = 40


class Drawing:
    """A picture of a system. A notebook displays it.

    Attributes:
        diagram: Its places and routes.
        width: In pixels.
        height: Likewise.
    """

    def __init__(self, diagram: Diagram) -> None:
        self.diagram, self._sheet = diagram, Sheet(diagram)
        self.width, self.height = self._sheet.width, self._sheet.height

    def svg(self, title: str = "The queues, servers and routes of the system") -> str:
        """Return the picture as an SVG document. The title is for tooltips and screen readers."""
        return as_svg(self._sheet.shapes, self.width, self.height, title)

    def save(self, path: str | Path) -> None:
        """Write the picture to an `.svg` or a `.png` file."""
        suffix, content = Path(path).suffix.lower(), io.BytesIO()
        if suffix == ".svg":
            content.write(self.svg().encode())
        elif suffix == ".png":
            _painted(self._sheet, self.width, self.height).save(content, "PNG")
        else:
            raise InputError(f"path = {shorten(str(path))}: give a name that ends in .svg or .png.")
        with atomic_file(Path(path)) as file:
            file.write(content.getvalue())

    def _repr_svg_(self) -> str:
        return self.svg()

    def __repr__(self) -> str:
        return f"Drawing({self.width} x {self.height} pixels)"


def draw(env: Any) -> Drawing:
    """Return a picture of a system: its arrivals, queues, servers and routes, with their rates.

    Args:
        env: An env, a vector env, a model or an id.

    Examples:
        >>> drawing = draw(gym.make("qenvs/Polling-v0"))
        >>> [place.name for place in drawing.diagram.places]
        ['queue 0', 'queue 1']
        >>> drawing.save("polling.svg")
    """
    inner = getattr(env, "unwrapped", env)
    inner = getattr(getattr(inner, "envs", [inner])[0], "unwrapped", inner)
    model = make_model(env) if isinstance(env, str) else getattr(inner, "model", inner)
    if not isinstance(model, Model):
        raise InputError(f"env = {shorten(env)}: give one of our envs, its model or its id.")
    return Drawing(diagram_of(model))


def _painted(sheet: Sheet, width: int, height: int) -> Image.Image:
    image = Image.new("RGB", (_FINER * width, _FINER * height), "white")
    paint(sheet.shapes, image, _FINER)
    return image


def frames_of(model: Model, rows: Sequence[Station]) -> "Frames":
    """Return the model's frames, which are laid out once."""
    built = model._current()
    built.frames = built.frames or Frames(diagram_of(model), rows)
    return built.frames


class Frames:
    """Pictures of a model's states, all of one size. `rows` are those of any one state."""

    def __init__(self, diagram: Diagram, rows: Sequence[Station]) -> None:
        self._sheet = sheet = Sheet(diagram, is_live=True)
        self._places = defaultdict(list)
        # A skill and its group of agents may have one name. The group is the one with a row.
        for number, place in sorted(enumerate(diagram.places), key=lambda e: e[1].kind == "choice"):
            self._places[place.name].append(number)
        self._lines = min(len(self._match(rows)[1]), _MOST_LINES_BELOW)
        sides = sheet.width, sheet.height + LINE_HEIGHT * self._lines
        width, height = (side + -side % _VIDEO_BLOCK for side in sides)
        self._background = _painted(sheet, width, height).reduce(_FINER)

    def _match(self, rows: Sequence[Station]) -> tuple[dict[int, Station], list[Station]]:
        """Return rows by the place of their name, and those that have no place."""
        free = {name: iter(numbers) for name, numbers in self._places.items()}
        found = [(next(free.get(row.name, iter(())), None), row) for row in rows]
        placed = {place: row for place, row in found if place is not None}
        return placed, [row for place, row in found if place is None]

    def frame(self, rows: Sequence[Station], spare: Sequence[Station]) -> NDArray[np.uint8]:
        """Return a state's picture. The `spare` rows fill the places that `rows` leave empty."""
        (placed, others), sheet = self._match(rows), self._sheet
        words = [f"{row.name}: {row.in_words() or 'none'}" for row in others[: self._lines]]
        lines = [line for text in words for line in wrapped(text, sheet.width - 24, 1)]
        image = self._background.copy()
        paint([*sheet.jobs(self._match(spare)[0] | placed), *sheet.lines_below(lines)], image)
        return np.array(image)
