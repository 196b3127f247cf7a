"""Write a folder of results: maps or tables, the arrays to open it again, and the manifest."""

from __future__ import annotations

import importlib.metadata
import io
import json
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxanova._distributions.multiplicity import OVER_RESPONSES
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import in_threads
from jaxanova._messages import InputError, choose
from jaxanova._results.numbers import EFFECT_SIZES
from jaxanova._results.results import Results
from jaxanova._saving import archive
from jaxanova._saving.folder import MANIFEST, staged, write_file
from jaxanova._saving.maps import COHENS_D, Extras
from jaxanova._saving.outputs import Output, ready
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
    results: Results,
    path: PathLike,
    extras: Extras,
    overwrite: bool,
    more: Callable[[Writer], Iterable[Output]] = lambda _: (),
) -> None:
    """Write a folder, whole or not at all. `more` gives further files, after the others."""
    check_extras(results, extras)
    writer, files = Writer(results, extras), dict[str, Mapping[str, object]]()
    with staged(path, overwrite, results.inputs) as stage:

        def write(output: Output) -> dict[str, Mapping[str, object]]:
            made = output.make()
            for name, content in made.items():
                write_file(stage / name, content)
            return dict.fromkeys(made, output.about)

        def outputs() -> Iterator[Output]:
            yield from writer.outputs()
            yield from more(writer)

        for written in in_threads(write, outputs(), Machine().threads):
            files |= written
        record, arrays = archive.pack(results)
        buffer, named = io.BytesIO(), dict[str, Any](arrays)
        np.savez(buffer, **named)
        files |= write(ready(archive.ARRAYS, buffer.getvalue(), holds="arrays for jaxanova.load"))
        manifest = _head() | record | {"files": files}
        text = json.dumps(manifest, indent=1, ensure_ascii=False, default=int)
        write_file(stage / MANIFEST, text.encode(errors="replace") + b"\n")


def _head() -> dict[str, object]:
    versions = {"jaxanova": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"software": "jaxanova", "format_version": archive.FORMAT_VERSION, "versions": versions}
