"""Volumes: a glass brain above a row of slices. The subject's left is on the left."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxanova._findings.outcome import decimals, millimetres
from jaxanova._report import templates
from jaxanova._report.brain import Brain
from jaxanova._report.colours import INK, Scale, greys, strongest
from jaxanova._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SLICES = 6
_PIXELS = 220  # Along a slice's longer side.
# Panels are placed on a sheet of width 1.
_GLASS_HEIGHT, _SLICE_HEIGHT, _LABEL_HEIGHT = 0.34, 0.21, 0.03
_ACROSS_AND_UP = ((1, 2), (0, 2), (0, 1))  # The axes of a view along x, y and z.


class Panel(NamedTuple):
    """Places a view: a point (across, up) in mm lies at `shift + zoom * point` on the sheet."""

    axis: int
    zoom: float
    shift: Array

    def place(self, points: Array) -> Array:
        return np.asarray(self.shift + self.zoom * points)

    def corners(self, brain: Brain) -> Array:
        return self.place(brain.bounds[:, _ACROSS_AND_UP[self.axis]])

    def show(self, ax: Axes, picture: Array, across: Array, up: Array) -> None:
        """Draw an RGBA picture whose pixels [i, j] are centred at across[i], up[j]."""
        half = np.array([across[1] - across[0], up[1] - up[0]]) / 2
        left, bottom = self.place(np.array([across[0], up[0]]) - half)
        right, top = self.place(np.array([across[-1], up[-1]]) + half)
        extent = (left, right, bottom, top)
        ax.imshow(picture.swapaxes(0, 1), origin="lower", extent=extent, interpolation="nearest")


def _row(brain: Brain, axes: Sequence[int], bottom: float, height: float) -> list[Panel]:
    """Set views side by side, at one zoom, in the middle of the sheet."""
    boxes = [brain.bounds[:, _ACROSS_AND_UP[axis]] for axis in axes]
    sizes = np.array([box[1] - box[0] for box in boxes])
    zoom = min(0.98 / sizes[:, 0].sum(), height / sizes[:, 1].max())
    gap = min(0.03, (1 - zoom * sizes[:, 0].sum()) / len(axes))
    widths = zoom * sizes[:, 0] + gap
    centres = np.cumsum(widths) - widths / 2 + (1 - widths.sum()) / 2
    return [
        Panel(axis, zoom, np.array([centre, bottom + height / 2]) - zoom * box.mean(axis=0))
        for axis, centre, box in zip(axes, centres, boxes, strict=True)
    ]


def _finish(ax: Axes, height: float) -> None:
    ax.set(xlim=(0, 1), ylim=(0, height), aspect="equal")
    ax.set_axis_off()


def _mark_sides(ax: Axes, brain: Brain, panel: Panel) -> None:
    if panel.axis != 0:
        (left, _), (right, top) = panel.corners(brain)
        ax.text(left, top, "L", ha="left", va="top", size=8, color=INK)
        ax.text(right, top, "R", ha="right", va="top", size=8, color=INK)


def _draw_glass(ax: Axes, brain: Brain, values: Array, scale: Scale, bottom: float) -> None:
    """Draw the value farthest from zero along each line of sight."""
    upright = brain.upright(values.astype(np.float32))
    for panel in _row(brain, (0, 1, 2), bottom, _GLASS_HEIGHT):
        under = None if brain.standard else greys(_shadow(brain, panel.axis))
        across, up = (brain.grid[axis] for axis in _ACROSS_AND_UP[panel.axis])
        panel.show(ax, scale.paint(strongest(upright, panel.axis), under), across, up)
        if brain.standard:
            _draw_outline(ax, panel)
        _mark_sides(ax, brain, panel)


def _shadow(brain: Brain, axis: int) -> Array:
    """Stand in for the outline where none is known: the mask, darker where it is deeper."""
    depth = brain.upright(np.ones(brain.layout.size, np.uint8), 0).sum(axis=axis)
    return np.where(depth > 0, 0.95 - 0.12 * depth / max(depth.max(), 1), np.nan)


def _draw_outline(ax: Axes, panel: Panel) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    for colour, width, points, codes in templates.glass_outline(panel.axis):
        stroke = Path(panel.place(points), codes)
        ax.add_artist(PathPatch(stroke, fill=False, edgecolor=colour, lw=0.5 * width, alpha=0.7))


def slice_axis(brain: Brain) -> int:
    """Cut axially, unless the volume is a slab that lies another way."""
    sizes = np.ptp(brain.bounds, axis=0)
    return int(sizes.argmin()) if sizes.min() < 0.4 * sizes[2] else 2


def choose_cuts(brain: Brain, values: Array, peaks: Sequence[int] = ()) -> list[float]:
    """Cut through the strongest value, then the `peaks`, then where most is shown, well apart."""
    axis, shown = slice_axis(brain), np.flatnonzero(np.isfinite(values))
    if not len(shown):
        return [float(brain.bounds[:, axis].mean())]
    first = [shown[np.abs(values[shown]).argmax()], *peaks]
    places = brain.layout.millimetres(np.r_[first, shown].astype(int))
    assert places is not None
    heights, level = np.unique(places[len(first) :, axis].round(6), return_inverse=True)
    fullest = heights[np.argsort(-np.bincount(level, np.abs(values[shown])), kind="stable")]
    cuts: list[float] = []
    for gap in (np.ptp(heights) / (SLICES + 2), 0):
        for height in [*places[: len(first), axis], *fullest]:
            if len(cuts) == SLICES:
                break
            if all(abs(height - cut) > max(gap, brain.voxel.min() / 2) for cut in cuts):
                cuts.append(float(height))
    return sorted(cuts)


def _plane(brain: Brain, axis: int, height: float) -> tuple[Array, Array, tuple[Array, ...]]:
    """Give a slice's pixels: their places across and up, and as points (x, y, z)."""
    box = brain.bounds[:, _ACROSS_AND_UP[axis]]
    pixel = np.ptp(box, axis=0).max() / _PIXELS
    across, up = (np.arange(low + pixel / 2, high + pixel, pixel) for low, high in box.T)
    points = [across[:, None], up[None, :]]
    points.insert(axis, np.array(height))
    return across, up, tuple(points)


