"""Pictures with axes: means, waveforms, maps of arrays, genes, the design and the outlier check."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._findings.outcome import plain
from jaxanova._images.layout import Layout
from jaxanova._questions.contrasts import row_names
from jaxanova._report.colours import COOL, GREY, INK, LEVELS, PURPLE, WARM, Scale, strongest
from jaxanova._report.lettering import Letter
from jaxanova._results.extents import axis_values, time_axis
from jaxanova._typing import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_TICKS = 32
MOST_DESIGN_ROWS = 40
_MOST_NAMED = 8
_BINS = 20


class Intervals(NamedTuple):
    """Estimates with their 95% limits, (rows, responses). `labels` says what each row is."""

    labels: pd.DataFrame
    estimate: Array
    lower: Array
    upper: Array


def _open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def _legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str) -> None:
    ax.legend(handles, names, title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _name_ticks(axis: Axis, names: Sequence[object], letter: Letter, most: int) -> None:
    """Name every place along an axis, or every so many."""
    places = range(0, len(names), -(-len(names) // most))
    texts = [letter(plain(names[place])) for place in places]
    axis.set_ticks(places, texts)
    if axis.axis_name == "x" and len(texts) * max(map(len, texts)) > 48:  # type: ignore[attr-defined]
        for text in axis.get_ticklabels():
            text.set(rotation=40, ha="right", rotation_mode="anchor")


def draw_means(ax: Axes, means: Intervals, letter: Letter) -> None:
    """Draw one response. The first factor runs along x, and the others' levels get a line each."""
    first = means.labels.iloc[:, 0]
    place, levels = pd.factorize(first)
    line, titles = pd.factorize(np.array(row_names(means.labels.iloc[:, 1:]), object))
    handles = []
    for number in range(len(titles)):
        rows = line == number
        x = place[rows] + 0.25 * (number - (len(titles) - 1) / 2) / len(titles)
        estimate, reach = means.estimate[rows, 0], (means.upper - means.estimate)[rows, 0]
        handles.append(ax.errorbar(x, estimate, reach, marker="o", capsize=3))
    _name_ticks(ax.xaxis, list(levels), letter, _MOST_TICKS)
    ax.set(xlabel=letter(first.name), ylabel="Marginal mean, 95% interval")
    ax.set_xlim(-0.5, len(levels) - 0.5)
    if len(titles) > 1:
        others = letter(", ".join(means.labels.columns[1:]))
        _legend(ax, handles, [letter(title) for title in titles], others)  # type: ignore[arg-type]
    _open_frame(ax)


def numbers_along(layout: Layout, axis: int) -> Array | None:
    """Give an axis's values if they are numbers in order. Spans of time become seconds."""
    values = axis_values(layout, axis)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind in "iuf" and (np.diff(values) > 0).all():
        return values
    return None


def _label_along(ax: Axes, which: str, layout: Layout, axis: int, letter: Letter) -> Array:
    """Label "x" or "y" for one of the responses' axes, and give each response's place on it."""
    drawn, name = ax.xaxis if which == "x" else ax.yaxis, layout.axes[axis]
    places = numbers_along(layout, axis)
    if layout.labels(axis) is None:
        name = f"{name} (index)"
    elif axis_values(layout, axis).dtype.kind == "m":
        name = f"{name} (s)"
    drawn.set_label_text(letter(name))
    if places is not None:
        return places
    _name_ticks(drawn, list(axis_values(layout, axis)), letter, 12 if which == "x" else _MOST_TICKS)
    return np.arange(layout.shape[axis])


def _edges(places: Array) -> Array:
    if len(places) == 1:
        return np.asarray(places[0] + np.array([-0.5, 0.5]))
    middles = (places[1:] + places[:-1]) / 2
    return np.asarray(np.r_[2 * places[0] - middles[0], middles, 2 * places[-1] - middles[-1]])


