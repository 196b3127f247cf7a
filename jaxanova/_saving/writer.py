"""Which maps and tables a folder of results holds, and what they are called."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxanova._results import tables
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.permutations import Permutations
from jaxanova._results.results import Results
from jaxanova._saving import maps
from jaxanova._saving.maps import Extras, Map
from jaxanova._saving.names import Names
from jaxanova._saving.outputs import Output, image_output, table_output
from jaxanova._typing import Array


class Writer:
    """Lists what a folder will hold. A term or contrast keeps one label in all its files."""

    def __init__(self, results: Results, extras: Extras) -> None:
        self.results, self.extras = results, extras
        self.model, self.layout = results.model, results.layout
        self._names, self._labels = Names(), dict[tuple[str, str], str]()
        self._permuted: set[str] = set()

    def outputs(self) -> Iterator[Output]:
        for title, table in self.model.tables().items():
            yield table_output(title.lower().replace(" ", "_"), table.reset_index())
        yield from self._term_images() if self.layout.space else self._term_tables()
        for name, item in self.results.included.items():
            if isinstance(item, Estimates):
                yield from self._estimates(name, item)
            else:
                yield from self._permutations(item)
        if self.extras.residuals:
            observations = self.results.data("residuals()")
            yield self._by_observation("residuals", self.model.residuals(observations))
            yield self._by_observation("fitted", self.model.fitted_values(observations))

    def label(self, kind: str, name: str) -> str:
        """Give what stands for a "term" or a "contrast" in the names of its files."""
        if (kind, name) not in self._labels:
            self._labels[kind, name] = self._names(name)
        return self._labels[kind, name]

    def images(self, kind: str, name: str, items: Iterable[Map]) -> Iterator[Output]:
        label = self.label(kind, name)
        for item in items:
            stem = f"contrast-{label}_stat-{Names()(item.statistic)}_statmap"
            yield image_output(self.layout, stem, item, **{kind: name})

    def _term_images(self) -> Iterator[Output]:
        model, plan, numbers = self.model, self.model.plan, self.results.numbers
        for term in plan.model.terms:
            yield from self.images(
                "term", term.label, maps.term_maps(numbers(term.label), self.extras)
            )
        for error in (stratum.error for stratum in plan.strata):
            if error in model.row_labels():
                yield from self.images("term", error, [Map("ms", numbers(error).ms)])
        for name, values in model.variance_components().items():
            yield from self.images("term", name, [Map("variance", values)])
        for name, values in model.diagnostics().items():
            yield image_output(self.layout, Names()(name), Map(name, values))
        yield image_output(self.layout, "mask", Map("mask", model.fitted))
        if (model.n != plan.rows.size).any():
            yield image_output(self.layout, "n", Map("n", model.n))

    def _term_tables(self) -> Iterator[Output]:
        rows, components = self.results.table_rows(), self.model.variance_components()
        frame, columns = tables.tidy(self.layout, self.model.n, rows), dict[str, Array]()
        directions = [n.signed.direction.estimate if n.has_sign else "" for n in rows.values()]
        for row, (name, numbers) in enumerate(rows.items()):
            items = list(maps.term_extras(numbers, self.extras)) if numbers.is_term else []
            if name in components:
                items.append(Map("variance", components[name]))
            for item in items:
                column = columns.setdefault(item.statistic, np.full(len(frame), np.nan))
                column[row :: len(rows)] = item.values
        if any(directions):
            columns["direction"] = np.tile(np.array(directions, object), self.layout.size)
        yield table_output("anova", tables.with_columns(frame, columns))
        apart = {f"Var({name})": v for name, v in components.items() if name not in rows}
        if values := apart | self.model.diagnostics():
            yield table_output("variances", self._by_response(values))

    def _by_response(self, columns: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(self.layout.locate(beside=columns) | columns)

    def _estimates(self, name: str, estimates: Estimates) -> Iterator[Output]:
        rows = rows_of(estimates)
        if self.layout.space:
            for row, label in enumerate(rows.names):
                title = name if len(rows) == 1 else f"{name}, {label}"
                self._labels["contrast", title] = self._names(title)
                yield from self.images(
                    "contrast", title, maps.estimate_maps(rows, row, self.extras)
                )
            return
        columns: dict[str, list[Array]] = {}
        for row in range(len(rows)):
            for item in maps.estimate_extras(rows, row, self.extras):
                columns.setdefault(item.statistic, []).append(item.values)
        flat = {statistic: np.array(values).T.ravel() for statistic, values in columns.items()}
        frame = tables.with_columns(estimates.to_frame(), flat)
        yield table_output(f"estimates-{self.label('contrast', name)}", frame, contrast=name)

    def _permutations(self, tests: Permutations) -> Iterator[Output]:
        for name, test in tests.items():
            is_term = ("term", name) in self._labels or name in self.model.plan.terms
            kind = "term" if is_term else "contrast"
            label, about = self.label(kind, name), {kind: name}
            if label in self._permuted:
                label = self._labels[kind, name] = self._names(name)
            self._permuted.add(label)
            items = list(maps.permutation_maps(test))
            if self.layout.space:
                yield from self.images(kind, name, items)
            else:
                frame = self._by_response({item.statistic: item.values for item in items})
                yield table_output(f"contrast-{label}_permutations", frame, **about)
            yield table_output(f"contrast-{label}_null", test.null, **about)
            if any(item.statistic == "cluster" for item in items):
                yield table_output(f"contrast-{label}_clusters", test.clusters(), **about)

    def _by_observation(self, name: str, values: Array) -> Output:
        if self.layout.space:
            return image_output(self.layout, name, Map(name, values))
        places = zip(*self.layout.locate().values(), strict=True)
        frame = pd.DataFrame(values, columns=[",".join(map(str, p)) for p in places] or [name])
        frame.insert(0, "row", self.model.plan.table.index.to_flat_index(), allow_duplicates=True)
        return table_output(name, frame, statistic=name)
