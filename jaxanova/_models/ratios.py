"""The numerator and denominator of a test, for a term or for any subspace of the model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._messages import InputError, Note, counted
from jaxanova._models.evidence import Evidence, unpacking
from jaxanova._questions.parameters import spell_sum, term_subspace
from jaxanova._typing import Array

SUMMARIES = ("Model", "Residual", "Total")


@dataclass(frozen=True, eq=False)
class Ratio:
    """Flat arrays, or numbers that all responses share.

    With several `scores`, the two functions give cross-products, (scores, scores, responses).
    """

    label: str
    ss: Array
    df: Any
    ms_den: Any = np.nan
    df_den: Any = np.nan
    error: str = ""
    nonunique: Any = False
    scores: int = 1
    within: bool = False
    error_products: Callable[[], Array] | None = None
    hypothesis_products: Callable[[], Array] | None = None


def named_ratio(evidence: Evidence, name: str) -> Ratio:
    plan = evidence.plan
    labels = [source.label for source in plan.sources]
    if name in SUMMARIES and (name == "Total" or plan.options.subject):
        parts = {"Model": [e - 1 for e in plan.errors], "Residual": plan.errors}
        chosen = parts.get(name, parts["Model"] + parts["Residual"])
        return Ratio(name, evidence.ss[chosen].sum(axis=0), sum(map(evidence.df, chosen)))
    return _source_ratio(evidence, labels.index(name) if name in labels else plan.position(name))


def error_label(plan: Plan, weights: Array) -> str:
    return spell_sum(weights, [source.label for source in plan.sources])


def _source_ratio(evidence: Evidence, position: int) -> Ratio:
    plan = evidence.plan
    source, ss, df = plan.sources[position], evidence.ss[position], evidence.df(position)
    if source.hypothesis is None:
        return Ratio(source.label, ss, df)
    stratum, weights = plan.strata[source.stratum], plan.denominators[position]
    error, nonunique = error_label(plan, weights), stratum.hypotheses[source.hypothesis].nonunique
    if len(evidence.own):
        nonunique = evidence.by_response(nonunique, evidence.arrays["own_nonunique"][position])
        if plan.random:
            weights = evidence.by_response(
                weights, evidence.own_moments.denominators[:, position].T
            )
    d, scores = stratum.scores, plan.score_slices[source.stratum]

    def hypothesis_products() -> Array:
        effects = evidence.functional_values(term_subspace(plan, position))
        products = _products(effects.reshape(-1, d, evidence.layout.size))
        if len(evidence.own):
            start = packed_start(plan, position)
            products[..., evidence.own] = evidence.arrays["own_products"][start + unpacking(d)]
        return products

    return Ratio(
        source.label,
        ss,
        df,
        *evidence.combine(weights),
        error,
        nonunique,
        d,
        bool(stratum.within),
        lambda: evidence.cross_products[evidence.packing[scores, scores]],
        hypothesis_products,
    )


def packed_start(plan: Plan, position: int) -> int:
    """Find a source in the packed cross-products of all hypotheses that have several scores."""
    earlier = [
        plan.strata[s.stratum].scores for s in plan.sources[:position] if s.hypothesis is not None
    ]
    return sum(d * (d + 1) // 2 for d in earlier if d > 1)


def _products(effects: Array) -> Array:
    return np.asarray(np.einsum("qiv,qjv->ijv", effects, effects))


def _folded(weights: Array) -> Array:
    """Turn weights on a symmetric matrix, in the last two axes, into weights on its packed form."""
    i, j = np.triu_indices(weights.shape[-1])
    return np.asarray(weights[..., i, j] + weights[..., j, i] * (i != j))


def row_space(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    _, singular, right = np.linalg.svd(
        rows[lengths > 0] / lengths[lengths > 0, None], full_matrices=False
    )
    return np.asarray(right[singular > 1e-9])


def split_subspace(plan: Plan, rows: Array, what: str) -> tuple[int, Array, Array]:
    """Factor orthonormal functionals into contrasts of subjects times contrasts of scores.

    Gives a stratum, the first as rows in that stratum's basis, and the second as rows.
    """
    parts = [rows[:, part] for part in plan.coordinate_slices]
    touched = [s for s, part in enumerate(parts) if np.abs(part).max(initial=0) > 1e-9]
    home = plan.strata[touched[0]]
    cube = np.zeros((len(rows), home.rank, plan.rows.shape[1]))
    for s in touched:
        stratum = plan.strata[s]
        turn = home.basis.T @ stratum.basis
        if stratum.rank != home.rank or abs(np.square(turn).sum() - home.rank) > 1e-8:
            raise InputError(
                f"{what} mixes strata whose between-subject models differ. Cross every "
                "between-subject term with the within-subject factors, as in (group + age) * time."
            )
        cube[..., plan.score_slices[s]] = turn @ parts[s].reshape(len(rows), home.rank, -1)
    cube[np.abs(cube) < 1e-12] = 0
    spans = []
    for unfolded in (np.swapaxes(cube, 1, 2), cube):
        _, singular, right = np.linalg.svd(
            unfolded.reshape(-1, unfolded.shape[2]), full_matrices=False
        )
        spans.append(right[singular > 1e-8])
    if len(spans[0]) * len(spans[1]) != len(rows):
        raise InputError(
            f"{what} compares different conditions in different groups, so it has no single error "
            "term. Use the same within-subject contrasts for every group, or test the parts apart."
        )
    return touched[0], spans[0], spans[1]


def subspace_ratio(evidence: Evidence, label: str, functionals: Array) -> Ratio:
    """Test that all the functionals are zero. Redundant rows count once."""
    plan, rows = evidence.plan, row_space(functionals)
    if not len(rows):
        raise InputError(f"{label} is zero whatever the data, so there is nothing to test.")
    if not plan.options.subject:
        weights = plan.denominators[-2]
        if squares := plan.mean_squares:
            if not squares.fixed_part(rows.T):
                raise InputError(
                    f"{label} involves only random terms. Read their rows of the table."
                )
            weights = squares.moments.synthesise(squares.expectation(rows.T))
            if not weights.any():
                raise InputError(
                    f"With random=, no combination of mean squares is an error for {label}."
                )
        ss = np.square(evidence.functional_values(rows)).sum(axis=0)
        return Ratio(label, ss, len(rows), *evidence.combine(weights), error_label(plan, weights))

    home, between, within = split_subspace(plan, rows, label)
    d, df, basis = len(within), plan.strata[home].df_residual, plan.strata[home].basis
    ordered = np.hstack(
        [
            np.kron(between @ basis.T @ stratum.basis, within[:, scores])
            for stratum, scores in zip(plan.strata, plan.score_slices, strict=True)
        ]
    )
    effects = evidence.functional_values(ordered).reshape(-1, d, evidence.layout.size)
    error = _folded(np.einsum("ai,bj->abij", within, within)) @ evidence.cross_products
    return Ratio(
        label,
        np.square(effects).sum(axis=(0, 1)),
        len(rows),
        np.trace(error) / (d * df or np.nan),
        d * df,
        "the contrasts' own residuals",
        scores=d,
        within=bool(np.abs(within[:, 1:]).max(initial=0) > 1e-9),
        error_products=lambda: error,
        hypothesis_products=lambda: _products(effects),
    )


def variances(evidence: Evidence, functionals: Array) -> tuple[Array, Array]:
    """Give each functional's estimated variance, (rows, responses), and df that broadcast to it."""
    plan = evidence.plan
    if squares := plan.mean_squares:
        errors = [squares.moments.synthesise(squares.expectation(k[:, None])) for k in functionals]
        if any(k.any() and not w.any() for k, w in zip(functionals, errors, strict=True)):
            raise InputError(
                "With random=, no combination of mean squares estimates the variance of these "
                "estimates. Ask for contrasts of them, or use subject=."
            )
        values, dfs = zip(*map(evidence.combine, errors), strict=True)
        return np.array(values), np.array(np.broadcast_arrays(*map(np.atleast_1d, dfs)), float)
    weights = np.zeros((len(functionals), *evidence.packing.shape))
    df, lengths = np.full(len(functionals), np.inf), np.linalg.norm(functionals, axis=1)
    parts = []
    for stratum, coordinates, scores in zip(
        plan.strata, plan.coordinate_slices, plan.score_slices, strict=True
    ):
        part = functionals[:, coordinates].reshape(len(functionals), stratum.rank, stratum.scores)
        used = np.linalg.norm(part, axis=(1, 2)) > 1e-9 * lengths
        df[used] = np.minimum(df[used], stratum.df_residual)
        parts.append((stratum, part * used[:, None, None], scores))
    for s, left, rows in parts:
        for t, right, columns in parts:
            overlap = s.basis.T @ t.basis
            # The residual cross-products of two strata estimate their covariance times this.
            shared = len(s.basis) - s.rank - t.rank + np.square(overlap).sum()
            weights[:, rows, columns] = left.swapaxes(1, 2) @ overlap @ right / max(shared, 1e-9)
    weights[df == 0] = np.nan
    return _folded(weights) @ evidence.cross_products, np.where(np.isinf(df), np.nan, df)[:, None]


def denominator_notes(evidence: Evidence) -> Iterator[Note]:
    for term in evidence.plan.model.terms if evidence.plan.random else ():
        if count := int(np.count_nonzero(named_ratio(evidence, term.label).ms_den < 0)):
            yield Note(
                f"No F for {term.label!r} in {counted(count, evidence.layout.noun)}: its "
                "synthesised error is not positive."
            )
