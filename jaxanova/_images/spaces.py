"""The grid or surface that images share, and values on it as an image of the input's kind."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from jaxanova._images.hemispheres import side_of_structure
from jaxanova._messages import require
from jaxanova._typing import Array

# NIfTI's codes for what an affine's coordinates refer to.
SCANNER, ALIGNED, TALAIRACH, MNI = 1, 2, 3, 4
# NIfTI's codes for metres and microns. Any other unit is taken for millimetres.
_MILLIMETRES_PER_UNIT = {1: 1000.0, 3: 0.001}
_NIFTI_1_LONGEST_AXIS = 32_767
STRUCTURE = "AnatomicalStructurePrimary"
Intent = tuple[str, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Space:
    """`kind` is "volume", "nifti_surface", "mgh", "morph", "gifti", "cifti" or "nilearn".

    A "nifti_surface" keeps its file's three axes, and its vertices run with the first fastest.
    `details` is plain data that output files keep. `axis` is a CIFTI file's brain axis, and
    `meshes` holds a nilearn image's coordinates and faces by hemisphere.
    """

    kind: str
    shape: tuple[int, ...]
    affine: Array = field(default_factory=lambda: np.eye(4))
    details: Mapping[str, Any] = field(default_factory=dict)
    axis: Any = None
    meshes: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_one_surface(self) -> bool:
        """Whether this is a plain list of vertices, which says nothing of its parts."""
        return self.kind in ("nifti_surface", "mgh", "morph", "gifti")

    @property
    def is_open_ended(self) -> bool:
        """Whether its file lists vertices by number, so that the surface may have further ones."""
        return "nodes" in self.details

    @property
    def hemisphere(self) -> str | None:
        """The side that the files declare, or else the one that all their names give."""
        return side_of_structure(self.details.get("structure")) or self.details.get("hemisphere")

    @property
    def millimetres_per_unit(self) -> float:
        return _MILLIMETRES_PER_UNIT.get(self.details.get("unit", 0), 1.0)

    @property
    def affine_mm(self) -> Array:
        return self._to_mm(self.affine)

    def _to_mm(self, affine: Array) -> Array:
        return np.asarray(np.diag([*[self.millimetres_per_unit] * 3, 1]) @ affine)

    @property
    def voxel_mm(self) -> Array:
        """The length of a voxel along each axis."""
        return np.asarray(np.linalg.norm(self.affine_mm[:3, :3], axis=0))

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine_mm[:3, :3])))

    def in_millimetres(self) -> Space:
        """Give the same grid with a header in millimetres, for programs that assume them."""
        if self.millimetres_per_unit == 1:
            return self
        qform = self._to_mm(np.array(self.details["qform"])).tolist()
        details = {**self.details, "unit": "mm", "qform": qform}
        return replace(self, affine=self.affine_mm, details=details)

    def image(self, values: Array, intent: Intent = ("none", ()), name: str = "") -> Any:
        """Wrap values of this shape, perhaps with a last axis of several maps."""
        if self._is_nifti:
            return self._nifti(values, intent)
        maps = values.reshape(self.shape[0], -1).astype(np.float32)
        if self.kind == "gifti":
            image = _gifti(maps, intent, name, self.details.get("structure"))
            if self.details.get("nodes") == "some":  # Viewers take fewer values than vertices so.
                nodes = np.arange(len(maps), dtype=np.int32)
                image.darrays.insert(0, nib.gifti.GiftiDataArray(nodes, "node index"))
            return image
        if self.kind == "cifti":
            names = nib.cifti2.ScalarAxis([name or str(i) for i in range(maps.shape[1])])
            image = nib.Cifti2Image(maps.T, (names, self.axis))
            parcels = isinstance(self.axis, nib.cifti2.ParcelsAxis)
            image.nifti_header.set_intent("ConnParcelScalr" if parcels else "ConnDenseScalar")
            return image
        if self.kind == "nilearn":
            surface = require("nilearn.surface", "plot", "A nilearn surface image")
            meshes = {side: surface.InMemoryMesh(*mesh) for side, mesh in self.meshes.items()}
            return surface.SurfaceImage(meshes, self._by_side(values))
        return nib.MGHImage(maps.reshape(len(maps), 1, 1, *values.shape[1:]), self.affine)

    @property
    def _is_nifti(self) -> bool:
        return self.kind in ("volume", "nifti_surface")

    def _by_side(self, values: Array) -> dict[str, Array]:
        cuts = np.cumsum([len(points) for points, _ in self.meshes.values()])[:-1]
        return dict(zip(self.meshes, np.split(values, cuts), strict=True))

    def _nifti(self, values: Array, intent: Intent) -> Any:
        second = self.details.get("nifti2") or max(values.shape) > _NIFTI_1_LONGEST_AXIS
        image = (nib.Nifti2Image if second else nib.Nifti1Image)(
            values, self.affine, dtype=values.dtype
        )
        image.set_sform(self.affine, self.details["sform_code"])
        image.set_qform(np.array(self.details["qform"]), self.details["qform_code"])
        image.header.set_xyzt_units(self.details["unit"])
        image.header.set_intent(*intent)
        return image

    def files(self, stem: str, values: Array, intent: Intent) -> dict[str, bytes]:
        """Encode values in the input's format, as files by name."""
        if self.kind == "nilearn":
            return {
                f"hemi-{side[0].upper()}_{stem}.func.gii": _gifti(
                    part.reshape(len(part), -1), intent, stem, f"Cortex{side.title()}"
                ).to_bytes()
                for side, part in self._by_side(values).items()
            }
        if self.kind == "morph" and values.ndim == 1:
            file = io.BytesIO()
            nib.freesurfer.write_morph_data(file, values, self.details["faces"])
            return {f"{stem}.curv": file.getvalue()}
        suffix = self.details.get("suffix", ".nii.gz" if self._is_nifti else ".mgh")
        content = self.image(values, intent, stem).to_bytes()
        packed = suffix.endswith((".gz", ".mgz"))
        return {stem + suffix: igzip.compress(content, 1, mtime=0) if packed else content}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"affine": self.affine}
        if self.kind == "cifti":
            header = self.image(np.zeros(self.shape)).header.to_xml()
            arrays["cifti_header"] = np.frombuffer(header, np.uint8)
        for side, (points, faces) in self.meshes.items():
            arrays |= {f"{side}_points": points, f"{side}_faces": faces}
        return {
            "kind": self.kind,
            "details": dict(self.details),
            "sides": list(self.meshes),
        }, arrays

    @classmethod
    def from_saved(
        cls, shape: tuple[int, ...], record: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> Space:
        axis = None
        if record["kind"] == "cifti":
            parser = nib.cifti2.parse_cifti2.Cifti2Parser()
            parser.parse(string=arrays["cifti_header"].tobytes())
            axis = parser.header.get_axis(1)
        meshes = {s: (arrays[f"{s}_points"], arrays[f"{s}_faces"]) for s in record["sides"]}
        return cls(record["kind"], shape, arrays["affine"], record["details"], axis, meshes)


def volume_space(
    shape: tuple[int, ...], affine: Array, details: Mapping[str, object], kind: str = "volume"
) -> Space:
    """Describe a grid. What `details` does not give is as for a format without NIfTI's fields."""
    usual = {"sform_code": ALIGNED, "qform_code": 0, "qform": affine.tolist(), "unit": "mm"}
    return Space(kind, shape, affine, {**usual, **details})


def _gifti(maps: Array, intent: Intent, name: str, structure: str | None) -> Any:
    meta = {"Name": name} | {f"intent_p{i}": f"{p:g}" for i, p in enumerate(intent[1], 1)}
    arrays = [
        nib.gifti.GiftiDataArray(np.ascontiguousarray(column, np.float32), intent[0], meta=meta)
        for column in maps.T
    ]
    about = nib.gifti.GiftiMetaData({STRUCTURE: structure} if structure else {})
    return nib.GiftiImage(darrays=arrays, meta=about)
