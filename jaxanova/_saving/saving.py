"""Write a folder of results: maps or tables, the arrays to open it again, and the manifest."""

from __future__ import annotations

import importlib.metadata
import itertools
import json
import platform
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxanova._distributions.multiplicity import OVER_RESPONSES
from jaxanova._engine.threads import allowed_threads, in_threads
from jaxanova._messages import InputError, choose
from jaxanova._results.numbers import EFFECT_SIZES
from jaxanova._results.results import Results
from jaxanova._saving import archive
from jaxanova._saving.folder import MANIFEST, staged, write_file
from jaxanova._saving.maps import COHENS_D, Extras
from jaxanova._saving.outputs import Output
from jaxanova._saving.writer import Writer
from jaxanova._typing import PathLike
from jaxanova._version import __version__

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "nibabel", "formulaic")


def check_extras(results: Results, extras: Extras) -> None:
    """Refuse what cannot be saved, before any long work."""
    for method in extras.adjust:
        choose("adjust", method, OVER_RESPONSES)
    for kind in extras.effect_size:
        choose("effect_size", kind, (*EFFECT_SIZES, COHENS_D))
        if kind == COHENS_D:
            results.model.standard_deviation()
            continue
        for term in results.plan.terms:
            results.numbers(term).effect_size(kind)
    within = [results.numbers(t).ratio.within for t in results.plan.terms if extras.multivariate]
    if extras.multivariate and not any(within):
        raise InputError("Multivariate tests need within-subject factors, and so subject=.")
    if extras.residuals:
        results.data("residuals()")


def save(
    results: Results, path: PathLike, extras: Extras, overwrite: bool, more: Iterable[Output] = ()
) -> Writer:
    """Write a folder, whole or not at all. Gives the writer, which knows the files' labels."""
    check_extras(results, extras)
    writer = Writer(results, extras)
    with staged(path, overwrite, results.inputs) as stage:
        record, arrays = _packed(results)
        # The largest file is begun first, and listed last.
        files = _write(stage, itertools.chain([arrays], writer.outputs(), more))
        files[archive.ARRAYS] = files.pop(archive.ARRAYS)
        _write_manifest(stage, _head() | record | {"files": files})
    return writer


def extend(results: Results, path: PathLike, extras: Extras, manifest: bytes) -> Writer:
    """Save the follow-ups that have been added to loaded results. The earlier files stay.

    `manifest` is the folder's as it was when the results were loaded.
    """
    before = json.loads(manifest)
    earlier = replace(
        results, included={name: results.included[name] for name in before["included"]}
    )
    saved = sum(1 for _ in Writer(earlier, extras).outputs())
    writer = Writer(results, extras)
    with staged(path, True, results.inputs) as stage:
        files = _write(stage, itertools.islice(writer.outputs(), saved, None))
        record, arrays = _packed(results)
        files |= _write(stage, [arrays])
        head = _head() | {"versions": before["versions"]}
        _write_manifest(stage, head | record | {"files": before["files"] | files})
        if read_manifest(path) != manifest:
            raise InputError(f"Another command has changed {path} meanwhile. Run this one again.")
    return writer


def put_report(path: PathLike, outputs: Iterable[Output], inputs: Iterable[PathLike]) -> None:
    """Put a report's files into a folder of results, all or none, in place of any earlier one's."""
    with staged(path, True, inputs) as stage:
        files = _write(stage, outputs)
        manifest = json.loads(read_manifest(path))
        # Only what a report writes is thresholded.
        kept = {
            name: about for name, about in manifest["files"].items() if "threshold" not in about
        }
        _write_manifest(stage, manifest | {"files": kept | files})


def read_manifest(path: PathLike) -> bytes:
    return Path(path, MANIFEST).expanduser().read_bytes()


def _write(stage: Path, outputs: Iterable[Output]) -> dict[str, Mapping[str, object]]:
    """Encode and write files in threads. Gives what each holds."""

    def write(output: Output) -> dict[str, Mapping[str, object]]:
        made = output.make()
        for name, content in made.items():
            write_file(stage / name, content)
        return dict.fromkeys(made, output.about)

    files: dict[str, Mapping[str, object]] = {}
    for written in in_threads(write, outputs, allowed_threads()):
        files |= written
    return files


def _packed(results: Results) -> tuple[dict[str, object], Output]:
    record, arrays = archive.pack(results)

    def write(file: BinaryIO) -> None:
        np.savez(file, **dict[str, Any](arrays))

    return record, Output({"holds": "arrays for jaxanova.load"}, lambda: {archive.ARRAYS: write})


def _write_manifest(stage: Path, manifest: Mapping[str, object]) -> None:
    text = json.dumps(manifest, indent=1, ensure_ascii=False, default=int)
    write_file(stage / MANIFEST, text.encode(errors="replace") + b"\n")


def _head() -> dict[str, object]:
    versions = {"jaxanova": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"software": "jaxanova", "format_version": archive.FORMAT_VERSION, "versions": versions}