def _draw_slices(
    ax: Axes, brain: Brain, values: Array, scale: Scale | None, cuts: Sequence[float]
) -> None:
    """Draw a map over the anatomy. Without a scale, tint where it is finite."""
    axis = slice_axis(brain)
    panels = _row(brain, [axis] * len(cuts), _LABEL_HEIGHT, _SLICE_HEIGHT)
    for panel, cut in zip(panels, cuts, strict=True):
        across, up, points = _plane(brain, axis, cut)
        under, shown = greys(brain.brightness(points)), brain.cut(values, points)
        picture = _tint(under, np.isfinite(shown)) if scale is None else scale.paint(shown, under)
        panel.show(ax, picture, across, up)
        label = f"{'xyz'[axis]} = {millimetres(cut, decimals(brain.layout))} mm".replace(
            "-", "\N{MINUS SIGN}"
        )
        middle = panel.corners(brain)[:, 0].mean()
        ax.text(middle, _LABEL_HEIGHT / 2, label, ha="center", va="center", size=8, color=INK)
    _mark_sides(ax, brain, panels[0])


def _tint(picture: Array, where: Array) -> Array:
    green = np.array([0, 158, 115])
    picture[where, :3] = 0.6 * picture[where, :3] + 0.4 * green
    picture[where, 3] = 255
    return picture


def draw_volume(
    ax: Axes, brain: Brain, values: Array, scale: Scale, peaks: Sequence[int] = ()
) -> None:
    """Draw a map, blank where it is NaN. `peaks` are columns for the slices to pass through."""
    bottom = _LABEL_HEIGHT + _SLICE_HEIGHT + 0.01
    _draw_glass(ax, brain, values, scale, bottom)
    _draw_slices(ax, brain, values, scale, choose_cuts(brain, values, peaks))
    _finish(ax, bottom + _GLASS_HEIGHT)


def draw_evenly(ax: Axes, brain: Brain, values: Array, scale: Scale | None = None) -> None:
    """Draw evenly spaced slices of a map. Without a scale, tint it where it is finite."""
    places = brain.layout.millimetres(np.flatnonzero(np.isfinite(values)))
    assert places is not None
    heights = np.unique(places[:, slice_axis(brain)].round(6))
    chosen = np.linspace(0, len(heights) - 1, SLICES + 2)[1:-1].round().astype(int)
    _draw_slices(ax, brain, values, scale, list(heights[np.unique(chosen)]))
    _finish(ax, _LABEL_HEIGHT + _SLICE_HEIGHT)