def draw_waveforms(
    ax: Axes,
    layout: Layout,
    axis: int,
    curves: Intervals,
    surviving: Array,
    letter: Letter,
) -> None:
    """Draw curves along an axis with their intervals, and shade what is `surviving`."""
    x = _label_along(ax, "x", layout, axis, letter)
    edges = _edges(x)
    changes = np.flatnonzero(np.diff(np.r_[0, surviving, 0]))
    for start, stop in edges[changes].reshape(-1, 2):
        ax.axvspan(start, stop, color=GREY, alpha=0.4, lw=0)
    handles = []
    for row, (estimate, lower, upper) in enumerate(zip(*curves[1:], strict=True)):
        colour, dashes = LEVELS[row % len(LEVELS)], ("-", "--", ":")[row // len(LEVELS) % 3]
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0)
        handles += ax.plot(x, estimate, dashes, color=colour, lw=1.4)
    if len(handles) > 1:
        names = [letter(name) for name in row_names(curves.labels)]
        _legend(ax, handles, names, letter(", ".join(curves.labels.columns)))
    else:
        ax.axhline(0, color=INK, lw=0.6)
    ax.set(xlim=edges[[0, -1]], ylabel="Marginal mean" if len(handles) > 1 else "Estimate")
    _open_frame(ax)


def draw_grid(ax: Axes, layout: Layout, values: Array, scale: Scale, letter: Letter) -> None:
    """Draw a map over two axes, with time across. Of further axes, the strongest value shows."""
    across = time_axis(layout)
    across = 1 if across is None else across
    down = 1 if across == 0 else 0
    grid = np.moveaxis(layout.expand(values), (down, across), (0, 1))
    grid = grid.reshape(*grid.shape[:2], -1)
    picture = scale.paint(strongest(grid, 2))
    x = _edges(_label_along(ax, "x", layout, across, letter))
    y = _edges(_label_along(ax, "y", layout, down, letter))
    ax.pcolorfast(x.astype(float), y.astype(float), picture)
    ax.set(facecolor="#eef0f3", xlim=x[[0, -1]], ylim=y[[-1, 0]])
    ax.tick_params(axis="y", labelsize=7 if len(y) > 16 else 9)


def draw_points(ax: Axes, layout: Layout, values: Array, scale: Scale, letter: Letter) -> None:
    """Draw each finite value against its place in a list of responses."""
    shown = np.isfinite(values)
    if len(layout.shape) > 1:  # A surface that was folded to fit a NIfTI file.
        x = np.arange(math.prod(layout.shape)).reshape(layout.shape, order="F").ravel()
        ax.set_xlabel("vertex (index)")
    else:
        x = _label_along(ax, "x", layout, 0, letter)
    colours = scale.rgb(values[shown]) / 255
    ax.scatter(x[layout.positions[shown]], values[shown], s=12, c=colours, edgecolors=GREY, lw=0.2)
    ax.set(ylabel=letter(scale.label), xlim=_edges(np.sort(x))[[0, -1]])
    _open_frame(ax)


class Volcano(NamedTuple):
    """`named` gives the names to write beside some columns. `words` are as a `Scale`'s."""

    effect: Array
    effect_label: str
    p: Array
    survives: Array
    words: tuple[str, str] | None
    named: dict[int, str]


