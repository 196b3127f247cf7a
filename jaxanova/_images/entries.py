"""An entry of a table that stands for an image which is made only when it is read."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxanova._images.atlases import Atlas


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """The mean of `images`, smoothed by `fwhm` millimetres, then reduced to an atlas's regions.

    Each of `images` is a path as the user gave it, an image, or a reference to one map of a file.
    """

    images: tuple[object, ...]
    fwhm: float = 0.0
    atlas: Atlas | None = None

    def __repr__(self) -> str:
        text = ", ".join(map(_text, self.images))
        if len(self.images) > 1:
            text = f"mean({text})"
        if self.fwhm:
            text = f"smooth({text}, {self.fwhm:g})"
        return f"regions({text})" if self.atlas else text


def _text(image: object) -> str:
    if isinstance(image, Prepared):
        return repr(image)
    selector = getattr(image, "selector", None)
    return (path_of(image) or "an image") + ("" if selector is None else f"[{selector}]")


def path_of(entry: object) -> str | None:
    """Give the file behind an entry, or the first of several; None if it has none."""
    if isinstance(entry, Prepared):
        return path_of(entry.images[0])
    if isinstance(entry, str | os.PathLike):
        return str(os.fspath(entry))
    if hasattr(entry, "get_filename"):
        return path_of(entry.get_filename())
    source = getattr(entry, "source", None)
    return None if source is None else path_of(source)
