"""Pure functions, for use under a caller's jit, vmap and grad."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxanova._analysis.design import Design
from jaxanova._kernels.projection import project
from jaxanova._kernels.yates import yates_contrasts
from jaxanova._messages import InputError


def _call(function: Callable[..., jax.Array], *arguments: Any, y: Any) -> Any:
    """Follow a JAX array's precision; compute on anything else in float64, and return NumPy."""
    y = y if isinstance(y, jax.Array) else np.asarray(y)
    if y.dtype.kind in "cOSUmM" or not y.ndim:
        raise InputError(
            f"y must be real numbers of shape (observations, ...), not {y.dtype}{y.shape}."
        )
    if isinstance(y, jax.Array):
        if y.dtype != jnp.float64:
            return function(*arguments, y.astype(jnp.float32))
        with jax.enable_x64(True):
            return function(*arguments, y)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return function(*arguments, jnp.asarray(y.astype(float)))
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(function(*arguments, y.astype(float)))


@jax.jit
def _sums_of_squares(design: Design, y: jax.Array) -> jax.Array:
    static = design._static
    if len(y) != static.height:
        raise InputError(
            f"y has the shape {y.shape}, but the design's table has {static.height} rows."
        )
    operands = jax.tree.map(
        lambda x: x.astype(y.dtype) if x.dtype.kind == "f" else x, design._projection
    )
    flat = y.reshape(len(y), math.prod(y.shape[1:]))
    ss = project(operands, flat)["ss"]
    rows = [*(ss[row] for row in static.positions), sum(ss[row] for row in static.errors)]
    return jnp.stack(rows).reshape(len(rows), *y.shape[1:])


def sums_of_squares(design: Design, y: Any) -> Any:
    """Give each term's sum of squares, and last the residual's. Works under jit, vmap and grad.

    Parameters
    ----------
    design : Design
    y : array of shape (observations, ...)
        A NumPy array is computed in float64 and gives NumPy. A JAX array keeps its precision, and
        under `jax.jit` without 64-bit mode it is already float32. NaN is not dropped; it spreads.

    Returns
    -------
    array of shape (len(design.terms) + 1, ...)
        With subject=, the residual is the sum of all strata's errors.

    Examples
    --------
    >>> import jaxanova as ja
    >>> design = ja.Design("~ dose", {"dose": ["low"] * 3 + ["high"] * 3})
    >>> ja.sums_of_squares(design, [1, 2, 3, 5, 6, 7]).round(6)
    array([24.,  4.])
    """
    if not isinstance(design, Design):
        raise InputError(f"design must be a jaxanova.Design, not {type(design).__name__}.")
    return _call(_sums_of_squares, design, y=y)


@jax.jit
def _yates(y: jax.Array) -> jax.Array:
    if len(y) < 2 or len(y) & (len(y) - 1):
        raise InputError(
            f"Yates's algorithm needs 2, 4, 8, ... treatments on axis 0, not {len(y)}."
        )
    return yates_contrasts(y)


def yates(y: Any) -> Any:
    """Give a two-level factorial's contrasts by Yates's algorithm. Pure, like `sums_of_squares`.

    Parameters
    ----------
    y : array of shape (2**k, ...)
        One value for each treatment, in standard order: (1), a, b, ab, c, ac, and so on.

    Returns
    -------
    array of the same shape
        The total, then the contrasts of A, B, AB, C and so on. Divided by 2**k they are the
        sum-to-zero effects of `Fit.effects`.

    Examples
    --------
    >>> import jaxanova as ja
    >>> ja.yates([1, 3, 2, 8])
    array([14.,  8.,  6.,  4.])
    """
    return _call(_yates, y=y)
