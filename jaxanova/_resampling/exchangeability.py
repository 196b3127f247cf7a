"""From a design and a hypothesis to a valid permutation scheme, or to the reason there is none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.columns import check_order, column_of
from jaxanova._design.model import distinct_rows
from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._design.spans import complete
from jaxanova._design.strata import Stratum
from jaxanova._design.variables import make_factor
from jaxanova._messages import InputError
from jaxanova._models.cases import Fingerprint
from jaxanova._models.observations import read_columns
from jaxanova._questions.factoring import factored
from jaxanova._resampling.freedman_lane import Problem
from jaxanova._resampling.schemes import Scheme
from jaxanova._typing import Array


class Target(NamedTuple):
    """A hypothesis about the scores that `contrasts`, (cells, d), make. `tested` is (rank, df)."""

    name: str
    stratum: Stratum
    contrasts: Array
    tested: Array
    sides: int
    reverse: bool = False


def term_target(plan: Plan, name: str) -> Target:
    position = plan.position(name)
    source = plan.sources[position]
    stratum = plan.strata[source.stratum]
    return Target(source.label, stratum, stratum.contrasts, plan.tested(position), 0)


def contrast_target(plan: Plan, name: str, functional: Array, alternative: str) -> Target:
    if not functional.any():
        raise InputError(f"The contrast {name!r} is not estimable, or is zero whatever the data.")
    unit = functional / np.linalg.norm(functional) * (-1 if alternative == "less" else 1)
    sample = Sample.complete(plan)
    factors = factored(sample, unit[None, :, None], f"The contrast {name!r}")
    stratum, between, within = plan.strata[factors.stratum], factors.between[..., 0], factors.within
    contrasts = np.hstack([other.contrasts for other in plan.strata]) @ within.T
    sign = np.sign(factors.functionals(sample)[..., 0] @ unit)
    sides = 2 if alternative == "two-sided" else 1
    return Target(name, stratum, contrasts, sign * between.T, sides, alternative == "less")


def unit_codes(plan: Plan, given: Any, option: str) -> Array | None:
    """Number the levels of a column, or of one value per table row, for each unit."""
    if given is None:
        return None
    if not isinstance(given, str) and np.shape(given) != (len(plan.table),):
        raise InputError(f"{option} must be a column's name, or {len(plan.table)} values.")
    check_order(given, plan.table, option)
    column = (
        column_of(plan.table, given) if isinstance(given, str) else pd.Series(np.asarray(given))
    )
    column = column.iloc[plan.rows.ravel()]
    if (missing := (column.isna() | (column == "")).to_numpy()).any():
        row = plan.table.index[plan.rows.ravel()[missing.argmax()]]
        raise InputError(f"{option} has no value in row {row}. Fill it in.")
    codes = make_factor(column).codes.reshape(plan.rows.shape)
    if (codes != codes[:, :1]).any():
        raise InputError(f"{option} varies within subjects, but only whole subjects are moved.")
    return np.asarray(codes[:, 0])


def make_problem(
    target: Target, blocks: Array | None, whole: bool, groups: Array | None
) -> Problem:
    name, stratum, (_, df), d = (
        target.name,
        target.stratum,
        target.tested.shape,
        target.contrasts.shape[1],
    )
    if not df or not stratum.df_residual:
        raise InputError(f"{name!r} has no {'residual ' * bool(df)}df, so it cannot be tested.")
    basis = stratum.basis @ np.hstack([target.tested, complete(target.tested)[:, df:]])
    level = stratum.root_weights / np.linalg.norm(stratum.root_weights)
    # Permuting cannot reveal an effect that includes the mean; flipping signs can.
    flip = groups is not None or np.square(basis[:, df:].T @ level).sum() < 1 - 1e-12
    if flip and blocks is not None and not whole:
        raise InputError(
            f"{name!r} is tested by flipping signs, which cannot be done within blocks. Pass "
            "whole_blocks=True to flip blocks as wholes, or leave blocks out if the observations "
            "are independent."
        )
    model = stratum.model
    columns = [stratum.root_weights, *(f.codes for f in model.factors.values())]
    columns += [covariate.column for covariate in model.covariates.values()]
    rows = distinct_rows(np.column_stack([np.unique(c, return_inverse=True)[1] for c in columns]))[
        1
    ]
    scheme = Scheme.of(bool(flip), rows, blocks, whole)
    if blocks is not None:
        _check_blocks(name, basis, df, scheme, whole)
    problem = Problem(basis, df, d, target.sides, scheme, groups)
    if (variance := problem.variance_groups) is not None:
        if d > 1:
            raise InputError(
                f"variance_groups needs one within-subject contrast, and {name!r} has {d}. Test "
                "its contrasts one by one, from fit.means(...).contrast(...)."
            )
        if np.min(variance.df) < 1 - 1e-8:
            raise InputError(
                "Each variance group needs at least one residual df. Merge small groups."
            )
    return problem


def _check_blocks(name: str, basis: Array, df: int, scheme: Scheme, whole: bool) -> None:
    if len(scheme.kind) < 2:
        raise InputError("There is only one block, so nothing can be moved as a whole.")
    if scheme.flip:
        return
    orbits = scheme.orbits
    means = np.zeros((orbits.max() + 1, basis.shape[1]))
    np.add.at(means, orbits, basis / np.bincount(orbits)[orbits, None])
    moved = basis - means[orbits]
    ranks = [np.linalg.matrix_rank(part, 1e-7) for part in (moved, moved[:, df:])]
    if ranks[0] - ranks[1] < df:
        remedy = (
            "is the same in all blocks of one size, so exchanging whole blocks cannot test it. "
            "Shuffle within them (whole_blocks=False), or give the blocks one size"
            if whole
            else "is constant within blocks, so shuffling within them cannot test it. Pass "
            "whole_blocks=True"
        )
        raise InputError(f"All or part of {name!r} {remedy}.")


def describe_scheme(plan: Plan, problem: Problem, blocks: Any, whole: bool) -> str:
    what = "whole subjects" if plan.options.subject else "observations"
    if blocks is not None:
        named = f"blocks of {blocks}" if isinstance(blocks, str) else "blocks"
        what = f"whole {named}" if whole else f"{what} within {named}"
    text = (
        f"Freedman-Lane, {'flipping the signs of' if problem.scheme.flip else 'permuting'} {what}"
    )
    return text + ", with a variance for each group" * (problem.groups is not None)


@dataclass(frozen=True, eq=False)
class ScoreReader:
    """Gives a target's weighted scores, (units, d, responses)."""

    rows: Array
    root_weights: Array
    fingerprint: Fingerprint
    contrasts: Array
    with_mean: bool

    def __call__(self, block: Any, span: slice, columns: Array) -> Array:
        y = read_columns(block, self.rows, columns)
        self.fingerprint.check(y, span.start + columns)
        shift = y[0, 0].astype(float)
        scores: Array = self.contrasts.T @ ((y - shift) * self.root_weights[:, None, None])
        totals = self.contrasts.sum(axis=0)
        if self.with_mean and np.abs(totals).max() > 1e-9:
            scores += np.outer(self.root_weights, totals)[..., None] * shift
        return scores
