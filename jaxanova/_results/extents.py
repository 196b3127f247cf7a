"""How far clusters reach, in the units of their responses: mm3, or onset, offset and channels."""

from __future__ import annotations

import re

import numpy as np

from jaxanova._images.layout import Layout
from jaxanova._typing import Array

_TIME = re.compile(r"(times?|latency|latencies)([_ ]\W?m?s\W?)?|timepoints?|m?s|seconds", re.I)
_CHANNEL = re.compile(r"(ch|chan|channel|sensor|electrode)s?([_ ]?names?)?", re.I)
_DIGITS = 12  # A determinant gives 7.999999999999998 for a voxel of 2 mm.


def time_axis(layout: Layout) -> int | None:
    """Find the axis of time, by its name."""
    return _axis_named(layout, _TIME)


def channel_axis(layout: Layout) -> int | None:
    """Find the axis of channels: by its name, or as the only labelled axis beside time."""
    named, time = _axis_named(layout, _CHANNEL), time_axis(layout)
    if named is not None or time is None or len(layout.shape) != 2:
        return named
    labels = layout.labels(1 - time)
    return 1 - time if labels is not None and labels.dtype.kind in "OUST" else None


def _axis_named(layout: Layout, pattern: re.Pattern[str]) -> int | None:
    return next((i for i, name in enumerate(layout.axes) if pattern.fullmatch(str(name))), None)


def axis_values(layout: Layout, axis: int) -> Array:
    """Give an axis's labels, or its positions if it has none."""
    labels = layout.labels(axis)
    return np.arange(layout.shape[axis]) if labels is None else np.asarray(labels)


def is_volume(layout: Layout) -> bool:
    return layout.space is not None and layout.space.kind == "volume"


def extents(layout: Layout, numbers: Array) -> dict[str, Array]:
    """Measure the clusters, which `numbers` numbers from 1. Each array has an entry a cluster."""
    members = np.flatnonzero(numbers > 0)
    members = members[np.argsort(numbers[members], kind="stable")]
    _, starts, sizes = np.unique(numbers[members], return_index=True, return_counts=True)
    if layout.space and is_volume(layout):
        return {"volume_mm3": sizes * float(f"{layout.space.voxel_mm3:.{_DIGITS}g}")}
    time, channel = time_axis(layout), channel_axis(layout)
    if time is None:
        return {}
    places = np.unravel_index(layout.positions[members], layout.shape)
    times = axis_values(layout, time)
    found = {
        "onset": times[np.minimum.reduceat(places[time], starts)],
        "offset": times[np.maximum.reduceat(places[time], starts)],
    }
    if channel is not None:
        names = axis_values(layout, channel)
        used = [np.unique(part) for part in np.split(places[channel], starts)[1:]]
        found["channels"] = np.array([", ".join(map(str, names[part])) for part in used], object)
    return found
