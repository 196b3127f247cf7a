"""R's treatment coding of a term, on which three of lme4's and lmerTest's results depend.

They are the variances of a factor's random effects, the constant in the REML likelihood, and the
denominator df of a term with several df.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxanova._design.model import Model, Term, parent_of
from jaxanova._typing import Array

# A column with less than this share of its length outside the span of others is aliased.
_ALIASED = 1e-7


def treatment_columns(model: Model, term: Term, columns: Array, before: Array) -> list[int]:
    """Choose, in R's order, those of a term's columns that add to an orthonormal basis.

    `columns` are the term's indicator columns, in any coordinates. A factor's first level is the
    one to go, if the model also has the term without that factor.
    """
    cells = np.repeat(model.cells(term.factors)[0], model.width(term), axis=0)
    contrasted = [
        parent_of(_without(term, name), (), [t for t in model.terms if t != term]) is not None
        for name in term.factors
    ]
    first_levels = ((cells == 0) & np.array(contrasted, dtype=bool)).sum(axis=1)
    first_factor_fastest = np.lexsort([np.arange(len(cells)), *cells.T]).tolist()
    chosen = set()
    for index in sorted(first_factor_fastest, key=lambda index: first_levels[index]):
        rest = columns[:, index]
        for _ in range(2):
            rest = rest - before @ (before.T @ rest)
        if np.linalg.norm(rest) > _ALIASED * np.linalg.norm(columns[:, index]):
            before = np.column_stack([before, rest / np.linalg.norm(rest)])
            chosen.add(index)
    return [index for index in first_factor_fastest if index in chosen]


def _without(term: Term, factor: str) -> Term:
    return Term("", tuple(name for name in term.factors if name != factor), term.covariates)


def treatment_coding(model: Model, block: Callable[[Term], Array]) -> dict[Term, list[int]]:
    """Choose each term's columns, lower orders first, so that together they have full rank."""
    coding: dict[Term, list[int]] = {}
    basis = block(model.terms[0])[:, :0]
    for term in sorted(model.terms, key=lambda term: len(term.variables)):
        columns = block(term)
        coding[term] = treatment_columns(model, term, columns, basis)
        basis = np.linalg.qr(np.hstack([basis, columns[:, coding[term]]]))[0]
    return coding
