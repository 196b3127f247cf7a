"""Tests that reach beyond one term of one response: nested models, and MANOVA."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxanova._design.build import build_plan
from jaxanova._design.formula import parse_formula
from jaxanova._design.plan import Plan
from jaxanova._design.spans import complete
from jaxanova._images.layout import Layout
from jaxanova._messages import InputError
from jaxanova._models.evidence import Evidence
from jaxanova._models.observations import Observations
from jaxanova._models.ratios import Ratio, subspace_ratio
from jaxanova._questions.parameters import term_subspace
from jaxanova._results.multivariate import Multivariate
from jaxanova._typing import Array


def _smaller_plan(plan: Plan, text: str) -> Plan:
    formula, options = parse_formula(text), plan.options
    center = options.center
    if isinstance(center, dict):
        center = {name: value for name, value in center.items() if name in formula.columns}
    options = dataclasses.replace(options, factors=tuple(plan.model.factors), center=center)
    unused = ~np.isin(np.arange(len(plan.table)), plan.rows)
    if not set(plan.within) <= set(formula.columns):
        raise InputError("With subject=, the smaller model must keep the within-subject factors.")
    return build_plan(formula, plan.table, options, plan.weights, unused)


def _extra_subspace(large: Plan, small: Plan) -> Array:
    same = large.within == small.within and np.array_equal(large.rows, small.rows)
    if not same or not np.allclose(large.root_weights, small.root_weights, 1e-12, 0):
        raise InputError(
            "The two models use different rows, weights or subjects. Pass the smaller model's "
            "formula instead, which is then fitted to this one's rows."
        )
    blocks = []
    for outer, inner, part in zip(large.strata, small.strata, large.coordinate_slices, strict=True):
        inside = outer.basis.T @ inner.basis
        if np.abs(outer.basis @ inside - inner.basis).max(initial=0) > 1e-7:
            raise InputError(f"{small.formula.text!r} is not nested in {large.formula.text!r}.")
        rows = np.zeros(((outer.rank - inner.rank) * outer.scores, len(large.constant)))
        rows[:, part] = np.kron(complete(inside)[:, inner.rank :].T, np.eye(outer.scores))
        blocks.append(rows)
    if sum(bool(len(rows)) for rows in blocks) != 1:
        raise InputError(
            "The models must differ, and with subject= in one error stratum only. Drop terms of "
            "one stratum at a time."
        )
    return np.vstack(blocks)


def compare(evidence: Evidence, other: Evidence | str) -> Ratio:
    if isinstance(other, Evidence) and len(other.plan.constant) > len(evidence.plan.constant):
        evidence, other = other, evidence
    for side in (evidence, other):
        if isinstance(side, Evidence):
            side.require_one_design("Model comparisons")
            if side.plan.random:
                raise InputError("compare() has no valid error with random=. Use fit.test(L).")
    small = other.plan if isinstance(other, Evidence) else _smaller_plan(evidence.plan, other)
    label = f"{evidence.plan.formula.text} against {small.formula.text}"
    ratio = subspace_ratio(evidence, label, _extra_subspace(evidence.plan, small))
    if isinstance(other, Evidence):
        own, theirs = (e.layout.expand(e.ss[e.plan.errors].sum(axis=0)) for e in (evidence, other))
        expected = own + evidence.layout.expand(ratio.ss)
        if np.shape(own) != np.shape(theirs) or not np.allclose(
            expected, theirs, 1e-4, 0, equal_nan=True
        ):
            raise InputError("The two fits are of different responses.")
    return ratio


def manova(evidence: Evidence, observations: Observations, term: str) -> Multivariate:
    plan, layout = evidence.plan, evidence.layout
    if plan.options.subject or plan.random:
        raise InputError(
            "manova() is for fixed designs, not subject= or random=. For within-subject terms, "
            "see fit[term].multivariate."
        )
    if layout.space or not layout.shape or layout.shape[-1] < 2:
        raise InputError(
            "manova() tests the responses along an array's last axis jointly. Fit 'y1 + y2 ~ ...', "
            "or an array of shape (observations, ..., variables)."
        )
    evidence.require_one_design("Multivariate tests")
    position = plan.position(term)
    effects = evidence.functional_values(term_subspace(plan, position))
    residuals = observations.residuals(evidence)[plan.rows[:, 0]] * plan.root_weights[:, None]
    products = []
    for values in (effects, residuals):
        grouped = layout.expand(values).reshape(
            len(values), np.prod(layout.shape[:-1], dtype=int), layout.shape[-1]
        )
        products.append(np.einsum("nvi,nvj->ijv", grouped, grouped))
    outer = Layout(layout.shape[:-1], None, layout.axes[:-1], layout.coordinates)
    dfs = plan.df[position], plan.strata[0].df_residual
    return Multivariate(plan.term(term).label, outer, products[0], products[1], *dfs)
