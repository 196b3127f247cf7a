"""Read and check the meshes of surfaces."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from jaxanova._images.foreign import FREESURFER_MESH, diagnose, first_bytes
from jaxanova._images.hemispheres import side_of_file, side_of_points, side_of_structure
from jaxanova._images.spaces import STRUCTURE
from jaxanova._messages import InputError
from jaxanova._typing import Array


class Mesh(NamedTuple):
    """`points` is (vertices, 3), if known, and `faces` (triangles, 3), numbered from 0.

    `structure` is what the mesh says that it is, such as "CortexLeft". `side` is the hemisphere by
    that, by its file's name, or by where it lies.
    """

    points: Array | None
    faces: Array
    name: str
    structure: str | None = None
    side: str | None = None

    @property
    def vertices(self) -> int:
        return int(self.faces.max()) + 1 if self.points is None else len(self.points)


def read_meshes(given: object) -> list[Mesh]:
    """Read one mesh, a list of them, or nilearn's or a dict's meshes by hemisphere."""
    parts = None if isinstance(given, os.PathLike) else getattr(given, "parts", given)
    if isinstance(parts, Mapping):
        meshes = [read_mesh(parts[side], str(side)) for side in sorted(parts, key=str)]
    elif isinstance(given, list | tuple) and not _is_one_mesh(given):
        meshes = [read_mesh(item) for item in given]
    else:
        meshes = [read_mesh(given)]
    if not meshes:
        raise InputError("neighbours is empty. Give a mesh for each hemisphere in the data.")
    return meshes


def _is_one_mesh(items: list[object] | tuple[object, ...]) -> bool:
    """Tell rows of faces, or points and faces, from a list of meshes."""
    if not items or not isinstance(first := items[0], list | tuple | np.ndarray):
        return False
    if all(isinstance(value, int | float | np.number) for value in first[:3]):
        return True
    is_table = len(first) > 2 and np.ndim(first[0]) == 1
    if not is_table or len(items) != 2:
        return False
    return isinstance(items, tuple) or np.asarray(first).dtype.kind == "f"


def read_mesh(source: object, structure: str | None = None) -> Mesh:
    """Read a GIFTI or FreeSurfer file, an object with faces, (points, faces), or faces alone."""
    name, side = "The mesh", None
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "file_path", None)
    if path is not None:
        name, side = f"The mesh {path}", _side_of_mesh_file(Path(path))
        source = _load(Path(path).expanduser(), name)
    if isinstance(source, nib.GiftiImage):
        source, declared = _from_gifti(source, name)
        structure = structure or declared
    elif hasattr(source, "faces"):
        source = getattr(source, "coordinates", getattr(source, "vertices", None)), source.faces
    is_pair = isinstance(source, tuple | list) and len(source) == 2 and np.ndim(source[1]) == 2
    points, faces = source if isinstance(source, tuple | list) and is_pair else (None, source)
    faces = _checked_faces(faces, name)
    if points is not None:
        points = _checked_points(points, faces, name)
        side = side or side_of_points(points)
    return Mesh(points, faces, name, structure, side_of_structure(structure) or side)


def _side_of_mesh_file(path: Path) -> str | None:
    words = {"left", "right"} & set(re.split(r"[._ -]", path.name.lower()))
    return side_of_file(path) or (words.pop() if len(words) == 1 else None)


def _load(path: Path, name: str) -> object:
    if not path.exists():
        raise FileNotFoundError(f"{name} does not exist. Check the path.")
    try:
        if ".gii" in path.suffixes:
            return nib.load(path)
        if not first_bytes(path).startswith(FREESURFER_MESH):
            raise ValueError("it is neither; values such as thickness or curvature are no mesh")
        return nib.freesurfer.read_geometry(path)
    except Exception as error:  # nibabel reports a bad file with many kinds of exception.
        unread = InputError(f"Cannot read {path} as a GIFTI or FreeSurfer mesh ({error}).")
        raise diagnose(path, name) or unread from None


def _from_gifti(image: nib.GiftiImage, name: str) -> tuple[object, str | None]:
    points, faces = (image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle"))
    if not faces:
        raise InputError(f"{name} has no triangles. Give the surface itself, such as a .surf.gii.")
    metas = [array.meta for array in (*points, *faces)] + [image.meta]
    structure = next(filter(None, (meta.get(STRUCTURE) for meta in metas)), None)
    return (points[0].data if points else None, faces[0].data), structure


def _checked_faces(given: object, name: str) -> Array:
    try:
        faces = np.asarray(given)
    except ValueError:
        faces = np.zeros(0)
    is_table = faces.shape[1:] == (3,) and len(faces) and faces.dtype.kind in "iuf"
    if not is_table or not np.isfinite(faces).all() or (faces % 1).any() or faces.min() < 0:
        raise InputError(f"{name} needs faces: three 0-based vertex numbers in each row.")
    return faces.astype(np.int64)


def _checked_points(given: object, faces: Array, name: str) -> Array:
    points = np.asarray(given)
    if points.shape[1:] != (3,) or points.dtype.kind not in "iuf":
        raise InputError(f"{name} needs points with x, y and z in each row, not {points.shape}.")
    if faces.max() >= len(points):
        from_one = faces.min() == 1 and faces.max() == len(points)
        advice = "They seem to count from 1: subtract 1." if from_one else "Are they its own?"
        raise InputError(
            f"{name} has the vertices 0 to {len(points) - 1:,}, but its faces name vertex "
            f"{faces.max():,}. {advice}"
        )
    return points.astype(float)
