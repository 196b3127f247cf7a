"""Digests of the files behind images, to tell later whether any has changed."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxanova._engine.threads import allowed_threads, in_threads
from jaxanova._images.afni import AFNI_FILE, afni_files
from jaxanova._images.entries import path_of
from jaxanova._images.references import refer, single_maps


def fingerprints(entries: Iterable[object], folder: Path) -> dict[str, str]:
    """Give the SHA-256 of each file that some entries are read from, by its absolute path.

    Files are not unpacked, so this costs less than reading them. Empty entries are passed over.
    """
    paths: dict[Path, None] = {}
    for number, entry in enumerate(entries, 1):
        if not path_of(entry):
            continue
        reference = refer(entry, folder, f"image {number}")
        named = [Path(path) for path in map(path_of, single_maps(reference)) if path]
        for path in [*named, *(reference.atlas.files if reference.atlas else ())]:
            paths |= dict.fromkeys(_with_companions(Path(os.path.abspath(path))))
    return dict(zip(map(str, paths), in_threads(_digest, paths, allowed_threads()), strict=True))


def _with_companions(path: Path) -> list[Path]:
    """Add the other half of a pair, and SPM's orientation."""
    files = [path]
    if AFNI_FILE.search(path.name):
        files = list(afni_files(path))
    elif found := re.fullmatch(r"(?i)(.*)\.(hdr|img)(\.gz|\.bz2|\.zst)?", path.name):
        endings = (".HDR", ".IMG", ".MAT") if found[2].isupper() else (".hdr", ".img", ".mat")
        files = [path.with_name(found[1] + ending + (found[3] or "")) for ending in endings]
    return [file for file in files if file.is_file()]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
