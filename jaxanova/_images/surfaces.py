"""Values on surfaces: GIFTI, CIFTI, FreeSurfer's own files and nilearn's images."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np

from jaxanova._images.opened import Opened, check_proxy, check_size, in_memory
from jaxanova._images.scaling import near_zero, scale
from jaxanova._images.spaces import STRUCTURE, Space
from jaxanova._messages import InputError
from jaxanova._typing import Array

if TYPE_CHECKING:
    from nilearn.surface import SurfaceImage

_INTENTS = nib.nifti1.intent_codes.code
_NODES = _INTENTS["node index"]
_NOT_MAPS = (_INTENTS["pointset"], _INTENTS["triangle"], _NODES)


def open_gifti(image: nib.GiftiImage, name: str) -> Opened:
    arrays = [array for array in image.darrays if array.intent not in _NOT_MAPS]
    if not arrays:
        raise InputError(f"{name} holds a mesh and no values. A mesh goes to neighbours=.")
    maps = np.column_stack([array.data for array in arrays])
    is_shape = str(image.get_filename()).endswith(".shape.gii")
    details = {
        "suffix": ".shape.gii" if is_shape else ".func.gii",
        "structure": image.meta.get(STRUCTURE) or arrays[0].meta.get(STRUCTURE),
    }
    labels = [
        array.meta.get("Name", "") for array in arrays for _ in range(array.data.size // len(maps))
    ]
    if indices := [array.data.ravel() for array in image.darrays if array.intent == _NODES]:
        details["nodes"] = "all" if len(maps) == indices[0].max() + 1 else "some"
        maps = _at_nodes(indices[0], maps, name)
    opened = in_memory(Space("gifti", maps.shape[:1], details=details), maps, labels)
    names = {int(label.key): getattr(label, "label", "") for label in image.labeltable.labels}
    return opened._replace(tables=[names] * opened.maps if names else ())


def _at_nodes(nodes: Array, maps: Array, name: str) -> Array:
    """Put each row at its vertex, up to the last one listed. The others are missing."""
    whole = nodes.min() >= 0 and not (nodes % 1).any()
    if not whole or len(nodes) != len(maps) or len(np.unique(nodes)) != len(nodes):
        raise InputError(
            f"The node index of {name} must give each of its {len(maps):,} values a vertex of "
            "its own, numbered from 0."
        )
    check_size(name, size := int(nodes.max()) + 1, 0, None)
    placed = np.full((size, maps.shape[1]), np.nan, np.result_type(maps, np.float32))
    placed[nodes.astype(np.int64)] = maps
    return placed


def open_cifti(image: nib.Cifti2Image, name: str) -> Opened:
    (count, size), data = image.shape, image.dataobj
    check_proxy(name, size, data)
    rows, axis = image.header.get_axis(0), image.header.get_axis(1)
    suffix = ".pscalar.nii" if isinstance(axis, nib.cifti2.ParcelsAxis) else ".dscalar.nii"
    space = Space("cifti", (size,), details={"suffix": suffix}, axis=axis)

    def read(wanted: Sequence[int]) -> Iterator[Array]:
        if not nib.is_proxy(data):
            yield from np.asanyarray(data)[list(wanted)]
            return
        for stored in data.get_unscaled()[list(wanted)]:
            yield scale(stored, float(data.slope), float(data.inter), space.shape)

    labels = list(map(str, getattr(rows, "name", ())))
    opened = Opened(space, count, labels, np.asanyarray(data[:1, :1]).dtype, read)
    if nib.is_proxy(data):
        opened = opened._replace(faint=near_zero(data.dtype, float(data.slope), float(data.inter)))
    if isinstance(rows, nib.cifti2.LabelAxis):
        return opened._replace(tables=[_region_names(table) for table in rows.label])
    return opened


def _region_names(table: dict[int, tuple[str, object]]) -> dict[int, str]:
    return {int(key): str(name) for key, (name, _) in table.items()}


def open_morphometry(path: Path, name: str) -> Opened:
    vertices, faces = map(int, np.fromfile(path, ">i4", 2, offset=3))
    check_size(name, vertices, 15 + 4 * vertices, path)

    def read(_: Sequence[int]) -> Iterator[Array]:
        yield nib.freesurfer.read_morph_data(path)

    return Opened(
        Space("morph", (vertices,), details={"faces": faces}), 1, [], np.dtype("f4"), read
    )


def open_annotation(path: Path, name: str) -> Opened:
    """Read FreeSurfer's parcellation. Regions are numbered from 1, in its colour table's order."""
    vertices = int(np.fromfile(path, ">i4", 1)[0])
    check_size(name, vertices, 4 + 8 * vertices, path)
    rows, _, names = nib.freesurfer.read_annot(path)  # A vertex in no region has the row -1.
    space = Space("morph", (vertices,), details={"faces": 0})
    table = {row: text.decode(errors="replace") for row, text in enumerate(names, 1)}
    return in_memory(space, rows[:, None] + 1, [])._replace(tables=[table])


def open_label(path: Path, name: str) -> Opened:
    """Read FreeSurfer's list of vertices, such as lh.cortex.label, as a mask."""
    nodes = np.unique(nib.freesurfer.read_label(path))
    maps = _at_nodes(nodes, np.ones((len(nodes), 1), np.float32), name)
    details = {"suffix": ".func.gii", "nodes": "some"}
    return in_memory(Space("gifti", maps.shape[:1], details=details), maps, [])


def open_surface_image(image: SurfaceImage) -> Opened:
    sides = sorted(image.data.parts)
    maps = np.concatenate([image.data.parts[side] for side in sides])
    parts = image.mesh.parts
    meshes = {s: (np.asarray(parts[s].coordinates), np.asarray(parts[s].faces)) for s in sides}
    space = Space("nilearn", maps.shape[:1], meshes=meshes)
    return in_memory(space, maps.reshape(len(maps), -1), [])
