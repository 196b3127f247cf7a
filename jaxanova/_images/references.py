"""From table cells to single maps: paths, AFNI's shorthand, and selectors."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxanova._images.entries import Prepared
from jaxanova._images.formats import is_image, is_image_file, open_image
from jaxanova._images.opened import Opened
from jaxanova._messages import InputError, Note, counted, listing, unknown

if TYPE_CHECKING:
    from jaxanova._images.atlases import Atlas


class Reference(NamedTuple):
    """A file, an image in memory or an `Average`, and what is to be done to it.

    `selector` says which of its maps is meant; None if it should have only one.
    """

    source: object
    selector: str | None
    name: str
    fwhm: float = 0.0
    atlas: Atlas | None = None


@dataclass(frozen=True, eq=False)
class Average:
    """The maps whose mean is one observation."""

    parts: tuple[Reference, ...]


def _split(value: str | os.PathLike[str], folder: Path) -> tuple[Path, str | None]:
    text, selector = os.fspath(value).strip(), None
    if match := re.fullmatch(r"""['"]?(.*?)['"]?\[([^][]*)\]['"]?""", text):
        text, selector = match[1], match[2]
    text = re.sub(r"(\+(?:orig|acpc|tlrc))(\.|\.BRIK(\.\w+)?)?$", r"\1.HEAD", text)
    # The table may have been written on another system.
    spellings = [text, text.replace("\\", "/"), unicodedata.normalize("NFD", text)]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0]), selector


def names_image(value: object, folder: Path) -> bool:
    """Tell whether a value is an image, or the path of one."""
    if isinstance(value, str | os.PathLike):
        return is_image_file(_split(value, folder)[0])
    return is_image(value)


def refer(value: object, folder: Path, where: str) -> Reference:
    """Resolve a path or an image. `where` says where it was given, such as 'row 3'."""
    if isinstance(value, Reference):
        return value
    if isinstance(value, Prepared):
        first, *others = (refer(image, folder, where) for image in value.images)
        if others:
            name = f"the mean of {first.name} and {len(others)} more"
            first = Reference(Average((first, *others)), None, name)
        return first._replace(fwhm=value.fwhm, atlas=value.atlas)
    if is_image(value):
        return Reference(value, None, f"the image of {where}")
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"Expected an image or its path for {where}, not {value!r}.")
    path, selector = _split(value, folder)
    if not os.path.exists(path):
        advice = "Paths in a table file are relative to that file."
        if os.path.islink(path):
            advice = "It is a link to nothing. In a DataLad dataset, run datalad get."
        raise FileNotFoundError(f"The image {path} ({where}) does not exist. {advice}")
    return Reference(path, selector, f"{path} ({where})")


def select(opened: Opened, reference: Reference) -> int:
    """Give the number of the map that a reference means."""
    selector, name = reference.selector, reference.name
    if selector is None:
        if opened.maps > 1:
            labels = f" Its labels are {listing(opened.labels)}." if any(opened.labels) else ""
            raise InputError(
                f"{name} holds {opened.maps} maps. Choose one by adding [0] or [label] to its "
                f"path.{labels}"
            )
        return 0
    if selector == "$":
        return opened.maps - 1
    if selector.isdecimal():
        if int(selector) >= opened.maps:
            raise InputError(f"{name} has the maps 0 to {opened.maps - 1}, not [{selector}].")
        return int(selector)
    if opened.labels.count(selector) > 1:
        raise InputError(f"{name} has several maps labelled {selector!r}. Select one by number.")
    if selector not in opened.labels:
        raise InputError(f"In {name}: {unknown('map labelled', selector, opened.labels)}")
    return opened.labels.index(selector)


def all_maps(value: object, folder: Path, where: str) -> list[Reference]:
    """List the maps of one 4-D image."""
    whole = refer(value, folder, where)
    if whole.selector is not None or isinstance(whole.source, Average):
        return [whole]
    count = open_image(whole.source, whole.name).maps
    return [whole._replace(selector=str(index)) for index in range(count)]


def map_labels(entries: Sequence[object]) -> list[str]:
    """Give the labels of entries that come from `all_maps` of one image, prepared or not.

    The list is empty if they are other entries, or if the labels do not tell the maps apart.
    """
    maps = [e.images[0] if isinstance(e, Prepared) and len(e.images) == 1 else e for e in entries]
    known = [one for one in maps if isinstance(one, Reference)]
    if not known or len(known) < len(maps) or any(m.source is not known[0].source for m in known):
        return []
    if isinstance(known[0].source, Average):
        return []
    opened = open_image(known[0].source, known[0].name)
    if len(opened.labels) != opened.maps or len(set(opened.labels)) < 2:
        return []
    return [opened.labels[select(opened, one)] for one in known]


def single_maps(reference: Reference) -> list[Reference]:
    """List the maps of files or images that a reference is made from."""
    if isinstance(reference.source, Average):
        return [single for part in reference.source.parts for single in single_maps(part)]
    return [reference]


def preparation_notes(references: Sequence[Reference], what: str = "images") -> list[Note]:
    """Record the averaging and smoothing of some images."""
    notes = []
    if means := [item for item in references if isinstance(item.source, Average)]:
        count = sum(len(single_maps(mean)) for mean in means)
        text = (
            f"Averaged {count:,} {what} into {counted(len(means), 'mean')}, each voxel over the "
            "images that have a value there."
        )
        if single := len(references) - len(means):
            text += f" Another {single:,} had nothing to be averaged with."
        notes.append(Note(text, advice=False))
    widths = sorted({reference.fwhm for reference in references})
    if widths[-1]:
        text = (
            f"Smoothed the {what} with a Gaussian kernel of {listing(f'{w:g}' for w in widths)} mm "
            "FWHM, using no value from outside the mask or from a missing voxel."
        )
        if len(widths) > 1:
            text += " The width differs between rows."
        notes.append(Note(text, advice=len(widths) > 1))
    return notes
