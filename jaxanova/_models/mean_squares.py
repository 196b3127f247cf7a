"""Expected mean squares: with random terms, each error is a combination of mean squares.

The combination has the expectation that the question's own variance has, and Satterthwaite's df.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.mean_squares import MeanSquares, Moments
from jaxanova._design.origins import moved, random_slopes
from jaxanova._design.plan import Plan
from jaxanova._design.triangular import multiply, orthonormal_rows
from jaxanova._messages import InputError, Note, counted, listing
from jaxanova._models.answers import Ratio, Resampling, Variances
from jaxanova._models.cohorts import Part
from jaxanova._models.least_squares import LeastSquares, squared_lengths
from jaxanova._models.records import Columns
from jaxanova._questions.parameters import spell_sum
from jaxanova._typing import Array

# A loading is rounding below this share of the squared lengths that were multiplied to give it.
_NEGLIGIBLE = 1e-20


class _Table(NamedTuple):
    """Mean squares by their place in `plan.sources`, with their expectations.

    `loadings` are the random terms' blocks Z, (rank, levels, k), in the orthonormal basis.
    """

    ms: Callable[[int], Array]
    df: Callable[[int], Array]
    moments: Moments
    loadings: list[Array]


class ExpectedMeanSquares(LeastSquares):
    name = "expected mean squares"

    @cached_property
    def _own_moments(self) -> Moments | None:
        if not self.own or self.own.expectations is None:
            return None
        return Moments(
            np.moveaxis(self.own.expectations, -1, 0), _squares(self.plan).moments.random
        )

    def _combination(self, choose: Callable[[Moments], Array]) -> Variances:
        """Combine every response's mean squares by the weights that `choose` gives."""
        weights = choose(_squares(self.plan).moments)
        if self._own_moments:
            weights = self.with_own(weights, choose(self._own_moments).T)
        return combine(weights, self.ms, self.df, self.size)

    def with_error(self, position: int, numerator: Ratio) -> Ratio:
        ms, df = self._combination(lambda moments: moments.denominators[..., position, :])
        label = _error_label(self.plan, _squares(self.plan).moments.denominators[position])
        return replace(numerator, ms_den=ms, df_den=df, error=label)

    def variance_components(self) -> dict[str, Array]:
        def component(row: int) -> Array:
            return self._combination(lambda moments: moments.estimators[..., row, :]).variance

        return {name: component(row) for row, name in enumerate(_squares(self.plan).components)}

    # Other questions

    def _table(self, part: Part) -> _Table:
        """Give the mean squares of the fit's own table."""
        squares = _squares(part.sample.plan)
        moments = replace(squares.moments, table=squares.table[None])
        if part.sample.present is not None and self._own_moments:
            order = np.argsort(self.own_columns)
            places = order[
                np.searchsorted(self.own_columns, np.asarray(part.columns), sorter=order)
            ]
            moments = replace(self._own_moments, table=self._own_moments.table[places])
        return _Table(
            lambda row: self.ms(row)[part.columns],
            lambda row: _of(self.df(row), part.columns),
            moments,
            [multiply(part.sample.root(0), z[:, :, None]) for z in squares.loadings],
        )

    def _table_at(self, part: Part, table: _Table, shift: Array) -> _Table:
        """Give the mean squares that the random terms have when covariates' origins are moved."""
        plan, squares = part.sample.plan, _squares(part.sample.plan)
        stratum, columns = plan.strata[0], multiply(part.sample.root(0), shift)
        loadings = [multiply(columns, z[:, :, None]) for z in squares.loadings]
        expected = np.zeros((columns.shape[2], *squares.table.shape))
        expected[:, -1, -1] = part.sample.df_residual(0) > 0
        ms = {len(plan.sources) - 1: table.ms(len(plan.sources) - 1)}
        for row in (row for row in squares.moments.random if plan.df[row]):
            hypothesis = stratum.hypotheses[row]
            nested = (stratum.metric @ hypothesis.rotation)[:, : hypothesis.tested.stop, None]
            tested = orthonormal_rows(multiply(columns, nested).swapaxes(0, 1))[hypothesis.tested]
            ms[row] = np.square(self.effects(part, tested)).mean(axis=0)
            expected[:, row] = _expectation(tested, loadings)
        return _Table(ms.__getitem__, table.df, replace(squares.moments, table=expected), loadings)

    def _errors(self, part: Part, hypotheses: list[Array]) -> Iterator[tuple[Array, Variances]]:
        """Yield the weights and the error of each set of rows, given in the orthonormal basis."""
        own_table, slopes = self._table(part), random_slopes(_squares(part.sample.plan))
        tables: dict[bytes, _Table] = {}
        for rows in hypotheses:
            table = own_table
            origins = [slope.origin(multiply(rows, part.sample.root(0))) for slope in slopes]
            if np.any(origins):
                if (key := np.array(origins).tobytes()) not in tables:
                    tables = {key: self._table_at(part, own_table, moved(slopes, origins))}
                table = tables[key]
            weights = table.moments.synthesise(_expectation(rows, table.loadings)).T
            weights = weights[:, 0] if part.sample.present is None else weights
            yield weights, combine(weights, table.ms, table.df, len(self.status[part.columns]))

    def variances(self, part: Part, rows: Array) -> Variances:
        rows = part.sample.orthonormal_functionals(rows)
        weights, errors = zip(*self._errors(part, list(rows[:, None])), strict=True)
        lacking = [row.any() and not w.any() for row, w in zip(rows, weights, strict=True)]
        if any(lacking) and part.sample.present is None:
            raise InputError(
                "With random=, no combination of mean squares estimates the variance of these "
                "estimates. Ask for contrasts of them, or use subject= or a mixed model."
            )
        df = np.broadcast_arrays(*(np.atleast_1d(error.df) for error in errors))
        return Variances(np.array([error.variance for error in errors]), np.array(df, float))

    def ratio(self, part: Part, label: str, rows: Array) -> Ratio:
        if not _squares(part.sample.plan).fixed_part(orthonormal_rows(rows)[:, :, 0].T):
            raise InputError(f"{label} involves only random terms. Read their rows of the table.")
        basis = orthonormal_rows(part.sample.orthonormal_functionals(rows))
        ((weights, error),) = self._errors(part, [basis])
        if not weights.any() and part.sample.present is None:
            raise InputError(
                f"With random=, no combination of mean squares is an error for {label}."
            )
        ss = np.square(self.effects(part, basis)).sum(axis=0)
        name = _error_label(self.plan, weights.reshape(len(weights), -1)[:, 0])
        return Ratio(label, ss, len(rows), error.variance, error.df, name)

    def effect_size(self, ratio: Ratio, kind: str) -> Array:
        single = ratio.error in [source.label for source in self.plan.sources]
        if kind != "eta2" and not (kind == "partial_eta2" and single):
            raise InputError(
                f"With random=, {kind} is not defined for {ratio.label!r}. Use eta2 or "
                "fit.variance_components(), or refit with subject=."
            )
        return super().effect_size(ratio, kind)

    def standard_deviation(self) -> Array:
        """Add up the variance components, which needs all of them to be of intercepts."""
        if any(term.covariates for term in self.plan.random):
            raise InputError(
                "With random slopes the SD depends on the covariate, so there is no d."
            )
        components = np.array(list(self.variance_components().values()))
        # Without residual df, the highest random term holds the residual variance.
        total = components[:-1].sum(axis=0) + np.nan_to_num(components[-1])
        return np.asarray(np.sqrt(np.where(total > 0, total, np.nan)))

    def check_comparable(self) -> None:
        raise InputError("compare() has no valid error with random=. Use fit.test(L).")

    def resampling(self) -> Resampling:
        raise InputError(
            "With random=, observations are not exchangeable, so there is no valid permutation "
            "test. Refit with subject= or as a mixed model, or correct the parametric p with "
            "fit[term].adjust('fdr')."
        )

    # Description

    def extra_columns(self) -> tuple[str, ...]:
        return ("error",)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"Expected mean squares": expected_mean_squares(self.plan)}

    @property
    def _kind(self) -> str:
        return "restricted" if self.plan.options.restricted else "unrestricted"

    def heading(self) -> Iterator[str]:
        yield f"Random, {self._kind}: {'; '.join(term.label for term in self.plan.random)}"

    def methods(self) -> Iterator[str]:
        yield (
            f"{listing(term.label for term in self.plan.random)} were random, in the {self._kind} "
            "model. Errors follow from the expected mean squares, with Satterthwaite's df where "
            "they combine several."
        )

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        for term in self.plan.model.terms:
            if count := int(np.count_nonzero(np.less(self.term(term.label).ms_den, 0))):
                yield Note(
                    f"No F for {term.label!r} in {counted(count, noun)}: its synthesised error is "
                    "not positive."
                )


