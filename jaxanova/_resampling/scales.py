"""What a kernel's heights mean: shares of a sum of squares, or z itself."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from jaxanova._distributions import tails
from jaxanova._kernels import z_scale
from jaxanova._typing import Array

# Bounds on the rounding error of a correlation, and on that of z over its size.
_CORRELATION_ROUNDING = {"float32": 2e-6, "float64": 1e-10}
_Z_ROUNDING = {"float32": 2e-5, "float64": 1e-9}
# A table for epsilon has so many columns, which are interpolated from fewer exact ones.
_COLUMNS, _EXACT_COLUMNS = 33, 7


class Seen(NamedTuple):
    """The observed statistic of some responses, on a kernel's scale.

    `height` is as the kernel has it, and `exact` without its interpolation; NaN if there is no
    test. An arrangement reaches the observed one at `threshold`, which allows for rounding.
    """

    height: Array
    exact: Array
    threshold: Array


@dataclass(frozen=True)
class Shares:
    """SS / (SS + error SS) on fixed df. `sides` is 0 for an F, and 1 or 2 for a t."""

    sides: int
    df: int
    df_den: int

    @property
    def _distribution(self) -> tuple[float, float, bool]:
        return self.df, self.df_den, self.sides > 0

    def z(self, heights: Array) -> Array:
        return tails.share_z(heights, *self._distribution)

    def quick_size(self, heights: Array) -> Array:
        """Give |z| of heights whose z is not negative."""
        return tails.quick_share_z(heights, *self._distribution)

    def height_at(self, z: float) -> float:
        return tails.share_at(z, *self._distribution)

    def seen(self, observed: Any, operands: Any, dtype: np.dtype[Any]) -> Seen:
        share = observed
        size = np.abs(share) if self.sides == 2 else share
        root = np.copysign(np.sqrt(np.abs(size)), size) - _CORRELATION_ROUNDING[dtype.name]
        return Seen(share, share, np.copysign(np.square(root), root))


@dataclass(frozen=True)
class Deviates:
    """z, which the kernel finds from each response's own df."""

    sides: int

    def z(self, heights: Array) -> Array:
        return heights

    def quick_size(self, heights: Array) -> Array:
        return heights.astype(float)

    def height_at(self, z: float) -> float:
        return z

    def seen(self, observed: Any, operands: Any, dtype: np.dtype[Any]) -> Seen:
        height, (f, effect, epsilon) = observed
        epsilon = 1 if epsilon is None else epsilon
        df, df_den, _ = operands.reference
        log_p = tails.exact_f_log_p(f, df * epsilon, df_den * epsilon)
        exact = tails.t_z(effect, log_p) if self.sides else tails.z_of(log_p)
        # The error's SS is found by subtraction, which costs the more digits the larger F is.
        lost = 1 + np.nan_to_num(f * df / df_den)
        slack = np.minimum(_Z_ROUNDING[dtype.name] * lost, 0.01) * (1 + np.abs(height))
        return Seen(height, exact, (np.abs(height) if self.sides == 2 else height) - slack)


Scale: TypeAlias = Shares | Deviates


@dataclass(frozen=True, eq=False)
class ZTables:
    """The table that turns F into z, for pairs of df that are listed as df + 1j * df_den."""

    pairs: Array
    table: z_scale.ZTable

    @classmethod
    def of(cls, df: Array, df_den: Array, is_t: bool, smallest_epsilon: float = 1.0) -> ZTables:
        pairs = np.unique(df + 1j * df_den)
        values = [_tabulated(pair.real, pair.imag, is_t, 1 / smallest_epsilon) for pair in pairs]
        # Padding to a power of two lets studies with other gaps share a compiled kernel.
        values += values[-1:] * (2 ** (len(pairs) - 1).bit_length() - len(pairs))
        per_unit = (_COLUMNS - 1) / (1 / smallest_epsilon - 1 or 1)
        parts: list[Any] = [np.array(values), np.array(per_unit)]
        return cls(pairs, z_scale.ZTable(*parts))

    def reference(self, df: Array, df_den: Array, usable: Array) -> z_scale.Reference:
        """Look up each response's df. One that is not `usable` gets NaN, and so no test."""
        pair = np.searchsorted(self.pairs, df + 1j * df_den).clip(max=len(self.pairs) - 1)
        assert np.array_equal(self.pairs[pair][usable], (df + 1j * df_den)[usable])
        parts: list[Any] = [1.0 * df, np.where(usable, df_den, np.nan), pair.astype(np.int32)]
        return z_scale.Reference(*parts)


@functools.lru_cache(maxsize=32)
def _tabulated(df: float, df_den: float, is_t: bool, most_stretch: float) -> Array:
    """Give z / sqrt(epsilon), (columns, rows), for 1 / epsilon from 1 to `most_stretch`."""
    position = np.linspace(0, 1, z_scale.ROWS)
    position[-1] = (position[-2] + 1) / 2  # The last row would be an infinite F.
    f = (position / (1 - position)) ** 4

    def column(stretch: float) -> Array:
        log_p = tails.exact_f_log_p(f, df / stretch, df_den / stretch)
        return np.asarray(tails.z_of(log_p - np.log(2) if is_t else log_p) * np.sqrt(stretch))

    if most_stretch == 1:
        return column(1)[None]
    nodes = chebyshev.chebpts2(_EXACT_COLUMNS)
    exact = [column(1 + (node + 1) / 2 * (most_stretch - 1)) for node in nodes]
    series = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), exact)
    return np.asarray(chebyshev.chebval(np.linspace(-1, 1, _COLUMNS), series).T)
