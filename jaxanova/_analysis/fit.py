"""The result of an analysis. Its methods are the manual's reference; other modules do the work."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.options import names_of
from jaxanova._messages import InputError, Note
from jaxanova._models.evidence import Evidence
from jaxanova._models.observations import Observations, fitted_values
from jaxanova._models.ratios import SUMMARIES, named_ratio, subspace_ratio
from jaxanova._questions import expressions, margins, parameters
from jaxanova._resampling import permuting
from jaxanova._results import comparisons, tables
from jaxanova._results.display import Shown, View
from jaxanova._results.estimates import Estimates
from jaxanova._results.multivariate import Multivariate
from jaxanova._results.outliers import outlier_table
from jaxanova._results.permutations import Permutations
from jaxanova._results.test import Numbers, Test
from jaxanova._saving import archive, saving
from jaxanova._saving.folder import replace_file
from jaxanova._saving.maps import Extras

_FULL_TABLES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """An analysis of variance of one or many responses, from `anova`, `Design.fit` or `load`.

    ``fit[name]`` gives the `Test` of a term, with its variables in any order, or of "Intercept",
    "Model", "Residual", "Total" or a stratum's error, such as "Error(subject:time)".
    """

    _evidence: Evidence
    _notes: tuple[Note, ...]
    _observations: Observations | None = None
    _included: archive.Included = field(default_factory=dict)
    _tests: dict[str, Test] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Test:
        plan = self._evidence.plan
        if name not in (*SUMMARIES, *(source.label for source in plan.sources)):
            name = plan.term(name).label
        if name not in self._tests:
            self._tests[name] = Test(Numbers(self._evidence, named_ratio(self._evidence, name)))
        return self._tests[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.terms)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tests": {}}

    @property
    def terms(self) -> tuple[str, ...]:
        """The model's terms in order, without the intercept."""
        return self._evidence.plan.terms

    @property
    def within(self) -> tuple[str, ...]:
        """The factors that were read as within-subject."""
        return self._evidence.plan.within

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or could not be tested, and any advice."""
        return tuple(note.text for note in self._notes)

    @property
    def n(self) -> Any:
        """The number of observations that each response has; 0 outside the mask."""
        return self._evidence.layout.expand(self._evidence.arrays["n"], 0)

    @property
    def r_squared(self) -> Any:
        """The model's share of the total sum of squares."""
        return self["Model"].effect_size("eta2")

    @property
    def included(self) -> Mapping[str, Estimates | Permutations]:
        """For a fit from `load`, the results that were saved with it, by name."""
        return MappingProxyType(self._included)

    def _rows(self) -> dict[str, Numbers]:
        return {name: self[name]._numbers for name in tables.row_labels(self._evidence.plan)}

    def table(self, index: Any = None) -> pd.DataFrame:
        """Give one response's table: by its name, its position, or a tuple such as a voxel's."""
        return tables.one_response(self._rows(), self._evidence.layout.column(index))

    def to_frame(self) -> pd.DataFrame:
        """Give a tidy table, with one line for each response and row of `table`."""
        return tables.tidy(self._evidence, self._rows())

    def to_xarray(self) -> Any:
        """Give an xarray Dataset, with a "term" dimension before those of the responses."""
        return tables.dataset(self._evidence, self._rows())

    def to_image(self, values: Any) -> Any:
        """Wrap a map, or several along axis 0, as an image of the input's kind."""
        space, values = self._evidence.layout.space, np.asarray(values)
        if space is None:
            raise InputError("to_image() needs a fit of images; these responses are an array.")
        if space.shape not in (values.shape, values.shape[1:]):
            raise InputError(
                f"The values have the shape {values.shape}, but the images {space.shape}."
            )
        values = values.astype(np.result_type(values, np.float32))
        return space.image(values if values.shape == space.shape else np.moveaxis(values, 0, -1))

    def hypothesis(self, term: str, *, over: str = "parameters") -> pd.DataFrame:
        """Give the matrix L that a term tests, over "parameters" or over "cells".

        Each row is labelled with its equation, such as ``mu[1,1] - mu[3,1] = 0``.
        """
        if self._evidence.plan.options.varying:
            raise InputError("With covariates that differ by response, each has its own L.")
        return parameters.hypothesis_matrix(self._evidence.plan, term, over)

    def cell_counts(self, factors: str | Iterable[str] = ()) -> pd.DataFrame:
        """Count the observations in each cell of some or all factors, and mark the empty cells."""
        return tables.counts(self._evidence.plan, names_of(factors))

    def expected_mean_squares(self) -> pd.DataFrame:
        """With random=, give each term's expected mean square and its error, for complete data."""
        return tables.expected_mean_squares(self._evidence.plan)

    def variance_components(self) -> dict[str, Any]:
        """With random=, estimate each component by the method of moments. They can be negative."""
        return tables.variance_components(self._evidence)

    def test(self, L: Any, *, over: str | None = None) -> Test:
        """Test the general linear hypothesis that L times the parameters, or the cell means, is 0.

        `L` is a DataFrame or mapping with the labels of `hypothesis`, or an array in their order.
        `over` is "parameters" or "cells"; labels tell it, and for an array it is "parameters".
        """
        self._evidence.require_one_design("Linear hypotheses")
        rows = parameters.user_functionals(self._evidence.plan, L, over)
        return Test(Numbers(self._evidence, subspace_ratio(self._evidence, "L", rows)))

    def compare(self, other: Fit | str) -> Test:
        """Test this model against one nested in it, given as a formula or as another fit."""
        evidence = other._evidence if isinstance(other, Fit) else other
        return Test(Numbers(self._evidence, comparisons.compare(self._evidence, evidence)))

    def manova(self, term: str) -> Multivariate:
        """Test a term jointly over the responses along the last axis, such as ``y1 + y2 ~ a``."""
        return comparisons.manova(self._evidence, self._data("manova()"), term)

    def _estimates(self, found: margins.Margins, **options: Any) -> Estimates:
        self._evidence.require_one_design("Means, contrasts and coefficients")
        return Estimates(self._evidence, *found, **{f"_{k}": v for k, v in options.items()})

    def means(
        self,
        factors: str | Iterable[str] = (),
        *,
        by: str | Iterable[str] = (),
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
    ) -> Estimates:
        """Estimate marginal means: the model's predictions, averaged over the other factors.

        Parameters
        ----------
        factors : str or list of str
            The factors whose levels get a mean. The first runs fastest.
        by : str or list of str
            Further factors, inside whose levels `Estimates.contrast` compares.
        weights : {"equal", "proportional"}
            How the other factors' levels are weighted.
        at : mapping, optional
            A value, or several, for covariates. The others are held at their means.
        slope : str, optional
            A covariate whose slope is estimated, in place of the mean.
        """
        names = names_of(factors)
        found = margins.marginal_means(
            self._evidence.plan, names_of([*names, *names_of(by)]), weights, at, slope
        )
        return self._estimates(found, by=tuple(n for n in found.labels.columns if n not in names))

    def contrast(
        self,
        expression: str,
        *,
        weights: str = "equal",
        at: Mapping[str, Any] | None = None,
        alternative: str = "two-sided",
    ) -> Estimates:
        """Estimate a sum of marginal means or slopes, like ``"group[patient] - group[control]"``.

        ``a[x]:b[y]`` is a cell, ``age`` a slope and ``age:a[x]`` a slope in one level; each may
        have a weight, such as ``1/2*``. The options are those of `means` and `Estimates.contrast`.
        """
        found = expressions.expression(self._evidence.plan, expression, weights, at)
        return self._estimates(found, alternative=alternative)

    def effects(self) -> Estimates:
        """Estimate a two-level factorial's sum-to-zero effects, in standard order."""
        return self._estimates(expressions.factorial_effects(self._evidence.plan))

    def coefficients(self) -> Estimates:
        """Give SAS's solution over the indicator parameters: last levels have the coefficient 0."""
        plan = self._evidence.plan
        labels = pd.DataFrame({"parameter": parameters.parameter_labels(plan)})
        description = "Coefficients. Those that earlier columns make redundant are set to 0."
        return self._estimates(
            margins.Margins(labels, parameters.coefficient_functionals(plan), description)
        )

    def _data(self, what: str) -> Observations:
        if self._observations is None:
            raise InputError(f"{what} needs the responses, which saved results do not hold. Refit.")
        return self._observations

    def fitted(self) -> Any:
        """Give the predictions, of shape (table rows, ...). With subject=, they are of groups."""
        self._evidence.require_one_design("Fitted values")
        return self._evidence.layout.expand(fitted_values(self._evidence))

    def residuals(self) -> Any:
        """Give the responses less `fitted`; NaN in the rows that were dropped."""
        self._evidence.require_one_design("Residuals")
        return self._evidence.layout.expand(self._data("residuals()").residuals(self._evidence))

    def outliers(self) -> pd.DataFrame:
        """Rank the observations, such as images, by their robust distance from the others."""
        return outlier_table(self._evidence, self._data("outliers()"))

    def permute(
        self,
        terms: Any = None,
        *,
        n_permutations: int = 5000,
        seed: int = 0,
        cluster_threshold: float | None = None,
        tfce: bool | tuple[float, float] = False,
        neighbours: Any = None,
        blocks: Any = None,
        whole_blocks: bool = False,
        variance_groups: Any = None,
        across_terms: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        dtype: Any = None,
        progress: bool | None = None,
    ) -> Permutations:
        """Run permutation tests, corrected for family-wise error. The design decides the scheme.

        Parameters
        ----------
        terms : str, Estimates, mapping of names to Estimates, or a list of those
            What to test; by default every term. Each row of an `Estimates` is a t contrast.
        n_permutations : int
            The arrangements, the observed one included. If fewer exist, all are used.
        seed : int
            Fixes the draws, whatever the threads, devices or workers.
        cluster_threshold : float, optional
            The uncorrected p below which responses form clusters.
        tfce : bool or (H, E)
            Threshold-free cluster enhancement. H is 2, and E is 0.5, or 1 on a mesh.
        neighbours : optional
            6 (the default), 18 or 26 for a volume; a mesh or a list of them; or a sparse adjacency
            of all responses or of one axis. Other arrays are grids.
        blocks : str or array, optional
            A column, such as a site or a family. Observations move only within its levels.
        whole_blocks : bool
            Move blocks as wholes instead, among blocks of the same size.
        variance_groups : str or array, optional
            A column whose levels have their own variances, for a Welch-type statistic.
        across_terms : bool
            Correct over all the tests together.
        checkpoint : path, optional
            A file that keeps the run's state. The same call resumes from it.
        dtype, progress : optional
            As in `anova`, whose values apply by default. Unless one was given, large runs multiply
            in float32.
        """
        settings = permuting.Settings(
            n_permutations, seed, cluster_threshold, tfce, whole_blocks, across_terms
        )
        return permuting.permute(
            self._evidence,
            self._data("permute()"),
            terms,
            settings,
            neighbours=neighbours,
            blocks=blocks,
            variance_groups=variance_groups,
            checkpoint=checkpoint,
            dtype=dtype,
            progress=progress,
        )

    def _page(self, include: Any) -> bytes:
        from jaxanova._report.page import page

        return page(self, self._with(include)).encode(errors="replace")

    def _with(self, include: Any) -> archive.Included:
        return (
            self._included if include is None else saving.checked_included(self._evidence, include)
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        include: Mapping[str, Estimates | Permutations] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a self-contained HTML report. `include` is as in `save`. Needs the plot extra."""
        target = Path(path).expanduser()
        if target.is_dir() or not target.parent.is_dir() or (target.exists() and not overwrite):
            raise InputError(
                f"Cannot write {target}. Name a new file in a folder that exists, or pass "
                "overwrite=True."
            )
        replace_file(target, self._page(include))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        include: Mapping[str, Estimates | Permutations] | None = None,
        adjust: str | Iterable[str] = (),
        effect_size: str | Iterable[str] = (),
        multivariate: bool = False,
        residuals: bool = False,
        report: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write maps (for images) or tables to a folder, whole or not at all. `load` opens it.

        Parameters
        ----------
        include : mapping, optional
            Means, contrasts and permutation tests of this fit, by the names to save them under.
        adjust, effect_size : str or list of str
            Also write these adjustments of p over the responses, and these effect sizes.
        multivariate, residuals, report : bool
            Also write the multivariate tests; residuals and fitted values; report.html.
        overwrite : bool
            Replace earlier results in the folder. Files that jaxanova did not write are kept.
        """
        extras = Extras(names_of(adjust), names_of(effect_size), multivariate, residuals, report)
        saving.save(self, path, self._with(include), extras, overwrite)

    def _view(self) -> View:
        evidence, plan, layout = self._evidence, self._evidence.plan, self._evidence.layout
        heading = list(tables.heading(plan))
        if layout.size <= _FULL_TABLES:
            shown = [
                (
                    layout.describe(c) if layout.shape else "",
                    tables.for_display(tables.one_response(self._rows(), c), ("z",)),
                )
                for c in range(layout.size)
            ]
        else:
            labels = [term.label for term in plan.model.terms]
            peaks = pd.DataFrame([self[label]._numbers.peak() for label in labels], labels)
            title = f"The strongest of {layout.size:,} {layout.noun}s for each term, uncorrected"
            shown = [(title, tables.for_display(peaks))]
        if evidence.plan.random:
            shown.append(
                ("Expected mean squares", self.expected_mean_squares().drop(columns="error"))
            )
        return View(heading, shown, self.notes)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a folder that `Fit.save` or ``jaxanova fit`` wrote. No pickle is involved.

    Everything works as on the original fit, except what needs the responses themselves:
    `Fit.residuals`, `Fit.outliers`, `Fit.manova` and new permutations.
    """
    evidence, notes, included = archive.unpack(path)
    return Fit(evidence, notes, None, included)
