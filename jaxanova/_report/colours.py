"""The colours of maps: warm above zero, cool below, and purple for a test without direction."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxanova._report.lettering import Letter
from jaxanova._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each ramp runs from pale to dark, so that it reads on white paper and on grey anatomy.
WARM = ("#fff7d6", "#fdc143", "#f4742a", "#d7261e", "#7a0018")
COOL = ("#eaf6fd", "#7fd0f2", "#3496db", "#1c55b4", "#0b1d66")
PURPLE = ("#f8eefc", "#e5a8ee", "#b866d6", "#8029ab", "#3f0763")
GREY = "#c3c8cf"
INK = "#1c2430"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
LEVELS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_NEAR_ZERO = 0.01  # A scale that would begin below this share of its top begins at 0.
_KEY_WIDTH, _LONGEST_WORDS = 17, 64  # In characters.


class Scale(NamedTuple):
    """Colours for sizes from `low` to `high`. `words` say what each sign means."""

    low: float
    high: float
    label: str
    words: tuple[str, str] | None
    signs: tuple[int, ...]

    @classmethod
    def of(cls, values: Array, label: str, words: tuple[str, str] | None) -> Scale:
        """Span the finite values. Without `words` the map has no direction."""
        shown = values[np.isfinite(values)]
        if not len(shown):
            return cls(0.0, 1.0, label, words, ())
        signs = tuple(sign for sign, has in ((-1, shown.min() < 0), (1, shown.max() >= 0)) if has)
        low, high = float(np.abs(shown).min()), float(np.abs(shown).max())
        return cls(low if low > _NEAR_ZERO * high else 0.0, high, label, words, signs)

    def rgb(self, values: Array) -> Array:
        """Colour finite values, as bytes along a last axis."""
        share = (np.abs(values) - self.low) / (self.high - self.low or 1)
        # A thresholded map skips the palest colours, so that its edge is plain.
        start = 0.25 if self.low else 0.0
        place = start + (1 - start) * np.clip(share, 0, 1)
        above = _along(WARM if self.words else PURPLE, place)
        return np.where(values[..., None] < 0, _along(COOL, place), above)

    def paint(self, values: Array, under: Array | None = None) -> Array:
        """Lay a map over an RGBA picture, or over nothing. NaN lets it show through."""
        picture = np.zeros((*values.shape, 4), np.uint8) if under is None else under.copy()
        shown = np.isfinite(values)
        picture[shown, :3] = self.rgb(values[shown])
        picture[shown, 3] = 255
        return picture


def _along(ramp: tuple[str, ...], place: Array) -> Array:
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    knots = np.linspace(0, 1, len(ramp))
    return np.stack([np.interp(place, knots, band) for band in stops.T], -1).astype(np.uint8)


def strongest(values: Array, axis: int) -> Array:
    """Project along an axis: keep the value farthest from zero, with its sign."""
    largest: Array = np.fmax.reduce(values, axis=axis)
    smallest: Array = np.fmin.reduce(values, axis=axis)
    return np.where(largest >= -smallest, largest, smallest)


def greys(brightness: Array) -> Array:
    """Turn brightness from 0 to 1 into an RGBA picture. NaN is clear."""
    grey = (255 * np.clip(np.nan_to_num(brightness, nan=1), 0, 1)).astype(np.uint8)
    return np.stack([grey, grey, grey, np.isfinite(brightness) * np.uint8(255)], -1)


def draw_key(ax: Axes, scale: Scale, letter: Letter, left: float = 1.02) -> None:
    """Draw a bar for each sign that the map has, beside the axes, with its meaning in words."""
    if not scale.signs:
        return
    key = ax.inset_axes((left, 0.03, 0.018, 0.94))
    key.set_axis_off()
    two = len(scale.signs) == 2
    for sign in scale.signs:
        bottom = 0.3 if not two else 0.54 if sign > 0 else 0.06
        values = np.sort(sign * np.linspace(max(scale.low, 1e-300), scale.high, 64))
        bar = scale.rgb(values)[:, None]
        key.imshow(bar, extent=(0, 1, bottom, bottom + 0.4), origin="lower", aspect="auto")
        for value, height, side in ((values[0], 0, "bottom"), (values[-1], 0.4, "top")):
            key.text(1.4, bottom + height, _number(value), va=side, size=8)
        words = scale.words[sign < 0] if scale.words else ""
        if words:
            text = textwrap.fill(letter(words, _LONGEST_WORDS), _KEY_WIDTH)
            key.text(1.4, bottom + 0.2, text, va="center", size=8.5, linespacing=1.25)
    key.text(0.5, 0.96 if two else 0.72, letter(scale.label), ha="center", va="bottom", size=9)
    key.set(xlim=(0, 1), ylim=(0, 1))


def _number(value: float) -> str:
    return "0" if abs(value) <= 1e-300 else f"{value:.3g}".replace("-", "\N{MINUS SIGN}")
