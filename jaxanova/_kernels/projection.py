"""All sums of squares of one response, from one pass over it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import packed_cross_products, product

# A residual found by subtraction keeps 12 digits while it is this share of the total.
_SMALLEST_RESIDUAL_SHARE = 1e-3
# Float32 holds F to 1e-4 while no sum of squares is this many times the error variance.
_LARGEST_FLOAT32_SIGNAL = 1000.0


class StratumProjection(NamedTuple):
    """A stratum with d scores per unit. Its hypotheses are stacked into `rows` rows."""

    basis: jax.Array  # (units, rank)
    contrasts: jax.Array  # (cells, d)
    tested: jax.Array  # (rows, rank)
    constant: jax.Array  # (rows, d): what adding 1 to the response adds to the tested rows
    membership: jax.Array  # (hypotheses, rows), of zeros and ones


class Projection(NamedTuple):
    """A design as the kernels see it."""

    rows: jax.Array | None  # (units, cells), positions in the response; None for all in order
    root_weights: jax.Array | None  # (units,)
    shifts: jax.Array  # 1 if the model fits a constant, so that a shift can be undone; else 0
    strata: tuple[StratumProjection, ...]


def _observations(design: Projection, y: jax.Array) -> jax.Array:
    return (y[:, None] if design.rows is None else y[design.rows]).astype(design.shifts.dtype)


def _weighted(design: Projection, z: jax.Array) -> jax.Array:
    return z if design.root_weights is None else z * design.root_weights[:, None]


def _hypotheses(stratum: StratumProjection, coordinates: jax.Array, shift: jax.Array) -> jax.Array:
    effects = product("tr,rd->td", stratum.tested, coordinates) + shift * stratum.constant
    return product("ht,t->h", stratum.membership, jnp.square(effects).sum(axis=1))


def rounding_floor(shift: jax.Array, total: jax.Array, weight: jax.Array | int) -> jax.Array:
    """Give the residual sum of squares that float64 rounding alone can leave."""
    eps = 2.0**-52
    return weight * jnp.square(2 * eps * shift) + (32 * eps) ** 2 * total


def _weight(design: Projection, y: jax.Array) -> jax.Array | int:
    if design.root_weights is None:
        return y.size
    return jnp.square(design.root_weights).sum() * y.shape[1]


def project_quickly(design: Projection, response: jax.Array) -> dict[str, jax.Array]:
    """Fit a one-stratum model with an intercept, finding the residual by subtraction.

    A response marked `doubtful` has lost digits that way, and needs `project`.
    """
    (stratum,) = design.strata
    y = _observations(design, response)
    shift = y[0, 0]
    z = _weighted(design, y - shift)
    coordinates = product("ur,ud->rd", stratum.basis, z)
    total = jnp.square(z).sum()
    residual = total - jnp.square(coordinates).sum()
    floor = rounding_floor(shift, total, _weight(design, y))
    return {
        "ss": jnp.append(_hypotheses(stratum, coordinates, shift), residual),
        "coordinates": coordinates[:, 0],
        "shift": shift,
        "doubtful": ~(residual > _SMALLEST_RESIDUAL_SHARE * total + floor + 1e-280),
    }


def project(
    design: Projection, response: jax.Array, offset: jax.Array | float = 0.0
) -> dict[str, jax.Array]:
    """Fit any design to `response + offset`, forming the residuals.

    Gives each stratum's hypotheses and then its error in `ss`, the coordinates of the response
    less `shift`, and with several cells the residual cross-products of all scores.
    """
    y = _observations(design, response)
    weight = _weight(design, y)
    centre = y[0, 0] + _weighted(design, _weighted(design, y - y[0, 0])).sum() / weight
    shift = jax.lax.stop_gradient(centre * design.shifts)
    z = _weighted(design, y - shift)
    total = jnp.square(z).sum()
    wide = y.dtype == jnp.float64
    doubtful = (y == y[0, 0]).all() | ~jnp.isfinite(total) | (total < (1e-280 if wide else 1e-25))
    ss, coordinates, residuals = [], [], []
    for stratum in design.strata:
        scores = z if y.shape[1] == 1 else product("uc,cd->ud", z, stratum.contrasts)
        fitted = product("ur,ud->rd", stratum.basis, scores)
        residual = scores - product("ur,rd->ud", stratum.basis, fitted)
        error = jnp.square(residual).sum()
        if wide:
            error = jnp.where(error <= rounding_floor(shift, total, weight), 0, error)
        else:
            signal = jnp.maximum(jnp.square(fitted).sum(), total / y.size)
            doubtful |= signal * (scores.size - fitted.size) > _LARGEST_FLOAT32_SIGNAL * error
        ss += [_hypotheses(stratum, fitted, shift + offset), error[None]]
        coordinates.append(fitted.ravel())
        residuals.append(residual)
    result = {
        "ss": jnp.concatenate(ss),
        "coordinates": jnp.concatenate(coordinates),
        "shift": shift,
        "doubtful": doubtful,
    }
    if y.shape[1] > 1:
        result["cross_products"] = packed_cross_products(jnp.concatenate(residuals, axis=1))
    return result
