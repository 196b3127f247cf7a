"""Algebra on very many small matrices at once.

The first two axes are the matrix. Any others, with the responses last, list independent matrices.
"""

import functools
import math
import operator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import product

# A part of a design: a NumPy array where the host prepares it, and a JAX array in a kernel.
Prepared: TypeAlias = Any

# Up to this inner size a product is faster written out, since it then runs along the responses.
_WRITTEN_OUT = 12
_UNROLLED = 3
# A logarithm costs as much as twenty products, and eight factors below 1e38 cannot overflow.
_FACTORS_PER_LOG = 8
_DEPENDENT = 1e-12  # A pivot that has shrunk to this share of its diagonal entry is zero.
_MAX_SWEEPS = 30
_ROUNDING = 1e-26  # Of squared entries, relative to the product of their diagonal entries.


def transposed(matrix: jax.Array) -> jax.Array:
    return jnp.swapaxes(matrix, 0, 1)


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype).reshape(
        matrix.shape[:2] + (1,) * (matrix.ndim - 2)
    )


def diagonal(matrix: jax.Array) -> jax.Array:
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def packed(matrix: jax.Array) -> jax.Array:
    """Give the upper triangle, row by row."""
    size = len(matrix)
    places = [i * size + j for i in range(size) for j in range(i, size)]
    return matrix.reshape(-1, *matrix.shape[2:])[jnp.array(places)]


