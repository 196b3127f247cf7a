"""Files to be written: tables, and maps as images."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._images.layout import Layout
from jaxanova._saving import maps
from jaxanova._saving.folder import Content
from jaxanova._saving.maps import Map
from jaxanova._saving.names import csv_bytes
from jaxanova._typing import Array

_FLOAT32 = np.finfo(np.float32)
# The levels at which people threshold a map of p.
_USUAL_LEVELS = (0.1, 0.05, 0.025, 0.01, 0.005, 0.001, 0.0005, 0.0001)


class Output(NamedTuple):
    """Files by name, which `make` encodes when their turn comes, and what they hold."""

    about: Mapping[str, object]
    make: Callable[[], Mapping[str, Content]]


def ready(name: str, content: bytes, **about: object) -> Output:
    return Output(about, lambda: {name: content})


def table_output(name: str, frame: pd.DataFrame, **about: object) -> Output:
    return Output(about, lambda: {f"{name}.csv": csv_bytes(frame)})


def image_output(layout: Layout, stem: str, item: Map, **about: object) -> Output:
    def make() -> Mapping[str, bytes]:
        assert layout.space
        values = _stored(item, wide=layout.space.kind in ("volume", "nifti_surface"))
        outside = values.dtype.type(np.nan if item.values.dtype.kind == "f" else 0)
        grid = layout.expand_as_stored(values, outside)
        volumes = np.moveaxis(grid, 0, -1) if values.ndim > 1 else grid
        return layout.space.files(stem, volumes, item.intent)

    return Output({**about, "statistic": item.statistic, **item.about}, make)


def _stored(item: Map, wide: bool) -> Array:
    """Give a map in float32, or in float64 if it needs that and the format is `wide` enough."""
    values, is_p = item.values, item.intent == maps.P
    sizes = np.abs(values[np.isfinite(values)])
    if wide and ((sizes > 1e38).any() or (is_p and (sizes < _FLOAT32.tiny).any())):
        return values.astype(np.float64)
    if is_p:
        return _p_in_float32(np.maximum(values, _FLOAT32.tiny))
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _p_in_float32(p: Array) -> Array:
    """Round so that thresholding the file keeps what thresholding `p` does.

    The float32 nearest to 0.05 is above it. So p is rounded down, but never across a usual level.
    """
    stored = p.astype(np.float32)
    np.nextafter(stored, np.float32(0), out=stored, where=stored > p)
    for level in _USUAL_LEVELS:
        crossed = (stored <= np.float32(level)) & (p > level)
        stored[crossed] = np.nextafter(np.float32(level), np.float32(1))
    return stored
