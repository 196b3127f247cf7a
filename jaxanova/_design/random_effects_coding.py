"""R's treatment coding of a term, on which three of lme4's and lmerTest's results depend.

They are the variances of a factor's random effects, the constant in the REML likelihood, and the
denominator df of a term with several df.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxanova._design.model import Model, Term, parent_of
from jaxanova._design.sample import Sample
from jaxanova._design.spans import Spans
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


def log_determinant(spans: Spans) -> float:
    """Give log|X'X| for R's model matrix X, which is the constant in lme4's REML criterion."""
    model, total = spans.model, 0.0
    coding = treatment_coding(model, spans.block)
    for term, kept in coding.items():
        # R's polynomials have length 1, and ours a mean square of 1.
        polynomials = sum(model.covariates[x].symbol.transform == "poly" for x in term.covariates)
        total += len(kept) * (2 * np.log(model.unit(term)) - polynomials * np.log(model.n))
    columns = np.hstack([spans.block(term)[:, kept] for term, kept in coding.items()])
    return float(total + 2 * np.log(np.abs(np.diag(np.linalg.qr(columns, mode="r")))).sum())


def in_lmertest_basis(sample: Sample, term: Term, rows: Array) -> Array:
    """Recombine the rows, (q, rank, k), of a term's hypothesis into those that lmerTest uses.

    Each has a 1 on one of the term's own parameters, and 0 on the others. For Type I, for Type II
    of a term within another, and for a model's only term, it is then made uncorrelated with the
    later rows under least squares.
    """
    spans = sample.plan.strata[0].spans
    block = spans.block(term)
    seen = rows[:, :, 0] @ block
    seen *= np.linalg.norm(seen, axis=0) > _ALIASED * np.linalg.norm(block, axis=0)
    own = treatment_columns(spans.model, term, seen, seen[:, :0])
    if len(own) != len(rows):
        return rows
    by_response = np.moveaxis(rows, -1, 0)
    rows = np.moveaxis(np.linalg.solve(by_response @ block[:, own], by_response), 0, -1)
    ss_type, contained = (
        sample.plan.options.ss_type,
        any(t.contains(term) for t in spans.model.terms),
    )
    if not (ss_type == 1 or (ss_type == 2 and contained) or len(sample.plan.terms) == 1):
        return rows
    whitened = sample.orthonormal_functionals(rows).copy()
    rows = rows + np.zeros_like(whitened)
    for last in reversed(range(1, len(rows))):
        overlaps = (whitened[: last + 1] * whitened[last]).sum(axis=1, keepdims=True)
        for values in (rows, whitened):
            values[:last] -= overlaps[:last] / overlaps[last] * values[last]
    return rows