def unpacked(triangle: jax.Array) -> jax.Array:
    size = math.isqrt(2 * len(triangle))
    rows = range(size)
    starts = [i * size - i * (i + 1) // 2 for i in rows]
    return triangle[jnp.array([[starts[min(i, j)] + max(i, j) for j in rows] for i in rows])]


def settled(values: jax.Array) -> jax.Array:
    """Have values stored. XLA would compute a sum of products anew at each use, but no quotient."""
    return values / (1 + 0 * values)


def _written_out(left: jax.Array, right: jax.Array) -> jax.Array:
    return functools.reduce(operator.add, (left[:, j, None] * right[j] for j in range(len(right))))


def times(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply matrices that have the same number of axes."""
    if len(right) > _WRITTEN_OUT:
        return product("ij...,jl...->il...", left, right)
    return left * right if len(right) == 1 else settled(_written_out(left, right))


def triple(left: jax.Array, middle: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply three matrices. The smallest are done in a single pass."""
    return times((_written_out if len(middle) <= 2 else times)(left, middle), right)


def times_vector(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return times(matrix, vector[:, None])[:, 0]


def inner(left: jax.Array, right: jax.Array) -> jax.Array:
    """Sum products over the first axis."""
    if len(left) > 3 * _WRITTEN_OUT:
        return product("i...,i...->...", left, right)
    return settled(functools.reduce(operator.add, (left[j] * right[j] for j in range(len(left)))))


def log_product(values: jax.Array) -> jax.Array:
    """Sum the logarithms of positive numbers over the first axis."""
    padding = [(0, -len(values) % _FACTORS_PER_LOG)] + [(0, 0)] * (values.ndim - 1)
    parts = jnp.split(jnp.pad(values, padding, constant_values=1), _FACTORS_PER_LOG)
    return jnp.log(functools.reduce(operator.mul, parts)).sum(axis=0)


def eliminate(matrix: jax.Array, floor: float = 0.0) -> tuple[jax.Array, jax.Array]:
    """Factorise a symmetric matrix as L D L', and give L^-1 and the pivots D.

    A pivot that has shrunk to `floor` times its diagonal entry is taken as 0, and passed over.
    """
    size = len(matrix)
    rows = jnp.arange(size).reshape(size, *[1] * (matrix.ndim - 1))
    least = floor * jnp.abs(diagonal(matrix))
    # One array holds both: left of the pivot's column is L^-1, and from there on what remains.
    State = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def pivoted(table: jax.Array, j: jax.Array | int) -> State:
        pivot = table[j, j]
        usable = jnp.abs(pivot) > least[j]
        column = jnp.where((rows > j) & usable, table[:, j, None] / pivot, 0)
        return table, column, table[j], jnp.where(usable, pivot, 0 * pivot)

    def step(state: State, j: jax.Array | int) -> tuple[State, jax.Array]:
        table, column, row, pivot = state
        table = jnp.where(transposed(rows) == j, -column, table - column * row)
        return pivoted(
            table, jnp.minimum(j + 1, size - 1) if size > _UNROLLED else min(j + 1, size - 1)
        ), pivot

    state = pivoted(matrix, 0)
    if size > _UNROLLED:
        state, pivots = jax.lax.scan(step, state, jnp.arange(size))
    else:
        found = []
        for j in range(size):
            state, pivot = step(state, j)
            found.append(pivot)
        pivots = jnp.stack(found)
    return state[0] + identity_like(matrix), pivots


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Give a positive definite matrix's inverse, and factors (first axis) of its determinant."""
    if len(matrix) == 1:
        return 1 / matrix, matrix[0]
    if len(matrix) == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2
        adjugate = (matrix[0, 0] + matrix[1, 1]) * identity_like(matrix) - matrix
        return settled(adjugate * (1 / determinant)), determinant[None]
    lower, pivots = eliminate(matrix)
    return times(transposed(lower), lower / pivots[:, None]), pivots


def semidefinite_root(matrix: jax.Array) -> jax.Array:
    """Give an R with R'R equal to a positive semidefinite matrix."""
    lower, pivots = eliminate(matrix, _DEPENDENT)
    return times(lower, matrix) * jnp.where(pivots > 0, jax.lax.rsqrt(pivots), 0)[:, None]


def eigen(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Give a symmetric matrix's eigenvalues, and its eigenvectors as rows, by Jacobi's method.

    Each step rotates the rows i and size - 1 - i, for all i at once, and then moves every row one
    place on. If the size is odd, every pair meets once in as many steps.
    """
    size = len(matrix)
    if size == 2:
        matrix, vectors = _rotate(matrix, identity_like(matrix))
        return diagonal(matrix), vectors
    odd = size | 1
    matrix = jnp.pad(matrix, [(0, odd - size)] * 2 + [(0, 0)] * (matrix.ndim - 2))
    State = tuple[jax.Array, jax.Array, jax.Array]

    def unfinished(state: State) -> jax.Array:
        matrix, _, steps = state
        values = jnp.abs(diagonal(matrix))
        large = (
            matrix**2 * (1 - identity_like(matrix)) > _ROUNDING * (values[:, None] + values) ** 2
        )
        return (steps % odd != 0) | (large.any() & (steps < _MAX_SWEEPS * odd))

    def step(state: State) -> State:
        matrix, vectors = _rotate(*state[:2])
        return jnp.roll(matrix, 1, (0, 1)), jnp.roll(vectors, 1, 0), state[2] + 1

    vectors = jnp.broadcast_to(identity_like(matrix), matrix.shape)
    matrix, vectors, _ = jax.lax.while_loop(unfinished, step, (matrix, vectors, jnp.int32(0)))
    return diagonal(matrix)[:size], vectors[:size, :size]


def _rotate(matrix: jax.Array, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Make the anti-diagonal zero (Golub and Van Loan, Matrix Computations, section 8.5)."""
    size = len(matrix)
    side = jnp.sign(size - 1.0 - 2 * jnp.arange(size)).reshape(size, *[1] * (matrix.ndim - 2))
    own, between = diagonal(matrix), diagonal(matrix[:, ::-1])
    between = (between + between[::-1]) * jnp.abs(side)
    gap = own[::-1] - own
    direction = jnp.where(gap == 0, side, jnp.sign(gap))
    divisor = jnp.abs(gap) + jnp.sqrt(gap**2 + between**2)
    tangent = direction * between / jnp.where(between == 0, 1, divisor)
    cosine = 1 / jnp.sqrt(1 + tangent**2)

    def turned(rows: jax.Array) -> jax.Array:
        return cosine[:, None] * (rows - tangent[:, None] * rows[::-1])

    return turned(transposed(turned(matrix))), turned(vectors)
