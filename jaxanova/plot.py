"""The report's pictures, as functions that take and return matplotlib axes.

They need the plot extra.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxanova._analysis.fit import Fit, results_of
from jaxanova._messages import InputError, require
from jaxanova._report.pictures import draw_map, draw_means, draw_outliers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["interaction", "outliers", "statistic_map"]


def _axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or require("matplotlib.pyplot", "plot", "Plotting").subplots(figsize=size)[1]


def statistic_map(fit: Fit, values: Any, *, label: str = "z", ax: Axes | None = None) -> Axes:
    """Draw a map of the responses' shape. NaN is left blank, so threshold with ``np.where``.

    Volumes are cut through the peak. Other responses are drawn against their axes.
    """
    layout = results_of(fit).layout
    if np.shape(values) != layout.shape or not layout.shape:
        raise InputError(f"A map needs many responses, and values of their shape, {layout.shape}.")
    return draw_map(layout, layout.flatten(values).astype(float), label, _axes(ax, (8, 3)))


def interaction(
    fit: Fit, factors: str | Iterable[str], index: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one response's marginal means with 95% intervals, chosen as in `Fit.table`.

    The first factor runs along the x axis, and the others get a line for each combination.
    """
    return draw_means(results_of(fit), factors, index, _axes(ax, (5, 3.2)))


def outliers(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw each observation's distance from the others, and name the outliers of `Fit.outliers`."""
    return draw_outliers(fit.outliers(), _axes(ax, (8, 2.6)))
