"""One F test, for every response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._distributions import sphericity, tails
from jaxanova._distributions.multiplicity import OVER_RESPONSES, adjust_p
from jaxanova._messages import InputError, choose
from jaxanova._models.effect_sizes import effect_size
from jaxanova._models.evidence import Evidence
from jaxanova._models.ratios import Ratio
from jaxanova._results.display import Shown, View
from jaxanova._results.multivariate import Multivariate
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Numbers:
    """A test's numbers as flat arrays, each worked out when it is first needed."""

    evidence: Evidence
    ratio: Ratio

    @cached_property
    def ms(self) -> Array:
        return np.asarray(self.ratio.ss / np.where(self.ratio.df > 0, self.ratio.df, np.nan))

    @cached_property
    def f(self) -> Array:
        ratio = self.ratio
        f: Array = ratio.ss / np.where(ratio.df > 0, ratio.df, np.nan)
        with np.errstate(all="ignore"):
            f /= ratio.ms_den
        f[ratio.ms_den <= 0] = np.nan
        return f

    @property
    def df_error(self) -> Any:
        """The error df of one score."""
        return self.ratio.df_den / self.ratio.scores

    @property
    def error_products(self) -> Array:
        if self.ratio.scores == 1 or self.ratio.error_products is None:
            return np.broadcast_to(self.ratio.ms_den * self.ratio.df_den, (1, 1, len(self.f)))
        return self.ratio.error_products()

    @cached_property
    def gg(self) -> Array:
        return sphericity.greenhouse_geisser(self.error_products)

    @cached_property
    def hf(self) -> Array:
        return sphericity.huynh_feldt(self.gg, self.ratio.scores, self.df_error)

    @cached_property
    def mauchly(self) -> tuple[Array, Array]:
        cells = self.evidence.plan.rows.shape[1]
        return sphericity.mauchly(self.error_products, self.df_error, cells)

    @property
    def correction(self) -> str:
        return self.evidence.plan.options.sphericity if self.ratio.scores > 1 else "none"

    def corrected_log_p(self, correction: str) -> Array:
        epsilon = 1 if correction == "none" or self.ratio.scores == 1 else getattr(self, correction)
        return tails.f_log_p(self.f, self.ratio.df * epsilon, self.ratio.df_den * epsilon)

    @cached_property
    def log_p(self) -> Array:
        return self.corrected_log_p(self.correction)

    @cached_property
    def p(self) -> Array:
        return np.asarray(np.exp(self.log_p))

    @cached_property
    def z(self) -> Array:
        return tails.z_of(self.log_p)

    def columns(self) -> dict[str, Any]:
        """Give the columns of a table, each an array over responses or one value for all."""
        ratio, plan = self.ratio, self.evidence.plan
        columns = {"ss": ratio.ss, "df": ratio.df, "ms": self.ms, "F": self.f}
        columns |= {"df_den": ratio.df_den, "p": self.p, "z": self.z}
        if any(stratum.scores > 1 for stratum in plan.strata):
            for name in ("gg", "hf"):
                columns[name] = getattr(self, name) if ratio.scores > 1 else np.nan
        if plan.random:
            columns["error"] = ratio.error
        if plan.options.ss_type == 4:
            columns["nonunique"] = ratio.nonunique
        return columns

    def row(self, column: int) -> dict[str, Any]:
        return {k: v[column] if np.ndim(v) else v for k, v in self.columns().items()}

    def peak(self) -> dict[str, Any]:
        """Summarise many responses by the one with the strongest evidence."""
        if np.isnan(self.log_p).all():
            return {"df": np.max(self.ratio.df)}
        column = int(np.nanargmin(self.log_p))
        kept = {k: v for k, v in self.row(column).items() if k not in ("ss", "ms", "gg", "hf")}
        return {**kept, "peak at": self.evidence.layout.describe(column)}


@dataclass(frozen=True, eq=False, repr=False)
class Sphericity:
    """A test's epsilons, Mauchly's test, and its p under each correction."""

    _numbers: Numbers

    def _shaped(self, values: Array) -> Any:
        return self._numbers.evidence.layout.expand(values)

    @property
    def gg(self) -> Any:
        """Greenhouse and Geisser's epsilon."""
        return self._shaped(self._numbers.gg)

    @property
    def hf(self) -> Any:
        """Huynh and Feldt's epsilon, with Lecoutre's correction, capped at 1."""
        return self._shaped(self._numbers.hf)

    @property
    def mauchly_w(self) -> Any:
        """Mauchly's W."""
        return self._shaped(self._numbers.mauchly[0])

    @property
    def mauchly_p(self) -> Any:
        """The p of Mauchly's test."""
        return self._shaped(self._numbers.mauchly[1])

    def p(self, correction: str) -> Any:
        """Give the test's p under "gg", "hf" or "none", whichever the fit itself uses."""
        choose("correction", correction, ("gg", "hf", "none"))
        return self._shaped(np.exp(self._numbers.corrected_log_p(correction)))


