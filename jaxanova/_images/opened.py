"""What every image reader gives, and the reading of stored numbers that they share."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from jaxanova._images.scaling import near_zero, scale
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError
from jaxanova._typing import Array

MAX_VOXELS = 500_000_000
_BEST_GZIP_RATIO = 1032
_GZIPPED = (".gz", ".mgz")


class Opened(NamedTuple):
    """`read` takes rising map numbers, and yields each map flat, its first axis fastest.

    `labels` name the maps. In an atlas that names its regions, `tables` has each map's names.
    `faint` is a value that may be a 0, which the file's scaling cannot store. A `light` one holds
    neither values nor an open file, so any number of them can be kept.
    """

    space: Space
    maps: int
    labels: list[str]
    dtype: np.dtype[np.generic]
    read: Callable[[Sequence[int]], Iterator[Array]]
    tables: Sequence[Mapping[int, str]] = ()
    faint: float | None = None
    light: bool = False


class Brick(NamedTuple):
    """Where one map lies in a file. Its values are `slope` * stored + `intercept`."""

    offset: int
    dtype: np.dtype[np.generic]
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def scaled(self) -> bool:
        return self.slope != 1 or self.intercept != 0


def damaged(name: str, cause: object) -> InputError:
    return InputError(f"Cannot read {name}: it is truncated, damaged or not an image ({cause}).")


def in_memory(space: Space, maps: Array, labels: list[str]) -> Opened:
    """Wrap an array whose last axis holds the maps."""

    def read(wanted: Sequence[int]) -> Iterator[Array]:
        return (maps[..., index].ravel("F") for index in wanted)

    return Opened(space, maps.shape[-1], labels, maps.dtype, read)


def on_disk(
    space: Space, name: str, path: str, bricks: Sequence[Brick], labels: list[str]
) -> Opened:
    """Wrap a file of raw maps, perhaps compressed, which is read one map at a time."""
    voxels, packed = math.prod(space.shape), path.lower().endswith(_GZIPPED)

    def read(wanted: Sequence[int]) -> Iterator[Array]:
        try:
            with igzip.open(path) if packed else nib.openers.ImageOpener(path) as file:
                for brick in (bricks[index] for index in wanted):
                    file.seek(brick.offset)
                    raw = file.read(size := voxels * brick.dtype.itemsize)
                    if len(raw) < size:
                        raise EOFError("it ends before its last value")
                    stored = np.frombuffer(raw, brick.dtype)
                    yield scale(stored, brick.slope, brick.intercept, space.shape)
                while packed and file.read(1 << 22):
                    pass  # gzip's checksum comes last.
        except (OSError, EOFError, isal_zlib.error) as error:
            raise damaged(name, error) from None

    dtypes = {np.dtype(float) if brick.scaled else brick.dtype for brick in bricks}
    faint = near_zero(bricks[0].dtype, bricks[0].slope, bricks[0].intercept)
    return Opened(
        space, len(bricks), labels, np.result_type(*dtypes), read, faint=faint, light=True
    )


def check_size(name: str, values: int, claimed: int, path: object) -> None:
    """Refuse a header that claims more bytes than its file can hold, before allocating them."""
    if not 0 < values <= MAX_VOXELS:
        raise InputError(
            f"The header of {name} claims {values:,} values a map; the limit is {MAX_VOXELS:,}."
        )
    if isinstance(path, str | Path):
        size, ending = os.path.getsize(path), str(path).lower()
        room = size * _BEST_GZIP_RATIO if ending.endswith(_GZIPPED) else size
        if claimed > room and not ending.endswith((".bz2", ".zst")):
            raise damaged(name, f"its header claims {claimed:,} bytes, but it has {size:,}")


def check_proxy(name: str, values: int, data: nib.arrayproxy.ArrayLike) -> None:
    """Check the type and size of what nibabel has opened but not yet read."""
    dtype = np.dtype(getattr(data, "dtype", float))
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}, not real numbers.")
    claimed = getattr(data, "offset", 0) + math.prod(map(int, data.shape)) * dtype.itemsize
    check_size(name, values, claimed, getattr(data, "file_like", None))
