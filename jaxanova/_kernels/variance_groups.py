"""REML for a variance in each group of observations, from each group's cross-products.

Group g has m_g observations, information B_g = X_g'X_g, and precision w_g = exp(-theta_g). With
C = (sum w_g B_g)^-1, M_g = w_g C B_g, r_g the group's residual sum of squares at the generalised
least-squares fit, and u_g = w_g X_g'(its residuals), REML minimises

    f    = sum m_g theta_g - log |C| + sum w_g r_g,
    f_g  = m_g - tr M_g - w_g r_g,
    f_gh = [g = h] (tr M_g + w_g r_g) - tr(M_g M_h) - 2 u_g'C u_h.

The covariance of theta is twice the inverse of that Hessian. Responses lie along the last axis.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums, total
from jaxanova._kernels.projection import rounding_floor
from jaxanova._kernels.sweep import combine, inner, invert, times

_TOLERANCE = 1e-8
# A variance far below its start is a difference of larger sums, and has this share of their error.
_ROUNDING = 4e-15
_MOST_ROUNDS = 200
# Newton's step is trusted up to this length in theta.
_LONGEST_STEP = 1.0
# A variance that has fallen this far in theta from its start is on its way to zero.
_VANISHED = 24.0
# A group with fewer residual df than this has none.
NO_DF = 1e-6

Values = TypeVar("Values")


class SplitDesign(NamedTuple, Generic[Values]):
    """A design for complete responses.

    Parameters that concern one group alone do not depend on the variances, and only cost the group
    df. So the iteration needs only the `shared` ones: often there are few, or none.
    """

    columns: Values  # (rank, n): an orthonormal basis of the weighted model
    root_weights: Values  # (n,)
    shifts: Values  # 1 if the model fits a constant, else 0
    members: Values  # (groups, n), of zeros and ones
    shared: Values  # (s, rank), orthonormal
    pieces: Values  # (s, groups, n): the shared columns, on each group's observations
    information: Values  # (s, s, groups)
    sizes: Values  # (groups,): the observations, less the group's own parameters


class WholeDesign(NamedTuple, Generic[Values]):
    """A design for responses with weights of their own, under which nothing splits off."""

    columns: Values  # (rank, n), unweighted
    pairs: Values  # (rank, rank, n), their products
    shifts: Values
    members: Values  # (groups, n)


class Solution(NamedTuple, Generic[Values]):
    coefficients: Values  # of the response less `shift`
    shift: Values
    variances: Values  # (groups, k); NaN for a group without observations
    log_covariance: Values  # (groups, groups, k)
    too_few: Values
    exact: Values
    converged: Values


class _Sums(NamedTuple):
    """Each group's cross-products of X and the least-squares residuals e."""

    information: jax.Array  # (s, s, groups, k or 1)
    scores: jax.Array  # (s, groups, k): X'e
    squares: jax.Array  # (groups, k): e'e
    sizes: jax.Array  # (groups, k or 1)


class _Round(NamedTuple):
    theta: jax.Array
    step: jax.Array
    correction: jax.Array  # (s, k): generalised less ordinary least squares
    covariance: jax.Array  # of theta
    convex: jax.Array


def _evaluate(sums: _Sums, theta: jax.Array) -> _Round:
    """Find Newton's step; or if it cannot be trusted, the step to r_g / (m_g - tr M_g)."""
    precision, absent = jnp.exp(-theta), sums.sizes == 0
    information, scores = sums.information * precision, sums.scores * precision
    inverse, _ = invert(total(jnp.moveaxis(information, 2, 0)))
    correction = total(inverse * total(jnp.swapaxes(scores, 0, 1))[:, None])
    left = scores - total(information * correction[:, None, None])
    squares = precision * sums.squares - total((scores + left) * correction[:, None])
    shares = times(inverse[:, :, None], information)
    leverage = jnp.trace(shares)
    turned = total(inverse[:, :, None] * left[:, None])
    hessian = (
        jnp.eye(len(theta))[..., None] * (leverage + squares + absent)
        - inner(jnp.swapaxes(shares, 0, 1)[:, :, :, None], shares[:, :, None])
        - 2 * total(turned[:, :, None] * left[:, None])
    )
    half_covariance, pivots = invert(hessian)
    newton = -total(half_covariance * (sums.sizes - leverage - squares)[:, None])
    cautious = jnp.where(absent, 0, jnp.log(squares / (sums.sizes - leverage)))
    convex = (pivots > 0).all(axis=0)
    trusted = convex & (jnp.abs(newton).max(axis=0) < _LONGEST_STEP)
    step = jnp.where(trusted, newton, cautious)
    return _Round(theta, step, correction, 2 * half_covariance, convex)


