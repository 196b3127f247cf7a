"""Each group's share V_g of the covariance V of estimates Lb, under generalised least squares.

With B_g a group's information and C = (sum B_g / sigma_g^2)^-1, the share is V_g = L K_g L' for
K_g = C B_g C / sigma_g^2. It is also the derivative of V in log sigma_g^2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxanova._design.triangular import multiply
from jaxanova._models.records import contract
from jaxanova._models.small_matrices import invert, sandwich, sandwich_diagonal
from jaxanova._models.variance_groups_design import Split
from jaxanova._typing import Array


class Traces(NamedTuple):
    """What Welch's F needs of M_g = V^-1 V_g."""

    precision: Array  # (q, q, k): V^-1
    first: Array  # (groups, k): tr M_g
    second: Array  # (groups, groups, k): tr(M_g M_h)


class OwnShares(NamedTuple):
    """For responses with gaps or weights, each of which has its own B_g."""

    information: Array  # (rank, rank, groups, k)
    variances: Array  # (groups, k)

    def _solved(self, rows: Array) -> tuple[Array, Array]:
        """Give LC, and each B_g / sigma_g^2 along a first axis."""
        # A group that a response lacks has no information, whatever variance stands in for it.
        information = self.information / np.nan_to_num(self.variances, nan=1.0)
        return multiply(rows, invert(information.sum(axis=2))), np.moveaxis(information, 2, 0)

    def diagonals(self, rows: Array) -> Array:
        """Give the diagonal of each V_g, (groups, q, k)."""
        solved, blocks = self._solved(rows)
        return np.array([sandwich_diagonal(solved, block) for block in blocks])

    def traces(self, rows: Array) -> Traces:
        solved, blocks = self._solved(rows)
        shares = np.array([sandwich(solved, block) for block in blocks])
        precision = invert(shares.sum(axis=0))
        return Traces(precision, *_traces_of(precision, shares))


def _traces_of(left: Array, shares: Array) -> tuple[Array, Array]:
    products = np.einsum("ijk,gjlk->gilk", left, shares)
    return np.einsum("giik->gk", products), np.einsum("gijk,hjik->ghk", products, products)


class SplitShares(NamedTuple):
    """For complete responses. In the split basis K_g is sigma_g^2 I on the group's own parameters.

    Only its block on the shared parameters needs C, so that many groups cost little.
    """

    split: Split
    variances: Array

    def _turned(self, rows: Array) -> tuple[Array, Array, Array]:
        """Give L on the own and the shared parameters, and the (groups, own) owners of those."""
        own = np.einsum("op,qpk->qok", np.vstack(self.split.own), rows)
        owners = np.repeat(np.eye(len(self.variances)), list(map(len, self.split.own)), axis=1)
        return own, np.einsum("sp,qpk->qsk", self.split.shared, rows), owners

    def _shared_blocks(self) -> Array:
        """Give each K_g on the shared parameters, (groups, s, s, k)."""
        information = self.split.information[..., None] / self.variances
        inverse = invert(information.sum(axis=2))
        return np.array([sandwich(inverse, block) for block in np.moveaxis(information, 2, 0)])

    def diagonals(self, rows: Array) -> Array:
        own, shared, owners = self._turned(rows)
        shares: Array = np.einsum("go,qok->gqk", owners, np.square(own)) * self.variances[:, None]
        if shared.size:
            shares += [sandwich_diagonal(shared, block) for block in self._shared_blocks()]
        return shares

    def traces(self, rows: Array) -> Traces:
        """With P = L'V^-1 L, tr M_g = tr(P K_g) and tr(M_g M_h) = tr(P K_g P K_h)."""
        # In units of the largest variance, no square leaves the range of floats.
        unit = self.variances.max(axis=0)
        (own, shared, owners), variances = self._turned(rows), self.variances / unit
        # Each own parameter adds its column's outer product, times its group's variance.
        outer = (own[:, None] * own).reshape(len(rows) ** 2, *own.shape[1:])
        covariance = contract(outer, owners.T @ variances).reshape(len(rows), len(rows), -1)
        if shared.size:
            blocks = self._shared_blocks() / unit
            covariance += sandwich(shared, blocks.sum(axis=0))
        precision = invert(covariance)
        solved = multiply(own.swapaxes(0, 1), precision)
        among_own = multiply(solved, own)
        first = variances * (owners @ np.einsum("ook->ok", among_own))
        by_pair = owners @ np.tensordot(owners, np.square(among_own, out=among_own), 1)
        second = by_pair * variances[:, None] * variances
        if shared.size:
            across = multiply(solved, shared)
            squares = np.tensordot(owners, across[:, :, None] * across[:, None], 1)
            mixed = variances[:, None] * np.einsum("gabk,habk->ghk", squares, blocks)
            more = _traces_of(sandwich(shared.swapaxes(0, 1), precision), blocks)
            first, second = first + more[0], second + more[1] + mixed + mixed.swapaxes(0, 1)
        return Traces(precision / unit, first, second)