@dataclass(frozen=True, eq=False, repr=False)
class Test(Shown):
    """One row of the table, for every response, from ``fit[term]`` or `Fit.test`.

    Arrays are read-only NumPy, in the responses' trailing shape. Degrees of freedom are one number
    if all responses share them, and are given before any sphericity correction.
    """

    __test__ = False
    _numbers: Numbers

    def _shaped(self, values: Any) -> Any:
        return self._numbers.evidence.layout.expand_shared(values)

    @cached_property
    def ss(self) -> Any:
        """The sum of squares."""
        return self._shaped(self._numbers.ratio.ss)

    @cached_property
    def df(self) -> Any:
        """Its degrees of freedom."""
        return self._shaped(self._numbers.ratio.df)

    @cached_property
    def ms(self) -> Any:
        """The mean square."""
        return self._shaped(self._numbers.ms)

    @cached_property
    def ms_den(self) -> Any:
        """The mean square of the error."""
        return self._shaped(self._numbers.ratio.ms_den)

    @cached_property
    def df_den(self) -> Any:
        """The error's degrees of freedom; Satterthwaite's if the error is synthesised."""
        return self._shaped(self._numbers.ratio.df_den)

    @cached_property
    def F(self) -> Any:
        """The ratio of the mean squares."""
        return self._shaped(self._numbers.f)

    @cached_property
    def p(self) -> Any:
        """The upper tail of F, corrected for non-sphericity as the fit's `sphericity` says."""
        return self._shaped(self._numbers.p)

    @cached_property
    def z(self) -> Any:
        """The normal deviate whose upper tail is p. It stays finite where p underflows to 0."""
        return self._shaped(self._numbers.z)

    @property
    def error(self) -> str:
        """The name of the error term, or the combination of mean squares that serves as one."""
        return self._numbers.ratio.error

    @property
    def nonunique(self) -> Any:
        """Whether other Type IV hypotheses exist: SAS's asterisk."""
        return self._numbers.evidence.layout.expand_shared(self._numbers.ratio.nonunique, False)

    @property
    def sphericity(self) -> Sphericity:
        """`gg`, `hf`, `mauchly_w`, `mauchly_p` and ``p(correction)``. One contrast is spherical."""
        return Sphericity(self._numbers)

    @cached_property
    def multivariate(self) -> Multivariate:
        """The multivariate tests of a within-subject term, which need no sphericity."""
        numbers, ratio = self._numbers, self._numbers.ratio
        if not numbers.evidence.plan.options.subject or ratio.hypothesis_products is None:
            raise InputError(
                "Multivariate tests belong to the terms of a design with subject=. To test "
                "several responses jointly, use fit.manova(term)."
            )
        products = ratio.ss[None, None] if ratio.scores == 1 else ratio.hypothesis_products()
        dfs = ratio.df / ratio.scores, numbers.df_error
        return Multivariate(
            ratio.label, numbers.evidence.layout, products, numbers.error_products, *dfs
        )

    def adjust(self, method: str = "fdr") -> Any:
        """Adjust p over the responses that were tested.

        Parameters
        ----------
        method : {"fdr", "fdr_by", "holm", "bonferroni"}
            "fdr" is Benjamini-Hochberg; "fdr_by", Benjamini-Yekutieli, holds under any dependence.
        """
        choose("method", method, OVER_RESPONSES)
        return self._shaped(adjust_p(self._numbers.p, method))

    def effect_size(self, kind: str = "partial_eta2") -> Any:
        """Give the share of variance that the term explains.

        Parameters
        ----------
        kind : {"eta2", "partial_eta2", "generalized_eta2", "partial_omega2"}
        """
        return self._shaped(effect_size(self._numbers.evidence, self._numbers.ratio, kind))

    def _view(self) -> View:
        numbers = self._numbers
        size, noun = numbers.evidence.layout.size, numbers.evidence.layout.noun
        row = numbers.row(0) if size == 1 else numbers.peak()
        heading = [] if size == 1 else [f"The strongest of {size:,} {noun}s, uncorrected"]
        return View(heading, [("", pd.DataFrame([row], [numbers.ratio.label]))], ())
