"""What the REML solvers share: the least-squares start, the criterion and the result.

With Var y = sigma^2 H, C = (X'H^-1 X)^-1, P = H^-1 - H^-1 X C X'H^-1, r = y'Py and nu = n - rank,
the estimate of sigma^2 is r / nu, and lme4's REMLcrit is

    f = log|H| + log|X'H^-1 X| + nu (1 + log(2 pi r / nu)).
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxanova._kernels.products import apply, column_sums
from jaxanova._kernels.reml_matrices import Prepared, times, transposed
from jaxanova._kernels.reml_newton import Criterion, Found, Optimum

FITTED, NOT_FINITE, EXACT_FIT, NOT_CONVERGED = range(4)
# A residual sum of squares below this share of the response's is rounding.
_EXACT = 1e-26

Values = TypeVar("Values")


class Solution(NamedTuple, Generic[Values]):
    """REML fits, with the responses last. The numbers are NaN unless `status` is FITTED.

    V = sigma^2 C is the coefficients' `covariance`, as a packed triangle. `wobble` holds K such
    matrices D_j, for which Satterthwaite's df of a row l is 1 / (1 / nu + sum (l'D_j l / l'Vl)^2).
    They are the derivatives of V along the axes in which the Hessian of f is the identity.
    `components` are sigma^2 psi, and `residual` is sigma^2 for a row of weight 1.
    """

    coefficients: Values
    covariance: Values
    wobble: Values
    components: Values
    residual: Values
    criterion: Values
    df_residual: Values
    singular: Values
    status: Values


class Rows(NamedTuple):
    """Root weights (n,), of mean square 1; the weighted design X (n, p); and its pseudo-inverse."""

    root_weights: Prepared
    design: Prepared
    pseudo_inverse: Prepared


class LeastSquares(NamedTuple):
    """The fit without random effects. The solvers see only its weighted residuals, e."""

    coefficients: jax.Array
    residuals: jax.Array
    residual_ss: jax.Array
    fitted_ss: jax.Array


class Effects(NamedTuple):
    """The generalised fit of e, at some psi, with the derivatives that the df need.

    `shift` is (p, k) and `r` (k,); `covariance`, C, is a packed triangle (entries, k). The
    derivatives of log r are (K, k), and those of C (entries, K, k).
    """

    shift: jax.Array
    r: jax.Array
    log_r_slopes: jax.Array
    covariance: jax.Array
    covariance_slopes: jax.Array


def least_squares(rows: Rows, y: jax.Array) -> LeastSquares:
    weighted = rows.root_weights[:, None] * y
    coefficients = apply(rows.pseudo_inverse, weighted)
    residuals = weighted - apply(rows.design, coefficients)
    return LeastSquares(
        coefficients, residuals, column_sums(residuals**2), column_sums(coefficients**2)
    )


def one_variance_criterion(
    r: tuple[jax.Array, ...], log_determinant: tuple[jax.Array, ...], df: jax.Array
) -> Criterion:
    """Combine r and the log determinants, each given with its first two derivatives."""
    slope = r[1] / r[0]
    return Criterion(
        log_determinant[0] + df * jnp.log(r[0]),
        log_determinant[1] + df * slope,
        log_determinant[2] + df * (r[2] / r[0] - slope**2),
    )


def solution(
    start: LeastSquares, optimum: Optimum[Found], effects: Effects, df: jax.Array
) -> Solution[jax.Array]:
    """Gather what later questions need. `optimum.value` is f without its constant."""
    slopes = effects.covariance_slopes + effects.covariance[:, None] * effects.log_r_slopes
    status = jnp.where(optimum.converged, FITTED, NOT_CONVERGED)
    status = jnp.where(start.residual_ss <= _EXACT * start.fitted_ss, EXACT_FIT, status)
    status = jnp.where(jnp.isfinite(start.residual_ss), status, NOT_FINITE)
    fitted = jnp.where(status == FITTED, 1, jnp.nan)
    variance = fitted * effects.r / df
    return Solution(
        coefficients=fitted * (start.coefficients + effects.shift),
        covariance=variance * effects.covariance,
        wobble=variance * times(optimum.spread, transposed(slopes)),
        components=variance * optimum.psi,
        residual=variance,
        criterion=fitted * (optimum.value + df * (1 + jnp.log(2 * jnp.pi / df))),
        df_residual=jnp.broadcast_to(df, variance.shape),
        singular=optimum.singular & (status == FITTED),
        status=status.astype(jnp.int8),
    )
