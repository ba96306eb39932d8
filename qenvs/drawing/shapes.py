"""Lines, boxes and text, and how to write them as SVG or paint them as pixels."""

import functools
import html
import importlib.util
import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

from PIL import Image, ImageDraw, ImageFont

Point = tuple[float, float]
FONT_SIZE, LINE_HEIGHT = 12, 15
_STROKE, _DASH, _PAUSE = 1.3, 5, 3


@dataclass(frozen=True)
class Line:
    """A line through points; with `fill`, a polygon."""

    points: Sequence[Point]
    colour: str
    is_dashed: bool = False
    fill: str | None = None


@dataclass(frozen=True)
class Box:
    """A rectangle, whose corners may be so round that it is a circle."""

    left: float
    top: float
    width: float
    height: float
    fill: str | None
    outline: str | None = None
    radius: float = 0


@dataclass(frozen=True)
class Text:
    """One line of text, which stands in the `LINE_HEIGHT` below `top`."""

    x: float
    top: float
    text: str
    colour: str
    anchor: Literal["start", "middle"] = "middle"


Shape = Line | Box | Text


@functools.cache
def _font(size: float) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's font has many alphabets, and is as wide as any that a browser will choose."""
    spec = importlib.util.find_spec("matplotlib")  # importing it would be slow
    file = Path((spec and spec.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(file, size) if file.is_file() else ImageFont.load_default(size)


@functools.cache
def _advance(letter: str) -> float:
    is_wide = unicodedata.east_asian_width(letter) in "WF"
    return 1.25 if is_wide else _font(200).getlength(letter) / 200


def text_width(text: str, size: float = FONT_SIZE) -> float:
    """Return the room that a line of text needs."""
    return size * sum(map(_advance, text))


def fitted(text: str, width: float, size: float = FONT_SIZE) -> str:
    """Return a line that fits, cut in the middle if need be: names often differ at the end."""
    text = "".join(letter if letter.isprintable() else " " for letter in text[:1000])
    shown, kept = text, min(len(text), int(4 * width / size))
    while text_width(shown, size) > width and kept > 0:
        kept -= 1
        shown = f"{text[: kept - kept // 3]}…{text[len(text) - kept // 3 :]}"
    return shown


def wrapped(text: str, width: float, most_lines: int) -> list[str]:
    """Return text in lines that fit. The last ends in dots if there is more."""
    lines: list[str] = []
    for paragraph in text[:2000].splitlines():
        for number, word in enumerate(paragraph.split()):
            if number and text_width(f"{lines[-1]} {word}") <= width:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
    if len(lines) > most_lines:
        last = lines[most_lines - 1]
        while text_width(f"{last} …") > width and " " in last:
            last = last.rpartition(" ")[0]
        lines[most_lines - 1 :] = [f"{last} …"]
    return [fitted(line, width) for line in lines]


def as_svg(shapes: Iterable[Shape], width: int, height: int, title: str) -> str:
    """Return an SVG document that can also stand inside a page."""
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" role="img" '
            f'font-family="Helvetica, Arial, sans-serif" font-size="{FONT_SIZE}" '
            f'stroke-width="{_STROKE}" stroke-linejoin="round">',
            f"<title>{html.escape(fitted(title, 2000))}</title>",
            *map(_element, [Box(0, 0, width, height, "white"), *shapes]),
            "</svg>\n",
        ]
    )


def _element(shape: Shape) -> str:
    if isinstance(shape, Text):
        return (
            f'<text x="{shape.x:.1f}" y="{_baseline(shape):.1f}" fill="{shape.colour}" '
            f'text-anchor="{shape.anchor}">{html.escape(shape.text)}</text>'
        )
    if isinstance(shape, Box):
        return (
            f'<rect x="{shape.left:.1f}" y="{shape.top:.1f}" width="{shape.width:.1f}" '
            f'height="{shape.height:.1f}" rx="{shape.radius:g}" fill="{shape.fill or "none"}" '
            f'stroke="{shape.outline or "none"}"/>'
        )
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in shape.points)
    dashes = f' stroke-dasharray="{_DASH} {_PAUSE}"' * shape.is_dashed
    return (
        f'<{"polygon" if shape.fill else "polyline"} points="{points}" '
        f'fill="{shape.fill or "none"}" stroke="{shape.colour}"{dashes}/>'
    )


def _baseline(text: Text) -> float:
    return text.top + FONT_SIZE - 0.5


def paint(shapes: Iterable[Shape], image: Image.Image, scale: int = 1) -> None:
    """Draw on an image that is `scale` times as large as the drawing."""
    pen, stroke = ImageDraw.Draw(image), round(_STROKE * scale)

    def scaled(points: Iterable[Point]) -> list[Point]:
        return [(scale * x, scale * y) for x, y in points]

    for shape in shapes:
        if isinstance(shape, Text):
            anchor = "ms" if shape.anchor == "middle" else "ls"
            [at] = scaled([(shape.x, _baseline(shape))])
            pen.text(at, shape.text, shape.colour, _font(FONT_SIZE * scale), anchor)
        elif isinstance(shape, Box):
            far = shape.left + shape.width, shape.top + shape.height
            corners = scaled([(shape.left, shape.top), far])
            if 2 * shape.radius >= shape.width:
                pen.ellipse(corners, shape.fill, shape.outline, stroke)
            elif shape.radius:
                radius = shape.radius * scale
                pen.rounded_rectangle(corners, radius, shape.fill, shape.outline, stroke)
            else:
                pen.rectangle(corners, shape.fill, shape.outline, stroke)
        elif shape.fill:
            pen.polygon(scaled(shape.points), shape.fill, shape.colour, stroke)
        else:
            for part in _dashes(shape.points) if shape.is_dashed else [shape.points]:
                pen.line(scaled(part), shape.colour, stroke)


def _dashes(points: Sequence[Point]) -> Iterator[Sequence[Point]]:
    """Pillow has no dashed lines."""
    done = 0.0
    for (x, y), end in pairwise(points):
        length = math.dist((x, y), end)
        start = -(done % (_DASH + _PAUSE))
        while start < length and length:
            if start + _DASH > 0:
                shares = max(start, 0) / length, min(start + _DASH, length) / length
                yield [(x + share * (end[0] - x), y + share * (end[1] - y)) for share in shares]
            start += _DASH + _PAUSE
        done += length
