"""Write a folder of results whole or not at all.

Files are staged first. A new folder then appears by one rename. In a folder that exists, one
rename marks the staged files as complete, and whoever opens the folder next finishes moving them
in if this process could not. The manifest goes first and comes last, so it never describes a mix.
"""

from __future__ import annotations

import json
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from jaxanova._messages import InputError, listing

MANIFEST = "results.json"
_PARTIAL = ".jaxanova-partial"
_READY = ".jaxanova-ready"
_PREVIOUS = ".previous.json"


def _listed(manifest: Path) -> set[str]:
    """Give the plain file names that one of our manifests lists, and nothing for any other file."""
    try:
        record = json.loads(manifest.read_bytes())
        names = set(record["files"]) if record["software"] == "jaxanova" else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return {name for name in names if name == os.path.basename(name)} | (
        {MANIFEST} if names else set()
    )


def finish_pending(folder: Path) -> None:
    ready = folder / _READY
    if not ready.is_dir() or ready.is_symlink():
        return
    if (ready / MANIFEST).exists():
        if (folder / MANIFEST).exists():
            (folder / MANIFEST).replace(ready / _PREVIOUS)
        new = _listed(ready / MANIFEST)
        for name in _listed(ready / _PREVIOUS) - new:
            if not (folder / name).is_dir():
                (folder / name).unlink(missing_ok=True)
        for name in [*sorted(new - {MANIFEST}), MANIFEST]:
            if (ready / name).exists():
                (ready / name).replace(folder / name)
    shutil.rmtree(ready)


def check_folder(path: Any, overwrite: bool) -> Path:
    """Refuse an output path that cannot be written, or that holds files."""
    folder = Path(path).expanduser().absolute()
    nearest = next(parent for parent in (folder, *folder.parents) if os.path.lexists(parent))
    if not nearest.is_dir():
        raise InputError(f"Cannot write results to {folder}: {nearest} is not a folder.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}.") from None
    if nearest == folder:
        finish_pending(folder)
        held = sorted(item.name for item in folder.iterdir() if not item.name.startswith(_PARTIAL))
        if held and not overwrite:
            raise InputError(
                f"{folder} already holds files ({listing(held, 3)}). Choose another folder, or "
                "pass --overwrite (overwrite=True), which replaces only what jaxanova wrote."
            )
        _check_not_foreign(folder, {MANIFEST})
    return folder


def _check_not_foreign(folder: Path, names: set[str]) -> None:
    foreign = [n for n in sorted(names - _listed(folder / MANIFEST)) if os.path.lexists(folder / n)]
    if foreign:
        raise InputError(
            f"{folder} holds {listing(foreign, 3)}, which jaxanova did not write and will not "
            "replace. Move it, or choose another folder."
        )


def write_file(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _new_stage(parent: Path) -> Path:
    """Make a staging folder, clearing away those of dead processes on this host."""
    prefix = f"{_PARTIAL}-{platform.node()}-"
    for item in parent.iterdir():
        owner = item.name.removeprefix(prefix).split("-")[0]
        if item.name.startswith(prefix) and owner.isdecimal() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(item, ignore_errors=True)
    stage = parent / f"{prefix}{os.getpid()}-{os.urandom(4).hex()}"
    stage.mkdir()
    return stage


@contextmanager
def staged(path: Any, overwrite: bool) -> Iterator[Path]:
    """Yield a folder to fill, manifest included, whose files then appear at `path` together."""
    folder = check_folder(path, overwrite)
    folder.parent.mkdir(parents=True, exist_ok=True)
    stage = _new_stage(folder if (exists := folder.exists()) else folder.parent)
    try:
        yield stage
        if not exists:
            stage.rename(folder)
            return
        _check_not_foreign(folder, {item.name for item in stage.iterdir()})
        stage.rename(folder / _READY)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if exists:
            finish_pending(folder)


def replace_file(path: Path, content: bytes) -> None:
    """Write one file, so that it is never seen half-written."""
    stage = _new_stage(path.absolute().parent)
    try:
        write_file(stage / path.name, content)
        (stage / path.name).replace(path)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
