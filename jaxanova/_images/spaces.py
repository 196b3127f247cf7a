"""The grid or surface that images share, and values on it as an image of the input's kind."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from jaxanova._messages import require
from jaxanova._typing import Array

# Affines of one study differ in the fifth decimal.
_AFFINE_TOLERANCE = 2e-3
Intent = tuple[str, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Space:
    """`kind` is "volume", "mgh", "morph", "gifti", "cifti" or "nilearn".

    `details` is plain data that output files keep. `axis` is a CIFTI file's brain axis, and
    `meshes` holds a nilearn image's coordinates and faces by hemisphere.
    """

    kind: str
    shape: tuple[int, ...]
    affine: Array = field(default_factory=lambda: np.eye(4))
    details: Mapping[str, Any] = field(default_factory=dict)
    axis: Any = None
    meshes: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    def mismatch(self, other: Space) -> str:
        """Say how another image's space differs from this one; nothing if it does not."""
        if other.shape != self.shape:
            return f"the shape {other.shape}, not {self.shape}"
        if self.kind == "volume" and not np.allclose(
            other.affine, self.affine, 0, _AFFINE_TOLERANCE
        ):
            gap = np.abs(other.affine - self.affine).max()
            return f"another affine (entries differ by up to {gap:.3g})"
        if self.kind == other.kind == "cifti" and self.axis != other.axis:
            return "other brain models"
        sides = [space.details.get("structure") for space in (other, self)]
        return (
            f"the structure {sides[0]}, not {sides[1]}"
            if all(sides) and sides[0] != sides[1]
            else ""
        )

    def image(self, values: Array, intent: Intent = ("none", ()), name: str = "") -> Any:
        """Wrap values of this shape, perhaps with a last axis of several maps."""
        if self.kind == "volume":
            return self._nifti(values, intent)
        maps = values.reshape(self.shape[0], -1).astype(np.float32)
        if self.kind == "gifti":
            return _gifti(maps, intent, name, self.details.get("structure"))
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

    def _by_side(self, values: Array) -> dict[str, Array]:
        cuts = np.cumsum([len(points) for points, _ in self.meshes.values()])[:-1]
        return dict(zip(self.meshes, np.split(values, cuts), strict=True))

    def _nifti(self, values: Array, intent: Intent) -> Any:
        second = self.details.get("nifti2") or max(values.shape) > 32_767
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
        suffix = self.details.get("suffix", ".nii.gz" if self.kind == "volume" else ".mgh")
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


def _gifti(maps: Array, intent: Intent, name: str, structure: str | None) -> Any:
    meta = {"Name": name} | {f"intent_p{i}": f"{p:g}" for i, p in enumerate(intent[1], 1)}
    arrays = [
        nib.gifti.GiftiDataArray(np.ascontiguousarray(column, np.float32), intent[0], meta=meta)
        for column in maps.T
    ]
    about = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    return nib.GiftiImage(darrays=arrays, meta=about)
