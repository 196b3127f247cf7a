"""What results remember of the command that made them, so that `add` can read the inputs again."""

from __future__ import annotations

import argparse
import hashlib
import os
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxanova._analysis.joining import Joined
from jaxanova._analysis.sources import ImageSource
from jaxanova._analysis.study import Study
from jaxanova._images.fingerprints import fingerprints
from jaxanova._images.references import names_image
from jaxanova._messages import InputError, listing

_FILE_FLAGS = ("table", "participants", "responses", "weights", "variances", "mask", "labels")
# Reading a larger array twice would cost too much. Fitting it again shows whether it has changed.
_LARGEST_DIGESTED = 1_000_000_000


def command_line(typed: list[str]) -> str:
    return shlex.join(["jaxanova", *typed])


def digests(arguments: argparse.Namespace, study: Study, joined: Joined) -> dict[str, str]:
    """Give a digest of each file that the fit reads, by its absolute path."""
    found: dict[str, str] = {}
    for path in filter(None, (getattr(arguments, name) for name in _FILE_FLAGS)):
        file = Path(os.path.abspath(os.path.expanduser(path)))
        if path == arguments.mask and names_image(path, Path.cwd()):
            found |= fingerprints([path], Path.cwd())
        elif file.is_file() and not names_image(path, Path.cwd()):
            found[str(file)] = _digest(file)
    inputs, rows = study.inputs, sorted(joined.selection.plan.rows.ravel())
    for source in (inputs.responses, inputs.weights, *inputs.covariates.values()):
        if isinstance(source, ImageSource):
            found |= fingerprints([source.entries[row] for row in rows], source.folder)
    return found


def _digest(path: Path) -> str:
    if (size := path.stat().st_size) > _LARGEST_DIGESTED:
        return f"{size} bytes"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def directories_of_this_run(out: Path) -> list[str]:
    """Give the current directory as seen from the results, and in full."""
    here = str(Path.cwd())
    try:
        return [os.path.relpath(here, out.resolve()), here]
    except ValueError:  # On another drive.
        return [here]


def anatomy_files(arguments: argparse.Namespace) -> dict[str, list[str]]:
    """Give the files of --background and --atlas, with which `add` draws the report again."""
    given = {"background": arguments.background, "atlas": arguments.atlas and [arguments.atlas]}
    return {
        name: [os.path.abspath(os.path.expanduser(path)) for path in paths]
        for name, paths in given.items()
        if paths
    }


def directories(fit: Mapping[str, Any], folder: Path) -> Iterator[Path]:
    """Yield where the fit's relative paths may start: moved with the results, or as it was."""
    candidates = [(folder.resolve() / place).resolve() for place in fit["directories"]]
    yield from (place for place in dict.fromkeys([*candidates, Path.cwd()]) if place.is_dir())


def check_unchanged(recorded: Mapping[str, str], found: Mapping[str, str]) -> None:
    """Compare files by their content and order, so that a study may be moved."""
    if list(recorded.values()) == list(found.values()):
        return
    if len(recorded) == len(found):
        pairs = zip(found.items(), recorded.values(), strict=True)
        changed = [path for (path, now), then in pairs if now != then]
    else:
        changed = [path for path, digest in found.items() if digest not in set(recorded.values())]
        changed += [path for path, digest in recorded.items() if digest not in set(found.values())]
    raise changed_inputs(f" ({listing(dict.fromkeys(changed), 3)})" if changed else "")


def changed_inputs(detail: str = "") -> InputError:
    return InputError(
        f"The inputs have changed since they were fitted{detail}. Permutation tests need them as "
        "they were: restore them, or run jaxanova fit again."
    )