def _squares(plan: Plan) -> MeanSquares:
    if plan.mean_squares is None:
        raise InputError("Expected mean squares need random=.")
    return plan.mean_squares


def _of(values: Array, columns: Columns) -> Array:
    return values[columns] if np.ndim(values) else values


def _expectation(rows: Array, loadings: list[Array]) -> Array:
    """Give each component's coefficient, (k, components), in E|rows c|^2 / q: |rows Z|^2 / q."""
    length, coefficients = squared_lengths(rows).sum(axis=0), []
    for z in loadings:
        square = np.square(multiply(rows, z)).sum(axis=(0, 1))
        rounding = _NEGLIGIBLE * length * np.square(z).sum(axis=(0, 1))
        coefficients.append(np.where(square < rounding, 0, square))
    return np.asarray(np.stack(np.broadcast_arrays(*coefficients, length), axis=1) / len(rows))


def combine(
    weights: Array, ms: Callable[[int], Array], df: Callable[[int], Array], size: int
) -> Variances:
    """Give S = sum of a_i MS_i, and Satterthwaite's df, S^2 / sum of (a_i MS_i)^2 / df_i.

    `weights` is (sources,), or (sources, responses). Where all are 0, the result is NaN.
    """
    used = np.flatnonzero(weights.reshape(len(weights), -1).any(axis=1)).tolist()
    if weights.ndim == 1 and len(used) == 1:
        return Variances(weights[used[0]] * ms(used[0]), df(used[0]))
    total, spread = np.zeros((2, size))
    with np.errstate(all="ignore"):
        for row in used:
            share = np.where(weights[row] != 0, weights[row] * ms(row), 0)
            total += share
            spread += np.square(share) / np.maximum(df(row), 1)
        satterthwaite = np.square(total) / spread if used else np.array(np.nan)[()]
    return Variances(np.where(weights.any(axis=0), total, np.nan), satterthwaite)


def _error_label(plan: Plan, weights: Array) -> str:
    return spell_sum(weights, [source.label for source in plan.sources])


def expected_mean_squares(plan: Plan) -> pd.DataFrame:
    """Tabulate each term's expected mean square and its error, for complete data."""
    squares = _squares(plan)
    rows = [*range(len(plan.model.terms)), len(plan.sources) - 1]
    names = [f"Var({name})" for name in squares.components]
    table = pd.DataFrame(squares.table[rows], [plan.sources[row].label for row in rows], names)
    table["fixed"] = [", ".join(squares.fixed_part(plan.tested(row))) for row in rows[:-1]] + [""]
    table["error"] = [_error_label(plan, squares.moments.denominators[row]) for row in rows]
    return table.rename_axis("term")
