"""One F test as flat arrays over the analysed responses, each worked out when first needed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxanova._distributions import sphericity, tails
from jaxanova._distributions.curves import in_pieces
from jaxanova._engine.pages import empty_values
from jaxanova._engine.threads import within_own_threads
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError, choose, counted
from jaxanova._models.answers import PerResponse, Ratio
from jaxanova._models.interface import ErrorModel
from jaxanova._questions.question import Question
from jaxanova._questions.terms import Direction, TermEffect
from jaxanova._results.multivariate import MultivariateTests
from jaxanova._typing import Array

EFFECT_SIZES = ("eta2", "partial_eta2", "generalized_eta2", "partial_omega2")


class Signed(NamedTuple):
    """A term with one df as an estimate. Its t squared is the term's F."""

    estimate: Array
    t: Array
    z: Array
    direction: Direction


@dataclass(frozen=True, eq=False)
class Numbers:
    """`is_term` tells a term of the model from a summary row or any other hypothesis."""

    model: ErrorModel
    layout: Layout
    ratio: Ratio
    is_term: bool = False
    threads: int | None = None

    @cached_property
    def ss(self) -> Array:
        return self.ratio.ss if self.model.has_sums_of_squares else np.full_like(self.f, np.nan)

    @cached_property
    def ms(self) -> Array:
        return np.asarray(self.ss / np.where(self.ratio.df > 0, self.ratio.df, np.nan))

    @property
    def ms_den(self) -> PerResponse:
        return self.ratio.ms_den if self.model.has_sums_of_squares else self.ss

    @cached_property
    def f(self) -> Array:
        ratio, f = self.ratio, empty_values(len(self.ratio.ss))
        np.divide(ratio.ss, np.where(ratio.df > 0, ratio.df, np.nan), out=f)
        with np.errstate(all="ignore"):
            f /= ratio.ms_den
        f[ratio.ms_den <= 0] = np.nan
        return f

    # Sphericity

    @property
    def df_error(self) -> PerResponse:
        """The error df of one score."""
        return self.ratio.df_den / self.ratio.scores

    @property
    def error_products(self) -> Array:
        if self.ratio.scores == 1 or self.ratio.products is None:
            return np.broadcast_to(self.ratio.ms_den * self.ratio.df_den, (1, 1, len(self.f)))
        return self.ratio.products.error()

    @cached_property
    def gg(self) -> Array:
        return sphericity.greenhouse_geisser(self.error_products)

    @cached_property
    def hf(self) -> Array:
        return sphericity.huynh_feldt(self.gg, self.ratio.scores, self.df_error)

    @cached_property
    def mauchly(self) -> tuple[Array, Array]:
        """Mauchly's W and its p."""
        cells = self.model.plan.rows.shape[1]
        return sphericity.mauchly(self.error_products, self.df_error, cells)

    @property
    def correction(self) -> str:
        return self.model.plan.options.sphericity if self.ratio.scores > 1 else "none"

    def corrected_df(self, correction: str) -> tuple[PerResponse, PerResponse]:
        """Give the df on which p is found: both are multiplied by epsilon."""
        if correction == "none" or self.ratio.scores == 1:
            return self.ratio.df, self.ratio.df_den
        epsilon = self.gg if correction == "gg" else self.hf
        return self.ratio.df * epsilon, self.ratio.df_den * epsilon

    @within_own_threads
    def corrected_log_p(self, correction: str) -> Array:
        return tails.f_log_p(self.f, *self.corrected_df(correction))

    # Tails

    @cached_property
    def log_p(self) -> Array:
        return self.corrected_log_p(self.correction)

    @cached_property
    @within_own_threads
    def p(self) -> Array:
        return in_pieces(np.exp, self.log_p)

    @cached_property
    @within_own_threads
    def z(self) -> Array:
        return tails.z_of(self.log_p)

    # Follow-ups

    @property
    def has_sign(self) -> bool:
        """Whether this is a term with one df, whose estimate the fit can give."""
        plan = self.model.plan
        one_df = self.is_term and plan.df[plan.position(self.ratio.label)] == 1
        return bool(one_df) and not self.model.why_no_questions()

    @cached_property
    @within_own_threads
    def signed(self) -> Signed:
        label = self.ratio.label
        if not self.is_term:
            raise InputError(f"{label!r} is not a term of the model, so it has no estimate or t.")
        effect = TermEffect(label)
        direction = effect.direction(self.model.plan)
        (estimate,) = self.model.estimate(Question.of(effect, 1), with_errors=False).estimate
        t = np.sign(estimate) * np.sqrt(self.f)
        return Signed(estimate, t, tails.t_z(t, self.log_p), direction)

    @cached_property
    def multivariate(self) -> MultivariateTests:
        ratio = self.ratio
        if ratio.products is None:
            raise InputError(
                "Multivariate tests belong to the terms of a design with subject= and one "
                "covariance. To test several responses jointly, use fit.manova(term)."
            )
        hypothesis, df = ratio.products.hypothesis(), ratio.df / ratio.scores
        return MultivariateTests(
            ratio.label, self.layout, hypothesis, self.error_products, df, self.df_error
        )

    def effect_size(self, kind: str) -> Array:
        choose("kind", kind, EFFECT_SIZES)
        ratio = self.ratio
        if kind == "eta2" and ratio.label == "Intercept":
            raise InputError("The intercept is no part of the corrected total, so it has no eta2.")
        if kind != "eta2" and not ratio.error:
            raise InputError(
                f"{ratio.label!r} is not tested against an error, so it has no {kind}."
            )
        return np.where(ratio.df > 0, self.model.effect_size(ratio, kind), np.nan)

    # Tables

    @property
    def notes(self) -> tuple[str, ...]:
        if not (lost := self.ratio.not_estimable):
            return ()
        return (f"NaN for {counted(lost, self.layout.noun)}: not estimable with their gaps.",)

    def columns(self) -> dict[str, Any]:
        """Give the columns of a table, each an array over responses or one value for all."""
        ratio = self.ratio
        columns: dict[str, Any] = {"ss": self.ss, "df": ratio.df, "ms": self.ms, "F": self.f}
        columns |= {"df_den": ratio.df_den, "p": self.p, "z": self.z}
        for name in self.model.extra_columns():
            if name == "error":
                columns[name] = ratio.error
            else:
                columns[name] = getattr(self, name) if ratio.scores > 1 else np.nan
        if self.model.plan.options.ss_type == 4:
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
        heading = "peak at i, j, k" if self.layout.noun == "voxel" else "peak at"
        return {**kept, heading: self.layout.describe(column)}
