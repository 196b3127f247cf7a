"""The linear model of a hypothesis's scores, as the table alone determines it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.spans import complete
from jaxanova._kernels.rearranged import VarianceGroups
from jaxanova._resampling.hypotheses import Hypothesis
from jaxanova._typing import Array

# A vector of length 1 lies in a space if its squared projection on it is this close to 1.
_CONTAINED = 1e-12
# A variance group needs one residual df, less rounding.
LEAST_GROUP_DF = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """A hypothesis in the whole design. `groups` numbers each unit's variance group, if any."""

    plan: Plan
    hypothesis: Hypothesis
    groups: Array | None

    @cached_property
    def _tested(self) -> Array:
        return self.hypothesis.tested(Sample.complete(self.plan))[:, :, 0]

    @property
    def df(self) -> int:
        """The tested df of one score."""
        return int(self._tested.shape[1])

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis, (units, rank), of the weighted model: tested columns first."""
        rotation = np.hstack([self._tested, complete(self._tested)[:, self.df :]])
        return np.asarray(self.plan.strata[self.hypothesis.stratum].basis @ rotation)

    @cached_property
    def involves_mean(self) -> bool:
        """Whether the model without the hypothesis lacks the scores' mean."""
        level = self.plan.root_weights / np.linalg.norm(self.plan.root_weights)
        return bool(np.square(self.basis[:, self.df :].T @ level).sum() < 1 - _CONTAINED)

    @property
    def sphericity(self) -> str:
        return self.plan.options.sphericity if self.hypothesis.scores > 1 else "none"

    @cached_property
    def membership(self) -> Array | None:
        if self.groups is None:
            return None
        return np.asarray(1.0 * (np.arange(self.groups.max() + 1)[:, None] == self.groups))

    @cached_property
    def variance_groups(self) -> VarianceGroups | None:
        if self.membership is None:
            return None
        sizes = self.membership.sum(axis=1)
        grams = np.einsum("gu,ur,us->grs", self.membership, self.basis, self.basis)
        parts: list[Any] = [sizes, grams, sizes - np.trace(grams, axis1=1, axis2=2)]
        return VarianceGroups(*parts)

    def scores(self, y: Array, weights: Array) -> Array:
        """Give the weighted scores, (units, d, k), of responses with weights (units, k or 1)."""
        contrasts = self.hypothesis.contrasts(self.plan)
        if self.involves_mean and np.abs(contrasts.sum(axis=0)).max() > np.sqrt(_CONTAINED):
            shift = np.zeros(1)
        else:
            # No test depends on a shift then, and a large mean would cost digits.
            shift = y[weights.argmax(axis=0), 0, np.arange(y.shape[2])].astype(float)
        scores: Array = y - shift
        factor = np.sqrt(weights)[:, None]
        if len(contrasts) > 1:
            scores = contrasts.T @ scores
        else:
            factor = factor * contrasts[0, 0]
        if (factor != 1).any():
            scores *= factor
        return scores

    @cached_property
    def without_constant(self) -> Array:
        """The columns of `basis` worth multiplying: permuted residuals stay orthogonal to 1."""
        basis, df = self.basis, self.df
        constant = basis[:, df:].mean(axis=0) * np.sqrt(len(basis))
        if abs(constant @ constant - 1) > _CONTAINED / 10:
            return basis
        return np.hstack([basis[:, :df], basis[:, df:] @ complete(constant[:, None])[:, 1:]])
