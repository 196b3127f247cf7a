"""The anatomy that nilearn ships, and whether a study's grid is in its space.

The files are read directly, because importing nilearn's plotting takes longer than a report may.
"""

from __future__ import annotations

import functools
import importlib.util
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from jaxanova._clusters.neighbours import mesh_edges
from jaxanova._findings.anatomy import Surface, Volume
from jaxanova._images.layout import Layout
from jaxanova._images.spaces import MNI, TALAIRACH
from jaxanova._messages import MissingExtraError, install_hint
from jaxanova._typing import Array

_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
_STANDARD_CODES = (TALAIRACH, MNI)
# Where the edges of the grids of SPM, FSL, AFNI and fMRIPrep lie, in mm: for y and z, the range
# of the lower edge and of the upper. A scanner's grid is centred on its bore, and these are not.
_HALF_WIDTH = (68, 102)
_EDGES = (((-138, -100), (66, 102)), ((-84, -40), (68, 120)))
_CENTRES = ((-3, 3), (-23, -13), (4, 24))
_NARROWEST_MM = 100
_LEAST_INSIDE = 0.1  # Of the mask in the brain. Without a mask, most of a grid lies outside it.
_LEAST_DICE = 0.85
_FSAVERAGE5_VERTICES = 10_242
# For the view along each axis: nilearn's drawing, and the scale and shift that put it in MNI mm.
_OUTLINES = (
    ("side", (0.38, 0.38), (-108, -70)),
    ("back", (0.39, 0.39), (-73, -73)),
    ("top", (0.36, 0.37), (-71, -107)),
)


def nilearn_file(*places: str) -> Path:
    """Find one of nilearn's files, at the first of the places that its releases have used."""
    spec = importlib.util.find_spec("nilearn")
    if spec is None or spec.origin is None:
        raise MissingExtraError(f"Brains need the 'plot' extra: run {install_hint('plot')}.")
    for place in places:
        if (path := Path(spec.origin).parent / place).exists():
            return path
    raise FileNotFoundError(f"This release of nilearn lacks {Path(places[0]).name}.")


@functools.cache
def mni152() -> Volume:
    """The ICBM 2009a template at 1 mm, without the skull."""
    image = nib.Nifti1Image.from_bytes(igzip.decompress(nilearn_file(_TEMPLATE).read_bytes()))
    return Volume(np.asarray(image.dataobj), image.affine, "the MNI152 template (ICBM 2009a)")


def in_standard_space(layout: Layout) -> bool:
    """Judge by the header's code, else by the grid's edges, else by the mask's shape.

    Many programs write the code "aligned", or none, for images that are in MNI space.
    """
    assert layout.space
    affine = layout.space.affine_mm
    corners = np.array(list(np.ndindex(2, 2, 2))) * layout.shape - 0.5
    corners = corners @ affine[:3, :3].T + affine[:3, 3]
    low, high = corners.min(axis=0), corners.max(axis=0)
    code = layout.space.details["sform_code"] or layout.space.details["qform_code"]
    if code not in _STANDARD_CODES and (high - low).min() < _NARROWEST_MM:
        return False
    sample = layout.millimetres(slice(None, None, 1 + layout.size // 20_000))
    assert sample is not None
    share_inside = float((mni152().nearest(*sample.T) > 0).mean())
    if code in _STANDARD_CODES:
        return share_inside > _LEAST_INSIDE
    if _is_upright(affine) and _is_standard_box(low, high):
        return share_inside > _LEAST_INSIDE
    mask_mm3 = layout.size * abs(np.linalg.det(affine))
    brain_mm3 = np.count_nonzero(mni152().values)
    return bool(2 * share_inside * mask_mm3 / (mask_mm3 + brain_mm3) >= _LEAST_DICE)


def _is_upright(affine: Array) -> bool:
    steps = np.abs(affine[:3, :3])
    return bool((steps.sum(axis=0) < 1.001 * steps.max(axis=0)).all())


def _is_standard_box(low: Array, high: Array) -> bool:
    checks = [
        ((high[0] - low[0]) / 2, _HALF_WIDTH),
        *zip((low + high) / 2, _CENTRES, strict=True),
        *zip(low[1:], (edges[0] for edges in _EDGES), strict=True),
        *zip(high[1:], (edges[1] for edges in _EDGES), strict=True),
    ]
    return all(least <= value <= most for value, (least, most) in checks)


@functools.cache
def glass_outline(axis: int) -> list[tuple[str, float, Array, Array]]:
    """Give the strokes of the glass brain seen along an axis: colour, width, points and codes."""
    from matplotlib.path import Path as Stroke

    name, scale, shift = _OUTLINES[axis]
    file = nilearn_file(f"plotting/glass_brain_files/brain_schematics_{name}.json")
    pens: dict[tuple[str, float], tuple[list[list[float]], list[int]]] = {}
    by_points = {2: Stroke.LINETO, 3: Stroke.CURVE3, 4: Stroke.CURVE4}
    for path in json.loads(file.read_bytes())["paths"]:
        points, codes = pens.setdefault((path["edgecolor"], path["linewidth"]), ([], []))
        for piece in (item["pts"] for item in path["items"]):
            points += piece
            codes += [int(Stroke.MOVETO), *[int(by_points[len(piece)])] * (len(piece) - 1)]
    return [
        (colour, width, np.array(points) * scale + shift, np.array(codes, np.uint8))
        for (colour, width), (points, codes) in pens.items()
    ]


def fsaverage5(layout: Layout) -> Surface | None:
    """Give the inflated mesh for FreeSurfer files of its size, if they name their hemisphere."""
    space = layout.space
    if not space or space.kind not in ("mgh", "morph") or layout.shape != (_FSAVERAGE5_VERTICES,):
        return None
    if space.hemisphere is None:
        return None
    image = nib.load(nilearn_file(f"datasets/data/fsaverage5/infl_{space.hemisphere}.gii.gz"))
    points, faces = image.agg_data(("pointset", "triangle"))
    return Surface(points, faces, mesh_edges(faces))
