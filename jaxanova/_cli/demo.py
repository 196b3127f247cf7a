"""`jaxanova demo`: a simulated study, analysed by the code behind `jaxanova fit`."""

from __future__ import annotations

import argparse
import itertools
import os
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from scipy import ndimage

from jaxanova._analysis.fit import Fit
from jaxanova._cli.fit import Analysis, Simulated
from jaxanova._cli.parser import build_parser
from jaxanova._cli.record import command_line
from jaxanova._cli.terminal import Terminal
from jaxanova._results.display import table_text
from jaxanova._results.results import Results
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
# The middle of the simulated brain, and where each effect is planted, in MNI millimetres.
_MIDDLE = (0, -16, 12)
PLANTED = {"group": (-32, 8, 20), "load": (32, -52, 28), "group:load": (24, 20, 4)}


def simulate() -> dict[str, bytes]:
    """Give the study's files: smooth noise, correlated within subjects, and three effects."""
    rng, affine = np.random.default_rng(0), np.diag([_VOXEL] * 3 + [1.0])
    affine[:3, 3] = _MIDDLE - _VOXEL * (np.array(_SHAPE) // 2)
    mm = np.moveaxis(np.indices(_SHAPE), 0, -1) * _VOXEL + affine[:3, 3]
    inside = np.square((mm - _MIDDLE) / (62, 78, 56)).sum(axis=-1) < 1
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
    image.set_sform(affine, "mni")
    table = pd.DataFrame(rows, columns=["subject", "group", "load", "file"])
    return {_TABLE: csv_bytes(table), _IMAGES: igzip.compress(image.to_bytes(), 1, mtime=0)}


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    names = itertools.chain(["jaxanova-demo"], (f"jaxanova-demo-{i}" for i in itertools.count(2)))
    out = arguments.out or next(n for n in names if arguments.overwrite or not os.path.lexists(n))
    check_folder(out, arguments.overwrite)
    planted = "; ".join(f"{term} at {at} mm" for term, at in PLANTED.items())
    terminal.say(
        "This study is simulated: 16 controls and 12 patients, each under 3 loads.\n"
        f"Planted: {planted}."
    )
    files = simulate()
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        command = ["fit", str(Path(folder, _TABLE)), *_FLAGS, f"--out={out}"]
        flags = build_parser().parse_args(command)
        flags.overwrite = arguments.overwrite
        simulated = Simulated(
            ["fit", _TABLE, *_FLAGS],
            [ready(name, content, holds="simulated input") for name, content in files.items()],
            "These data are simulated, with planted effects.",
        )
        results = Analysis(flags, terminal, simulated).run()
    terminal.show(lambda: _at_the_peak(results, "group:load"))
    again = command_line(["fit", str(Path(out, _TABLE)), *_FLAGS, "--out", "DIR"])
    terminal.say(f"To run it yourself:\n  {again}")
    return 0


def _at_the_peak(results: Results, term: str) -> str:
    layout, column = results.layout, int(np.nanargmax(results.numbers(term).z))
    voxel = tuple(map(int, np.unravel_index(layout.positions[column], _SHAPE)))
    where = layout.millimetres([column])
    assert where is not None
    table = table_text(Fit(results).table(voxel))
    return f"At the peak of {term}, {tuple(map(int, where[0]))} mm:\n{table}"
