"""From table cells to single maps: paths, AFNI's shorthand, and selectors."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxanova._engine.threads import in_threads
from jaxanova._images.formats import Opened, is_image, is_image_file, open_image
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, listing, unknown


class Reference(NamedTuple):
    """A file or an image in memory, and which of its maps; None if it should have only one."""

    source: Any
    selector: str | None
    name: str


class Request(NamedTuple):
    """The maps wanted from one file: pairs of a map's number and the row that it fills."""

    source: Any
    name: str
    wanted: list[tuple[int, int]]


def _split(value: Any, folder: Path) -> tuple[Path, str | None]:
    text, selector = os.fspath(value).strip(), None
    if match := re.fullmatch(r"""['"]?(.*?)['"]?\[([^][]*)\]['"]?""", text):
        text, selector = match[1], match[2]
    text = re.sub(r"(\+(?:orig|acpc|tlrc))(\.|\.BRIK(\.\w+)?)?$", r"\1.HEAD", text)
    # The table may have been written on another system.
    spellings = [text, text.replace("\\", "/"), unicodedata.normalize("NFD", text)]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0]), selector


def names_image(value: Any, folder: Path) -> bool:
    """Tell whether a value is an image, or the path of one."""
    if isinstance(value, str | os.PathLike):
        return is_image_file(_split(value, folder)[0])
    return is_image(value)


def refer(value: Any, folder: Path, where: str) -> Reference:
    """Resolve a path or an image. `where` says where it was given, such as 'row 3'."""
    if is_image(value):
        return Reference(value, None, f"the image of {where}")
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"Expected an image or its path for {where}, not {value!r}.")
    path, selector = _split(value, folder)
    if not os.path.exists(path):
        raise FileNotFoundError(
            f"The image {path} ({where}) does not exist. Paths in a table file are relative to "
            "that file."
        )
    return Reference(path, selector, f"{path} ({where})")


def select(opened: Opened, reference: Reference) -> int:
    selector, name = reference.selector, reference.name
    if selector is None:
        if opened.maps > 1:
            labels = f" Its labels are {listing(opened.labels)}." if any(opened.labels) else ""
            raise InputError(
                f"{name} holds {opened.maps} maps. Choose one by adding [0] or [label] to its "
                f"path.{labels}"
            )
        return 0
    if selector.isdecimal() or selector == "$":
        if selector != "$" and int(selector) >= opened.maps:
            raise InputError(f"{name} has the maps 0 to {opened.maps - 1}, not [{selector}].")
        return opened.maps - 1 if selector == "$" else int(selector)
    if opened.labels.count(selector) > 1:
        raise InputError(f"{name} has several maps labelled {selector!r}. Select one by number.")
    if selector not in opened.labels:
        raise InputError(f"In {name}: {unknown('map labelled', selector, opened.labels)}")
    return opened.labels.index(selector)


def survey(
    references: Sequence[Reference], threads: int, like: Space | None = None
) -> tuple[list[Request], Space, list[Any]]:
    """Check every header before any data is read. Gives the requests, their space and dtypes."""
    groups: dict[object, list[int]] = {}
    for row, (source, *_) in enumerate(references):
        groups.setdefault(source if isinstance(source, Path) else id(source), []).append(row)

    def look(rows: list[int]) -> tuple[Request, Space, Any]:
        source, _, name = references[rows[0]]
        opened = open_image(source, name)
        wanted = sorted((select(opened, references[row]), row) for row in rows)
        return Request(source, name, wanted), opened.space, opened.dtype

    requests, dtypes = list[Request](), []
    for request, space, dtype in in_threads(look, groups.values(), threads):
        if difference := (like := like or space).mismatch(space):
            raise InputError(
                f"{request.name} has {difference}, unlike "
                f"{requests[0].name if requests else 'the responses'}. Resample to one grid."
            )
        requests.append(request)
        dtypes.append(dtype)
    assert like is not None
    return requests, like, dtypes


def all_maps(value: Any, folder: Path, where: str) -> Iterable[Reference]:
    """List the maps of one 4-D image."""
    whole = refer(value, folder, where)
    count = open_image(whole.source, whole.name).maps
    if whole.selector is not None:
        return [whole]
    return [whole._replace(selector=str(index)) for index in range(count)]
