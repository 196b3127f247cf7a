"""An error stratum: one linear model, its tests, and their projections under the weights.

A fixed or `random=` design has a single stratum whose units are the observations. With
`subject=` the units are subjects, and each within-subject term has a stratum of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxanova._design.hypotheses import Hypothesis, difference, term_hypothesis
from jaxanova._design.model import Model
from jaxanova._design.spans import Spans, orthonormal
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Stratum:
    """A model for the scores that `contrasts`, (cells, d), make of each unit's observations.

    `hypotheses` has one entry for each of the model's terms, then one for the whole model.
    `chosen_basis` is the basis in which coordinates were stored. It is kept with them, because
    linear algebra libraries differ in the basis that they find.
    """

    error: str
    within: tuple[str, ...]
    contrasts: Array
    spans: Spans
    hypotheses: tuple[Hypothesis, ...]
    root_weights: Array
    chosen_basis: Array | None = None

    @property
    def model(self) -> Model:
        return self.spans.model

    @property
    def rank(self) -> int:
        return int(self.spans.rank)

    @property
    def scores(self) -> int:
        return int(self.contrasts.shape[1])

    @property
    def df_residual(self) -> int:
        """The residual degrees of freedom of one score."""
        return self.model.n - self.rank

    @cached_property
    def _weighted(self) -> tuple[Array, Array | None]:
        if (chosen := self.chosen_basis) is not None:
            return chosen, (chosen.T * self.root_weights) @ self.spans.basis
        if (self.root_weights == 1).all():
            return self.spans.basis, None
        basis, metric = np.linalg.qr(self.root_weights[:, None] * self.spans.basis)
        return basis, metric

    @property
    def basis(self) -> Array:
        """An orthonormal basis, (units, rank), of the weighted model space."""
        return self._weighted[0]

    @property
    def metric(self) -> Array:
        """The matrix that turns coordinates in `spans.basis` into coordinates in `basis`."""
        metric = self._weighted[1]
        return np.eye(self.rank) if metric is None else metric

    @cached_property
    def tested(self) -> tuple[Array, ...]:
        """For each hypothesis, the (rank, df) matrix U with SS = |U' basis' y|^2."""
        metric = self._weighted[1]
        return tuple(
            (h.rotation if metric is None else orthonormal(metric @ h.rotation))[:, h.tested]
            for h in self.hypotheses
        )

    @cached_property
    def constant(self) -> Array:
        """The coordinates, (rank, d), of a response that is 1 everywhere."""
        totals = np.zeros(self.scores) if self.within else self.contrasts.sum(axis=0)
        return np.outer(self.basis.T @ self.root_weights, totals)


def make_stratum(
    model: Model,
    ss_type: int,
    root_weights: Array,
    error: str,
    within: tuple[str, ...],
    contrasts: Array,
) -> Stratum:
    spans = Spans(model)
    hypotheses = [term_hypothesis(spans, term, ss_type) for term in model.terms]
    mean = [term for term in model.terms if not term.variables and not within]
    rest = [term for term in model.terms if term not in mean]
    hypotheses.append(difference(spans, "Model", mean, rest))
    return Stratum(error, within, contrasts, spans, tuple(hypotheses), root_weights)
