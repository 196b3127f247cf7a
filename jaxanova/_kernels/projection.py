"""All sums of squares of a response, from one pass over it.

Responses lie along the last axis, where a CPU's vector instructions run across them. Where a
kernel broadcasts much, vmap would move them to the front, so `project` spells that axis out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, outer, packed_cross_products

# A residual found by subtraction keeps 12 digits while it is this share of the total.
_SMALLEST_RESIDUAL_SHARE = 1e-3
# A coordinate is good to about one rounding of the largest. So float32 holds an F above 0.1 to 1e-4
# while the model's SS is at most this many error variances. A slope of 1 SD in 20,000 rows is less.
_LARGEST_FLOAT32_SIGNAL = 22_000.0


class StratumProjection(NamedTuple):
    """A stratum with d scores per unit. Its hypotheses are stacked into `rows` rows."""

    basis: jax.Array  # (rank, units)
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


def _hypotheses(stratum: StratumProjection, coordinates: jax.Array, shift: jax.Array) -> jax.Array:
    """Give the sums of squares from coordinates of shape (rank, d, ...)."""
    effects = apply(stratum.tested, coordinates) + outer(stratum.constant, shift)
    return apply(stratum.membership, jnp.square(effects).sum(axis=1))


def rounding_floor(shift: jax.Array, total: jax.Array, weight: jax.Array | int) -> jax.Array:
    """Give the residual sum of squares that float64 rounding alone can leave."""
    eps = 2.0**-52
    return weight * jnp.square(2 * eps * shift) + (32 * eps) ** 2 * total


@functools.partial(jax.vmap, in_axes=(None, -1), out_axes=-1)
def _fit_one(design: Projection, y: jax.Array) -> dict[str, jax.Array]:
    (stratum,), shift = design.strata, y[0]
    z, weight = y - outer(jnp.ones_like(y), shift), jnp.asarray(len(y))
    if design.root_weights is not None:
        z *= outer(design.root_weights, 1 + 0 * shift)
        weight = jnp.square(design.root_weights).sum()
    coordinates = apply(stratum.basis, z)
    total = jnp.square(z).sum()
    residual = total - jnp.square(coordinates).sum()
    floor = _SMALLEST_RESIDUAL_SHARE * total + rounding_floor(shift, total, weight) + 1e-280
    effects = apply(stratum.tested, coordinates) + outer(stratum.constant[:, 0], shift)
    ss = apply(jnp.pad(stratum.membership, ((0, 1), (0, 0))), jnp.square(effects))
    return {
        "ss": ss + outer(jnp.eye(len(ss))[-1], residual),
        "coordinates": coordinates,
        "shift": shift,
        "doubtful": ~(residual > floor),
    }


def _observations(design: Projection, responses: jax.Array) -> jax.Array:
    y = responses[:, None] if design.rows is None else responses[design.rows]
    return y.astype(design.shifts.dtype)


def project_quickly(design: Projection, responses: jax.Array) -> dict[str, jax.Array]:
    """Fit a one-stratum model with an intercept, finding the residual by subtraction.

    A response marked `doubtful` has lost digits that way, and needs `project`.
    """
    return _fit_one(design, _observations(design, responses)[:, 0])


def project(
    design: Projection, responses: jax.Array, offset: jax.Array | float = 0.0
) -> dict[str, jax.Array]:
    """Fit any design to `responses + offset`, of shape (rows, responses), forming the residuals.

    Gives each stratum's hypotheses and then its error in `ss`, the coordinates of each response
    less its `shift`, and with several cells the residual cross-products of all scores.
    """
    y = _observations(design, responses)
    units, cells, width = y.shape
    root = jnp.ones(units, y.dtype) if design.root_weights is None else design.root_weights
    weights, apart = jnp.repeat(jnp.square(root), cells), y.reshape(-1, width) - y[0, 0]
    shift = jax.lax.stop_gradient((y[0, 0] + apply(weights, apart) / weights.sum()) * design.shifts)
    z = (y - shift) * root[:, None, None]
    total, wide = jnp.square(z).sum(axis=(0, 1)), y.dtype == jnp.float64
    doubtful = ~(jnp.square(apart).sum(axis=0) > (1e-280 if wide else 1e-25)) | ~jnp.isfinite(total)
    if cells > 1:
        z = apply(jnp.hstack([s.contrasts for s in design.strata]).T, z.swapaxes(0, 1)).swapaxes(
            0, 1
        )
    ss, coordinates, residuals, start = [], [], [], 0
    for stratum in design.strata:
        scores = z[:, start : (start := start + stratum.contrasts.shape[1])]
        fitted = apply(stratum.basis, scores)
        residuals.append(scores - apply(stratum.basis.T, fitted))
        error = jnp.square(residuals[-1]).sum(axis=(0, 1))
        if wide:
            error = jnp.where(error <= rounding_floor(shift, total, weights.sum()), 0, error)
        else:
            # A step of iterative refinement takes back what long sums lose to rounding.
            fitted += apply(stratum.basis, residuals[-1])
            signal = jnp.maximum(jnp.square(fitted).sum(axis=(0, 1)), total / (units * cells))
            df = (units - len(fitted)) * scores.shape[1]
            doubtful |= signal * df > _LARGEST_FLOAT32_SIGNAL * error
        ss += [_hypotheses(stratum, fitted, shift + offset), error[None]]
        coordinates.append(fitted.reshape(-1, width))
    result = {
        "ss": jnp.concatenate(ss),
        "coordinates": jnp.concatenate(coordinates),
        "shift": shift,
        "doubtful": doubtful,
    }
    if cells > 1:
        result["cross_products"] = packed_cross_products(*residuals)
    return result
