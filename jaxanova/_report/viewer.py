"""A viewer that moves through the brain: brainsprite, which nilearn ships.

A sprite is one picture that holds all sagittal slices of a volume, row by row.
"""

from __future__ import annotations

import functools
import json
import math
from html import escape
from pathlib import Path

import numpy as np

from jaxanova._findings.outcome import decimals
from jaxanova._report.brain import Brain
from jaxanova._report.colours import Scale
from jaxanova._report.markup import png_address
from jaxanova._report.templates import nilearn_file
from jaxanova._typing import Array

MARK = '<div class="viewer"'  # How a viewer begins. Escaped text cannot hold it.
_UNDERLAY_ID = "viewer-underlay"
_SHADES = 255  # With one more, which is clear, they fill a PNG's palette.
_GREYS = 32


@functools.cache
def script() -> str:
    library = nilearn_file("_assets/js/brainsprite.min.js", "plotting/data/js/brainsprite.min.js")
    ours = Path(__file__).with_suffix(".js")
    return ";\n".join(path.read_text(encoding="utf-8") for path in (library, ours))


def _sprite(volume: Array) -> Array:
    slices, width, height = volume.shape
    across = math.ceil(math.sqrt(slices))
    down = math.ceil(slices / across)
    tiles = np.zeros((down * across, height, width), volume.dtype)
    tiles[:slices] = volume[:, :, ::-1].swapaxes(1, 2)
    return tiles.reshape(down, across, height, width).swapaxes(1, 2).reshape(down * height, -1)


def _hidden_picture(name: str, indices: Array, colours: Array, clear: bool = False) -> str:
    from PIL import Image

    image = Image.fromarray(indices)
    image.putpalette(colours.astype(np.uint8).tobytes())
    if clear:
        image.info["transparency"] = 0
    return f'<img hidden alt="" id="{name}" src="{png_address(image)}">'


def underlay(brain: Brain) -> str:
    """Give the anatomy's sprite, which all viewers of a page share."""
    brightness = brain.brightness(np.ix_(*brain.grid))
    darkness = np.nan_to_num(1 - brightness) * (_GREYS - 1)
    palette = np.repeat(np.linspace(255, 0, _GREYS), 3)
    return _hidden_picture(_UNDERLAY_ID, _sprite(darkness.round().astype(np.uint8)), palette)


def viewer(brain: Brain, name: str, values: Array, scale: Scale) -> str:
    """Give a viewer of a map, opened at its peak. `name` is the stem of its elements' ids."""
    script()  # Without the library, it is this part of the page that fails.
    least = -scale.high if -1 in scale.signs else 0.0
    levels = np.linspace(least, scale.high, _SHADES)
    shades = 1 + np.round((values - least) / (levels[1] - levels[0]))
    sprite = _sprite(brain.upright(np.nan_to_num(shades).astype(np.uint8), 0))
    # brainsprite finds a value from its colour, so levels below the threshold must not share one.
    palette = np.zeros((_SHADES + 1, 3), np.uint8)
    used = np.abs(levels) >= scale.low - (levels[1] - levels[0]) / 2
    palette[1:][used] = scale.rgb(levels[used])
    pictures = [
        _hidden_picture(f"{name}-map", sprite, palette, clear=True),
        _hidden_picture(f"{name}-key", np.arange(1, _SHADES + 1, dtype=np.uint8)[None], palette),
    ]

    origin = np.array([axis[0] for axis in brain.grid])
    peak = brain.layout.millimetres([np.nanargmax(np.abs(values))])
    assert peak is not None
    start = np.round((peak[0] - origin) / brain.step).astype(int).tolist()
    counts = dict(zip("XYZ", map(len, brain.grid), strict=True))
    sprites = {
        "canvas": f"{name}-canvas",
        "sprite": _UNDERLAY_ID,
        "nbSlice": counts,
        "numSlice": dict(zip("XYZ", start, strict=True)),
        "overlay": {"sprite": f"{name}-map", "nbSlice": counts},
        "colorMap": {"img": f"{name}-key", "min": least, "max": scale.high, "hide": True},
        "colorBackground": "#ffffff",
        "colorFont": "#1c2430",
        "sizeFont": 0.05,
        "crosshair": True,
        "colorCrosshair": "#009e7390",
    }
    settings = {
        "sprites": sprites,
        "origin": origin.tolist(),
        "step": brain.step,
        "decimals": decimals(brain.layout),
    }
    sliders = "".join(
        f'<label>{axis.lower()} <input type="range" min="0" max="{count - 1}"></label>'
        for axis, count in counts.items()
    )
    return (
        f'{MARK} data-settings="{escape(json.dumps(settings))}">{"".join(pictures)}'
        f'<div><canvas id="{name}-canvas"></canvas></div><p>{sliders}<output></output></p>'
        '<p class="aside">Click or drag to move through the brain, or click a row of the table.</p>'
        "</div>"
    )
