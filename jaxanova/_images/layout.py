"""Where each analysed response lies in the user's array, table or image."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxanova._messages import InputError, unknown
from jaxanova._typing import Array

if TYPE_CHECKING:
    from jaxanova._images.spaces import Space


@dataclass(frozen=True, eq=False)
class Layout:
    """`index` gives each analysed response's flat position; None means all, in C order.

    `coordinates` maps a name to the axes that it spans and its values, as in xarray.
    """

    shape: tuple[int, ...]
    index: Array | None = None
    names: tuple[str, ...] = ()
    coordinates: Mapping[str, tuple[tuple[str, ...], Array]] = field(default_factory=dict)
    space: Space | None = None

    @cached_property
    def positions(self) -> Array:
        return np.arange(math.prod(self.shape)) if self.index is None else self.index

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.index is None else len(self.index)

    @property
    def axes(self) -> tuple[str, ...]:
        if self.names:
            return self.names
        if self.space:
            return ("i", "j", "k") if self.space.kind == "volume" else ("vertex",)
        return (
            ("response",)
            if len(self.shape) == 1
            else tuple(f"axis_{i}" for i in range(len(self.shape)))
        )

    @property
    def noun(self) -> str:
        return (
            "response"
            if not self.space
            else "voxel"
            if self.space.kind == "volume"
            else "surface point"
        )

    def labels(self, axis: int) -> Array | None:
        found = self.coordinates.get(self.axes[axis])
        return None if found is None else found[1]

    def expand(self, values: Any, fill: Any = np.nan) -> Any:
        """Give values, whose last axis runs over the analysed responses, the user's shape."""
        values = np.asarray(values)
        if self.index is not None:
            whole = self.size == math.prod(self.shape)
            dtype = values.dtype if whole else np.result_type(values, fill)
            spread = np.full(
                (*values.shape[:-1], math.prod(self.shape)), 0 if whole else fill, dtype
            )
            spread[..., self.index] = values
            values = spread
        shaped = values.reshape((*values.shape[:-1], *self.shape))
        shaped.flags.writeable = False
        return shaped[()]

    def expand_shared(self, values: Any, fill: Any = np.nan) -> Any:
        """Like `expand`, but a number that all responses share stays one number."""
        return self.expand(values, fill) if np.ndim(values) else np.asarray(values)[()]

    def flatten(self, values: Any) -> Array:
        """Undo `expand`."""
        values = np.asarray(values)
        flat = values.reshape((*values.shape[: values.ndim - len(self.shape)], -1))
        return np.asarray(flat if self.index is None else flat[..., self.index])

    def column(self, index: Any) -> int:
        """Find one response among those analysed, by its name, its position or a tuple of them."""
        if index is None and self.size == 1:
            return 0
        if index is None:
            example = self.describe(0)
            raise InputError(
                f"There are {self.size:,} {self.noun}s. Choose one by its index, such as "
                f"{example}, or get them all from to_frame()."
            )
        parts = tuple(index) if isinstance(index, tuple | list | np.ndarray) else (index,)
        if len(parts) != len(self.shape):
            raise InputError(f"The index {index!r} does not fit responses of shape {self.shape}.")
        place = [self._place(axis, part) for axis, part in enumerate(parts)]
        found = np.flatnonzero(
            self.positions == (np.ravel_multi_index(place, self.shape) if place else 0)
        )
        if not len(found):
            raise InputError(f"The {self.noun} {index!r} lies outside the mask.")
        return int(found[0])

    def _place(self, axis: int, part: Any) -> int:
        size, labels = self.shape[axis], self.labels(axis)
        if isinstance(part, numbers.Integral):
            if not -size <= int(part) < size:
                raise InputError(f"The index {part} is outside responses of shape {self.shape}.")
            return int(part) % size
        known = [] if labels is None else labels.tolist()
        if known.count(part) > 1:
            raise InputError(f"Several responses are named {part!r}. Choose one by its position.")
        if part not in known:
            raise unknown("response", part, known)
        return int(known.index(part))

    def locate(self, columns: Any = slice(None)) -> dict[str, Array]:
        """Give each axis's label at some of the analysed responses."""
        places = np.unravel_index(self.positions[columns], self.shape) if self.shape else ()
        return {
            name: place if (labels := self.labels(axis)) is None else labels[place]
            for axis, (name, place) in enumerate(zip(self.axes, places, strict=True))
        }

    def describe(self, column: int) -> str:
        parts = tuple(values.tolist()[0] for values in self.locate([column]).values())
        return repr(parts[0] if len(parts) == 1 else parts)

    def millimetres(self, columns: Any) -> Array | None:
        """Give the world coordinates, (count, 3), where the space knows them."""
        if self.space and self.space.meshes:
            points = np.vstack([mesh[0] for mesh in self.space.meshes.values()])
            return np.asarray(points[self.positions[columns]])
        if not self.space or self.space.kind != "volume":
            return None
        voxels = np.column_stack(list(self.locate(columns).values()))
        scale = {1: 1000.0, 3: 0.001}.get(self.space.details["unit"], 1.0)
        return np.asarray((voxels @ self.space.affine[:3, :3].T + self.space.affine[:3, 3]) * scale)
