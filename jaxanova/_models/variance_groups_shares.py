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
        return _traces([sandwich(solved, block) for block in blocks])


def _traces(shares: list[Array]) -> Traces:
    """The M_g add up to the identity, which gives the last group's traces from the others'."""
    precision = invert(sum(shares[1:], start=shares[0]))
    first, second = traces_of(precision, shares[:-1])
    second = np.concatenate([second, (first - second.sum(axis=1))[:, None]], axis=1)
    first = np.vstack([first, len(precision) - first.sum(axis=0)])
    return Traces(precision, first, np.concatenate([second, [first - second.sum(axis=0)]]))


def traces_of(left: Array, shares: list[Array]) -> tuple[Array, Array]:
    """Give tr(A S_g) and tr(A S_g A S_h)."""
    products = np.empty((len(shares), *left.shape))
    for product, share in zip(products, shares, strict=True):
        np.einsum("ijk,jlk->ilk", left, share, out=product)
    return np.einsum("giik->gk", products), np.einsum("gijk,hjik->ghk", products, products)


def is_small(groups: int, rows: Array) -> bool:
    """Tell whether all the V_g together are smaller than two matrices over the parameters."""
    return bool(groups * len(rows) ** 2 <= 2 * rows.shape[1] ** 2)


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
        if not len(self.split.shared):
            return np.zeros((len(self.variances), 0, 0, self.variances.shape[1]))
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
        if is_small(len(self.variances), rows):
            return self._traces_by_rows(rows)
        return self._traces_by_parameters(rows)

    def _traces_by_rows(self, rows: Array) -> Traces:
        """Form each V_g."""
        own, shared, owners = self._turned(rows)
        (q, s, width), (groups, count) = shared.shape, self.variances.shape
        # V_g is linear in sigma_g^2 and the entries of K_g, so one product gives it.
        by_variance = np.einsum("go,iok,jok->gijk", owners, own, own).reshape(groups, -1, 1, width)
        by_entry = np.einsum("iak,jbk->ijabk", shared, shared).reshape(q * q, s * s, width)
        entries = self._shared_blocks().reshape(groups, s * s, count)
        shares = [
            contract(np.hstack([by_variance[g], by_entry]), np.vstack([variance, entries[g]]))
            for g, variance in enumerate(self.variances)
        ]
        return _traces([share.reshape(q, q, count) for share in shares])

    def _traces_by_parameters(self, rows: Array) -> Traces:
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
            more = traces_of(sandwich(shared.swapaxes(0, 1), precision), list(blocks))
            first, second = first + more[0], second + more[1] + mixed + mixed.swapaxes(0, 1)
        return Traces(precision / unit, first, second)
