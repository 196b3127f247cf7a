"""Smith's scheme for responses that each have their own orthonormal basis, [T, N].

With M = P T the rearranged tested columns and e the residuals from N, the hypothesis's coordinates
are L^-1 M' e, where L L' = I - (N' M)' (N' M) is what the nuisance leaves of M' M.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.arrangements import rounding
from jaxanova._kernels.freedman_lane import FreedmanLaneZ, Residuals, Shared
from jaxanova._kernels.products import product
from jaxanova._kernels.rearranged import Gaps, past_gaps, without_gaps
from jaxanova._kernels.z_scale import Ratio, Reference

# A column of which fewer roundings than these are left lies in the nuisance.
_ABSORBED = 1000


class OwnColumns(NamedTuple):
    residuals: Residuals
    tested: jax.Array  # (units, df, responses): T, marked in the gaps as residuals are

    @property
    def reference(self) -> Reference:
        return self.residuals.reference


@dataclass(frozen=True)
class SmithZ(FreedmanLaneZ):
    def ratio(self, draws: jax.Array, shared: Shared, own: OwnColumns) -> Ratio:  # type: ignore[override]
        """`draws`, (batch, units), are signs if they are floats, and otherwise places."""
        if jnp.issubdtype(draws.dtype, jnp.floating):
            moved = draws[:, :, None, None] * without_gaps(own.tested)
        else:
            moved = past_gaps(draws, own.tested)
        design = own.residuals.design
        assert design is not None and shared.basis is not None
        if isinstance(design, Gaps):
            in_shared = product("ur,bufv->rfbv", shared.basis, moved)
            in_nuisance = product("rnv,rfbv->nfbv", design.factor[:, self.df :], in_shared)
        else:
            in_nuisance = product("unv,bufv->nfbv", design.basis[:, self.df :], moved)
        overlap = (in_nuisance[:, :, None] * in_nuisance[:, None]).sum(axis=0)
        left = jnp.eye(self.df, dtype=overlap.dtype)[:, :, None, None] - overlap
        sums = product("udv,bufv->fdbv", without_gaps(own.residuals.values), moved)
        return self.pooled_ratio(list(_whitened(left, sums).swapaxes(0, 1)), own.residuals)


def _whitened(products: jax.Array, sums: jax.Array) -> jax.Array:
    """Give L^-1 sums, where L L' = products, by eliminating the first row until none is left."""
    rows = []
    while len(sums):
        pivot = products[0, 0]
        inverse_root = jnp.where(pivot > _ABSORBED * rounding(pivot), pivot, jnp.inf) ** -0.5
        row, column = sums[0] * inverse_root, products[1:, 0] * inverse_root
        sums = sums[1:] - column[:, None] * row
        products = products[1:, 1:] - column[:, None] * column
        rows.append(row)
    return jnp.stack(rows)
