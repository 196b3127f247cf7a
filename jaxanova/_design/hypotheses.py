"""What each type of sum of squares tests, as a difference of two subspaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxanova._design.model import Term
from jaxanova._design.spans import Spans, complete
from jaxanova._design.type4 import type4_functions
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Two nested spaces, independent of any weights.

    `rotation` is orthogonal, (rank, rank), in the coordinates of the model's basis. Its first
    `start` columns span the smaller space, and `df` more span the larger one.
    """

    label: str
    rotation: Array
    start: int
    df: int
    adjusted_for: tuple[Term, ...]
    nonunique: bool = False

    @property
    def tested(self) -> slice:
        return slice(self.start, self.start + self.df)

    @property
    def ignores_shift(self) -> bool:
        """Whether adding a constant to the response is certain to change nothing."""
        return any(not term.covariates for term in self.adjusted_for)


def difference(
    spans: Spans, label: str, before: Sequence[Term], added: Sequence[Term]
) -> Hypothesis:
    """Test what `added` explains beyond `before`."""
    larger = spans.of([*before, *added])
    smaller = spans.of(before)[:, : larger.shape[1]]
    start, stop = smaller.shape[1], larger.shape[1]
    rotation = larger @ complete(larger.T @ smaller)
    if stop < spans.rank:
        rotation = np.hstack([rotation, complete(larger)[:, stop:]])
    return Hypothesis(label, rotation, start, stop - start, tuple(before))


def term_hypothesis(spans: Spans, term: Term, ss_type: int) -> Hypothesis:
    """Build a term's hypothesis of Type I, II, III or IV."""
    terms = spans.model.terms
    if ss_type == 1:
        return difference(spans, term.label, terms[: terms.index(term)], [term])
    containing = [other for other in terms if other.contains(term)]
    others = [other for other in terms if other != term and other not in containing]
    type2 = difference(spans, term.label, others, [term])
    own, beyond = type2.rotation[:, type2.tested], type2.rotation[:, type2.tested.stop :]
    if ss_type == 2 or not own.size or not beyond.size:
        return type2

    # `own` and `beyond` are the estimable functions that vanish on the other terms; `beyond`
    # also vanishes on this one (G0). Type III makes `own` orthogonal to G0 over the parameters.
    columns = np.hstack([spans.block(other) for other in containing])
    q, r = np.linalg.qr(columns.T @ beyond)
    functions = own - beyond @ np.linalg.solve(r, q.T @ (columns.T @ own))
    nonunique = False
    if ss_type == 4:
        functions, nonunique = type4_functions(spans, term, containing, functions, beyond)
    rotation = np.roll(complete(functions), -type2.df, axis=1)
    return Hypothesis(
        term.label, rotation, spans.rank - type2.df, type2.df, tuple(others), nonunique
    )
