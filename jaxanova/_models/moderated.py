"""Variances shared among responses: the moderated F and t of Smyth (2004), as in limma.

Each response's residual variance is shrunk towards a prior that is estimated from all of them, and
gains the prior's df. Everything else is as with one residual.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._distributions.variance_prior import estimate_prior, posterior_variance
from jaxanova._engine.machine import Machine
from jaxanova._messages import InputError, Note
from jaxanova._models.answers import Exchangeable, Prior, Ratio, Resampling, Variances
from jaxanova._models.cases import read_cases
from jaxanova._models.observations import Beside, Observations, Task, pieces, read_columns
from jaxanova._models.residual import OneResidual
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Moderated(OneResidual):
    name = "moderated variances"

    stored_prior: Prior | None = None

    @classmethod
    def fit(cls, observations: Observations) -> Self:
        model = super().fit(observations)
        variance, df = model.own_variance()
        df = np.broadcast_to(df, variance.shape)
        if np.count_nonzero((variance > 0) & (df > 0)) < 2:
            raise InputError(
                "moderate= learns from the residual variances of many responses, but fewer than "
                "two have one. Fit the responses together, with replicates, or leave it out."
            )
        average = None
        if model._has_trend:
            average = np.concatenate([part for _, part in observations.fit_blocks(_averages)])
            average[~model.fitted] = np.nan
        return replace(model, stored_prior=Prior(*estimate_prior(variance, df, average)))

    def to_arrays(self) -> dict[str, Array]:
        prior = {"prior df": np.array(self.prior.df), "prior variance": self.prior.variance}
        return super().to_arrays() | prior

    @classmethod
    def from_arrays(cls, plan: Plan, arrays: Mapping[str, Array]) -> Self:
        prior = Prior(float(arrays["prior df"]), arrays["prior variance"])
        return replace(super().from_arrays(plan, arrays), stored_prior=prior)

    @property
    def prior(self) -> Prior:
        assert self.stored_prior is not None
        return self.stored_prior

    @property
    def _has_trend(self) -> bool:
        return self.plan.options.moderate == "trend"

    def own_variance(self) -> Variances:
        """Give s^2 and its df before moderation."""
        return super().residual_variance()

    @cached_property
    def _posterior(self) -> Variances:
        variance, df = self.own_variance()
        posterior = posterior_variance(variance, df, *self.prior)
        # The prior cannot know more than all of the responses together.
        pooled_df = np.broadcast_to(df, variance.shape)[self.fitted].sum()
        total_df = np.minimum(df + self.prior.df, pooled_df)
        return Variances(np.where(self.fitted, posterior, np.nan), total_df)

    def residual_variance(self) -> Variances:
        return self._posterior

    def effect_size(self, ratio: Ratio, kind: str) -> Array:
        """Describe each response's own data: the prior's df are no part of its sums of squares."""
        if ratio.error:
            variance, df = self.own_variance()
            ratio = replace(ratio, ms_den=variance, df_den=df)
        return super().effect_size(ratio, kind)

    def variance_components(self) -> dict[str, Array]:
        return {"Residual": self._posterior.variance}

    def untested_notes(self, noun: str) -> Iterator[Note]:
        """The prior gives a test even to a response that is fitted exactly, or has no df."""
        yield from ()

    def resampling(self) -> Resampling:
        return Exchangeable(prior=self.prior)

    def heading(self) -> Iterator[str]:
        prior = "a trend in the mean"
        if not self._has_trend:
            prior = f"{self.prior.variance[0]:.4g}"
        yield f"Variances moderated towards {prior}, on {self.prior.df:.4g} prior df"

    def methods(self) -> Iterator[str]:
        target = "a trend in their mean level" if self._has_trend else "a common value"
        df = f"{self.prior.df:.3g}" if np.isfinite(self.prior.df) else "infinite"
        yield (
            f"The responses' residual variances were shrunk towards {target} by empirical Bayes "
            f"(Smyth, 2004), with {df} prior degrees of freedom, giving moderated F and t tests."
        )


def _averages(machine: Machine, task: Task, block: Any, beside: Beside) -> Array:
    """Give each response's mean over the observations that it has, without weights."""
    averages = np.full(block.shape[1], np.nan)
    for run in pieces(len(averages), task.rows.size, machine):
        columns = np.arange(run.start, run.stop)
        with np.errstate(all="ignore"):
            if not (beside.arrays or task.zero_missing):
                averages[run] = read_columns(block, task.rows.ravel(), columns).mean(0, float)
            if len(own := columns[np.isnan(averages[run])]):
                y, weights, _ = read_cases(task, block, beside, own)
                averages[own] = y.sum(axis=(0, 1), dtype=float) / np.count_nonzero(weights, axis=0)
        task.advance(len(columns))
    return averages
