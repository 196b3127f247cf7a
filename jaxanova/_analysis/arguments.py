"""What the public functions accept, by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import jax
import pandas as pd
from numpy.typing import ArrayLike

from jaxanova._typing import PathLike


class Shaped(Protocol):
    """An array of any library, a polars or Arrow table, or an image."""

    @property
    def shape(self) -> tuple[int, ...]: ...


TableLike: TypeAlias = pd.DataFrame | Mapping[str, object] | Shaped | PathLike
# Values by observation and response: an array, a wide table, a file, or a list of images.
Values: TypeAlias = ArrayLike | Shaped | Mapping[str, object] | Sequence[object] | PathLike
Center: TypeAlias = bool | Mapping[str, float]
Device: TypeAlias = str | jax.Device | Sequence[jax.Device]
