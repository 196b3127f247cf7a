"""Type aliases shared by all layers."""

import os
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A public result, in the responses' shape. For a single response it is a NumPy scalar.
Floats: TypeAlias = NDArray[np.float64]
PathLike: TypeAlias = str | os.PathLike[str]
# One name, or several.
Names: TypeAlias = str | Iterable[str]
# A response's name or position, or a tuple of them such as a voxel's.
Index: TypeAlias = object
