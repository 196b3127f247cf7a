"""Least squares for responses that each need a small system: gaps, weights or covariates."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxanova._design.sample import Sample
from jaxanova._engine.machine import Machine
from jaxanova._engine.tiles import map_responses
from jaxanova._kernels.systems import solve_system
from jaxanova._models import records
from jaxanova._models.cases import Cases
from jaxanova._models.operands import system
from jaxanova._typing import Array

KERNELS = {careful: functools.partial(solve_system, careful=careful) for careful in (False, True)}
# A coefficient of an expected mean square is rounding below this share of the largest.
_NEGLIGIBLE = 1e-18


class OwnSquares(NamedTuple):
    """What a response has of its own, where others share it with the design."""

    df: Array  # (sources, k)
    nonunique: Array  # (sources, k): Type IV's mark
    products: Array | None  # the packed cross-products of each hypothesis with several scores
    expectations: Array | None  # (sources, components, k): the expected mean squares


class Solved(NamedTuple):
    ss: Array
    cross_products: Array | None
    shift: Array
    coordinates: Array  # of the response less its shift, in the bases of its cohort's plan
    df: Array
    nonunique: Array
    products: Array | None
    expectations: Array | None


def solve(
    machine: Machine, careful: bool, sample: Sample, units: Array, cases: Cases
) -> tuple[Array, Solved] | None:
    """Fit cases by their sample's plan; without the normal equations if `careful`."""
    if (operands := system(sample, units)) is None:
        return None
    features = np.zeros((len(sample.features), *cases.weights.shape))
    features[:, units] = sample.features
    careful = careful or len(features) > 0
    work = max(s.rotations.size + (s.bases[0].size if careful else 0) for s in operands.strata)
    work += len(sample.plan.sources) * max((z.size for z in operands.strata[0].loadings), default=0)
    arrays = cases.y, cases.weights, features
    found = map_responses(machine, KERNELS[careful], operands, *arrays, work=work)
    if not (good := ~found["singular"]).any():
        return None
    df, width = _degrees_of_freedom(sample), len(good)
    marks = [m for s in sample.plan.strata for m in (*(h.nonunique for h in s.hypotheses), False)]
    found["ss"][sample.plan.errors] *= df[sample.plan.errors] > 0
    padded_ranks = [len(stratum.padding) for stratum in operands.strata]
    solved = Solved(
        found["ss"],
        found.get("cross_products"),
        found["shift"],
        _coordinates(sample, padded_ranks, found["coefficients"]),
        df,
        np.repeat(np.array(marks)[:, None], width, axis=1),
        found.get("hypothesis_products"),
        _expected_mean_squares(found["expectations"], df) if "expectations" in found else None,
    )
    return good, solved if good.all() else records.take(solved, good)


def _degrees_of_freedom(sample: Sample) -> Array:
    plan = sample.plan
    df = np.repeat(plan.df[:, None], len(sample.count), axis=1).astype(np.int32)
    for s, (error, stratum) in enumerate(zip(plan.errors, plan.strata, strict=True)):
        df[error] = sample.df_residual(s) * stratum.scores
    return df


def _coordinates(sample: Sample, padded_ranks: list[int], coefficients: Array) -> Array:
    """Turn the kernel's coefficients, of the unweighted and padded bases, into coordinates."""
    parts, start, width = [], 0, coefficients.shape[1]
    for stratum, padded in zip(sample.plan.strata, padded_ranks, strict=True):
        block = coefficients[start : start + stratum.rank * stratum.scores]
        block = stratum.metric @ block.reshape(stratum.rank, stratum.scores * width)
        parts.append(block.reshape(-1, width))
        start += padded * stratum.scores
    return np.vstack(parts)


def _expected_mean_squares(squares: Array, df: Array) -> Array:
    """From |U'Z|^2, (hypotheses, random terms, k), to coefficients, the residual's included."""
    table = np.zeros((len(df), squares.shape[1] + 1, df.shape[1]))
    table[:-1, :-1] = np.where(squares > _NEGLIGIBLE * squares.max(axis=0), squares, 0)
    table[:, -1] = df
    return np.asarray(table / np.maximum(df, 1)[:, None])
