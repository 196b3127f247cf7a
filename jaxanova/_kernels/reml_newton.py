"""Minimise the REML criterion over positive semidefinite Psi, by Newton's method.

The search runs in coordinates x in which the boundary is reached exactly:

- a lone variance is psi = exp(x) - 1, held at x = 0 while the gradient points outward;
- a block of variances and covariances is T^2, where x holds the entries of the symmetric T. A
  Cholesky factor would serve too, but it converges slowly when the first variance is near zero.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, product
from jaxanova._kernels.reml_matrices import (
    Prepared,
    eigen,
    eliminate,
    identity_like,
    inner,
    times,
    times_vector,
    transposed,
)

Found = TypeVar("Found")

MAX_ROUNDS = 100
# The search ends when Newton's step is this small, relative to 1 + |x|. F is then as accurate.
_TOLERANCE = 1e-6
# An eigenvalue of T below this is zero. lme4's isSingular draws the line at the same place.
_SINGULAR = 1e-4
# With less curvature than this, the response says nothing about some parameter.
_FLAT = 1e-9
# Rounding can raise the criterion by this much, where the variance ratio is very large.
_SLACK = 1e-5
_INSIDE = 0.02
_SHRINK = 0.35
_LONGEST_STEP = 1.0  # Relative to 1 + |x|, like the next.
_ESCAPE = 0.05  # The shortest step along a direction of negative curvature.


class Space(NamedTuple):
    """The K parameters: T = sum x_k patterns[k], and psi_k = x' squares[k] x unless `lone`."""

    patterns: Prepared
    squares: Prepared
    lone: Prepared
    ceiling: Prepared

    @property
    def all_lone(self) -> bool:
        return bool(self.patterns.shape[0] == self.patterns.shape[1])


class Criterion(NamedTuple):
    """The criterion's value (k,), gradient (K, k) and Hessian (K, K, k) in psi."""

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array


class Optimum(NamedTuple, Generic[Found]):
    """Where the search ended, and what its last evaluation `found`.

    `spread`, (K, K, k), is S with S'S the inverse Hessian in psi, given the parameters that are
    at the boundary.
    """

    x: jax.Array
    psi: jax.Array
    value: jax.Array
    spread: jax.Array
    singular: jax.Array
    converged: jax.Array
    found: Found


class _Search(NamedTuple, Generic[Found]):
    rounds: jax.Array
    best: jax.Array
    lowest: jax.Array
    step: jax.Array
    done: jax.Array
    last: Optimum[Found]


def minimise(
    evaluate: Callable[[jax.Array], tuple[Criterion, Found]],
    space: Space,
    start: jax.Array,
    rounds: jax.Array | int = MAX_ROUNDS,
) -> Optimum[Found]:
    """Search from x = `start`, (K, k). A response that is done stays put while others go on."""

    def advance(search: _Search[Found]) -> _Search[Found]:
        x, singular = _feasible(space, search.best + search.step)
        psi, jacobian = _parameters(space, x)
        criterion, found = evaluate(psi)
        step, spread, stationary, curved = _newton_step(space, x, jacobian, criterion)
        accepted = jnp.isfinite(criterion.value) & (criterion.value <= search.lowest + _SLACK)
        escaped = ((x >= space.ceiling[:, None]) & (step > 0)).any(axis=0)
        hopeless = ~accepted & (search.rounds == 0)
        done = search.done | hopeless | (accepted & (stationary | escaped))
        converged = accepted & stationary & curved
        moved = accepted & ~done
        return _Search(
            search.rounds + 1,
            jnp.where(moved, x, search.best),
            jnp.where(moved, criterion.value, search.lowest),
            jnp.where(done, search.step, jnp.where(accepted, step, _SHRINK * search.step)),
            done,
            Optimum(
                jnp.where(accepted, x + step, search.best),
                psi,
                criterion.value,
                spread,
                singular,
                converged,
                found,
            ),
        )

    def unfinished(search: _Search[Found]) -> jax.Array:
        return ~search.done.all() & (search.rounds < rounds)

    evaluate = jax.jit(evaluate)  # So that asking for shapes does not trace it a second time.
    value, flags = jnp.zeros_like(start[0]), jnp.zeros(start.shape[1], bool)
    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start)[1])
    nothing = Optimum(
        start, start, value, jnp.zeros((len(start), *start.shape)), flags, flags, found
    )
    highest = value + jnp.inf
    first = _Search(jnp.int32(0), start, highest, jnp.zeros_like(start), flags, nothing)
    return jax.lax.while_loop(unfinished, advance, first).last


