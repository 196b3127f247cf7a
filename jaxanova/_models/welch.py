"""Welch's (1951) F, for any hypothesis whose covariance V is estimated from several groups.

T = e'V^-1 e would be chi-squared on q df if V were known. Let D be the relative error V^-1 dV of
its estimate, a = E tr(D^2), and b = E (tr D)^2. To first order T has mean q + a and variance
2q + 6a + b, and so has c F(q, df) if

    df = 2q (q + 2) / (2a + b),    c = q + (qa - b) / (q + 2).

One-way, a = b and these are Welch's formulas. For q = 1, c = 1 and the df are Satterthwaite's.
With a single group, the F is the ordinary one.
"""

from __future__ import annotations

from jaxanova._models.generalised import Wald
from jaxanova._typing import Array


def welch_f(statistic: Array, q: int, a: Array, b: Array) -> Wald:
    return Wald(statistic / (q + (q * a - b) / (q + 2)), 2 * q * (q + 2) / (2 * a + b))
