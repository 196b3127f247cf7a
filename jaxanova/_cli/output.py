"""Checks on the output folder, made before the long part."""

from __future__ import annotations

import argparse
import itertools
import os
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError
from jaxanova._saving import maps
from jaxanova._saving.archive import ARRAYS
from jaxanova._saving.folder import MANIFEST, check_folder, check_names, check_room
from jaxanova._saving.maps import Extras
from jaxanova._saving.names import Names

# The least that a term or a contrast takes for each response: four float32 maps that hardly
# compress, or a line of text, and its numbers in the archive.
_BYTES_PER_TEST = 20
_STATISTICS = ("F", "t", "p", "z", "effect")
_STEM = "STEM"


def check_out(arguments: argparse.Namespace) -> Path | None:
    """Give the folder for the results, if there is to be one."""
    if arguments.out is None:
        if arguments.residuals or arguments.report or arguments.adjust:
            raise InputError(
                "--adjust, --residuals and --report write files, so they need --out DIR."
            )
        return None
    folder = check_folder(arguments.out, arguments.overwrite)
    checkpoint = Path(arguments.checkpoint or os.sep).expanduser().absolute()
    in_the_way = checkpoint in (folder, *folder.parents) and arguments.checkpoint
    if in_the_way or (folder in checkpoint.parents and not arguments.overwrite):
        raise InputError("Keep the checkpoint outside the folder given to --out.")
    return folder


def free_folder(folder: Path) -> Path:
    """Give the folder, or a new one beside it if it holds results that a failed run must spare."""
    if not (folder / MANIFEST).exists():
        return folder
    folder = folder.resolve()
    names = (f"{folder.name}-fit-{number}" for number in itertools.count(1))
    return folder.parent / next(name for name in names if not os.path.lexists(folder.parent / name))


def _names(layout: Layout, tests: Iterable[str], extras: Extras) -> list[str]:
    """Foresee the names of the files that are sure to be written."""
    stems = ["residuals", "fitted"] if extras.residuals else []
    labels = list(map(Names(), tests))
    if layout.space is None:
        stems += ["anova", *(f"estimates-{label}" for label in labels)]
        forms = [f"{_STEM}.csv"]
    else:
        stems.append("mask")
        stems += [f"contrast-{label}_stat-{s}_statmap" for label in labels for s in _STATISTICS]
        forms = list(layout.space.files(_STEM, np.zeros(layout.shape, np.float32), maps.PLAIN))
    names = [form.replace(_STEM, stem) for stem in stems for form in forms]
    return [*names, ARRAYS, *(["report.html"] if extras.report else [])]


def check_writable(
    folder: Path,
    plan: Plan,
    layout: Layout,
    estimates: Collection[str],
    extras: Extras,
    inputs: Iterable[str],
) -> None:
    """Refuse a folder that has too little room, or files in the way of the results."""
    tests = [*(term.label for term in plan.model.terms), *estimates]
    if folder.is_dir() and any(folder.iterdir()):
        check_names(folder, _names(layout, tests, extras), inputs)
    by_observation = 2 * 3 * plan.rows.size if extras.residuals else 0
    check_room(folder, layout.size * (_BYTES_PER_TEST * len(tests) + by_observation))
