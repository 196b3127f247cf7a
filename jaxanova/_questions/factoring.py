"""A within-subject hypothesis as contrasts of subjects times contrasts of their scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxanova._design.sample import Sample
from jaxanova._design.triangular import multiply, orthonormal_rows
from jaxanova._messages import InputError
from jaxanova._questions.question import independent_rows
from jaxanova._typing import Array

# In rows of length 1, smaller entries and singular values are rounding.
_ROUNDING, _DEPENDENT = 1e-9, 1e-8


class Factored(NamedTuple):
    """The hypothesis that between @ coefficients @ within' is 0, as in the multivariate model."""

    stratum: int
    between: Array  # (q, rank, k): orthonormal rows, in that stratum's orthonormal basis
    within: Array  # (d, cells): orthonormal rows over the scores of all strata

    def functionals(self, sample: Sample) -> Array:
        """Give the q x d orthonormal rows, the scores running fastest."""
        blocks = []
        for s, scores in enumerate(sample.plan.score_slices):
            between = multiply(self.between, sample.overlap(self.stratum, s))
            block = np.einsum("qrk,ds->qdrsk", between, self.within[:, scores])
            q, d, rank, count, width = block.shape
            blocks.append(block.reshape(q * d, rank * count, width))
        return np.concatenate(blocks, axis=1)


def factored(sample: Sample, rows: Array, what: str) -> Factored:
    """Factor orthonormal functionals, (rows, coordinates, k), given in the orthonormal basis."""
    plan, count, width = sample.plan, len(rows), rows.shape[2]
    parts = [rows[:, part] for part in plan.coordinate_slices]
    touched = [s for s, part in enumerate(parts) if np.abs(part).max(initial=0) > _ROUNDING]
    home, rank = touched[0], plan.strata[touched[0]].rank
    cube = np.zeros((rank, count, plan.rows.shape[1], width))
    for s in touched:
        turn = sample.overlap(home, s)
        if plan.strata[s].rank != rank or abs(np.square(turn[..., 0]).sum() - rank) > _DEPENDENT:
            raise InputError(
                f"{what} mixes strata whose between-subject models differ. Cross every "
                "between-subject term with the within-subject factors, as in (group + age) * time."
            )
        block = parts[s].reshape(count, rank, -1, width).swapaxes(0, 1).reshape(rank, -1, width)
        cube[:, :, plan.score_slices[s]] = multiply(turn, block).reshape(rank, count, -1, width)
    cube[np.abs(cube) < 1e-3 * _ROUNDING] = 0

    _, singular, right = np.linalg.svd(cube[..., 0].reshape(rank * count, -1), full_matrices=False)
    within = right[singular > _DEPENDENT]
    candidates = np.einsum("rnck,dc->ndrk", cube, within).reshape(-1, rank, width)
    candidates = candidates[np.linalg.norm(candidates[..., 0], axis=1) > _DEPENDENT]
    between = orthonormal_rows(candidates[independent_rows(candidates[..., 0], _DEPENDENT)])
    if len(between) * len(within) != count:
        raise InputError(
            f"{what} compares different conditions in different groups, so it has no single error "
            "term. Use the same within-subject contrasts for every group, or test the parts apart."
        )
    return Factored(home, between, within)
