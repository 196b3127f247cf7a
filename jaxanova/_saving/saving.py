"""Write a fit's folder: maps or tables, the arrays to open it again, and the manifest."""

from __future__ import annotations

import importlib.metadata
import io
import json
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._distributions.multiplicity import OVER_RESPONSES
from jaxanova._engine.machine import Machine
from jaxanova._engine.threads import in_threads
from jaxanova._messages import InputError, choose
from jaxanova._models.effect_sizes import EFFECT_SIZES
from jaxanova._models.evidence import Evidence
from jaxanova._results import tables
from jaxanova._results.estimates import Estimates
from jaxanova._results.permutations import Permutations
from jaxanova._results.test import Test
from jaxanova._saving import archive, maps
from jaxanova._saving.folder import MANIFEST, staged, write_file
from jaxanova._saving.maps import Extras, Map
from jaxanova._saving.names import Names, csv_bytes
from jaxanova._typing import Array
from jaxanova._version import __version__

if TYPE_CHECKING:
    from jaxanova._analysis.fit import Fit

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "nibabel", "formulaic")


class Output(NamedTuple):
    """Files by name, which `make` encodes when their turn comes, and what they hold."""

    about: dict[str, Any]
    make: Callable[[], Mapping[str, bytes]]


def ready(name: str, content: bytes, **about: Any) -> Output:
    return Output(about, lambda: {name: content})


def _table(name: str, frame: pd.DataFrame, **about: Any) -> Output:
    return Output(about, lambda: {f"{name}.csv": csv_bytes(frame)})


def image_output(evidence: Evidence, stem: str, item: Map, **about: Any) -> Output:
    layout = evidence.layout

    def make() -> Mapping[str, bytes]:
        assert layout.space
        values, tiny = item.values, np.finfo(np.float32).tiny
        dtype: np.dtype[Any] = np.dtype(np.float32)
        if item.intent == maps.P and (values < tiny).any() and layout.space.kind != "volume":
            values = np.maximum(values, tiny)
        sizes = np.abs(values[np.isfinite(values)])
        if (
            layout.space.kind == "volume"
            and ((sizes > 1e38) | ((sizes < tiny) & (item.intent == maps.P))).any()
        ):
            dtype = np.dtype(np.float64)
        with np.errstate(over="ignore"):
            grid = layout.expand(
                values.astype(dtype), dtype.type(np.nan if values.dtype.kind == "f" else 0)
            )
        return layout.space.files(
            stem, np.moveaxis(grid, 0, -1) if values.ndim > 1 else grid, item.intent
        )

    return Output({**about, "statistic": item.statistic}, make)


class Writer:
    """Lists what a folder will hold. A term or contrast keeps one label in all its files."""

    def __init__(self, evidence: Evidence, extras: Extras) -> None:
        self.evidence, self.extras = evidence, extras
        self._names, self._labels = Names(), dict[tuple[str, str], str]()
        self._permuted: set[str] = set()

    def label(self, kind: str, name: str) -> str:
        if (kind, name) not in self._labels:
            self._labels[kind, name] = self._names(name)
        return self._labels[kind, name]

    def images(self, kind: str, name: str, items: Iterable[Map]) -> Iterator[Output]:
        label = self.label(kind, name)
        for item in items:
            stem = f"contrast-{label}_stat-{Names()(item.statistic)}_statmap"
            yield image_output(self.evidence, stem, item, **{kind: name})

    def terms(self, tests: Mapping[str, Test]) -> Iterator[Output]:
        evidence, plan = self.evidence, self.evidence.plan
        terms = [term.label for term in plan.model.terms]
        variances = tables.variance_components(evidence) if plan.random else {}
        extra = {
            name: [Map("variance", evidence.layout.flatten(v))] for name, v in variances.items()
        }
        if plan.random:
            yield _table("expected_mean_squares", tables.expected_mean_squares(plan).reset_index())
        if not evidence.layout.space:
            frame = tables.tidy(evidence, {name: test._numbers for name, test in tests.items()})
            for row, (name, test) in enumerate(tests.items()):
                more = maps.term_extras(test, self.extras) if name in terms else ()
                for item in [*more, *extra.get(name, [])]:
                    if item.statistic not in frame:
                        frame[item.statistic] = np.nan
                    frame.iloc[row :: len(tests), frame.columns.get_loc(item.statistic)] = (
                        item.values
                    )
            yield _table("anova", frame)
            return
        for name in terms:
            yield from self.images(
                "term", name, [*maps.term_maps(tests[name], self.extras), *extra.get(name, [])]
            )
        for error in (plan.sources[e].label for e in plan.errors):
            yield from self.images(
                "term", error, [Map("ms", tests[error]._numbers.ms), *extra.get(error, [])]
            )
        yield image_output(evidence, "mask", Map("mask", evidence.fitted))
        if (evidence.arrays["n"] != plan.rows.size).any():
            yield image_output(evidence, "n", Map("n", evidence.arrays["n"]))

    def estimates(self, name: str, rows: Estimates) -> Iterator[Output]:
        if not self.evidence.layout.space:
            frame = rows.to_frame()
            for method in self.extras.adjust:
                frame[f"p_{method}"] = self.evidence.layout.flatten(rows.adjust(method)).T.ravel()
            yield _table(f"estimates-{self.label('contrast', name)}", frame, contrast=name)
            return
        for row, label in enumerate(rows._names):
            title = name if len(rows) == 1 else f"{name}, {label}"
            self._labels["contrast", title] = self._names(title)
            yield from self.images("contrast", title, maps.estimate_maps(rows, row, self.extras))

    def permutations(self, tests: Permutations) -> Iterator[Output]:
        layout = self.evidence.layout
        for name, test in tests.items():
            kind = (
                "term"
                if ("term", name) in self._labels or name in self.evidence.plan.terms
                else "contrast"
            )
            label, about = self.label(kind, name), {kind: name}
            if label in self._permuted:
                label = self._labels[kind, name] = self._names(name)
            self._permuted.add(label)
            if layout.space:
                yield from self.images(kind, name, maps.permutation_maps(test))
            else:
                columns = {item.statistic: item.values for item in maps.permutation_maps(test)}
                yield _table(
                    f"contrast-{label}_permutations",
                    pd.DataFrame(layout.locate() | columns),
                    **about,
                )
            yield _table(f"contrast-{label}_null", test.null, **about)
            if "cluster" in test._arrays:
                yield _table(f"contrast-{label}_clusters", test.clusters(), **about)

    def by_observation(self, name: str, values: Array) -> Output:
        layout = self.evidence.layout
        if layout.space:
            return image_output(self.evidence, name, Map(name, values))
        frame = pd.DataFrame(
            values,
            columns=[
                ",".join(map(str, place)) for place in zip(*layout.locate().values(), strict=True)
            ]
            or [name],
        )
        frame.insert(
            0, "row", self.evidence.plan.table.index.to_flat_index(), allow_duplicates=True
        )
        return _table(name, frame, statistic=name)


