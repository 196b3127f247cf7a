"""A response's own basis, centred on the rows that it has, beside the basis of the plan."""

from __future__ import annotations

import numpy as np

from jaxanova._design.sample import Sample
from jaxanova._design.triangular import multiply, pivot_ratio
from jaxanova._typing import Array

# A response has lost rank if a pivot of its design is below this share of the largest.
_SMALLEST_PIVOT = 1e-7


def _turn(sample: Sample, s: int) -> Array:
    """Give T, (rank, rank, k): a response's own basis, centred on its own rows, is B T."""
    stratum = sample.plan.strata[s]
    return multiply((stratum.basis.T * stratum.root_weights)[:, :, None], sample.basis(s))


def _keeps_span(sample: Sample, s: int) -> bool:
    """Tell whether centring on a response's own rows leaves a stratum's model as it is."""
    model = sample.plan.strata[s].model
    free = all(
        term.covariates.intersection(sample.refitted) <= model.centrable(term, model.terms)
        for term in model.terms
    )
    return free and sample.moving_bases(s) is not None


def keeps_rank(sample: Sample) -> Array:
    """Mark the responses whose own model is the plan's, and has its rank."""
    good = np.ones(len(sample.count), bool)
    for s, stratum in enumerate(sample.plan.strata):
        if not stratum.rank:
            continue
        if sample.refitted and not _keeps_span(sample, s):
            return np.zeros_like(good)
        good &= pivot_ratio(sample.root(s)) > _SMALLEST_PIVOT
    return good


def in_plan_basis(sample: Sample, rows: Array) -> Array:
    """Turn functionals k of a sample's own bases into functionals k T^-1 of the plan's."""
    if not sample.refitted:
        return rows
    blocks, count = [], len(rows)
    for s, (stratum, own) in enumerate(sample.plan.coordinate_parts):
        block = (
            rows[:, own].swapaxes(0, 1).reshape(stratum.rank, stratum.scores * count, rows.shape[2])
        )
        solved = np.linalg.solve(_turn(sample, s).T, np.moveaxis(block, -1, 0))
        solved = np.broadcast_to(solved, (len(sample.count), *solved.shape[1:]))
        blocks.append(solved.reshape(len(solved), stratum.rank * stratum.scores, count).T)
    return np.concatenate(blocks, axis=1)