def draw_volcano(ax: Axes, volcano: Volcano, letter: Letter) -> None:
    """Draw the evidence against the effect, with what survives in colour."""
    effect, kept = volcano.effect, volcano.survives
    height = -np.log10(np.maximum(volcano.p, np.finfo(float).tiny))
    groups = [(kept, PURPLE[3], "survives")]
    if volcano.words:
        groups = [
            (kept & (effect >= 0), WARM[3], volcano.words[0]),
            (kept & (effect < 0), COOL[3], volcano.words[1]),
        ]
    ax.plot(effect[~kept], height[~kept], "o", color=GREY, ms=_dot((~kept).sum()), mew=0)
    size, handles, names = _dot(kept.sum()), [], []
    for chosen, colour, words in groups:
        handles += ax.plot(effect[chosen], height[chosen], "o", color=colour, ms=size, mew=0)
        names.append(f"{letter(words, 44)} ({chosen.sum():,})")
    ax.margins(x=0.1, y=0.08)
    ax.set(xlabel=letter(volcano.effect_label, 60), ylabel="\N{MINUS SIGN}log₁₀ p", ylim=(0, None))
    _name_points(ax, [(effect[c], height[c], name) for c, name in volcano.named.items()], letter)
    style = {"frameon": False, "markerscale": 5 / size, "handletextpad": 0, "borderaxespad": 0}
    ax.legend(handles, names, loc="lower left", bbox_to_anchor=(0, 1), **style)
    _open_frame(ax)


def _dot(count: int) -> float:
    return 2.5 if count > 500 else 4.5


def _name_points(ax: Axes, points: Sequence[tuple[float, float, str]], letter: Letter) -> None:
    """Write names beside points, leaving out any that would cover another."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float]] = []
    for x, y, name in points:
        across, up = (x - left) / (right - left), (y - bottom) / (top - bottom)
        crowded = any(abs(across - a) < 0.3 and abs(up - b) < 0.05 for a, b in taken)
        if crowded or len(taken) == _MOST_NAMED or not np.isfinite(across + up):
            continue
        taken.append((across, up))
        shift, side = (-4, "right") if across > 0.8 or 0.2 < across < 0.5 else (4, "left")
        style = {"textcoords": "offset points", "size": 7.5, "va": "center", "ha": side}
        ax.annotate(letter(name), (x, y), (shift, 0), **style)  # type: ignore[arg-type]


def draw_p_histogram(ax: Axes, p: Array) -> None:
    """Draw the p values, and the level that they would have with no effect anywhere."""
    counts, edges = np.histogram(p[np.isfinite(p)], _BINS, (0, 1))
    ax.stairs(counts, edges, fill=True, color="#8d99a8")
    ax.axhline(counts.mean(), color=INK, lw=0.8, ls="--")
    ax.set(xlabel="p, before correction over responses", ylabel="Responses", xlim=(0, 1))
    _open_frame(ax)


def draw_design(ax: Axes, matrix: pd.DataFrame, letter: Letter) -> None:
    """Draw a design matrix on its side, each column scaled to its largest size."""
    values = matrix.to_numpy(float)
    largest = np.abs(values).max(axis=0)
    scaled = values / np.where(largest > 0, largest, 1)
    extent = (-0.5, len(values) - 0.5, values.shape[1] - 0.5, -0.5)
    ax.imshow(scaled.T, "RdGy", aspect="auto", interpolation="nearest", extent=extent).set_clim(
        -1.2, 1.2
    )
    places = range(0, values.shape[1], -(-values.shape[1] // MOST_DESIGN_ROWS))
    ax.set_yticks(places, [letter(matrix.columns[place], 44) for place in places], size=8)
    ax.locator_params(axis="x", integer=True, nbins=6)
    ax.set_xlabel("Observation")


def draw_outliers(ax: Axes, table: pd.DataFrame, letter: Letter) -> None:
    """Draw each observation's distance from the others, and name the outliers."""
    x, flagged = table.index.to_numpy(), table["outlier"].to_numpy()
    distance = table["distance"].to_numpy()
    ax.scatter(x, distance, s=12, c=np.where(flagged, WARM[3], LEVELS[0]))
    ax.update_datalim([(x[0], 0)])
    ax.autoscale_view()
    ax.set(xlabel="Observation, in the table's order", ylabel="Robust distance", ylim=(0, None))
    names = [name[-30:] for name in table["name"][flagged]]
    _name_points(ax, list(zip(x[flagged], distance[flagged], names, strict=True)), letter)
    _open_frame(ax)
