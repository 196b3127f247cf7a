"""Refuse random terms whose variances no response could reveal, and say why."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxanova._design.plan import Plan
from jaxanova._design.random_effects import Component, random_effects, relative_weights
from jaxanova._design.random_effects_layout import choose_layout
from jaxanova._design.spans import orthonormal
from jaxanova._design.variables import check_factor, is_numeric, make_factor
from jaxanova._messages import InputError, Note, listing
from jaxanova._typing import Array

# Rounding leaves about 1e-14 in an eigenvalue of the scaled information that is truly zero.
_NO_INFORMATION = 1e-10
# A parameter with a smaller share in the directions without information is not to blame.
_BLAMELESS = 1e-6


def check_random_effects(plan: Plan) -> list[Note]:
    """Refuse a mixed model that is too large or not identified; give notes on one that is not."""
    _check_options(plan)
    notes = _check_factors(plan)
    components = random_effects(plan)
    for component in components:
        _check_replication(component)
    choose_layout(components, plan.strata[0].rank)
    if reason := unidentified(plan, components):
        raise InputError(reason)
    return notes + _constant_slopes(plan, components)


def _check_options(plan: Plan) -> None:
    label = plan.formula.random[0].label
    if plan.options.varying:
        raise InputError(
            f"Covariates that differ by response cannot be combined with the random term {label}."
        )
    if "Residual" in plan.formula.groups:
        raise InputError("'Residual' also names a variance component. Rename that column.")


def _check_factors(plan: Plan) -> list[Note]:
    """Check the groups, and factors that are slopes only, as the fixed factors have been."""
    declared = {*plan.formula.factors, *plan.options.factors, *plan.formula.groups}
    slopes = [symbol.column for symbol in plan.formula.slopes if not symbol.transform]
    notes = []
    for name in dict.fromkeys([*plan.formula.groups, *slopes]):
        column = plan.table[name].iloc[plan.rows.ravel()]
        if name not in plan.model.factors and (name in declared or not is_numeric(column)):
            notes += check_factor(column, make_factor(column), name in declared)
    return notes


def _check_replication(component: Component) -> None:
    most = int(np.bincount(component.levels).max())
    if most > component.width:
        return
    term, group = component.term.label, component.group
    if most == 1:
        raise InputError(
            f"Each level of {group!r} has one row, so the variance of {term} cannot be told from "
            "the residual's. Remove that term, or group by the column that repeats."
        )
    raise InputError(
        f"{term} has {component.width} effects, but no level of {group!r} has more than {most} "
        f"rows, so they cannot be told from the residual. Write (1 | {group})."
    )


def _information(plan: Plan, components: Sequence[Component]) -> Array:
    """Give tr(P H_k P H_l) for all parameters and, last, the residual; scaled by the sizes of H.

    Here H_k = Z E_k Z', and P = I - QQ'. REML sees only the matrices P H_k P, so the parameters
    are identified just if those are independent, which is if this, their Gram matrix, is regular.
    """
    root_weights = np.sqrt(relative_weights(plan))
    basis = orthonormal(root_weights[:, None] * plan.strata[0].basis)
    factors = []
    for component in components:
        z, identity = component.matrix(root_weights), sparse.eye_array(component.count)
        factors += [(z, sparse.csr_array(sparse.kron(identity, e))) for e in component.patterns]
    identity = sparse.eye_array(len(basis), format="csr")
    factors.append((identity, identity))

    whole = np.zeros((len(factors), len(factors)))
    for i, (z_i, e_i) in enumerate(factors):
        for j, (z_j, e_j) in enumerate(factors[: i + 1]):
            cross = z_i.T @ z_j
            whole[i, j] = whole[j, i] = (e_i @ cross).multiply(cross @ e_j).sum()
    hq = np.array([z @ (e @ (z.T @ basis)) for z, e in factors])
    qhq = (basis.T @ hq).reshape(len(hq), -1)
    hq = hq.reshape(len(hq), -1)
    sizes = np.sqrt(np.maximum(np.diag(whole), _NO_INFORMATION))
    return np.asarray((whole - 2 * hq @ hq.T + qhq @ qhq.T) / np.outer(sizes, sizes))


def unidentified(plan: Plan, components: Sequence[Component]) -> str | None:
    """Say why the variances cannot be estimated on a plan's rows, if they cannot."""
    if plan.strata[0].df_residual == 0:
        return "The fixed terms leave no degrees of freedom for estimating variances. Drop some."
    information = _information(plan, components)
    owners = [component for component in components for _ in component.pairs]
    for owner, own in zip(owners, np.diag(information), strict=False):
        if own < _NO_INFORMATION and owner.width == 1:
            return (
                f"The fixed terms already fit every level of {owner.group!r}, which leaves nothing "
                f"for {owner.term.label}. Make {owner.group!r} either fixed or random."
            )
    values, vectors = np.linalg.eigh(information)
    blamed = np.square(vectors[:, values < _NO_INFORMATION]).sum(axis=1) > _BLAMELESS
    if not blamed.any():
        return None
    terms = list(dict.fromkeys(c.term for c, b in zip(owners, blamed, strict=False) if b))
    also = " and of the residual" if blamed[-1] else ""
    if any(not c.term.correlated and c.width > 1 and c.term in terms for c in components):
        remedy = (
            "As in lme4, '||' does not separate the levels of a factor f: write (1 + f | s), or "
            "(1 | s) + (1 | s:f)."
        )
    elif len(terms) == 1 and len(terms[0].terms) > 1:
        remedy = "A slope must vary within the levels of its group, and they must not be fixed too."
    else:
        remedy = "Remove a term that repeats another's effects or levels."
    return (
        f"The variances of {listing(term.label for term in terms)}{also} cannot be told apart in "
        f"this design. {remedy}"
    )


def _constant_slopes(plan: Plan, components: Sequence[Component]) -> list[Note]:
    """Warn of a slope on what never varies within a level, which only makes variances unequal."""
    texts = []
    for component in components:
        if () not in component.term.terms:
            continue
        for name in dict.fromkeys(s.column for term in component.term.terms for s in term):
            column = plan.table[name].iloc[plan.rows.ravel()]
            if column.groupby(component.levels).nunique().max() == 1:
                texts.append(
                    f"{name!r} does not vary within any level of {component.group!r}, so it has "
                    f"no slope there. In {component.term.label} it only lets the variance depend "
                    f"on {name!r}; remove it from that term unless this is meant."
                )
    return [Note(text) for text in dict.fromkeys(texts)]
