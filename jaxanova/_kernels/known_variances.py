"""REML for the variance between subjects, tau^2, when each estimate's own variance v is known.

With w = 1 / (v + tau^2) and P = W - WQ (Q'WQ)^-1 Q'W, REML minimises

    f = sum log(v + tau^2) + log |Q'WQ| + y'Py,    whose slope is tr P - y'PPy.

So f falls where the *excess*, log(y'PPy / tr P), is positive. When the variances are very unequal
f can have several minima. A scan upwards from tau^2 = 0 brackets them all, and false position then
finds the one that is asked for. Variances are in units of the response's smallest, and the search
runs on x = log(1 + tau^2). Responses lie along the last axis.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums, total
from jaxanova._kernels.projection import rounding_floor
from jaxanova._kernels.sweep import combine, inner, invert

# The scan's steps in x. Every term of f bends over a unit or more, so none hides in the shortest.
_SHORTEST_STEP, _LONGEST_STEP = 0.5, 4.0
_MOST_STEPS = 400
# The search stops at this excess, and one more step, unchecked, adds about four digits.
_TOLERANCE = 1e-6
# Weights that cost the normal equations more than this factor in accuracy are too unequal.
_WORST_CONDITION = 1e11
# A minimum this near to that limit may be only the edge of what could be computed.
_MARGIN = 10

Excess = Callable[[jax.Array], jax.Array]
Values = TypeVar("Values")


class Basis(NamedTuple, Generic[Values]):
    columns: Values  # (rank, n), orthonormal
    pairs: Values  # (rank, rank, n), their products
    constant: Values  # (rank,): the coefficients of 1, or zeros if the model does not fit it


class Solution(NamedTuple, Generic[Values]):
    coefficients: Values  # of the response less `shift`
    shift: Values
    covariance: Values  # Knapp and Hartung's (Q'WQ)^-1 y'Py / df, as an upper triangle
    tau2: Values
    df: Values
    minima: Values  # how many f has
    criterion: Values  # f, if there are several minima to choose from
    exact: Values
    singular: Values


class _Fit(NamedTuple):
    """Weighted least squares at one value of tau^2."""

    weights: jax.Array
    inverse: jax.Array
    pivots: jax.Array
    coefficients: jax.Array
    residuals: jax.Array
    trace: jax.Array  # of P
    gram_trace: jax.Array  # of Q'WQ


class _Bracket(NamedTuple):
    """Two values of x, the second the newer, with the excess at each."""

    old: jax.Array
    at_old: jax.Array
    new: jax.Array
    at_new: jax.Array


class _Scan(NamedTuple):
    last: jax.Array
    at_last: jax.Array
    minima: jax.Array  # how many have been passed
    bracket: _Bracket
    running: jax.Array
    steps: jax.Array


def _fit(basis: Basis[jax.Array], y: jax.Array, variances: jax.Array, x: jax.Array) -> _Fit:
    weights = 1 / (variances + jnp.expm1(x))
    gram = apply(basis.pairs, weights)
    inverse, pivots = invert(gram)
    coefficients = total(inverse * apply(basis.columns, weights * y)[:, None])
    residuals = y - combine(basis.columns, coefficients)
    trace = column_sums(weights) - inner(inverse, apply(basis.pairs, jnp.square(weights)))
    return _Fit(weights, inverse, pivots, coefficients, residuals, trace, jnp.trace(gram))


def _condition(fit: _Fit) -> jax.Array:
    """Bound the condition number of Q'WQ by the product of its trace and its inverse's."""
    bound = fit.gram_trace * jnp.trace(fit.inverse)
    return jnp.where((fit.pivots > 0).all(axis=0), bound, jnp.inf)


def _choose(condition: jax.Array, chosen: _Bracket, otherwise: _Bracket) -> _Bracket:
    return _Bracket(*(jnp.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True)))


def _scan(excess: Excess, largest: jax.Array, wanted: jax.Array, usable: jax.Array) -> _Scan:
    """Count the minima, and bracket the `wanted` one, numbered from 0.

    The excess falls no faster than 2 and rises no faster than 1 in x, so steps can be long where
    it is far from 0. If the weights now differ by a factor R, it can never again rise by more than
    log(R^2 / (4 (R - 1))), or at all if R < 2; and that ends the scan.
    """

    def step(scan: _Scan) -> _Scan:
        safe = jnp.maximum(scan.at_last / 2, -scan.at_last)
        x = scan.last + jnp.clip(safe, _SHORTEST_STEP, _LONGEST_STEP)
        x = jnp.where(scan.steps == 0, 0, x)
        here = excess(x)
        passed = scan.running & (scan.at_last > 0) & (here <= 0)
        found = _Bracket(scan.last, scan.at_last, x, here)
        bracket = _choose(passed & (scan.minima == wanted), found, scan.bracket)
        ratio = jnp.maximum((largest + jnp.expm1(x)) * jnp.exp(-x), 2)
        running = scan.running & (here > -jnp.log(ratio / (4 - 4 / ratio)))
        return _Scan(x, here, scan.minima + passed, bracket, running, scan.steps + 1)

    # Starting as if f had been falling makes tau^2 = 0 a minimum whenever f rises from there.
    zero = jnp.zeros_like(largest)
    start = _Scan(zero, zero + 1, zero, _Bracket(zero, zero, zero, zero), usable, jnp.int32(0))
    return jax.lax.while_loop(lambda s: s.running.any() & (s.steps < _MOST_STEPS), step, start)


def _root(excess: Excess, bracket: _Bracket) -> jax.Array:
    """Apply false position, as amended by Anderson and Bjorck (1973). An empty bracket stays."""

    def secant(b: _Bracket) -> jax.Array:
        step = b.at_new * (b.new - b.old) / (b.at_new - b.at_old)
        return b.new - jnp.where(jnp.isfinite(step), step, 0)

    def moving(b: _Bracket) -> jax.Array:
        return (jnp.abs(b.at_new) > _TOLERANCE) & (jnp.abs(b.new - b.old) > _TOLERANCE)

    def step(state: tuple[_Bracket, int]) -> tuple[_Bracket, int]:
        b, steps = state
        x = secant(b)
        here = excess(x)
        shrink = 1 - here / b.at_new
        same_side = _Bracket(b.old, b.at_old * jnp.where(shrink > 0, shrink, 0.5), x, here)
        narrower = _choose(here * b.at_new < 0, _Bracket(b.new, b.at_new, x, here), same_side)
        return _choose(moving(b), narrower, b), steps + 1

    def unfinished(state: tuple[_Bracket, int]) -> jax.Array:
        return moving(state[0]).any() & (state[1] < _MOST_STEPS)

    return secant(jax.lax.while_loop(unfinished, step, (bracket, 0))[0])


def fit_known_variances(
    basis: Basis[jax.Array], responses: jax.Array, known: jax.Array, wanted: jax.Array
) -> Solution[jax.Array]:
    """Fit finite `responses`, (n, k), at their `wanted` minimum. A gap has `known` variance 0."""
    y, known = responses.astype(basis.columns.dtype), known.astype(basis.columns.dtype)
    present = known > 0
    unit = jnp.where(present, known, jnp.inf).min(axis=0)
    variances, largest = jnp.where(present, known * (1 / unit), jnp.inf), known.max(axis=0) / unit
    df = column_sums(present.astype(y.dtype)) - len(basis.columns)
    shift = column_sums(y / variances) / column_sums(1 / variances) * basis.constant.any()
    y = jnp.where(present, y - shift, 0) * jax.lax.rsqrt(unit)

    def excess(x: jax.Array) -> jax.Array:
        fit = _fit(basis, y, variances, x)
        # The trace is at least df times the least weight, however much rounding has taken from it.
        trace = jnp.maximum(fit.trace, df / (largest + jnp.expm1(x)))
        found = jnp.log(column_sums(jnp.square(fit.weights * fit.residuals)) / trace)
        # Where the weights are too unequal to compute with, go on to where they are less so.
        return jnp.where(_condition(fit) < _WORST_CONDITION, found, _LONGEST_STEP)

    scan = _scan(excess, largest, wanted, (df > 0) & jnp.isfinite(unit))
    x = _root(excess, scan.bracket)
    fit = _fit(basis, y, variances, x)
    ss = column_sums(fit.weights * jnp.square(fit.residuals))
    weight = column_sums(fit.weights)
    floor = rounding_floor(shift / jnp.sqrt(unit), column_sums(fit.weights * y * y), weight)

    def criterion() -> jax.Array:
        log_weights = column_sums(jnp.log(jnp.where(present, fit.weights, 1)))
        return jnp.log(fit.pivots).sum(axis=0) - log_weights + ss

    return Solution(
        coefficients=fit.coefficients * jnp.sqrt(unit),
        shift=shift,
        covariance=jnp.concatenate([row[i:] for i, row in enumerate(fit.inverse)]) * unit * ss / df,
        tau2=jnp.expm1(x) * unit,
        df=df,
        minima=scan.minima,
        criterion=jax.lax.cond((scan.minima > 1).any(), criterion, lambda: ss),
        exact=ss <= floor,
        singular=~(_condition(fit) < _WORST_CONDITION / _MARGIN) | (scan.minima == 0),
    )
