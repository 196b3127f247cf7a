"""The orthonormal basis of each response that has gaps, weights or covariates of its own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxanova._kernels.rearranged import Gaps, OwnBasis, VarianceGroups
from jaxanova._models.cases import Cases
from jaxanova._resampling.hypotheses import slots, tested_first
from jaxanova._resampling.reading import Cohort
from jaxanova._resampling.score_model import ScoreModel
from jaxanova._typing import Array

# Columns of length near 1 lie in a space if no entry is further than this from it.
_SAME_SPAN = 1e-9
# A factor with larger entries would magnify float32's rounding too much.
_LARGEST_FACTOR = 100


@dataclass(frozen=True, eq=False)
class OwnBases:
    """`bases`, (k, units, rank), are weighted, 0 in gaps, and have the tested columns first.

    A response that has lost a cell has columns of zeros. If all lie in the shared basis's span,
    they are that basis times `factors`, (k, rank, rank), which take less room and time.
    """

    present: Array  # (units, k)
    bases: Array
    factors: Array | None

    @property
    def design(self) -> Gaps | OwnBasis:
        parts: list[Any]
        if self.factors is None:
            parts = [np.moveaxis(self.bases, 0, -1)]
            return OwnBasis(*parts)
        missing_first = np.argsort(self.present, axis=0, kind="stable").astype(np.int32)
        count = np.sum(~self.present, axis=0, dtype=np.int32)
        parts = [np.moveaxis(self.factors, 0, -1), missing_first, count]
        return Gaps(*parts)

    def variance_groups(self, membership: Array) -> VarianceGroups:
        parts = (self.bases[:, member > 0] for member in membership)
        grams = np.array([part.swapaxes(1, 2) @ part for part in parts])
        sizes = membership @ self.present
        df = sizes - np.trace(grams, axis1=2, axis2=3)
        # A column of zeros gets information of its own, so that it can be eliminated.
        grams += np.eye(self.bases.shape[2]) * ~self.bases.any(axis=1, keepdims=True)
        fields: list[Any] = [sizes, np.moveaxis(grams, 1, -1), df]
        return VarianceGroups(*fields)


def own_bases(model: ScoreModel, cases: Cases, cohorts: Iterable[Cohort], beside: bool) -> OwnBases:
    """With B'WB = R'R, a response's basis is sqrt(W) B R^-1, turned to its tested directions.

    `beside` says that the responses have weights or covariates of their own.
    """
    hypothesis, (units, rank), count = model.hypothesis, model.basis.shape, cases.y.shape[2]
    shared = None if beside else model.basis
    bases, factors = np.zeros((count, units, rank)), np.zeros((count, rank, rank))
    for members, kept, sample in cohorts:
        tested = hypothesis.tested(sample)
        own_rank, own_df, _ = tested.shape
        turn = np.zeros((len(members), own_rank, rank))
        root = np.moveaxis(sample.root(hypothesis.stratum), -1, 0)
        turn[:, :, slots(own_df, own_rank, model.df)] = np.linalg.solve(root, tested_first(tested))
        unweighted = np.moveaxis(sample.basis(hypothesis.stratum), -1, 0)
        bases[np.ix_(members, kept)] = unweighted @ turn
        if shared is not None:
            columns = sample.plan.root_weights[:, None] * unweighted
            in_shared = np.linalg.pinv(shared[kept], _SAME_SPAN) @ columns
            factors[members] = in_shared @ turn
            if np.abs(shared[kept] @ in_shared - columns).max() > _SAME_SPAN:
                shared = None
    bases *= np.sqrt(cases.weights).T[:, :, None]
    compact = shared is not None and np.abs(factors).max() < _LARGEST_FACTOR
    return OwnBases(cases.weights > 0, bases, factors if compact else None)
