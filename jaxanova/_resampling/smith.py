"""Smith's scheme (Winkler et al., 2014): rearrange the tested columns, and leave the data alone.

The model's orthonormal basis is [T, N]: the tested columns less their fit on the nuisance, and the
nuisance. Arrangement P fits the design [P T, N] to the responses. Its hypothesis has the basis

    Q = an orthonormal basis of (I - N N') P T,

which the design alone determines. With e the residuals from N, the hypothesis's SS is |Q' e|^2 and
the error's is |e|^2 - |Q' e|^2. So a response costs df products, whatever N holds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxanova._kernels import rearranged
from jaxanova._kernels.freedman_lane import Residuals
from jaxanova._kernels.rearranged import Moves, VarianceGroups
from jaxanova._kernels.smith import OwnColumns, SmithZ
from jaxanova._resampling.freedman_lane import CompleteResponses, OwnResponses, Variant
from jaxanova._resampling.own_bases import OwnBases
from jaxanova._resampling.statistic import Cost
from jaxanova._typing import Array

# A rearranged column that keeps less than this share of its SS lies in the nuisance.
_ABSORBED = 1e-10
# An arrangement can leave a small variance group no residual df, which then has almost no weight.
_FEWEST_GROUP_DF = 1e-6


def rearranged_bases(basis: Array, df: int, places: Array, signs: Array) -> Array:
    """Give each arrangement's Q', as (df, batch, units). A direction that is lost is left out."""
    tested, nuisance = basis[:, :df], basis[:, df:]
    moved = (tested.T[:, places] * signs).reshape(-1, len(basis))
    moved -= (moved @ nuisance) @ nuisance.T
    moved = moved.reshape(df, *places.shape).swapaxes(0, 1)
    # Multiplying by the symmetric inverse root of the cross-products keeps the sign of a t.
    squares, axes = np.linalg.eigh(moved @ moved.swapaxes(1, 2))
    inverse_roots = np.where(squares > _ABSORBED, squares, np.inf) ** -0.5
    whitening = (axes * inverse_roots[:, None]) @ axes.swapaxes(1, 2)
    return np.asarray((whitening @ moved).swapaxes(0, 1))


@dataclass(frozen=True, eq=False)
class SmithComplete(CompleteResponses):
    """The kernels are Freedman and Lane's, given Q where those have the whole rearranged basis."""

    @property
    def cost(self) -> Cost:
        model, whole = self.model, super().cost
        if model.groups is not None:
            return whole._replace(sent=whole.draw)
        units, products = len(model.basis), model.df * model.hypothesis.scores
        return Cost(
            values=whole.values,
            products=products,
            draw=units * model.df,
            sent=units * model.df,
            multiplications=units * products,
            large_batches=products <= rearranged.FEW_PRODUCTS,
        )

    def draws(self, places: Array, signs: Array) -> Moves:
        model = self.model
        bases: Any = rearranged_bases(model.basis, model.df, places, signs)
        if model.membership is None:
            return Moves(bases)
        # Groups weigh the units anew in every fit, and then the nuisance matters again.
        nuisance = model.basis[:, model.df :].T[:, None]
        bases = np.concatenate([bases, np.repeat(nuisance, len(places), axis=1)])
        parts = [bases[:, :, member > 0].swapaxes(0, 1) for member in model.membership]
        grams = np.moveaxis(np.array([part @ part.swapaxes(1, 2) for part in parts]), 1, -1)
        sizes = model.membership.sum(axis=1)
        df = np.maximum(sizes[:, None] - np.trace(grams, axis1=1, axis2=2), _FEWEST_GROUP_DF)
        groups: list[Any] = [sizes, grams, df]
        return Moves(bases, groups=VarianceGroups(*groups))


@dataclass(frozen=True, eq=False)
class SmithOwn(OwnResponses):
    """Each response has its own T and N, so the kernel finds its Q, and no time is saved."""

    @property
    def kernel(self) -> SmithZ:
        return SmithZ(self.model.df, self.model.hypothesis.sides > 0, self.model.sphericity)

    @property
    def cost(self) -> Cost:
        (units, rank), df, d = self.model.basis.shape, self.model.df, self.model.hypothesis.scores
        return super().cost._replace(
            products=df * (units + rank + d),
            draw=units,
            sent=units,
            multiplications=units * df * (rank + d),
            large_batches=False,
            spared=0,
        )

    def draws(self, places: Array, signs: Array) -> Array:
        return np.asarray(1.0 * signs if self.flip else places.astype(np.int32))

    def operands(self, residuals: Residuals, own: OwnBases) -> OwnColumns:
        tested = np.moveaxis(own.bases[:, :, : self.model.df], 0, -1)
        with_gaps: Any = np.where(own.present[:, None], tested, rearranged.GAP)
        return OwnColumns(residuals, with_gaps)


SMITH = Variant("Smith", SmithComplete, SmithOwn)
