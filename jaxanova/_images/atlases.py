"""An atlas: a number for each voxel or vertex, and a name for each number."""

from __future__ import annotations

import collections
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxanova._images.entries import path_of
from jaxanova._images.label_tables import Labels, is_background, read_labels, table_beside
from jaxanova._images.layout import Layout
from jaxanova._images.masks import Stencil, place, read_stencil
from jaxanova._images.references import refer
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._typing import Array

# Whole numbers that were stored with a scale factor come back this near to whole.
_WHOLE = 0.05


class Labelled(NamedTuple):
    """The name of each analysed response's region, which is "" outside all of them."""

    names: Array
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class Atlas:
    """`regions` names every number in the stencil but 0, rising. No two have one name.

    `name` is for captions, and `files` lists what was read.
    """

    name: str
    stencil: Stencil
    regions: Mapping[int, str]
    notes: tuple[Note, ...] = ()
    files: tuple[Path, ...] = ()

    def labels_at(self, layout: Layout) -> Labelled:
        """Name the region of each analysed response."""
        if layout.space is None:
            raise InputError(f"The atlas {self.name} needs responses that are voxels or vertices.")
        placed = place(self.stencil, layout.space)
        analysed = layout.expand(np.ones(layout.size, bool), False).ravel("F")
        numbers = layout.flatten(placed.values.reshape(layout.shape, order="F"))
        present, which = np.unique(numbers, return_inverse=True)
        names = np.array([self.regions.get(int(number), "") for number in present])
        return Labelled(names[which], [*self.notes, *placed.checked(analysed)])


def read_atlas(image: object, labels: Labels | None = None) -> Atlas:
    """Read an atlas. Its names come from `labels`, from its own file, or from a table beside it."""
    if isinstance(image, Atlas):
        return image
    stencil, names = read_stencil(image, "the atlas")
    numbers = _whole_numbers(stencil)
    used = [number for number in np.unique(numbers).tolist() if number]
    files = []
    if isinstance(image, str | os.PathLike):
        files.append(Path(str(refer(image, Path.cwd(), "the atlas").source)).absolute())
    elif path := path_of(image):
        files.append(Path(path).absolute())
    if labels is None and not names and files:
        labels = table_beside(files[0])
    if labels is not None:
        names = read_labels(labels, used)
    if isinstance(labels, str | os.PathLike):
        files.append(Path(labels).expanduser().absolute())
    outside = [number for number in used if is_background(names.get(number, ""))]
    numbers[np.isin(numbers, outside)] = 0
    used = sorted(set(used) - set(outside))
    if not used:
        raise InputError(f"There is no region but the background in {stencil.name}.")
    name = files[0].name if path_of(image) else "given"
    notes = []
    if names and (unnamed := [number for number in used if not names.get(number)]):
        count = counted(len(unnamed), "region")
        notes.append(Note(f"The atlas's labels do not name {count}: {listing(unnamed)}."))
    stencil = stencil._replace(values=numbers)
    return Atlas(name, stencil, _distinct_names(used, names), tuple(notes), tuple(files))


def _whole_numbers(stencil: Stencil) -> Array:
    rounded = stencil.values.round()
    gaps = np.abs(np.nan_to_num(stencil.values, posinf=0.5, neginf=0.5) - np.nan_to_num(rounded))
    if gaps.max() > _WHOLE:
        raise InputError(
            f"An atlas has a whole number for each region, but {stencil.name} has values such as "
            f"{stencil.values[gaps.argmax()]:.4g}. If it holds probabilities, use its "
            "maximum-probability version; if it was resampled, do so by nearest neighbour."
        )
    return np.asarray(rounded, np.int64)


def _distinct_names(numbers: list[int], names: Mapping[int, str]) -> dict[int, str]:
    """Regions that share a name, as the two sides often do, are told apart by their numbers."""
    given = {number: names.get(number) or f"region {number}" for number in numbers}
    times = collections.Counter(given.values())
    return {n: name if times[name] == 1 else f"{name} ({n})" for n, name in given.items()}
