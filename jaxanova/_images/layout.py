"""Where each analysed response lies in the user's array, table or image."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxanova._messages import InputError, unknown
from jaxanova._typing import Array

if TYPE_CHECKING:
    from jaxanova._images.spaces import Space

# The columns that stand beside a response's place in one table of results or another.
OUR_COLUMNS = frozenset(
    {"term", "ss", "df", "ms", "F", "df_den", "p", "z", "t", "n", "gg", "hf", "error", "nonunique"}
    | {"variance", "contrast", "estimate", "effect", "se", "lower", "upper", "estimable"}
    | {"cluster", "size", "mass", "peak_z", "x_mm", "y_mm", "z_mm", "tfce", "p_permutation"}
    | {"p_fwe", "p_cluster_size", "p_cluster_mass", "p_tfce", "p_fdr"}
)
# A label such as 0.3 finds a coordinate that was computed as 3 * 0.1.
_SAME_NUMBER = 1e-9


def as_stored(positions: Array, shape: tuple[int, ...]) -> Array:
    """Turn flat positions in C order into those of a file, whose first axis is fastest."""
    return np.asarray(np.ravel_multi_index(np.unravel_index(positions, shape), shape, order="F"))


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
            return ("i", "j", "k") if len(self.shape) == 3 else ("vertex",)
        if len(self.shape) == 1:
            return ("response",)
        return tuple(f"axis_{axis}" for axis in range(len(self.shape)))

    @property
    def noun(self) -> str:
        if not self.space:
            return "response"
        return "voxel" if self.space.kind == "volume" else "surface point"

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

    def expand_as_stored(self, values: Array, fill: Any) -> Array:
        """Like `expand`, but one map lies in memory as in a file, with its first axis fastest."""
        if self.index is None or values.ndim > 1:
            return np.asarray(self.expand(values, fill))
        spread = np.full(math.prod(self.shape), fill, values.dtype)
        spread[self._index_as_stored] = values
        return spread.reshape(self.shape, order="F")

    @cached_property
    def _index_as_stored(self) -> Array:
        return as_stored(self.positions, self.shape)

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

    def _place(self, axis: int, part: object) -> int:
        """A whole number is a position if it can be one. Anything else is a label."""
        size, labels = self.shape[axis], self.labels(axis)
        is_whole = isinstance(part, numbers.Integral) and not isinstance(part, np.timedelta64)
        if is_whole and -size <= (position := int(cast(int, part))) < size:
            return position % size
        found = [] if labels is None else _matches(labels, part)
        if len(found) > 1:
            raise InputError(f"Several responses are named {part!r}. Choose one by its position.")
        if found:
            return found[0]
        if is_whole:
            raise InputError(f"The index {part} is outside responses of shape {self.shape}.")
        raise unknown("response", part, [] if labels is None else _readable(labels))

    def renamed(self, beside: Collection[str] = OUR_COLUMNS) -> Layout:
        """Add "_axis" to the name of any axis or coordinate that is among the columns `beside`."""
        names = [*self.axes, *self.coordinates]
        new = {name: name for name in names}
        for name in new:
            while new[name] in beside or (new[name] != name and new[name] in names):
                new[name] += "_axis"
        if all(new[name] == name for name in new):
            return self
        coordinates = {
            new[name]: (tuple(new.get(axis, axis) for axis in axes), values)
            for name, (axes, values) in self.coordinates.items()
        }
        return replace(self, names=tuple(new[axis] for axis in self.axes), coordinates=coordinates)

    def locate(
        self, columns: Any = slice(None), beside: Collection[str] = OUR_COLUMNS
    ) -> dict[str, Array]:
        """Give each axis's label at some analysed responses, under a name that is not `beside`."""
        places = np.unravel_index(self.positions[columns], self.shape) if self.shape else ()
        located = {}
        for axis, name in enumerate(self.renamed(beside).axes):
            labels = self.labels(axis)
            located[name] = places[axis] if labels is None else labels[places[axis]]
        return located

    def describe(self, column: int) -> str:
        parts = tuple(_readable(values)[0] for values in self.locate([column]).values())
        return repr(parts[0] if len(parts) == 1 else parts)

    def millimetres(self, columns: Any) -> Array | None:
        """Give the world coordinates, (count, 3), where the space knows them."""
        if self.space and self.space.meshes:
            points = np.vstack([points for points, _ in self.space.meshes.values()])
            return np.asarray(points[self.positions[columns]])
        if not self.space or self.space.kind != "volume":
            return None
        voxels = np.column_stack(np.unravel_index(self.positions[columns], self.shape))
        affine = self.space.affine_mm
        return np.asarray(voxels @ affine[:3, :3].T + affine[:3, 3])


def _readable(labels: Array) -> list[object]:
    """Give labels as Python's own values, and times as text: NumPy would give their nanoseconds."""
    if labels.dtype.kind in "mM":
        return list(pd.Index(labels).astype(str))
    times = datetime.date | datetime.timedelta
    return [str(label) if isinstance(label, times) else label for label in labels.tolist()]


def _matches(labels: Array, wanted: object) -> list[int]:
    """Find a label. A time may be given as text, or as NumPy's, pandas' or Python's own."""
    if labels.dtype.kind in "mM":
        try:
            time = pd.Timestamp(wanted) if labels.dtype.kind == "M" else pd.Timedelta(wanted)
        except (TypeError, ValueError):
            return []
        return [int(i) for i in np.flatnonzero(pd.Index(labels) == time)]
    pairs = enumerate(zip(labels.tolist(), _readable(labels), strict=True))
    exact = [i for i, (label, text) in pairs if wanted in (label, text)]
    if exact or labels.dtype.kind != "f" or not isinstance(wanted, float | np.floating):
        return exact
    near = np.isclose(labels, labels.dtype.type(wanted), _SAME_NUMBER, 0)
    return [int(i) for i in np.flatnonzero(near)]
