"""Robust locally weighted regression: Cleveland (1979), JASA 74:829, with R's defaults."""

from __future__ import annotations

import numpy as np

from jaxanova._typing import Array

_ROBUST_ROUNDS = 3
# Lines are fitted at points this share of the range apart, and joined by interpolation.
_SPACING = 0.01
# Cleveland treats a distance within this share of 0 or of the cut-off as exactly that.
_SLACK = 0.001
# Residuals whose median is this small beside their mean are rounding, and need no reweighting.
_NEGLIGIBLE = 1e-7


def lowess(x: Array, y: Array, span: float) -> tuple[Array, Array]:
    """Smooth y by lines through the nearest `span` of the points; give the curve's x and y."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    neighbours = min(len(x), max(2, int(span * len(x) + 1e-7)))
    anchors, robustness = _anchors(x), np.ones(len(x))
    for _ in range(1 + _ROBUST_ROUNDS):
        curve = np.array([_local_line(x, y, robustness, at, neighbours) for at in anchors])
        residuals = np.abs(y - np.interp(x, x[anchors], curve))
        cut_off = 6 * np.median(residuals)
        if cut_off <= _NEGLIGIBLE * residuals.mean():
            break
        robustness = _taper(residuals, cut_off, 2)
    return x[anchors], curve


def _anchors(x: Array) -> list[int]:
    """Choose the points to fit at: from each, the furthest within the spacing, or the next."""
    anchors, reach = [0], _SPACING * (x[-1] - x[0])
    while x[anchors[-1]] < x[-1]:
        here = x[anchors[-1]]
        following, beyond = np.searchsorted(x, [here, here + reach], side="right")
        anchors.append(int(max(following, beyond - 1)))
    return anchors


def _taper(distance: Array, cut_off: float, power: int) -> Array:
    """Give the bisquare (`power` 2) or tricube (3) weights."""
    with np.errstate(all="ignore"):
        weights = np.where(
            distance <= (1 - _SLACK) * cut_off, (1 - (distance / cut_off) ** power) ** power, 0
        )
    return np.where(distance <= _SLACK * cut_off, 1, weights)


def _local_line(x: Array, y: Array, robustness: Array, at: int, neighbours: int) -> float:
    distance = np.abs(x - x[at])
    radius = np.partition(distance, neighbours - 1)[neighbours - 1]
    near = distance <= radius
    weights = _taper(distance[near], radius, 3) * robustness[near]
    if not weights.any():
        return float(y[at])
    weights /= weights.sum()
    centre = weights @ x[near]
    offsets = x[near] - centre
    spread = weights @ np.square(offsets)
    # Points that are bunched together give a level, but no slope.
    if radius > 0 and np.sqrt(spread) > _SLACK * (x[-1] - x[0]):
        weights *= 1 + offsets * (x[at] - centre) / spread
    return float(weights @ y[near])
