"""The groups that have variances of their own, and how a model's parameters fall among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.strata import Stratum
from jaxanova._design.variables import make_factor
from jaxanova._kernels.variance_groups import NO_DF
from jaxanova._messages import InputError
from jaxanova._typing import Array

# A parameter belongs to one group if less than this share of its information lies outside it.
_OUTSIDE = 1e-12


class Groups(NamedTuple):
    """`codes` numbers the group of each of a plan's units. No group is empty."""

    names: list[str]
    codes: Array

    @property
    def members(self) -> Array:
        """(groups, units), of zeros and ones."""
        return np.asarray(self.codes == np.arange(len(self.names))[:, None], float)

    def residual_df(self, stratum: Stratum) -> Array:
        """Share a stratum's residual df among the groups: each unit has 1 less its leverage."""
        return np.bincount(self.codes, 1 - np.square(stratum.basis).sum(axis=1))


def groups_of(plan: Plan, columns: Sequence[str]) -> Groups:
    """Cross the columns. Each must have one value for each unit."""
    table, factors = plan.table.iloc[plan.rows.ravel()], []
    for name in columns:
        factors.append(make_factor(table[name]))
        by_cell = factors[-1].codes.reshape(plan.rows.shape)
        if (by_cell != by_cell[:, :1]).any():
            raise InputError(
                f"variance_groups names {name!r}, which varies within subjects. Name a column "
                "that groups the subjects: each condition has a variance of its own already."
            )
    codes = np.column_stack([factor.codes[:: plan.rows.shape[1]] for factor in factors])
    cells, place = np.unique(codes, axis=0, return_inverse=True)
    names = [
        ":".join(str(factor.levels[code]) for factor, code in zip(factors, cell, strict=True))
        for cell in cells
    ]
    return Groups(names, place.ravel())


def check_groups(plan: Plan) -> None:
    """Refuse groups whose variances no response could estimate."""
    groups = groups_of(plan, plan.options.variance_groups)
    column, unit = ":".join(plan.options.variance_groups), "observation"
    if plan.options.subject:
        unit = "subject"
    if len(groups.names) < 2:
        raise InputError(
            f"variance_groups needs two groups or more, but {column!r} is {groups.names[0]!r} in "
            "every row that is analysed. Leave it out."
        )
    sizes = np.bincount(groups.codes)
    df = np.min([groups.residual_df(stratum) for stratum in plan.strata], axis=0)
    for name, size, own_df in zip(groups.names, sizes, df, strict=True):
        if size < 2 or own_df < NO_DF:
            cause = f"has one {unit}" if size < 2 else f"has no more {unit}s than parameters"
            raise InputError(
                f"The variance group {column}={name!r} {cause}, so its variance cannot be "
                "estimated. Merge it with another group, or leave it out."
            )


class Split(NamedTuple):
    """A stratum's orthonormal basis, turned so that most columns are zero outside one group."""

    own: list[Array]  # for each group, (its parameters, rank)
    shared: Array  # (s, rank): the rest
    information: Array  # (s, s, groups): each group's cross-products of the shared columns


def split_parameters(stratum: Stratum, groups: Groups) -> Split:
    """A group's own parameters are the eigenvectors of its Q_g'Q_g that have eigenvalue 1."""
    blocks = [stratum.basis[groups.codes == code] for code in range(len(groups.names))]
    grams = np.array([block.T @ block for block in blocks])
    pairs = zip(*np.linalg.eigh(grams), strict=True)
    own = [vectors[:, values > 1 - _OUTSIDE].T for values, vectors in pairs]
    taken = np.vstack(own)
    values, vectors = np.linalg.eigh(taken.T @ taken)
    shared = vectors[:, values < 0.5].T
    return Split(own, shared, np.moveaxis(shared @ grams @ shared.T, 0, 2))
