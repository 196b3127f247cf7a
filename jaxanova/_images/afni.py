"""AFNI's HEAD and BRIK files, as its README.attributes defines them.

nibabel's reader needs attributes that are optional, and one type for all sub-bricks.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxanova._images.opened import Brick, Opened, check_size, damaged, on_disk
from jaxanova._images.spaces import MNI, SCANNER, TALAIRACH, volume_space
from jaxanova._messages import InputError
from jaxanova._typing import Array

_ATTRIBUTE = re.compile(r"type\s*=\s*(\w+)-attribute\s+name\s*=\s*(\S+)\s+count\s*=\s*(\d+)\s*")
_TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8"}
_SHORT = 1
_BYTE_ORDERS = {"LSB_FIRST": "<", "MSB_FIRST": ">"}
_MAX_BRICKS = 1_000_000
AFNI_FILE = re.compile(r"\.(HEAD|BRIK(\.\w+)?)$", re.IGNORECASE)


def template_code(template: str) -> int:
    """Give NIfTI's code for AFNI's name of a space."""
    if "MNI" in template:
        return MNI
    return SCANNER if template == "ORIG" else TALAIRACH


def afni_files(path: Path) -> tuple[Path, Path]:
    """Give the header and the data of a dataset, from the name of either."""
    stem = AFNI_FILE.sub("", str(path))
    head, brik = (".head", ".brik") if str(path)[len(stem) + 1].islower() else (".HEAD", ".BRIK")
    choices = [Path(stem + brik + ending) for ending in ("", ".gz", ".bz2", ".zst", ".Z")]
    return Path(stem + head), next(filter(Path.exists, choices), choices[0])


def open_afni(path: Path, name: str) -> Opened:
    head, brik = afni_files(path)
    if brik.suffix == ".Z":
        raise InputError(f"{name} is packed with Unix compress. Unpack {brik.name} with gunzip.")
    numbers, texts = _attributes(head.read_text("latin-1"))
    for needed in ("DATASET_RANK", "DATASET_DIMENSIONS"):
        if needed not in numbers:
            raise damaged(name, f"its header lacks {needed}")
    shape = tuple(map(int, numbers["DATASET_DIMENSIONS"][:3]))
    voxels = math.prod(shape)
    bricks = _bricks(numbers, texts, voxels, name)
    check_size(name, voxels, bricks[-1].offset + voxels * bricks[-1].dtype.itemsize, brik)
    view = ("ORIG", "ACPC", "TLRC")[int(numbers.get("SCENE_DATA", [0])[0])]
    details = {"sform_code": template_code(texts.get("TEMPLATE_SPACE", view))}
    labels = texts["BRICK_LABS"].split("~") if "BRICK_LABS" in texts else []
    return on_disk(volume_space(shape, _affine(numbers), details), name, str(brik), bricks, labels)


def _attributes(text: str) -> tuple[dict[str, list[float]], dict[str, str]]:
    numbers, texts, start = {}, {}, 0
    while found := _ATTRIBUTE.search(text, start):
        kind, name, count, start = found[1], found[2], int(found[3]), found.end()
        if kind == "string":  # A quote, then the characters, with ~ for each NUL.
            texts[name] = text[start + 1 : start + 1 + count].partition("\n")[0].rstrip("~")
        else:
            following = _ATTRIBUTE.search(text, start)
            words = text[start : following.start() if following else None].split()
            numbers[name] = [float(word) for word in words[:count]]
    return numbers, texts


def _bricks(
    numbers: Mapping[str, list[float]], texts: Mapping[str, str], voxels: int, name: str
) -> list[Brick]:
    """Sub-bricks follow one another. By default they are shorts, in this machine's byte order."""
    count = int(numbers["DATASET_RANK"][1])
    if not 0 < count <= _MAX_BRICKS:
        raise damaged(name, f"its header claims {count:,} sub-bricks")
    order = _BYTE_ORDERS.get(texts.get("BYTEORDER_STRING", ""), "=")
    types, factors = numbers.get("BRICK_TYPES", [_SHORT]), numbers.get("BRICK_FLOAT_FACS", [])
    bricks, offset = [], 0
    for index in range(count):
        code = int(types[min(index, len(types) - 1)])
        if code not in _TYPES:
            raise InputError(f"{name} holds complex numbers or colours, not real numbers.")
        factor = factors[index] if index < len(factors) else 0  # 0 means unscaled.
        bricks.append(Brick(offset, np.dtype(order + _TYPES[code]), factor or 1.0))
        offset += voxels * bricks[-1].dtype.itemsize
    return bricks


def _affine(numbers: Mapping[str, list[float]]) -> Array:
    """AFNI's coordinates are DICOM's: x grows to the left and y to the back, against NIfTI's."""
    to_dicom = np.eye(4)
    if "IJK_TO_DICOM_REAL" in numbers:
        to_dicom[:3] = np.reshape(numbers["IJK_TO_DICOM_REAL"], (3, 4))
    else:
        to_dicom[:3] = 0
        for axis in range(3):
            along = int(numbers["ORIENT_SPECIFIC"][axis]) // 2  # RL, LR, PA, AP, IS, SI
            to_dicom[along, axis] = numbers["DELTA"][axis]
            to_dicom[along, 3] = numbers["ORIGIN"][axis]
    return np.asarray(np.diag([-1, -1, 1, 1]) @ to_dicom)
