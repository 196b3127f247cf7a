"""A plan as the arrays that the least-squares kernels take."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.strata import Stratum
from jaxanova._kernels.projection import Projection, StratumProjection
from jaxanova._kernels.systems import StratumSystem, System
from jaxanova._typing import Array


def projection(plan: Plan, rows: Array, height: int) -> Projection:
    """`rows`, (units, cells), says where the observations lie in a response of this height."""
    in_order = rows.shape == (height, 1) and (rows[:, 0] == np.arange(height)).all()
    parts: list[Any] = [
        None if in_order else rows.astype(np.int32),
        None if (plan.root_weights == 1).all() else plan.root_weights,
        np.array(float(plan.absorbs_shift)),
        tuple(map(_stratum_projection, plan.strata)),
    ]
    return Projection(*parts)


def _stratum_projection(stratum: Stratum) -> StratumProjection:
    tested = np.hstack(stratum.tested).T
    dfs = [hypothesis.df for hypothesis in stratum.hypotheses]
    membership = np.repeat(np.eye(len(dfs)), dfs, axis=1)
    feels = np.repeat([not hypothesis.ignores_shift for hypothesis in stratum.hypotheses], dfs)
    constant = tested @ stratum.constant * feels[:, None]
    parts: list[Any] = [stratum.basis.T, stratum.contrasts, tested, constant, membership]
    return StratumProjection(*parts)


def _padded(array: Array, *shape: int) -> Array:
    return np.pad(
        array, [(0, max(want - have, 0)) for want, have in zip(shape, array.shape, strict=True)]
    )


def system(sample: Sample, units: Array) -> System | None:
    """Describe a sample's plan, which keeps these units, in the shapes of the whole one."""
    strata = []
    for s in range(len(sample.plan.strata)):
        if (bases := sample.moving_bases(s)) is None:
            return None
        strata.append(_stratum_system(sample, s, units, bases))
    shifts: Any = np.array(float(sample.plan.absorbs_shift))
    return System(shifts, tuple(strata))


def _stratum_system(sample: Sample, s: int, units: Array, own_bases: Array) -> StratumSystem:
    large, stratum = sample.whole.strata[s], sample.plan.strata[s]
    rank, hypotheses = max(large.rank, stratum.rank, 1), stratum.hypotheses
    bases = np.zeros((len(own_bases), len(sample.whole.rows), rank))
    bases[:, units, : stratum.rank] = own_bases
    padding = 1.0 * (np.arange(rank) >= stratum.rank)
    tested = np.zeros((len(hypotheses), rank))
    for row, hypothesis in zip(tested, hypotheses, strict=True):
        row[hypothesis.tested] = 1
    totals = np.zeros(stratum.scores) if stratum.within else stratum.contrasts.sum(axis=0)
    one = _padded(np.outer(stratum.spans.basis.sum(axis=0), totals), rank, 0)
    loadings = [
        _padded(stratum.spans.block(term, frozenset()), rank, large.model.size(term))
        * stratum.model.unit(term)
        for term in sample.plan.random
    ]
    parts: list[Any] = [
        bases,
        padding,
        stratum.contrasts,
        np.array([_padded(h.rotation, rank, rank) + np.diag(padding) for h in hypotheses]),
        tested,
        np.array([0 * one if h.ignores_shift else one for h in hypotheses]),
        tuple(loadings),
    ]
    return StratumSystem(*parts)