def check_extras(fit: Fit, extras: Extras) -> None:
    """Refuse what cannot be saved, before any long work."""
    for method in extras.adjust:
        choose("adjust", method, OVER_RESPONSES)
    for kind in extras.effect_size:
        choose("effect_size", kind, EFFECT_SIZES)
        for term in fit.terms:
            fit[term].effect_size(kind)
    if extras.multivariate and not fit.within:
        raise InputError("Multivariate tests need within-subject factors, and so subject=.")
    if extras.residuals:
        fit._evidence.require_one_design("Residuals")


def checked_included(evidence: Evidence, include: Any) -> archive.Included:
    if not isinstance(include, Mapping):
        raise InputError("include must map names to results, like {'pairs': contrasts}.")
    for name, item in include.items():
        if not isinstance(item, Estimates | Permutations) or item._evidence is not evidence:
            raise InputError(
                f"include[{name!r}] must be means, contrasts or permutations of this fit."
            )
    return {str(name): item for name, item in include.items()}


def save(
    fit: Fit,
    path: Any,
    included: archive.Included,
    extras: Extras,
    overwrite: bool,
    more: Iterable[Output] = (),
) -> None:
    """Write a fit's folder, with any `more` files."""
    check_extras(fit, extras)
    evidence, writer = fit._evidence, Writer(fit._evidence, extras)

    def outputs() -> Iterator[Output]:
        yield from writer.terms({name: fit[name] for name in tables.row_labels(evidence.plan)})
        for name, item in included.items():
            yield from (
                writer.estimates(name, item)
                if isinstance(item, Estimates)
                else writer.permutations(item)
            )
        for name in ("residuals", "fitted") if extras.residuals else ():
            yield writer.by_observation(name, evidence.layout.flatten(getattr(fit, name)()))
        if extras.report:
            yield ready("report.html", fit._page(included), holds="report")
        yield from more

    _write_folder(path, overwrite, archive.Contents(evidence, fit._notes, included), outputs())


def _write_folder(
    path: Any, overwrite: bool, contents: archive.Contents, outputs: Iterator[Output]
) -> None:
    files: dict[str, Any] = {}
    with staged(path, overwrite) as stage:

        def write(output: Output) -> dict[str, Any]:
            made = output.make()
            for name, content in made.items():
                write_file(stage / name, content)
            return dict.fromkeys(made, output.about)

        for written in in_threads(write, outputs, Machine().threads):
            files |= written
        record, arrays = archive.pack(contents)
        buffer, named = io.BytesIO(), dict[str, Any](arrays)
        np.savez(buffer, **named)
        files |= write(ready(archive.ARRAYS, buffer.getvalue(), holds="arrays for jaxanova.load"))
        versions = {"jaxanova": __version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
        head = {
            "software": "jaxanova",
            "format_version": archive.FORMAT_VERSION,
            "versions": versions,
        }
        text = json.dumps(
            head | record | {"files": files}, indent=1, ensure_ascii=False, default=int
        )
        write_file(stage / MANIFEST, text.encode(errors="replace") + b"\n")
