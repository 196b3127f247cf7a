"""A model's basis as a function of covariates whose values differ by response.

The basis is B = X M for a fixed M. Putting a response's own values into X gives columns that span
its own model, and in which every hypothesis keeps its coordinates.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxanova._design.model import Model, Term, row_products
from jaxanova._design.strata import Stratum
from jaxanova._typing import Array

# A product of moving covariates: each one's name, and which of its columns.
Feature = tuple[tuple[str, int], ...]


def features_of(model: Model, moving: Sequence[str]) -> list[Feature]:
    found = (feature for term in model.terms for feature in _features(model, term, moving))
    return [feature for feature in dict.fromkeys(found) if feature]


def _features(model: Model, term: Term, moving: Sequence[str]) -> list[Feature]:
    names = sorted(term.covariates.intersection(moving))
    choices = [[(name, j) for j in range(model.values[name].shape[1])] for name in names]
    return list(itertools.product(*choices))


def _columns(model: Model, term: Term, values: Mapping[str, Array]) -> Array:
    product = model.scaled_product(term, frozenset(), {**model.values, **values}, model.n)
    return row_products(model.indicators(term.factors), product)


def moving_bases(
    stratum: Stratum, moving: Sequence[str], features: Sequence[Feature], refitted: Sequence[str]
) -> Array | None:
    """Give the matrices, (1 + features, units, rank), that 1 and each feature multiply.

    None if the `refitted` covariates are aliased in a way that another centre would upset.
    """
    model, spans = stratum.model, stratum.spans
    bases = np.zeros((1 + len(features), model.n, stratum.rank))
    if not moving or not stratum.rank:
        bases[0] = spans.basis
        return bases
    coordinates = np.hstack([spans.block(term, frozenset()) for term in model.terms])
    lengths = np.linalg.norm(coordinates, axis=0).clip(min=1e-300)
    q, r = np.linalg.qr((coordinates / lengths).T)
    inverse = np.linalg.solve(r, q.T).T / lengths[:, None]
    trial = {
        name: model.values[name] + 0.37 * model.moments[name][1]
        for name in refitted
        if name in model.values
    }
    moved = np.hstack([_columns(model, term, trial) for term in model.terms])
    if np.abs((moved - moved @ inverse @ coordinates) / lengths).max() > 1e-8:
        return None
    cuts = np.cumsum([model.size(term) for term in model.terms])[:-1]
    for term, rows in zip(model.terms, np.split(inverse, cuts), strict=True):
        for feature in _features(model, term, moving):
            picks = {
                name: np.eye(model.values[name].shape[1])[[j] * model.n] for name, j in feature
            }
            bases[features.index(feature) + 1 if feature else 0] += (
                _columns(model, term, picks) @ rows
            )
    return bases