def _settled(state: _Round, start: jax.Array) -> jax.Array:
    noise = _ROUNDING * jnp.exp((start - state.theta).max(axis=0))
    return jnp.abs(state.step).max(axis=0) <= jnp.maximum(noise, _TOLERANCE)


def _minimise(sums: _Sums, start: jax.Array, usable: jax.Array) -> _Round:
    def moving(state: _Round) -> jax.Array:
        alive = (state.theta > start - _VANISHED).all(axis=0)
        return usable & alive & jnp.isfinite(state.step).all(axis=0) & ~_settled(state, start)

    def advance(loop: tuple[_Round, int]) -> tuple[_Round, int]:
        state, rounds = loop
        theta = jnp.where(moving(state) & (rounds > 0), state.theta + state.step, state.theta)
        return _evaluate(sums, theta), rounds + 1

    def unfinished(loop: tuple[_Round, int]) -> jax.Array:
        return moving(loop[0]).any() & (loop[1] < _MOST_ROUNDS)

    square = jnp.zeros((len(start), *start.shape))
    first = _Round(start, jnp.ones_like(start), sums.scores[:, 0], square, usable)
    return jax.lax.while_loop(unfinished, advance, (first, 0))[0]


def _estimate(
    sums: _Sums, df: jax.Array, floor: jax.Array, shift: jax.Array
) -> Solution[jax.Array]:
    """Start from e'e / df, where `df` is each group's under ordinary least squares.

    Without shared parameters that is the answer, and var(theta_g) = 2 / df_g. The coefficients
    given are the corrections to least squares.
    """
    absent = sums.sizes == 0
    lacks_df = jnp.broadcast_to(((df < NO_DF) & ~absent).any(axis=0), floor.shape)
    exact = ((sums.squares <= floor) & ~absent).any(axis=0)
    start = jnp.where(absent, 0, jnp.log(sums.squares / df))
    if len(sums.scores):
        found = _minimise(sums, start, ~(lacks_df | exact))
    else:
        covariance = jnp.eye(len(df))[..., None] * 2 / df * jnp.ones_like(floor)
        found = _Round(start, 0 * start, sums.scores[:, 0], covariance, ~exact)
    converged = found.convex & _settled(found, start)
    fall = (start - found.theta).max(axis=0)
    vanishing = (fall >= _VANISHED) | ((fall > _VANISHED / 2) & ~converged)
    return Solution(
        coefficients=found.correction,
        shift=shift,
        variances=jnp.where(absent, jnp.nan, jnp.exp(found.theta)),
        log_covariance=found.covariance,
        too_few=lacks_df | (vanishing & ~exact),
        exact=exact,
        converged=converged,
    )


def fit_complete(design: SplitDesign[jax.Array], responses: jax.Array) -> Solution[jax.Array]:
    """Fit complete responses, (n, k)."""
    y = responses.astype(design.columns.dtype)
    shift = y[0] * design.shifts
    z = (y - shift) * design.root_weights[:, None]
    coefficients = apply(design.columns, z)
    residuals = z - combine(design.columns, coefficients)
    squares = apply(design.members, jnp.square(residuals))
    information, sizes = design.information[..., None], design.sizes[:, None]
    sums = _Sums(information, apply(design.pieces, residuals), squares, sizes)
    whole = total(squares) + total(jnp.square(coefficients))
    floor = rounding_floor(shift, whole, jnp.square(design.root_weights).sum())
    found = _estimate(sums, sizes - jnp.trace(information), floor, shift)
    return found._replace(coefficients=coefficients + apply(design.shared.T, found.coefficients))


def fit_weighted(
    design: WholeDesign[jax.Array], responses: jax.Array, own_weights: jax.Array
) -> Solution[jax.Array]:
    """Fit finite responses, (n, k), whose weights are 0 in a gap."""
    y, weights = responses.astype(design.columns.dtype), own_weights.astype(design.columns.dtype)
    weight = column_sums(weights)
    shift = column_sums(weights * y) / weight * design.shifts
    z = y - shift
    by_group = design.members.T[:, :, None] * weights[:, None]
    information = apply(design.pairs, by_group)
    inverse, _ = invert(information.sum(axis=2))
    coefficients = total(inverse * apply(design.columns, weights * z)[:, None])
    # One refinement makes up the digits that the normal equations lose.
    rough = z - combine(design.columns, coefficients)
    coefficients += total(inverse * apply(design.columns, weights * rough)[:, None])
    residuals = z - combine(design.columns, coefficients)
    sums = _Sums(
        information,
        apply(design.columns, by_group * residuals[:, None]),
        apply(design.members, weights * jnp.square(residuals)),
        apply(design.members, (weights > 0).astype(y.dtype)),
    )
    floor = rounding_floor(shift, column_sums(weights * z * z), weight)
    found = _estimate(sums, sums.sizes - inner(inverse[:, :, None], information), floor, shift)
    return found._replace(coefficients=coefficients + found.coefficients)
