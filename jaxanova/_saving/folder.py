"""Write a folder of results whole or not at all.

Files are staged first. A new folder then appears by one rename. In a folder that exists, one
rename marks the staged files as complete, and whoever opens the folder next finishes moving them
in if this process could not. The manifest goes first and comes last, so it never describes a mix.
Staged results that are complete are never discarded: if they cannot move in, the error says where
they are.
"""

from __future__ import annotations

import errno
import json
import os
import platform
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

from jaxanova._messages import InputError, listing

PathLike = str | os.PathLike[str]
# A file's bytes; or, if they are too many to hold, a function that writes them.
Content = bytes | Callable[[BinaryIO], None]

MANIFEST = "results.json"
_PARTIAL = ".jaxanova-partial"
_READY = ".jaxanova-ready"
# Inside a stage: the manifest that it replaces, the old files to spare, and "do not clear away".
_PREVIOUS, _SPARED, _KEPT = ".previous.json", ".spared.json", ".kept"
# A virus scanner or a file server may hold a file for a moment. These pauses total five seconds.
_PAUSES = (0.02, 0.08, 0.4, 1.5, 3.0)
_PASSING = {errno.EACCES, errno.EPERM, errno.EBUSY, errno.EAGAIN, errno.EIO, errno.ESTALE}
_NO_ROOM = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT}


def _patiently(operation: Callable[[], object]) -> None:
    """Rename or remove, and try again if the failure is of a kind that passes."""
    for pause in _PAUSES:
        try:
            operation()
            return
        except OSError as error:
            if error.errno not in _PASSING:
                raise
        time.sleep(pause)
    operation()


def _replace(source: Path, target: Path) -> None:
    _patiently(lambda: source.replace(target))


def _remove(path: Path) -> None:
    _patiently(lambda: path.unlink(missing_ok=True))


def _listed(manifest: Path) -> set[str]:
    """Give the plain file names that one of our manifests lists, and nothing for any other file."""
    try:
        record = json.loads(manifest.read_bytes())
        names = set(record["files"]) if record["software"] == "jaxanova" else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    if not names:
        return set()
    return {MANIFEST, *(name for name in names if name == os.path.basename(name))}


def finish_pending(folder: Path) -> None:
    """Move complete staged results in, and remove those that they replace."""
    ready = folder / _READY
    if not ready.is_dir() or ready.is_symlink():
        return
    if (ready / MANIFEST).exists():
        if (folder / MANIFEST).exists():
            _replace(folder / MANIFEST, ready / _PREVIOUS)
        new = _listed(ready / MANIFEST)
        spared = json.loads((ready / _SPARED).read_bytes()) if (ready / _SPARED).exists() else ()
        for name in _listed(ready / _PREVIOUS).difference(new, spared):
            if not (folder / name).is_dir():
                _remove(folder / name)
        for name in [*sorted(new - {MANIFEST}), MANIFEST]:
            if (ready / name).exists():
                _replace(ready / name, folder / name)
    _patiently(lambda: shutil.rmtree(ready))


def _nearest(folder: Path) -> Path:
    return next(parent for parent in (folder, *folder.parents) if os.path.lexists(parent))


def check_folder(path: PathLike, overwrite: bool) -> Path:
    """Refuse an output path that cannot be written, or that holds files."""
    folder = Path(path).expanduser().absolute()
    nearest = _nearest(folder)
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
        check_names(folder, {MANIFEST})
    return folder


def _inputs_in(folder: Path, inputs: Iterable[PathLike]) -> set[str]:
    """Name the earlier results in a folder that are among `inputs`, by whatever path or link."""
    ours = {_identity(folder / name): name for name in _listed(folder / MANIFEST)}
    ours.pop(None, None)
    return {ours[key] for key in map(_identity, inputs if ours else ()) if key in ours}


def _identity(path: PathLike) -> tuple[int, int] | str | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    # Some network file systems number no file.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def check_names(folder: Path, names: Iterable[str], inputs: Iterable[PathLike] = ()) -> None:
    """Refuse to write these names over files that jaxanova did not write, or that the run reads."""
    taken = {name for name in names if os.path.lexists(folder / name)}
    if foreign := sorted(taken - _listed(folder / MANIFEST)):
        raise InputError(
            f"{folder} holds {listing(foreign, 3)}, which jaxanova did not write and will not "
            "replace. Move it, or choose another folder."
        )
    if read := sorted(taken & _inputs_in(folder, inputs)):
        raise InputError(
            f"{folder} holds {listing(read, 3)}, which this analysis reads and so will not "
            "replace. Choose another folder."
        )


