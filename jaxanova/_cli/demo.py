"""`jaxanova demo`: a simulated study, analysed by the code behind `jaxanova fit`."""

from __future__ import annotations

import argparse
import itertools
import os
import shlex
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from scipy import ndimage

from jaxanova._analysis.fit import results_of
from jaxanova._cli.fit import analyse
from jaxanova._cli.parser import build_parser
from jaxanova._results.display import table_text
from jaxanova._saving.folder import check_folder
from jaxanova._saving.names import csv_bytes
from jaxanova._saving.outputs import ready
from jaxanova._typing import Array

_SHAPE, _VOXEL = (34, 42, 32), 4.0
_GROUPS = {"control": 16, "patient": 12}
_LOADS = {"1-back": 0.0, "2-back": 0.5, "3-back": 1.0}
_TABLE, _IMAGES = "simulated.csv", "simulated.nii.gz"
_FLAGS = [
    *("file ~ group * load", "--subject", "subject"),
    *("--contrast", "patients: group[patient] - group[control]"),
    *("--n-permutations", "1000", "--cluster-threshold", "0.001"),
]
# Where each effect is planted, in millimetres.
PLANTED = {"group": (-32, 24, 8), "load": (32, -36, 16), "group:load": (24, 36, -8)}


def simulate() -> dict[str, bytes]:
    """Give the study's files: smooth noise, correlated within subjects, and three effects."""
    rng, affine = np.random.default_rng(0), np.diag([_VOXEL] * 3 + [1.0])
    affine[:3, 3] = -_VOXEL * (np.array(_SHAPE) // 2)
    mm = np.moveaxis(np.indices(_SHAPE), 0, -1) * _VOXEL + affine[:3, 3]
    inside = np.square(mm / (62, 78, 56)).sum(axis=-1) < 1
    blob = {term: np.exp(-np.square(mm - at).sum(axis=-1) / 200) for term, at in PLANTED.items()}

    def noise() -> Array:
        field = ndimage.gaussian_filter(rng.standard_normal(_SHAPE), 1.3, mode="wrap")
        return np.asarray(field / field.std())

    rows, volumes = [], list[Array]()
    for number, group in enumerate(g for g, size in _GROUPS.items() for _ in range(size)):
        own, side = noise(), 1 if group == "patient" else -1
        for load, amount in _LOADS.items():
            signal = 1.8 * side * blob["group"] + 2.5 * amount * blob["load"]
            signal += 2.5 * side * (amount - 0.5) * blob["group:load"]
            rows.append((f"s{number + 1:02}", group, load, f"{_IMAGES}[{len(volumes)}]"))
            volumes.append((signal + own + (0.7 + 0.6 * amount) * noise()) * inside)
    image = nib.Nifti1Image(np.stack(volumes, axis=-1).astype(np.float32), affine)
    table = pd.DataFrame(rows, columns=["subject", "group", "load", "file"])
    return {_TABLE: csv_bytes(table), _IMAGES: igzip.compress(image.to_bytes(), 1, mtime=0)}


def run(arguments: argparse.Namespace) -> int:
    names = itertools.chain(["jaxanova-demo"], (f"jaxanova-demo-{i}" for i in itertools.count(2)))
    out = arguments.out or next(n for n in names if arguments.overwrite or not os.path.lexists(n))
    check_folder(out, arguments.overwrite)
    planted = "; ".join(f"{term} at {at} mm" for term, at in PLANTED.items())
    print(
        "This study is simulated: 16 controls and 12 patients, each under 3 loads.\nPlanted: "
        f"{planted}.\n"
    )
    files = simulate()
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        command = ["fit", str(Path(folder, _TABLE)), *_FLAGS, f"--out={out}"]
        flags = build_parser().parse_args(command + ["--overwrite"] * arguments.overwrite)
        kept = [ready(name, content, holds="simulated input") for name, content in files.items()]
        fit = analyse(flags, kept, "These data are simulated, with planted effects.")
    layout = results_of(fit).layout
    column = int(np.nanargmax(results_of(fit).numbers("group:load").z))
    peak, where = (
        tuple(map(int, np.unravel_index(layout.positions[column], _SHAPE))),
        layout.millimetres([column]),
    )
    assert where is not None
    print(f"\nAt the peak of group:load, voxel {peak}, {tuple(map(int, where[0]))} mm:")
    print(table_text(fit.table(peak)))
    print(
        f"\nTo run it yourself:\n  jaxanova fit {shlex.join([str(Path(out, _TABLE)), *_FLAGS])} "
        "--out DIR"
    )
    return 0
