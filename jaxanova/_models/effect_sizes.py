"""Shares of variance, from the sums of squares."""

from __future__ import annotations

import numpy as np

from jaxanova._messages import InputError, choose
from jaxanova._models.evidence import Evidence
from jaxanova._models.ratios import Ratio, named_ratio
from jaxanova._typing import Array

EFFECT_SIZES = ("eta2", "partial_eta2", "generalized_eta2", "partial_omega2")


def effect_size(evidence: Evidence, ratio: Ratio, kind: str) -> Array:
    choose("kind", kind, EFFECT_SIZES)
    plan, ss = evidence.plan, ratio.ss
    if kind == "eta2" and ratio.label == "Intercept":
        raise InputError("The intercept is no part of the corrected total, so it has no eta2.")
    if kind != "eta2" and not ratio.error:
        raise InputError(f"{ratio.label!r} is not tested against an error, so it has no {kind}.")
    single = ratio.error in [source.label for source in plan.sources]
    if plan.random and kind != "eta2" and not (kind == "partial_eta2" and single):
        raise InputError(
            f"With random=, {kind} is not defined for {ratio.label!r}. Use eta2 or "
            "fit.variance_components(), or refit with subject=."
        )
    with np.errstate(all="ignore"):
        error = np.where(ratio.df_den > 0, ratio.ms_den * ratio.df_den, np.nan)
        if kind == "eta2":
            share = ss / named_ratio(evidence, "Total").ss
        elif kind == "partial_eta2":
            share = ss / (ss + error)
        elif kind == "generalized_eta2":
            # Olejnik and Algina (2003), with every factor taken as manipulated.
            share = ss / (ss + named_ratio(evidence, "Residual").ss) + 0 * error
        else:
            if plan.options.subject:
                subjects = plan.errors[0]
                rest = ratio.within * error + evidence.ss[subjects] + evidence.ms(subjects)
            else:
                rest = (evidence.arrays["n"] - ratio.df) * ratio.ms_den
            share = np.maximum((ss - ratio.df * ratio.ms_den) / (ss + rest), 0)
    return np.where(ratio.df > 0, share, np.nan)
