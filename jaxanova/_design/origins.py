"""Moving the origin of a covariate that has random slopes.

Expected mean squares take a subject's intercept and slope to be independent, which can hold at one
origin only. A question about x = x0 involves each subject's value at x0 and not its slope. So with
the origin moved to x0, its error needs no such assumption, and is the same however x was coded.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxanova._design.mean_squares import MeanSquares
from jaxanova._design.model import Term
from jaxanova._design.moving import moving_bases
from jaxanova._design.triangular import multiply
from jaxanova._typing import Array

# A question ignores the intercepts if it loads on them by less than this share of its length.
_UNLOADED = 1e-18
# Origins are rounded to this many decimals of an SD, so that equal ones are seen to be equal.
_DECIMALS = 10


class RandomSlope(NamedTuple):
    """With the origin at x0, the columns with coordinates c get the coordinates (I - x0 N) c."""

    intercepts: Array  # Z of the random terms without the covariate, (rank, levels)
    slopes: Array  # Z of the same terms with it
    shift: Array  # N
    mean: float
    sd: float

    def origin(self, rows: Array) -> Array:
        """Find the x0 at which functionals, (q, rank, k), load least on the slopes."""
        on_intercepts, on_slopes = self.intercepts.T @ rows, self.slopes.T @ rows
        size = np.square(on_intercepts).sum(axis=(0, 1))
        loaded = size > _UNLOADED * np.square(rows).sum((0, 1)) * np.square(self.intercepts).sum()
        best = (on_intercepts * on_slopes).sum(axis=(0, 1)) / np.where(loaded, size, 1)
        return np.asarray(
            np.round(np.where(loaded, best, self.mean) / self.sd, _DECIMALS) * self.sd
        )


def random_slopes(squares: MeanSquares) -> list[RandomSlope]:
    """List the covariates with random slopes beside random intercepts, whose origin is free."""
    stratum, model, found = squares.stratum, squares.stratum.model, []
    loadings = dict(zip(squares.terms, squares.loadings, strict=True))
    for name, values in model.values.items():
        pairs = [(u, w) for w in loadings for u in loadings if _is_slope_of(w, u, name)]
        free = all(
            name in model.centrable(t, model.terms) for t in model.terms if name in t.covariates
        )
        if not pairs or not free or values.shape[1] > 1:
            continue
        if (bases := moving_bases(stratum, [name], [((name, 0),)], [name])) is None:
            continue
        shift = stratum.metric @ stratum.spans.basis.T @ bases[1] @ np.linalg.inv(stratum.metric)
        intercepts = [loadings[u][:, model.cell_map(w.factors, u.factors)] for u, w in pairs]
        slopes = [loadings[w] for _, w in pairs]
        found.append(
            RandomSlope(np.hstack(intercepts), np.hstack(slopes), shift, *model.moments[name])
        )
    return found


def _is_slope_of(slope: Term, intercept: Term, name: str) -> bool:
    alone = slope.covariates == {name} and not intercept.covariates
    return alone and set(slope.factors) == set(intercept.factors)


def moved(slopes: list[RandomSlope], origins: list[Array]) -> Array:
    """Give the product of the matrices I - x0 N, (rank, rank, k)."""
    total = identity = np.eye(len(slopes[0].shift))[:, :, None]
    for slope, origin in zip(slopes, origins, strict=True):
        total = multiply(total, identity - slope.shift[:, :, None] * origin)
    return total
