"""What the first pass keeps, from which every later number follows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from jaxanova._design.mean_squares import Moments
from jaxanova._design.plan import Plan
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, Note, counted
from jaxanova._typing import Array


class Status(IntEnum):
    """Why a response was not analysed. Saved results hold these numbers."""

    FITTED = 0
    CONSTANT = 1
    INFINITE = 2
    EMPTY = 3
    SPARSE = 4
    SINGULAR = 5
    EXTREME = 6
    UNBALANCED = 7


_REASONS = {
    Status.CONSTANT: "constant",
    Status.INFINITE: "has an infinite value",
    Status.EMPTY: "no observations",
    Status.SPARSE: "fewer observations than min_coverage",
    Status.SINGULAR: "a covariate is constant or aliased there, or its weights are too unequal",
    Status.EXTREME: "too large or too small to square; rescale it",
    Status.UNBALANCED: "missing values, which restricted=True does not allow",
}


@dataclass(frozen=True, eq=False)
class Evidence:
    """The last axis of each array runs over the analysed responses.

    ss              (sources, responses), in the order of `plan.sources`
    coordinates     of the response less its `shift`, in the strata's bases
    shift, status   (responses,)
    n               (responses,), the observations used
    cross_products  with subject=: the upper triangle of all scores' residual cross-products

    A response with gaps, weights or covariates of its own has no coordinates. Those responses
    are listed in `own_index`, and the arrays `own_*` have one column for each of them.
    """

    plan: Plan
    layout: Layout
    arrays: Mapping[str, Array]
    _mean_squares: dict[int, Array] = field(default_factory=dict)

    @property
    def ss(self) -> Array:
        return self.arrays["ss"]

    @property
    def own(self) -> Array:
        return self.arrays.get("own_index", np.zeros(0, np.intp))

    @cached_property
    def fitted(self) -> Array:
        return np.asarray(self.arrays["status"] == Status.FITTED)

    def by_response(self, shared: Any, own: Any) -> Any:
        """Give the value that responses share, or an array if some have another of their own."""
        if np.all(own == np.asarray(shared)[..., None]):
            return shared
        values = np.empty((*np.shape(shared), self.layout.size), np.result_type(shared, own))
        values[...] = np.asarray(shared)[..., None]
        values[..., self.own] = own
        return values

    def df(self, position: int) -> Any:
        own = self.arrays["own_df"][position] if len(self.own) else np.zeros(0)
        return self.by_response(self.plan.df[position], own)

    def ms(self, position: int) -> Array:
        if position not in self._mean_squares:
            df = self.df(position)
            self._mean_squares[position] = self.ss[position] / np.where(df > 0, df, np.nan)
        return self._mean_squares[position]

    @cached_property
    def own_moments(self) -> Moments:
        assert self.plan.mean_squares
        table = np.moveaxis(self.arrays["own_expectations"], -1, 0)
        return Moments(table, self.plan.mean_squares.moments.random)

    def combine(self, weights: Array) -> tuple[Array, Any]:
        """Combine mean squares by weights, (sources,) or (sources, responses); also give df."""
        used = np.flatnonzero(weights.reshape(len(weights), -1).any(axis=1)).tolist()
        if weights.ndim == 1 and len(used) == 1:
            ms, weight = self.ms(used[0]), weights[used[0]]
            return ms if weight == 1 else weight * ms, self.df(used[0])
        total, spread = np.zeros((2, self.layout.size))
        with np.errstate(all="ignore"):
            for row in used:
                part = np.where(weights[row] != 0, weights[row] * self.ms(row), 0)
                total += part
                spread += np.square(part) / np.maximum(self.df(row), 1)
            df = np.square(total) / spread if len(used) else np.float64(np.nan)
        return np.where(weights.any(axis=0), total, np.nan), df

    def functional_values(self, functionals: Array) -> Array:
        """Apply functionals, (rows, coordinates), to every response."""
        values: Array = functionals @ self.arrays["coordinates"]
        constant = self.plan.constant
        level = functionals @ constant
        # Rounding must not let a large mean into a contrast.
        felt = np.abs(level) > 1e-11 * np.linalg.norm(functionals, axis=1) * np.linalg.norm(
            constant
        )
        for row in np.flatnonzero(felt):
            values[row] += level[row] * self.arrays["shift"]
        return values

    @cached_property
    def packing(self) -> Array:
        """For each pair of scores, its row in `cross_products`."""
        return unpacking(self.plan.rows.shape[1])

    @property
    def cross_products(self) -> Array:
        return self.arrays.get("cross_products", self.ss[-1:])

    def require_one_design(self, what: str) -> None:
        if len(self.own):
            raise InputError(
                f"{what} need one design for all responses, but "
                f"{counted(len(self.own), self.layout.noun)} "
                "have missing values, weights or covariates of their own. Refit with "
                "min_coverage=1 to leave out those with gaps, and with one weight and covariate "
                "value per row."
            )

    def reasons(self) -> Iterator[Note]:
        """Count the responses that have no test, by cause."""
        noun, plan = self.layout.noun, self.plan
        counts = np.bincount(self.arrays["status"], minlength=len(Status))
        for status, reason in _REASONS.items():
            if counts[status]:
                yield Note(f"NaN for {counted(int(counts[status]), noun)}: {reason}.")
        for error in (
            e
            for e in plan.errors
            if plan.df[e] and plan.strata[plan.sources[e].stratum].model.terms
        ):
            label, df = plan.sources[error].label, self.df(error)
            if exact := int(np.count_nonzero((self.ss[error] == 0) & (df > 0))):
                yield Note(f"No F against {label} for {counted(exact, noun)}: fitted exactly.")
            if spent := int(np.count_nonzero(df == 0)):
                yield Note(f"No F against {label} for {counted(spent, noun)}: no df are left.")
        if len(self.own):
            n = self.arrays["n"][self.own]
            if gaps := int(np.count_nonzero(n < plan.rows.size)):
                yield Note(
                    f"{counted(gaps, noun)} with missing values used as few as {n.min()} of the "
                    f"{plan.rows.size} observations, each with its own df; see fit.n."
                )
            changed = np.delete(self.arrays["own_df"] != plan.df[:, None], plan.errors, axis=0)
            if lost := int(changed.any(axis=0).sum()):
                yield Note(
                    f"For {counted(lost, noun)} the gaps empty a cell, so some terms test less "
                    "there, on fewer df."
                )


def unpacking(size: int) -> Array:
    """Give the place of each entry of a symmetric matrix in its packed upper triangle."""
    places = np.zeros((size, size), np.intp)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.asarray(np.maximum(places, places.T))
