"""Every image format behind one interface: a space, and some maps that can be read in turn."""

from __future__ import annotations

import functools
import html
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from jaxanova._images.spaces import Space
from jaxanova._messages import InputError
from jaxanova._typing import Array

MAX_VOXELS = 500_000_000
_BEST_GZIP_RATIO = 1032
_SUFFIX = re.compile(
    r"(\.(nii|img|hdr|mgh|mgz|gii|head|brik)(\.(gz|bz2|zst))?|\+(orig|acpc|tlrc)\.?)$",
    re.IGNORECASE,
)


class Opened(NamedTuple):
    """`read` takes rising map numbers, and yields each map flat, its first axis fastest."""

    space: Space
    maps: int
    labels: list[str]
    dtype: np.dtype[Any]
    read: Callable[[Sequence[int]], Iterator[Array]]


def is_image(value: object) -> bool:
    """Tell whether a value is an image in memory."""
    loaded = isinstance(value, nib.filebasedimages.FileBasedImage)
    return loaded or type(value).__name__ == "SurfaceImage"


def is_image_file(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name)) or _is_morphometry(path)


def _is_morphometry(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return file.read(3) == b"\xff\xff\xff"


def open_image(source: Any, name: str) -> Opened:
    """Read the header of a file, or look at an image in memory. Errors call it `name`."""
    try:
        if isinstance(source, Path) and not _SUFFIX.search(source.name) and _is_morphometry(source):
            return _morphometry(source, name)
        image = nib.load(source) if isinstance(source, Path) else source
        if isinstance(image, nib.GiftiImage):
            return _gifti(image, name)
        if isinstance(image, nib.Cifti2Image):
            return _cifti(image, name)
        if isinstance(image, nib.spatialimages.SpatialImage):
            return _volume(image, name)
        return _surface_image(image)
    except InputError:
        raise
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{name} is incomplete: {error}") from None
    except Exception as error:  # nibabel reports a bad header with many kinds of exception.
        raise _damaged(name, error) from None


def _damaged(name: str, cause: object) -> InputError:
    return InputError(f"Cannot read {name}: it is truncated, damaged or not an image ({cause}).")


def _in_memory(space: Space, maps: Array, labels: list[str]) -> Opened:
    """Wrap an array whose last axis holds the maps."""
    return Opened(
        space,
        maps.shape[-1],
        labels,
        maps.dtype,
        lambda wanted: (maps[..., i].ravel("F") for i in wanted),
    )


def _check_size(name: str, values: int, claimed: int, path: Any) -> None:
    if not 0 < values <= MAX_VOXELS:
        raise InputError(
            f"The header of {name} claims {values:,} values a map; the limit is {MAX_VOXELS:,}."
        )
    if isinstance(path, str | Path):
        size, ending = os.path.getsize(path), str(path).lower()
        room = size * _BEST_GZIP_RATIO if ending.endswith((".gz", ".mgz")) else size
        if claimed > room and not ending.endswith((".bz2", ".zst")):
            raise _damaged(name, f"its header claims {claimed:,} bytes, but it has {size:,}")


def _check_proxy(name: str, values: int, data: Any) -> None:
    if np.dtype(data.dtype).kind not in "biuf":
        raise InputError(f"{name} holds values of type {data.dtype}, not real numbers.")
    claimed = math.prod(map(int, data.shape)) * np.dtype(data.dtype).itemsize
    _check_size(
        name, values, getattr(data, "offset", 0) + claimed, getattr(data, "file_like", None)
    )


def _volume(image: Any, name: str) -> Opened:
    sizes = tuple(map(int, (*image.shape, 1, 1)))
    shape, count, data = sizes[:3], math.prod(sizes[3:]), image.dataobj
    _check_proxy(name, math.prod(shape), data)
    if count != max(sizes[3:], default=1):
        raise InputError(f"{name} has the shape {image.shape}; only one axis may list maps.")
    space, labels = _volume_space(image, shape), _volume_labels(image)
    streamed = type(data).__name__ in ("ArrayProxy", "AFNIArrayProxy")
    if not streamed or not isinstance(data.file_like, str | Path):
        return _in_memory(space, np.asanyarray(data).reshape(*shape, count), labels)
    slopes = getattr(data, "scaling", None)
    slopes = np.broadcast_to(float(data.slope) if slopes is None else slopes, count)
    scaled = (slopes != 1).any() or data.inter != 0
    read = functools.partial(_stream, name, data, math.prod(shape), slopes if scaled else None)
    return Opened(space, count, labels, np.dtype(float if scaled else data.dtype), read)


def _stream(
    name: str, data: Any, voxels: int, slopes: Array | None, wanted: Sequence[int]
) -> Iterator[Array]:
    path, size = str(data.file_like), voxels * data.dtype.itemsize
    packed = path.lower().endswith((".gz", ".mgz"))
    try:
        with igzip.open(path) if packed else nib.openers.ImageOpener(path) as file:
            for index in wanted:
                file.seek(data.offset + index * size)
                raw = file.read(size)
                if len(raw) < size:
                    raise EOFError("it ends before its last value")
                values = np.frombuffer(raw, data.dtype)
                yield values if slopes is None else values * np.float64(slopes[index]) + data.inter
            while packed and file.read(1 << 22):
                pass  # gzip's checksum comes last.
    except (OSError, EOFError, isal_zlib.error) as error:
        raise _damaged(name, error) from None


def _volume_space(image: Any, shape: tuple[int, ...]) -> Space:
    header = image.header
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    if isinstance(image, nib.MGHImage) and shape[1:] == (1, 1):
        packed = str(image.get_filename()).lower().endswith("z")
        return Space("mgh", shape[:1], affine, {"suffix": ".mgz" if packed else ".mgh"})
    details = {"sform_code": 2, "qform_code": 0, "qform": affine.tolist(), "unit": "mm"}
    if isinstance(header, nib.Nifti1Header):
        details |= {
            "sform_code": int(header["sform_code"]),
            "qform_code": int(header["qform_code"]),
            "qform": (header.get_qform() if header["qform_code"] else affine).tolist(),
            "unit": int(header["xyzt_units"]) % 8 % 4,
            "nifti2": isinstance(header, nib.Nifti2Header),
        }
        if not header["sform_code"] and not header["qform_code"]:
            details["sform_code"] = 2
    elif isinstance(image, nib.brikhead.AFNIImage):
        view = str(header.info.get("TEMPLATE_SPACE", "ORIG"))
        details["sform_code"] = 4 if "MNI" in view else 1 if view == "ORIG" else 3
    return Space("volume", shape, affine, details)


def _volume_labels(image: Any) -> list[str]:
    if isinstance(image, nib.brikhead.AFNIImage):
        return list(image.header.get_volume_labels() or [])
    for extension in getattr(image.header, "extensions", ()):
        text = extension.content.decode("latin-1") if extension.get_code() == 4 else ""
        if found := re.search(r"atr_name=\"BRICK_LABS\"[^>]*>(.*?)</AFNI_atr>", text, re.DOTALL):
            return html.unescape("".join(re.findall(r'"([^"]*)"', found[1]))).split("~")
    return []


def _gifti(image: Any, name: str) -> Opened:
    geometry = [nib.nifti1.intent_codes.code[kind] for kind in ("pointset", "triangle")]
    arrays = [array for array in image.darrays if array.intent not in geometry]
    if not arrays:
        raise InputError(f"{name} holds a mesh and no values. A mesh goes to neighbours=.")
    maps = np.column_stack([array.data for array in arrays])
    shape = str(image.get_filename()).endswith(".shape.gii")
    key = "AnatomicalStructurePrimary"
    details = {
        "suffix": ".shape.gii" if shape else ".func.gii",
        "structure": image.meta.get(key) or arrays[0].meta.get(key),
    }
    labels = [array.meta.get("Name", "") for array in arrays]
    return _in_memory(Space("gifti", maps.shape[:1], details=details), maps, labels)


def _cifti(image: Any, name: str) -> Opened:
    count, size = image.shape
    _check_proxy(name, size, image.dataobj)
    rows, axis = image.header.get_axis(0), image.header.get_axis(1)
    suffix = ".pscalar.nii" if isinstance(axis, nib.cifti2.ParcelsAxis) else ".dscalar.nii"
    space = Space("cifti", (size,), details={"suffix": suffix}, axis=axis)

    def read(wanted: Sequence[int]) -> Iterator[Array]:
        yield from np.asanyarray(image.dataobj)[list(wanted)]

    dtype = np.asanyarray(image.dataobj[:1, :1]).dtype
    return Opened(space, count, list(map(str, getattr(rows, "name", ()))), dtype, read)


def _morphometry(path: Path, name: str) -> Opened:
    vertices, faces = map(int, np.fromfile(path, ">i4", 2, offset=3))
    _check_size(name, vertices, 15 + 4 * vertices, path)
    space = Space("morph", (vertices,), details={"faces": faces})
    return Opened(
        space, 1, [], np.dtype("f4"), lambda _: iter([nib.freesurfer.read_morph_data(path)])
    )


def _surface_image(image: Any) -> Opened:
    sides = sorted(image.data.parts)
    maps = np.concatenate([image.data.parts[side] for side in sides])
    parts = image.mesh.parts
    meshes = {s: (np.asarray(parts[s].coordinates), np.asarray(parts[s].faces)) for s in sides}
    return _in_memory(
        Space("nilearn", maps.shape[:1], meshes=meshes), maps.reshape(len(maps), -1), []
    )


def read_mesh(source: Any) -> tuple[Array | None, Array]:
    """Give a mesh's coordinates, if known, and its faces, from a file or any usual object."""
    if isinstance(source, str | os.PathLike):
        if not os.path.exists(source):
            raise FileNotFoundError(f"The mesh {source} does not exist. Check the path.")
        try:
            is_gifti = ".gii" in Path(source).suffixes
            source = nib.load(source) if is_gifti else nib.freesurfer.read_geometry(source)
        except Exception as error:
            raise InputError(
                f"Cannot read {source} as a GIFTI or FreeSurfer mesh ({error})."
            ) from None
    if isinstance(source, nib.GiftiImage):
        source = source.agg_data(("pointset", "triangle"))
    elif hasattr(source, "faces"):
        source = source.coordinates, source.faces
    points, faces = source if isinstance(source, tuple) and len(source) == 2 else (None, source)
    faces = np.asarray(faces)
    if faces.shape[1:] != (3,) or faces.dtype.kind not in "iu" or faces.min() < 0:
        raise InputError("A mesh needs faces: three 0-based vertex numbers in each row.")
    return None if points is None else np.asarray(points, float), faces.astype(np.int64)
