"""The report's pictures, as functions that take and return matplotlib axes.

They need the plot extra.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxanova._analysis.fit import Fit, results_of
from jaxanova._design.options import names_of
from jaxanova._findings.anatomy import read_anatomy
from jaxanova._findings.collect import with_mesh
from jaxanova._messages import InputError, require
from jaxanova._report import charts, surfaces, volumes
from jaxanova._report.colours import Scale, draw_key
from jaxanova._report.lettering import literal
from jaxanova._report.study import Study, intervals_of
from jaxanova._results.extents import is_volume

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["interaction", "outliers", "statistic_map"]


def __dir__() -> list[str]:
    return list(__all__)


def _axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or require("matplotlib.pyplot", "plot", "Plotting").subplots(figsize=size)[1]


def statistic_map(
    fit: Fit,
    values: Any,
    *,
    label: str = "z",
    ax: Axes | None = None,
    background: object = None,
) -> Axes:
    """Draw a map of the responses' shape. NaN is left blank, so threshold with ``np.where``.

    Volumes get a glass brain and slices, one through the peak, and surfaces their mesh;
    `background` is as in `Fit.report`. Other responses are drawn against their axes.
    """
    results = results_of(fit)
    layout = results.layout
    if np.shape(values) != layout.shape or not layout.shape:
        raise InputError(f"A map needs many responses, and values of their shape, {layout.shape}.")
    study = Study(results, with_mesh(results, read_anatomy(layout, background)))
    flat = layout.flatten(values).astype(float)
    flat[np.isinf(flat) | ((flat == 0) & is_volume(layout))] = np.nan
    ax, scale = _axes(ax, (9, 4.5)), Scale.of(flat, label, ("", ""))
    if is_volume(layout):
        volumes.draw_volume(ax, study.brain, flat, scale)
    elif study.views:
        surfaces.draw_surface(ax, layout, study.views, flat, scale, results.model.fitted)
    elif len(layout.shape) == 1 or layout.space:
        charts.draw_points(ax, layout, flat, scale, literal)
    else:
        charts.draw_grid(ax, layout, flat, scale, literal)
    draw_key(ax, scale, literal)
    return ax


def interaction(
    fit: Fit, factors: str | Iterable[str], index: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one response's marginal means with 95% intervals, chosen as in `Fit.table`.

    The first factor runs along the x axis, and the others get a line for each combination.
    """
    results, names = results_of(fit), names_of(factors)
    if not names:
        raise InputError("Name the factors whose means are to be drawn.")
    column = np.array([results.layout.column(index)])
    means = intervals_of(results.means(names[0], names[1:]), column)
    ax = _axes(ax, (5, 3.2))
    charts.draw_means(ax, means, literal)
    return ax


def outliers(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw each observation's distance from the others, and name the outliers of `Fit.outliers`."""
    table, ax = fit.outliers(), _axes(ax, (8, 2.6))
    charts.draw_outliers(ax, table, literal)
    return ax
