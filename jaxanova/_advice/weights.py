"""Weights that are not inverse variances of the observations."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxanova._advice.sample import Sample
from jaxanova._design.plan import Plan
from jaxanova._messages import Note
from jaxanova._typing import Array

_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_VARIANCE = {"var", "vars", "variance", "variances", "varcope", "varcopes", "vi", "resms"}
_DEVIATION = {"se", "sei", "sem", "sd", "std", "stdev", "stderr", "error", "sigma"}
_INVERSE = {"inv", "inverse", "over", "recip", "precision", "w", "weight", "weights", "by"}

_MOST_RESPONSES, _MOST_PARAMETERS, _FEWEST_RESIDUAL_DF = 200, 50, 8
# How many standard errors a slope needs, and the least slope that distorts a test.
_CLEARLY, _LEAST_SLOPE = 3.5, 0.5

_REMEDY = (
    "For first-level variances, leave out weights= and give them to variances=, which adds the "
    "variance between subjects."
)


class Slope(NamedTuple):
    estimate: float
    se: float

    def clearly_above(self, value: float) -> bool:
        return self.estimate - _CLEARLY * self.se > value


def doubtful_weights(plan: Plan, sample: Sample) -> Iterator[Note]:
    """Notice variances given as weights, and inverse variances that leave part of the error out."""
    if text := _misnamed(sample.weights_name, plan.options.known_variances):
        yield Note(text)
        return
    by_response = sample.weights is not None
    if not by_response and not np.ptp(plan.root_weights):
        return
    y, weights, design = _unit_means(plan, sample)
    size, rank = design.shape
    if y.size and rank <= _MOST_PARAMETERS and size - rank >= _FEWEST_RESIDUAL_DF:
        # With true inverse variances, log e^2 falls with log w at slope -1, and log(w e^2) is flat.
        unweighted = _squared_residuals(y, np.ones_like(y), design)
        if _slope(unweighted, weights).clearly_above(0):
            yield Note(
                "The observations with the largest weights scatter the most, as if the weights "
                f"were variances; they have to be inverse variances. {_REMEDY}"
            )
            return
        if by_response and not plan.random and not plan.formula.random:
            slope = _slope(_squared_residuals(y, weights, design), weights)
            if slope.clearly_above(0) and slope.estimate > _LEAST_SLOPE:
                yield Note(
                    "The weights differ much more than the observations' precision does, as "
                    f"inverse first-level variances do, so the tests are too liberal. {_REMEDY}"
                )
                return
    if by_response and sample.layout.space:
        yield Note(f"The weights are taken to describe all of the error. {_REMEDY}", advice=False)


def _misnamed(name: str, as_variances: bool) -> str:
    """Say what is wrong with a column or file of weights or variances, to judge by its name."""
    words = {word.lower() for word in _WORDS.findall(os.path.basename(name))}
    if words & _INVERSE or name.startswith("1/") or not words & (_VARIANCE | _DEVIATION):
        return ""
    is_squared = words & (_VARIANCE | {"sq", "squared"}) or re.search(
        r"(?i)(se|sd|sigma)\W?2", name
    )
    if as_variances:
        found = f"The variances {name!r} are named like standard errors. If they are, square them."
        return "" if is_squared else found
    kind = "variances" if is_squared else "standard errors"
    remedy = _REMEDY if is_squared else _REMEDY.replace("give them", "give their squares")
    return (
        f"The weights {name!r} are named like {kind}, but weights are inverse variances: the "
        f"noisiest observations now count the most. {remedy}"
    )


def _unit_means(plan: Plan, sample: Sample) -> tuple[Array, Array, Array]:
    """Give the responses and weights of the independent units, (units, k), and their design."""
    step = -(-sample.values.shape[1] // _MOST_RESPONSES)
    y = sample.values[:, ::step].reshape(*plan.rows.shape, -1).mean(axis=1)
    weights = np.broadcast_to(plan.root_weights[:, None] ** 2, y.shape)
    if sample.weights is not None:
        weights = np.asarray(sample.weights[:, ::step], float).reshape(*plan.rows.shape, -1)[:, 0]
    present = ~np.isnan(y) & (weights > 0) & np.isfinite(weights)
    design = plan.strata[0].spans.basis
    usable = present.sum(axis=0) >= design.shape[1] + _FEWEST_RESIDUAL_DF
    y, weights = np.where(present, y, np.nan), np.where(present, weights, np.nan)
    return y[:, usable], weights[:, usable], design


def _squared_residuals(y: Array, weights: Array, design: Array) -> Array:
    """Give w e^2 / (1 - leverage) of each response's weighted fit; NaN where there is none."""
    absent = np.isnan(y)
    root = np.sqrt(np.where(absent, 0, weights / np.nanmax(weights, axis=0))).T
    basis = np.linalg.qr(root[:, :, None] * design)[0]
    scaled = root * np.where(absent, 0, y).T
    residuals = scaled - np.einsum("kup,kp->ku", basis, np.einsum("kup,ku->kp", basis, scaled))
    left = 1 - np.square(basis).sum(axis=2)
    return np.where(absent | (left.T < 1e-6) | (residuals.T == 0), np.nan, (residuals**2 / left).T)


def _slope(squares: Array, weights: Array) -> Slope:
    """Regress log squares on log weights inside each response, and pool over the responses.

    Responses may be correlated, so the standard error is a sandwich over the units, and at least
    that of independent values of log chi-square(1), whose variance is pi^2 / 2.
    """
    present = np.isfinite(squares)
    counts = present.sum(axis=0).clip(min=1)

    def centred(values: Array) -> Array:
        logs = np.log(np.where(present, values, 1))
        return np.where(present, logs - logs.sum(axis=0) / counts, 0)

    x, y = centred(weights), centred(squares)
    spread = np.square(x).sum()
    estimate = (x * y).sum() / spread
    scores = (x * (y - estimate * x)).sum(axis=1)
    variance = max(np.square(scores).sum() / spread**2, np.pi**2 / 2 / spread)
    return Slope(float(estimate), float(np.sqrt(variance)))
