"""Files that are sound but not in a format that we read: their names, and how to convert them."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from jaxanova._messages import InputError


class Format(NamedTuple):
    """`endings` is a pattern for the end of a name, and `start` one for the first bytes."""

    name: str
    remedy: str
    endings: str
    start: bytes | None = None


_BY_ITK = "Convert it to NIfTI with ITK-SNAP's c3d, 3D Slicer or SimpleITK"
_FORMATS = (
    Format("a DICOM file", "Convert it to NIfTI with dcm2niix", "dcm|dicom|ima", rb".{128}DICM"),
    Format("an NRRD image", _BY_ITK, "nrrd|nhdr", rb"NRRD000"),
    Format("a MetaImage file", _BY_ITK, "mha|mhd", rb"ObjectType *= *Image"),
    Format("an ECAT image", "Convert it to NIfTI with dcm2niix", "ecat", rb"MATRIX7"),
    Format("a GIPL image", _BY_ITK, "gipl"),
    Format("a TIFF image", _BY_ITK, "tiff?", rb"II\*\x00|MM\x00\*"),
    Format(
        "a VTK file",
        "Convert a surface to GIFTI with FreeSurfer's mris_convert, or a volume to NIfTI with c3d",
        "vtk|vtp|vti",
        rb"# vtk DataFile",
    ),
    Format(
        "a SUMA surface dataset",
        "Convert it to GIFTI with AFNI's ConvertDset -o_gii",
        r"(niml|1D)\.dset",
        rb"\s*<AFNI_dataset",
    ),
    Format("an MRtrix image", "Convert it to NIfTI with mrconvert", "mif|mih", rb"mrtrix image"),
    Format(
        "a BrainVoyager file",
        "Export it as NIfTI or GIFTI from BrainVoyager",
        "vmp|vmr|vtc|smp|srf",
    ),
    Format(
        "an MNE source estimate",
        "Read it with mne.read_source_estimate, and pass an array of its data",
        "stc",
    ),
    Format(
        "a mesh in a graphics format",
        "Convert it to GIFTI, or pass its points and faces as a pair of arrays",
        "obj|ply|stl|mz3",
    ),
)
_PLACEHOLDER = rb"version https://git-lfs|/annex/objects/|(\.\./)*\.git/annex/"
_GZIP = b"\x1f\x8b"
FREESURFER_MESH = b"\xff\xff\xfe"


def _by_name(path: Path) -> Format | None:
    for kind in _FORMATS:
        if re.search(rf"\.({kind.endings})(\.gz)?$", path.name, re.IGNORECASE):
            return kind
    return None


def is_foreign(path: Path) -> bool:
    return _by_name(path) is not None


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


def diagnose(path: Path, name: str) -> InputError | None:
    """Say why a file could not be read, if there is a better reason than damage."""
    if path.is_dir():
        return InputError(
            f"{name} is a folder. Name an image in it; if it holds DICOM files, convert them to "
            "NIfTI with dcm2niix."
        )
    try:
        start = first_bytes(path)
    except OSError as error:
        return InputError(f"Cannot open {name}: {error.strerror}.")
    if re.match(_PLACEHOLDER, start):
        return InputError(
            f"{name} is a placeholder, and its content has not been fetched. Run git lfs pull, "
            "or datalad get."
        )
    known = (kind for kind in _FORMATS if kind.start and re.match(kind.start, start, re.DOTALL))
    if kind := next(known, _by_name(path)):
        return InputError(f"{name} is {kind.name}, which jaxanova does not read. {kind.remedy}.")
    problem = _misnamed(path, start)
    return InputError(f"{name} {problem}.") if problem else None


def _misnamed(path: Path, start: bytes) -> str:
    ending = path.name.lower()
    if found := re.search(r"\.img((\.\w+)?)$", ending):
        header = path.with_name(f"{path.name[: found.start()]}.hdr{found[1]}")
        if not header.exists() and not header.with_suffix(header.suffix.upper()).exists():
            return (
                f"is half of an Analyze or NIfTI pair, and its header, {header.name}, is not "
                "beside it. Copy that too"
            )
    if start.startswith(_GZIP) and ending.endswith((".nii", ".mgh", ".gii")):
        return "is compressed with gzip, though its name does not say so. Add .gz to its name"
    sizes = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if ending.endswith(".nii.gz") and sizes & {348, 540}:  # A NIfTI header begins with its size.
        return "is not compressed, though its name says so. Take .gz off its name"
    return ""
