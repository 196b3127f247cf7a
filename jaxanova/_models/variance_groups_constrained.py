"""Welch's F from the model that the hypothesis constrains, as Welch (1951) wrote it one-way.

Let the columns of N span the coefficients that Lb = 0 leaves free. With I_g a group's information
over its variance, and I their sum, the covariance of b is C = I^-1, and under the hypothesis it is
C0 = N (N'IN)^-1 N'. Then

    e'V^-1 e = min over c of (b - Nc)' I (b - Nc),

and M_g has the same traces as (C - C0) I_g. So the matrix to invert is N'IN, and not V. One-way it
is a single number, the sum of the weights, and Nc is the weighted mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxanova._design.spans import complete, orthonormal
from jaxanova._models.small_matrices import invert, sandwich
from jaxanova._models.variance_groups_design import Split
from jaxanova._models.variance_groups_shares import traces_of
from jaxanova._typing import Array

# A direction that enters an orthonormal hypothesis by less than this does so through rounding.
_UNTOUCHED = 1e-12
# C - C0 is found by subtraction, and keeps nine digits while the variances are within this ratio.
WIDEST_RATIO = 1e6


class WaldTraces(NamedTuple):
    statistic: Array  # (k,): e'V^-1 e
    first: Array  # (groups, k): tr M_g
    second: Array  # (groups, groups, k): tr(M_g M_h)


@dataclass(frozen=True, eq=False)
class Constrained:
    """A hypothesis for complete responses, on p parameters: the groups' own, and then the shared.

    Own parameters that the hypothesis does not touch cancel from C - C0, and are left out.
    """

    tested: Array  # (p, rank): takes coefficients to b, less any part in the span of N
    free: Array  # (p, m): N
    owners: Array  # (groups, own), of zeros and ones
    information: Array  # (s, s, groups), on the shared parameters

    @classmethod
    def of(cls, split: Split, rows: Array) -> Constrained:
        """`rows`, (q, rank), are independent functionals."""
        hypothesis, own = orthonormal(rows.T), []
        for basis in split.own:
            directions, sizes, _ = np.linalg.svd(basis @ hypothesis, full_matrices=False)
            own.append(directions[:, sizes > _UNTOUCHED].T @ basis)
        owners = np.repeat(np.eye(len(own)), list(map(len, own)), axis=1)
        turned = np.vstack([*own, split.shared]) @ hypothesis
        free = complete(turned)[:, len(rows) :]
        return cls(turned @ hypothesis.T, free, owners, split.information)

    @cached_property
    def free_information(self) -> Array:
        """(groups, m, m): N'I_g N, times the group's variance. Large, unless `is_smaller`."""
        own, shared = np.split(self.free, [self.owners.shape[1]])
        by_group = np.moveaxis(self.information, 2, 0)
        return np.asarray((self.owners[:, None] * own.T) @ own + shared.T @ by_group @ shared)

    def test(self, coefficients: Array, variances: Array) -> WaldTraces:
        # In units of the smallest variance, no square leaves the range of floats.
        unit = variances.min(axis=0)
        weights = unit / variances
        covariance = invert(np.tensordot(self.free_information, weights, (0, 0)))  # (N'IN)^-1
        statistic = self._distance(self.tested @ coefficients, weights, covariance) / unit
        return WaldTraces(statistic, *self._traces(weights, covariance))

    def _distance(self, b: Array, weights: Array, covariance: Array) -> Array:
        """Give (b - Nc)' I (b - Nc) at the weighted least-squares c."""
        on_own, on_shared = self.owners.T @ weights, self.information @ weights

        def weighted(x: Array) -> Array:
            own, shared = np.split(x, [len(on_own)])
            return np.vstack([on_own * own, np.einsum("ijk,jk->ik", on_shared, shared)])

        left = b - self.free @ np.einsum("ijk,jk->ik", covariance, self.free.T @ weighted(b))
        return np.asarray(np.einsum("ik,ik->k", left, weighted(left)))

    def _traces(self, weights: Array, covariance: Array) -> tuple[Array, Array]:
        """Expand (C - C0) I_g. On a group's own parameters, C I_g is the identity."""
        products = np.tensordot(self.free_information, covariance, 1)
        products *= weights[:, None, None]
        constrained = np.einsum("giik->gk", products)  # tr(C0 I_g)
        second = np.einsum("gijk,hjik->ghk", products, products)  # tr(C0 I_g C0 I_h)
        counts, on_shared = self.owners.sum(axis=1, keepdims=True), np.zeros(1)
        if len(self.information):
            # On the shared parameters, the traces of C - C0 take the place of those of C0.
            blocks = list(np.moveaxis(self.information[..., None] * weights, 2, 0))
            under_null = sandwich(self.free[self.owners.shape[1] :, :, None], covariance)
            on_shared, gained = traces_of(invert(np.sum(blocks, axis=0)) - under_null, blocks)
            null_first, null_second = traces_of(under_null, blocks)
            constrained -= null_first
            second += gained - null_second
        groups = np.arange(len(weights))
        second[groups, groups] += counts - 2 * constrained
        return counts - constrained + on_shared, second


def is_smaller(constrained: Constrained) -> bool:
    """Tell whether N'IN is smaller than V, and the groups are few enough to form each N'I_g N."""
    (p, m), groups = constrained.free.shape, len(constrained.owners)
    return bool(0 < m < p - m and groups * m**2 <= 2 * p**2)