def coordinates(space: Space, psi: jax.Array) -> jax.Array:
    """Give the x of a first guess at psi, moved a little inside the boundary."""
    variances = jnp.log1p(jnp.maximum(psi, 0))
    if space.all_lone:
        return variances
    root = _with_eigenvalues(space, psi, lambda values: jnp.sqrt(jnp.maximum(values, _INSIDE)))[0]
    return jnp.where(space.lone[:, None], variances, root)


def _with_eigenvalues(
    space: Space, entries: jax.Array, change: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Change the eigenvalues of the blocks with these entries; give the new entries, and those."""
    entries = jnp.where(space.lone[:, None], 1, entries)
    values, vectors = eigen(product("Kab,Kk->abk", space.patterns, entries))
    values = change(values)
    matrix = times(transposed(vectors), values[:, None] * vectors)
    counts = space.patterns.sum(axis=(1, 2))[:, None]
    return product("Kab,abk->Kk", space.patterns, matrix) / counts, values


def _feasible(space: Space, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Move x to the boundary if it is beyond or all but on it, and say where it lies there."""
    lone = space.lone[:, None]
    clipped = jnp.clip(x, 0, space.ceiling[:, None])
    singular = (lone & (clipped == 0)).any(axis=0)
    if space.all_lone:
        return clipped, singular
    # T and |T| have the same square. With eigenvalues of both signs, T would have false minima.
    entries, values = _with_eigenvalues(
        space, x, lambda values: jnp.where(jnp.abs(values) < _SINGULAR, 0, jnp.abs(values))
    )
    return jnp.where(lone, clipped, entries), singular | (values == 0).any(axis=0)


def _parameters(space: Space, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Give psi, and the Jacobian whose entry [k, i] is d psi_k / d x_i."""
    variances = jnp.expm1(x)
    jacobian = (1 + variances) * jnp.eye(len(x))[:, :, None]
    if space.all_lone:
        return variances, jacobian
    half = apply(space.squares, x)
    lone = space.lone[:, None]
    return jnp.where(lone, variances, times_vector(half, x)), jnp.where(lone, jacobian, 2 * half)


def _newton_step(
    space: Space, x: jax.Array, jacobian: jax.Array, criterion: Criterion
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Give the step and the spread; whether x is stationary; and whether the Hessian is regular."""
    lone, identity = space.lone[:, None], identity_like(jacobian)
    gradient = times_vector(transposed(jacobian), criterion.gradient)
    # The chain rule: J' h J + sum of g_k times the second derivatives of psi_k.
    hessian = times(transposed(jacobian), times(criterion.hessian, jacobian))
    hessian += identity * jnp.where(lone, gradient, 0)
    if not space.all_lone:
        hessian += 2 * product("Kij,Kk->ijk", space.squares, jnp.where(lone, 0, criterion.gradient))

    free = ~(lone & (x == 0) & (gradient > _FLAT))
    lower, pivots = eliminate(jnp.where(free[:, None] & free, hessian, identity))
    curvature = jnp.maximum(jnp.abs(pivots), _FLAT)
    slopes = times_vector(lower, jnp.where(free, gradient, 0))
    # Where the criterion curves down, go downhill, and far enough to leave a saddle.
    lengths = jnp.maximum(jnp.abs(slopes) / curvature, jnp.where(pivots < -_FLAT, _ESCAPE, 0))
    step = times_vector(transposed(lower), jnp.where(slopes > 0, -lengths, lengths))

    size = jnp.where(lone, 0, x)
    length = (jnp.abs(step) / jnp.where(lone, 2, 0.5 + jnp.sqrt(inner(size, size)))).max(axis=0)
    curved = (pivots > _FLAT).all(axis=0)
    level = ((jnp.abs(slopes) < _FLAT) & (pivots > -_FLAT)).all(axis=0)
    spread = times(lower * free / jnp.sqrt(curvature)[:, None], transposed(jacobian))
    return (
        step / jnp.maximum(length / _LONGEST_STEP, 1),
        spread,
        (length < _TOLERANCE) | level,
        curved,
    )
