"""The result of an analysis. Its methods are the manual's reference; other modules do the work."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxanova._analysis import comparisons, publishing
from jaxanova._design.options import names_of
from jaxanova._design.sample import Sample
from jaxanova._findings.anatomy import read_anatomy
from jaxanova._messages import InputError
from jaxanova._models.mean_squares import expected_mean_squares
from jaxanova._questions import expressions, linear, parameters
from jaxanova._questions.margins import Asked
from jaxanova._questions.question import Question
from jaxanova._questions.terms import hypothesis_matrix
from jaxanova._resampling import permuting
from jaxanova._resampling.hypotheses import Terms
from jaxanova._results import tables
from jaxanova._results.display import Shown, View
from jaxanova._results.estimates import Estimates
from jaxanova._results.multivariate import Multivariate
from jaxanova._results.permutations import Permutations
from jaxanova._results.results import Results
from jaxanova._results.test import Test
from jaxanova._saving import archive
from jaxanova._saving.maps import Extras
from jaxanova._typing import Array, Floats, Index, Names, PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """An analysis of variance of one or many responses, from `anova`, `Design.fit` or `load`.

    ``fit[name]`` gives the `Test` of a term, with its variables in any order, or of "Intercept",
    "Model", "Residual", "Total" or a stratum's error, such as "Error(subject:time)".
    """

    _results: Results
    _tests: dict[str, Test] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Test:
        numbers = self._results.numbers(name)
        return self._tests.setdefault(numbers.ratio.label, Test(numbers))

    def _shaped(self, values: Array, fill: float = np.nan) -> Array:
        shaped: Array = self._results.layout.expand(values, fill)
        return shaped

    def __iter__(self) -> Iterator[str]:
        return iter(self.terms)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tests": {}}

    @property
    def terms(self) -> tuple[str, ...]:
        """The model's terms in order, without the intercept."""
        return self._results.plan.terms

    @property
    def within(self) -> tuple[str, ...]:
        """The factors that were read as within-subject."""
        return self._results.plan.within

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or could not be tested, and any advice."""
        return tuple(note.text for note in self._results.notes)

    @property
    def n(self) -> NDArray[np.int32]:
        """The number of observations that each response has; 0 outside the mask."""
        return self._shaped(self._results.model.n, 0)

    @property
    def r_squared(self) -> Floats:
        """The model's share of the total sum of squares."""
        return self["Model"].effect_size("eta2")

    def _diagnostic(self, name: str) -> Array:
        if name not in (found := self._results.model.diagnostics()):
            raise InputError(f"{name} belongs to mixed models, such as 'y ~ a + (1 | subject)'.")
        return found[name]

    @property
    def singular(self) -> NDArray[np.bool_]:
        """For a mixed model, whether a variance is estimated as 0, or a correlation as 1 or -1."""
        return self._shaped(self._diagnostic("singular"), False)

    @property
    def log_likelihood(self) -> Floats:
        """For a mixed model, the restricted log-likelihood, as lme4's logLik."""
        return self._shaped(self._diagnostic("log_likelihood"))

    @property
    def included(self) -> Mapping[str, Estimates | Permutations]:
        """For a fit from `load`, the results that were saved with it, by name."""
        return MappingProxyType(self._results.included)

    def table(self, index: Index = None) -> pd.DataFrame:
        """Give one response's table: by its name, its position, or a tuple such as a voxel's."""
        return tables.one_response(self._results.table_rows(), self._results.layout.column(index))

    def to_frame(self) -> pd.DataFrame:
        """Give a tidy table, with one line for each response and row of `table`."""
        results = self._results
        return tables.tidy(results.layout, results.model.n, results.table_rows())

    def to_xarray(self) -> Any:
        """Give an xarray Dataset, with a "term" dimension before those of the responses."""
        results = self._results
        return tables.dataset(results.plan, results.layout, results.model.n, results.table_rows())

    def to_image(self, values: ArrayLike) -> Any:
        """Wrap a map, or several along axis 0, as an image of the input's kind."""
        space, values = self._results.layout.space, np.asarray(values)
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
        if self._results.plan.options.varying:
            raise InputError("With covariates that differ by response, each has its own L.")
        return hypothesis_matrix(self._results.plan, term, over)

    def cell_counts(self, factors: Names = ()) -> pd.DataFrame:
        """Count the observations in each cell of some or all factors, and mark the empty cells."""
        return tables.counts(self._results.plan, names_of(factors))

    def expected_mean_squares(self) -> pd.DataFrame:
        """With random=, give each term's expected mean square and its error, for complete data."""
        return expected_mean_squares(self._results.plan)

    def variance_components(self) -> dict[str, Floats]:
        """Estimate the variances of random terms, of groups, or beyond known variances.

        With random=, they are moment estimates, and can be negative.
        """
        if not (components := self._results.model.variance_components()):
            raise InputError(
                "Variance components need random=, random terms such as (1 | subject), "
                "variances= or variance_groups=."
            )
        return {name: self._shaped(values) for name, values in components.items()}

    def test(self, L: linear.Matrix, *, over: str | None = None) -> Test:
        """Test the general linear hypothesis that L times the parameters, or the cell means, is 0.

        `L` is a DataFrame or mapping with the labels of `hypothesis`, or an array in their order.
        `over` is "parameters" or "cells"; labels tell it, and for an array it is "parameters".
        """
        hypothesis = linear.linear_hypothesis(self._results.plan, L, over)
        return Test(self._results.test("L", Question.of(hypothesis, len(hypothesis.rows))))

    def compare(self, other: Fit | str) -> Test:
        """Test this model against one nested in it, given as a formula or as another fit."""
        smaller = other._results if isinstance(other, Fit) else other
        return Test(comparisons.compare(self._results, smaller))

    def manova(self, term: str) -> Multivariate:
        """Test a term jointly over the responses along the last axis, such as ``y1 + y2 ~ a``."""
        return Multivariate(comparisons.manova(self._results, term))

    def means(
        self,
        factors: Names = (),
        *,
        by: Names = (),
        weights: str = "equal",
        at: Mapping[str, ArrayLike] | None = None,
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
        return Estimates(self._results.means(factors, by, weights, at, slope))

    def contrast(
        self,
        expression: str,
        *,
        weights: str = "equal",
        at: Mapping[str, ArrayLike] | None = None,
        alternative: str = "two-sided",
    ) -> Estimates:
        """Estimate a sum of marginal means or slopes, like ``"group[patient] - group[control]"``.

        ``a[x]:b[y]`` is a cell, ``age`` a slope and ``age:a[x]`` a slope in one level; each may
        have a weight, such as ``1/2*``. The options are those of `means` and `Estimates.contrast`.
        """
        asked = expressions.expression(self._results.plan, expression, weights, at)
        return Estimates(self._results.ask(asked, alternative=alternative))

    def effects(self) -> Estimates:
        """Estimate a two-level factorial's sum-to-zero effects, in standard order."""
        return Estimates(self._results.ask(expressions.factorial_effects(self._results.plan)))

    def coefficients(self) -> Estimates:
        """Give SAS's solution over the indicator parameters: last levels have the coefficient 0."""
        plan = self._results.plan
        labels = pd.DataFrame({"parameter": parameters.parameter_labels(plan)})
        description = "Coefficients. Those that earlier columns make redundant are set to 0."
        question = Question.of(parameters.Coefficients(), len(labels))
        question.functionals(Sample.complete(plan))  # Refuses a model that has none.
        return Estimates(self._results.ask(Asked(labels, question, description)))

    def fitted(self) -> Floats:
        """Give the predictions, of shape (table rows, ...). With subject=, they are of groups."""
        return self._shaped(self._results.model.fitted_values(self._results.observations))

    def residuals(self) -> Floats:
        """Give the responses less `fitted`; NaN in gaps, and in the rows that were dropped."""
        return self._shaped(self._results.model.residuals(self._results.data("residuals()")))

    def outliers(self) -> pd.DataFrame:
        """Rank the observations, such as images, by their robust distance from the others."""
        return self._results.outliers.copy()

    def permute(
        self,
        terms: Terms = None,
        *,
        method: str = "freedman-lane",
        n_permutations: int = 5000,
        seed: int = 0,
        cluster_threshold: float | None = None,
        tfce: bool | tuple[float, float] = False,
        neighbours: object = None,
        blocks: object = None,
        whole_blocks: bool = False,
        variance_groups: object = None,
        across_terms: bool = False,
        checkpoint: PathLike | None = None,
        dtype: DTypeLike | None = None,
        progress: bool | None = None,
    ) -> Permutations:
        """Run permutation tests, corrected for family-wise error. The design decides the scheme.

        Mixed models and known variances get an approximate wild bootstrap. The result says what
        was done.

        Parameters
        ----------
        terms : str, Estimates, mapping of names to Estimates, or a list of those
            What to test; by default every term. Each row of an `Estimates` is a t contrast.
        method : {"freedman-lane", "smith"}
            Rearrange the residuals without the hypothesis, or the tested columns. For complete
            responses, Smith's scheme costs the same with any number of other terms.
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
            A column whose levels have their own variances, for a Welch-type statistic. By default
            the fit's own.
        across_terms : bool
            Correct over all the tests together.
        checkpoint : path, optional
            A file that keeps the run's state. The same call resumes from it.
        dtype, progress : optional
            As in `anova`, whose values apply by default. Unless one was given, large runs multiply
            in float32.
        """
        settings = permuting.Settings(
            n_permutations, seed, cluster_threshold, tfce, whole_blocks, across_terms, method
        )
        return permuting.permute(
            self._results,
            terms,
            settings,
            neighbours=neighbours,
            blocks=blocks,
            variance_groups=variance_groups,
            checkpoint=checkpoint,
            dtype=dtype,
            progress=progress,
        )

    def _with(self, include: Mapping[str, Estimates | Permutations] | None) -> Results:
        return self._results if include is None else self._results.including(include)

    def report(
        self,
        path: PathLike,
        *,
        include: Mapping[str, Estimates | Permutations] | None = None,
        overwrite: bool = False,
        background: object = None,
        atlas: object = None,
    ) -> None:
        """Write a self-contained HTML report, with the options of `save`. Needs the plot extra."""
        anatomy = read_anatomy(self._results.layout, background, atlas)
        publishing.write_report(self._with(include), path, overwrite, anatomy)

    def save(
        self,
        path: PathLike,
        *,
        include: Mapping[str, Estimates | Permutations] | None = None,
        adjust: Names = (),
        effect_size: Names = (),
        multivariate: bool = False,
        residuals: bool = False,
        report: bool = False,
        overwrite: bool = False,
        background: object = None,
        atlas: object = None,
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
        background : image, path or list of meshes, optional
            For the report: a volume to draw maps over, or a surface's meshes, left first.
        atlas : image or path, optional
            For the report: numbered regions, which name the peaks.
        """
        extras = Extras(names_of(adjust), names_of(effect_size), multivariate, residuals, report)
        if not report and (background is not None or atlas is not None):
            raise InputError("background= and atlas= are for the report. Pass report=True.")
        anatomy = read_anatomy(self._results.layout, background, atlas) if report else None
        publishing.publish(self._with(include), path, extras, overwrite, anatomy)

    def _view(self) -> View:
        return self._results.view()


def results_of(fit: Fit) -> Results:
    """Give the record behind the public result."""
    return fit._results


def load(path: PathLike) -> Fit:
    """Open a folder that `Fit.save` or ``jaxanova fit`` wrote. No pickle is involved.

    Everything works as on the original fit, except what needs the responses themselves:
    `Fit.residuals`, `Fit.outliers`, `Fit.manova` and new permutations.
    """
    return Fit(archive.unpack(path))