def check_room(folder: Path, needed: int) -> None:
    """Refuse a disk with fewer free bytes than the results are sure to need."""
    try:
        disk = shutil.disk_usage(_nearest(folder))
    except OSError:
        return
    if disk.total and disk.free < needed:  # Some file systems report no size at all.
        raise InputError(
            f"The results need at least {needed / 1e6:,.1f} MB, but the disk of {folder} has "
            f"{disk.free / 1e6:,.1f} MB free. Make room, or choose another folder."
        )


def write_file(path: Path, content: Content) -> None:
    try:
        with path.open("wb") as file:
            if callable(content):
                content(file)
            else:
                file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _new_stage(parent: Path) -> Path:
    """Make a staging folder, clearing away the unfinished ones of dead processes on this host."""
    prefix = f"{_PARTIAL}-{platform.node()}-"
    for item in parent.iterdir():
        owner = item.name.removeprefix(prefix).split("-")[0]
        if not item.name.startswith(prefix) or not owner.isdecimal():
            continue
        if not psutil.pid_exists(int(owner)) and not (item / _KEPT).exists():
            shutil.rmtree(item, ignore_errors=True)
    stage = parent / f"{prefix}{os.getpid()}-{os.urandom(4).hex()}"
    stage.mkdir()
    return stage


@contextmanager
def _filling(stage: Path, folder: Path) -> Iterator[None]:
    """Discard a stage that cannot be completed, and name a failed file as the user knows it."""
    try:
        yield
    except BaseException as error:
        shutil.rmtree(stage, ignore_errors=True)
        if not isinstance(error, OSError):
            raise
        if error.filename is None and error.errno in _NO_ROOM:
            raise OSError(error.errno, error.strerror, str(folder)) from None
        if isinstance(error.filename, str) and Path(error.filename).parent == stage:
            target = folder / Path(error.filename).name
            raise OSError(error.errno, error.strerror, str(target)) from None
        raise


def _keep(stage: Path, folder: Path) -> Path:
    """Put complete results that cannot move in aside, in plain sight if possible."""
    name = f"{folder.resolve().name}-kept-{os.urandom(3).hex()}"
    for parent in (folder.resolve().parent, stage.parent):
        with suppress(OSError):
            return stage.rename(parent / name)
    with suppress(OSError):
        (stage / _KEPT).touch()
    return stage


def _move_in(stage: Path, folder: Path, inputs: list[PathLike]) -> None:
    """Make the one rename after which the staged results are the folder's."""
    if stage.parent != folder:
        _patiently(lambda: stage.rename(folder))
        return
    check_names(folder, [item.name for item in stage.iterdir()], inputs)
    if spared := _inputs_in(folder, inputs):
        write_file(stage / _SPARED, json.dumps(sorted(spared)).encode())
    _patiently(lambda: stage.rename(folder / _READY))


@contextmanager
def staged(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a folder to fill, manifest included, whose files then appear at `path` together.

    Earlier results stay if the new manifest lists them, or if they are among the run's `inputs`.
    """
    folder = check_folder(path, overwrite)
    folder.parent.mkdir(parents=True, exist_ok=True)
    stage = _new_stage(folder if folder.exists() else folder.parent)
    with _filling(stage, folder):
        yield stage
    try:
        _move_in(stage, folder, list(inputs))
    except InputError as error:
        raise InputError(f"{error} The results are complete, in {_keep(stage, folder)}.") from None
    except OSError as error:
        kept = f"The results are complete, in {_keep(stage, folder)}."
        raise OSError(error.errno, f"Cannot write {folder}: {error.strerror}. {kept}") from None
    try:
        finish_pending(folder)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot replace {error.filename2 or error.filename}: {error.strerror}. The results "
            f"are complete, and wait in {folder / _READY}. Close any program that has the old "
            f"ones open; the next load or save of {folder} moves them in.",
        ) from None


def replace_file(path: Path, content: bytes) -> None:
    """Write one file, so that it is never seen half-written."""
    folder = path.absolute().parent
    stage = _new_stage(folder)
    with _filling(stage, folder):
        write_file(stage / path.name, content)
        _replace(stage / path.name, path)
    shutil.rmtree(stage, ignore_errors=True)
