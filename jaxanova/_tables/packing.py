"""Stored arrays whose attributes say which value is a gap, and how the others are scaled.

These are the CF conventions (sections 2.5.1 and 8.1), which netCDF and xarray follow:
value = stored * scale_factor + add_offset, unless stored is _FillValue or missing_value.
"""

from __future__ import annotations

import base64
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxanova._messages import Note, listing
from jaxanova._typing import Array


@dataclasses.dataclass(frozen=True)
class Packing:
    gaps: tuple[float, ...]
    scale: float
    offset: float

    def dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        unscaled = (self.scale, self.offset) == (1, 0)
        return np.result_type(stored, np.float32) if unscaled else np.dtype(float)

    def unpack(self, stored: Array) -> Array:
        stored = np.asarray(stored)
        # A gap's value may have been written down in double precision.
        gaps = np.array(self.gaps, stored.dtype if stored.dtype.kind == "f" else float)
        values = stored.astype(self.dtype(stored.dtype)) * self.scale + self.offset
        return np.where(np.isin(stored, gaps), np.nan, values)

    def note(self, what: str) -> Note:
        done = [f"{listing(f'{gap:g}' for gap in self.gaps)} is missing"] if self.gaps else []
        if (self.scale, self.offset) != (1, 0):
            done.append(f"values are {self.scale:g} times those stored, plus {self.offset:g}")
        return Note(f"As the attributes of the {what} say, {' and '.join(done)}.", advice=False)


@dataclasses.dataclass(frozen=True)
class Unpacked:
    """A Zarr or HDF5 array that is unpacked piece by piece, as it is read."""

    stored: Any
    packing: Packing

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return getattr(self.stored, "chunks", None)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.packing.dtype(self.stored.dtype)

    def __getitem__(self, key: object) -> Array:
        return self.packing.unpack(self.stored[key])

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Array:
        return self[...]


def packing_of(array: object) -> Packing | None:
    """Read the attributes of a Zarr, HDF5 or undecoded xarray array; None if they ask nothing."""
    attributes: Mapping[str, object] = dict(getattr(array, "attrs", None) or {})
    gaps = [*_numbers(attributes.get("_FillValue")), *_numbers(attributes.get("missing_value"))]
    if "_ARRAY_DIMENSIONS" in attributes:  # In Zarr 2, xarray keeps _FillValue as the array's own.
        gaps += _numbers(getattr(array, "fill_value", None))
    scale = next(iter(_numbers(attributes.get("scale_factor"))), 1.0)
    offset = next(iter(_numbers(attributes.get("add_offset"))), 0.0)
    packing = Packing(tuple(dict.fromkeys(gap for gap in gaps if not np.isnan(gap))), scale, offset)
    return None if packing == Packing((), 1, 0) else packing


def _numbers(attribute: object) -> list[float]:
    if attribute is None:
        return []
    try:
        return [float(value) for value in np.asarray(attribute).astype(float).ravel()]
    except (TypeError, ValueError):
        pass
    try:  # In Zarr 3, xarray writes a float's eight bytes in base 64.
        return [float(value) for value in np.frombuffer(base64.b64decode(str(attribute)), "<f8")]
    except ValueError:
        return []
