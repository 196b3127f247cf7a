"""One F test, for every response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxanova._distributions.multiplicity import OVER_RESPONSES, adjust_p
from jaxanova._messages import choose
from jaxanova._models.answers import PerResponse
from jaxanova._results.display import Shown, View
from jaxanova._results.multivariate import Multivariate
from jaxanova._results.numbers import Numbers
from jaxanova._typing import Array, Floats


@dataclass(frozen=True, eq=False, repr=False)
class Sphericity:
    """A test's epsilons, Mauchly's test, and its p under each correction."""

    _numbers: Numbers

    def _shaped(self, values: Array) -> Floats:
        shaped: Floats = self._numbers.layout.expand(values)
        return shaped

    @property
    def gg(self) -> Floats:
        """Greenhouse and Geisser's epsilon."""
        return self._shaped(self._numbers.gg)

    @property
    def hf(self) -> Floats:
        """Huynh and Feldt's epsilon, with Lecoutre's correction, capped at 1."""
        return self._shaped(self._numbers.hf)

    @property
    def mauchly_w(self) -> Floats:
        """Mauchly's W."""
        return self._shaped(self._numbers.mauchly[0])

    @property
    def mauchly_p(self) -> Floats:
        """The p of Mauchly's test."""
        return self._shaped(self._numbers.mauchly[1])

    def p(self, correction: str) -> Floats:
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

    def _shaped(self, values: PerResponse) -> Floats:
        shaped: Floats = self._numbers.layout.expand_shared(values)
        return shaped

    @cached_property
    def ss(self) -> Floats:
        """The sum of squares; NaN with `variances` or `variance_groups`, which have none."""
        return self._shaped(self._numbers.ss)

    @cached_property
    def df(self) -> Floats:
        """Its degrees of freedom."""
        return self._shaped(self._numbers.ratio.df)

    @cached_property
    def ms(self) -> Floats:
        """The mean square."""
        return self._shaped(self._numbers.ms)

    @cached_property
    def ms_den(self) -> Floats:
        """The mean square of the error."""
        return self._shaped(self._numbers.ms_den)

    @cached_property
    def df_den(self) -> Floats:
        """The error's degrees of freedom; Satterthwaite's if the error is synthesised."""
        return self._shaped(self._numbers.ratio.df_den)

    @cached_property
    def F(self) -> Floats:
        """The ratio of the mean squares."""
        return self._shaped(self._numbers.f)

    @cached_property
    def p(self) -> Floats:
        """The upper tail of F, corrected for non-sphericity as the fit's `sphericity` says."""
        return self._shaped(self._numbers.p)

    @cached_property
    def z(self) -> Floats:
        """The normal deviate whose upper tail is p. It stays finite where p underflows to 0."""
        return self._shaped(self._numbers.z)

    @cached_property
    def estimate(self) -> Floats:
        """For a term with one df, the mean, slope or difference that it tests; see `direction`."""
        return self._shaped(self._numbers.signed.estimate)

    @cached_property
    def t(self) -> Floats:
        """For a term with one df, the root of F with the sign of `estimate`."""
        return self._shaped(self._numbers.signed.t)

    @property
    def direction(self) -> str:
        """For a term with one df, what `estimate` is, such as "patient - control"."""
        return self._numbers.signed.direction.estimate

    @property
    def notes(self) -> tuple[str, ...]:
        """How many responses cannot estimate the hypothesis."""
        return self._numbers.notes

    @property
    def error(self) -> str:
        """The name of the error term, or the combination of mean squares that serves as one."""
        return self._numbers.ratio.error

    @property
    def nonunique(self) -> NDArray[np.bool_]:
        """Whether other Type IV hypotheses exist: SAS's asterisk."""
        numbers = self._numbers
        marks: NDArray[np.bool_] = numbers.layout.expand_shared(numbers.ratio.nonunique, False)
        return marks

    @property
    def sphericity(self) -> Sphericity:
        """`gg`, `hf`, `mauchly_w`, `mauchly_p` and ``p(correction)``. One contrast is spherical."""
        return Sphericity(self._numbers)

    @cached_property
    def multivariate(self) -> Multivariate:
        """The multivariate tests of a within-subject term, which need no sphericity."""
        return Multivariate(self._numbers.multivariate)

    def adjust(self, method: str = "fdr") -> Floats:
        """Adjust p over the responses that were tested.

        Parameters
        ----------
        method : {"fdr", "fdr_by", "holm", "bonferroni"}
            "fdr" is Benjamini-Hochberg; "fdr_by", Benjamini-Yekutieli, holds under any dependence.
        """
        choose("method", method, OVER_RESPONSES)
        return self._shaped(adjust_p(self._numbers.p, method))

    def effect_size(self, kind: str = "partial_eta2") -> Floats:
        """Give the share of variance that the term explains.

        Parameters
        ----------
        kind : {"eta2", "partial_eta2", "generalized_eta2", "partial_omega2"}
        """
        return self._shaped(self._numbers.effect_size(kind))

    def _view(self) -> View:
        numbers = self._numbers
        size, noun = numbers.layout.size, numbers.layout.noun
        row = numbers.row(0) if size == 1 else numbers.peak()
        heading = [] if size == 1 else [f"The strongest of {size:,} {noun}s, uncorrected"]
        return View(heading, [("", pd.DataFrame([row], [numbers.ratio.label]))], self.notes)
