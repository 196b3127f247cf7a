"""Maps, interaction plots and the outlier check."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxanova._design.options import names_of
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, require
from jaxanova._questions.contrasts import row_names
from jaxanova._results.estimates import Estimates
from jaxanova._results.results import Results
from jaxanova._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MNI = 4
_GREY = "0.82"


def _text(value: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(value).replace("$", r"\$")


def draw_map(
    layout: Layout, values: Array, label: str, ax: Axes, points: Array | None = None
) -> Axes:
    shown = np.isfinite(values)
    top = float(np.abs(values[shown]).max(initial=0)) or 1.0
    signed = bool((values < 0).any())
    colours: dict[str, Any] = {
        "cmap": "RdBu_r" if signed else "YlOrRd",
        "vmin": -top * signed,
        "vmax": top,
    }
    if layout.space and layout.space.kind == "volume" and min(layout.shape) > 1:
        _draw_volume(layout, values, label, ax, colours)
        return ax
    points = layout.millimetres(slice(None)) if points is None else points
    if points is not None and layout.space and layout.space.kind != "volume":
        order = np.flatnonzero(shown)[np.argsort(np.abs(values[shown]))]
        x, y, z = (points - np.nanmin(points, axis=0)).T
        for across, up in (
            (y, z),
            (x + 1.1 * np.nanmax(y), z),
            (x + 1.1 * (np.nanmax(y) + np.nanmax(x)), y),
        ):
            ax.scatter(across, up, s=1, color=_GREY, linewidths=0)
            drawn: Any = ax.scatter(
                across[order], up[order], s=3, c=values[order], linewidths=0, **colours
            )
        ax.set_aspect("equal")
        ax.set_axis_off()
    elif len(layout.shape) == 1:
        drawn = ax.scatter(layout.positions[shown], values[shown], s=10, c=values[shown], **colours)
        ax.set(xlabel=_text(layout.axes[0]), ylabel=_text(label), xlim=(-1, layout.shape[0]))
    else:
        grid = layout.expand(values).reshape(*layout.shape[:2], -1)
        strongest = np.nan_to_num(np.abs(grid), nan=-1).argmax(axis=2)[..., None]
        image = np.take_along_axis(grid, strongest, 2)[..., 0]
        drawn = ax.imshow(image, aspect="auto", interpolation="nearest", **colours)
        ax.set(ylabel=_text(layout.axes[0]), xlabel=_text(layout.axes[1]), facecolor=_GREY)
    ax.figure.colorbar(drawn, ax=ax, label=_text(label))
    return ax


def _draw_volume(
    layout: Layout, values: Array, label: str, ax: Axes, colours: dict[str, Any]
) -> None:
    plotting, space = require("nilearn.plotting", "plot", "Drawing a volume"), layout.space
    assert space
    shown = np.nan_to_num(values, posinf=0, neginf=0).astype(np.float32)
    if shown.any():
        centre = layout.millimetres([np.abs(shown).argmax()])
    else:
        centre = layout.millimetres(slice(None))
    assert centre is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nilearn remarks on empty and on resampled maps.
        if space.details["sform_code"] == _MNI:
            under = require("nilearn.datasets", "plot", "Drawing").load_mni152_template(
                resolution=2
            )
            display = plotting.plot_anat(
                under,
                centre.mean(axis=0),
                axes=ax,
                black_bg=False,
                draw_cross=False,
                colorbar=False,
                threshold=0.05,
            )
        else:
            under = space.image(layout.expand(np.ones(layout.size, np.float32), np.float32(0)))
            display = plotting.plot_img(
                under,
                centre.mean(axis=0),
                axes=ax,
                cmap="Greys",
                vmin=0,
                vmax=4,
                draw_cross=False,
                colorbar=False,
            )
        if shown.any():
            overlay = space.image(layout.expand(shown, np.float32(0)))
            display.add_overlay(overlay, threshold=1e-12, colorbar=True, **colours)
            ax.text(1, 0.5, _text(label), transform=ax.transAxes, rotation=90, va="center")


def draw_means(results: Results, factors: Iterable[str], index: Any, ax: Axes) -> Axes:
    names = names_of(factors)
    if not names:
        raise InputError("Name the factors whose means are to be drawn.")
    means = Estimates(results.means(names[0], by=names[1:]))
    labels, numbers = means.labels, means.table(index).iloc[:, means.labels.shape[1] :]
    levels = list(dict.fromkeys(labels.iloc[:, 0]))
    lines = np.array(row_names(labels.iloc[:, 1:]), object)
    titles, handles = list(dict.fromkeys(lines)), []
    for number, title in enumerate(titles):
        rows = numbers[lines == title]
        x = np.array([levels.index(level) for level in labels.iloc[:, 0][lines == title]], float)
        x += 0.25 * (number - (len(titles) - 1) / 2) / len(titles)
        reach = rows["upper"] - rows["estimate"]
        handles.append(ax.errorbar(x, rows["estimate"], reach, marker="o", capsize=3))
    ax.set_xticks(range(len(levels)), map(_text, levels), rotation=45 * (len(levels) > 6))
    ax.set(
        xlabel=_text(names[0]), ylabel="Marginal mean, 95% interval", xlim=(-0.5, len(levels) - 0.5)
    )
    if len(titles) > 1:
        ax.legend(
            handles,
            map(_text, titles),
            title=_text(",".join(labels.columns[1:])),
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def draw_outliers(table: Any, ax: Axes) -> Axes:
    x, flagged = table.index.to_numpy(), table["outlier"].to_numpy()
    ax.scatter(x, table["distance"], s=12, c=np.where(flagged, "tab:red", "tab:blue"))
    for place in np.flatnonzero(flagged)[:3]:
        name, distance = table.iloc[place][["name", "distance"]]
        left = x[place] > len(x) / 2
        ax.annotate(
            _text(name[-40:]),
            (x[place], distance),
            (-5 if left else 5, 0),
            textcoords="offset points",
            fontsize=8,
            va="center",
            ha="right" if left else "left",
        )
    ax.update_datalim([(x[0], 0)])
    ax.autoscale_view()
    ax.set(xlabel="Observation, in the table's order", ylabel="Robust distance", ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    return ax
