"""Drawing for `rgb_array` frames: a few shapes on a Pillow image, with smooth edges."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from factored_gym.support.arrays import Floats

INK, PAPER, GREY, ROAD = "#1f2933", "#ffffff", "#c5ccd3", "#4a5560"
GREEN, RED, BLUE, AMBER = "#1b9e77", "#d1495b", "#2c7fb8", "#f2b134"

Point = tuple[float, float]
_OVERSAMPLING = 2  # Pillow does not smooth edges, so a frame is drawn larger and scaled down
_BLOCK = 16  # video encoders want sides that are multiples of this
_CAPTION_HEIGHT = 32
_SMALLEST_CAPTION = 9  # a long caption shrinks to fit, while it can be read
_GAUGE_COLUMN = 400
_GAUGE_ROW = 22
_GAUGES_IN_A_COLUMN = 30


class Canvas:
    """A frame that is being drawn. Coordinates are pixels from the top left, below the caption that `finish` adds."""

    def __init__(self, width: float, height: float) -> None:
        self.width, self.height = _BLOCK * math.ceil(width / _BLOCK), _BLOCK * math.ceil(height / _BLOCK)
        size = (self.width * _OVERSAMPLING, (self.height + _CAPTION_HEIGHT) * _OVERSAMPLING)
        self._image = Image.new("RGB", size, PAPER)
        self._draw = ImageDraw.Draw(self._image)

    def box(self, centre: Point, width: float, height: float, fill: str, radius: float = 4) -> None:
        """Draw a rectangle whose corners have this radius."""
        self._draw.rounded_rectangle(self._bounds(centre, width, height), radius * _OVERSAMPLING, fill)

    def disc(self, centre: Point, radius: float, fill: str) -> None:
        """Draw a filled circle."""
        self._draw.ellipse(self._bounds(centre, 2 * radius, 2 * radius), fill)

    def line(self, start: Point, end: Point, colour: str, width: int = 2) -> None:
        """Draw a straight line."""
        self._draw.line([self._pixel(start), self._pixel(end)], colour, width * _OVERSAMPLING)

    def polygon(self, corners: list[Point], fill: str) -> None:
        """Draw a filled polygon."""
        self._draw.polygon([self._pixel(corner) for corner in corners], fill)

    def arrow(self, start: Point, end: Point, colour: str, gap: float) -> None:
        """Draw a line whose head stops `gap` short of `end`."""
        tail, head = complex(*start), complex(*end)
        direction = (head - tail) / (abs(head - tail) or 1)
        tip = head - gap * direction
        size = min(8, gap)
        corners = [tip, tip - direction * size * (1 + 0.5j), tip - direction * size * (1 - 0.5j)]
        self.line(start, end, colour, 1)
        self.polygon([(corner.real, corner.imag) for corner in corners], colour)

    def text(self, place: Point, text: str, colour: str = INK, size: int = 14, anchor: str = "mm") -> None:
        """Draw one line of text. `anchor` is Pillow's: "mm" centres it on `place`, and "lm" starts it there."""
        self._draw.text(self._pixel(place), text, colour, _font(size * _OVERSAMPLING), anchor)

    def legend(self, entries: dict[str, str]) -> None:
        """Draw a row of labelled colours along the bottom edge."""
        x, y = 18.0, self.height - 14
        for label, colour in entries.items():
            self.box((x, y), 12, 12, colour, 3)
            self.text((x + 11, y), label, size=13, anchor="lm")
            x += 36 + _font(13).getlength(label)

    def finish(self, caption: str) -> NDArray[np.uint8]:
        """The frame, shape (height, width, 3), with the caption on top."""
        fitting = int(16 * (self.width - 24) / max(_font(16).getlength(caption), 1))
        self.text((12, -_CAPTION_HEIGHT / 2), caption, size=min(max(fitting, _SMALLEST_CAPTION), 16), anchor="lm")
        return np.array(self._image.reduce(_OVERSAMPLING))

    def _pixel(self, point: Point) -> Point:
        return point[0] * _OVERSAMPLING, (point[1] + _CAPTION_HEIGHT) * _OVERSAMPLING

    def _bounds(self, centre: Point, width: float, height: float) -> tuple[Point, Point]:
        x, y = centre
        return self._pixel((x - width / 2, y - height / 2)), self._pixel((x + width / 2, y + height / 2))


def draw_gauges(labels: Sequence[str], shares: Floats, most: int = 120) -> Canvas:
    """A list of variables, each with a gauge that is filled to its share."""
    rows = min(len(labels), _GAUGES_IN_A_COLUMN)
    canvas = Canvas(_GAUGE_COLUMN * math.ceil(min(len(labels), most) / rows), _GAUGE_ROW * rows + 32)
    for number, label in enumerate(labels[:most]):
        x, y = _GAUGE_COLUMN * (number // rows), 14 + _GAUGE_ROW * (number % rows)
        filled = 60 * shares[number]
        canvas.box((x + 42, y), 60, 12, GREY, 0)
        if filled:
            canvas.box((x + 12 + filled / 2, y), filled, 12, BLUE, 0)
        canvas.text((x + 82, y), label, anchor="lm")
    if len(labels) > most:
        canvas.text((12, _GAUGE_ROW * rows + 14), f"and {len(labels) - most:,} more variables", anchor="lm")
    return canvas


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
