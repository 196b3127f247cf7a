"""One residual: observations are independent, with one variance for each response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxanova._design.triangular import orthonormal_rows
from jaxanova._models.answers import Exchangeable, Ratio, Resampling, Variances
from jaxanova._models.cohorts import Part
from jaxanova._models.least_squares import LeastSquares, squared_lengths
from jaxanova._models.records import ALL, Columns
from jaxanova._typing import Array


class OneResidual(LeastSquares):
    name = "one residual"

    def residual_variance(self) -> Variances:
        """Give s^2 = RSS / df for every response, with its df."""
        (error,) = self.plan.errors
        return Variances(self.ms(error), self.df(error))

    def _error_of(self, columns: Columns) -> Variances:
        variance, df = self.residual_variance()
        return Variances(variance[columns], df[columns] if np.ndim(df) else df)

    def with_error(self, position: int, numerator: Ratio) -> Ratio:
        variance, df = self._error_of(ALL)
        return replace(numerator, ms_den=variance, df_den=df, error="Residual")

    def variances(self, part: Part, rows: Array) -> Variances:
        """Var(k'c) = |k|^2 s^2, in an orthonormal basis."""
        variance, df = self._error_of(part.columns)
        lengths = squared_lengths(part.sample.orthonormal_functionals(rows))
        return Variances(lengths * variance, np.tile(np.asarray(df, float), (len(rows), 1)))

    def ratio(self, part: Part, label: str, rows: Array) -> Ratio:
        """SS = |U'c|^2, where U is an orthonormal basis of the functionals."""
        basis = orthonormal_rows(part.sample.orthonormal_functionals(rows))
        ss = np.square(self.effects(part, basis)).sum(axis=0)
        variance, df = self._error_of(part.columns)
        return Ratio(label, ss, len(rows), variance, df, "Residual")

    def standard_deviation(self) -> Array:
        return np.asarray(np.sqrt(self.residual_variance().variance))

    def resampling(self) -> Resampling:
        return Exchangeable()
