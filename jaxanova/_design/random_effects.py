"""The random effects of a mixed model: their levels, their columns and their variances.

The model is Var y = sigma^2 (W^-1 + Z Psi Z'). Each `Component` gives every level of a group some
columns of Z, and all its levels one unstructured block of Psi. The entries of those blocks, in
order, are the *parameters*.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from jaxanova._design.covariates import has_lower_powers, make_covariate
from jaxanova._design.formula import Product, RandomTerm
from jaxanova._design.model import Model, Term, distinct_rows
from jaxanova._design.plan import Plan
from jaxanova._design.random_effects_coding import treatment_coding
from jaxanova._design.variables import is_numeric, make_factor
from jaxanova._messages import InputError
from jaxanova._typing import Array

# The variances and covariances of eight correlated effects.
MAX_PARAMETERS = 36


@dataclass(frozen=True, eq=False)
class Component:
    """Effects that vary together among the levels of a group; `levels` has each row's.

    `columns`, (n, effects), span the user's, and their cross-products average to the identity over
    the levels. So no solver sees a slope's unit or origin. Effects b of these columns are effects
    `to_user @ b` of the user's.
    """

    term: RandomTerm
    effects: tuple[str, ...]
    levels: Array
    columns: Array
    to_user: Array

    @property
    def group(self) -> str:
        return ":".join(self.term.group)

    @property
    def count(self) -> int:
        return int(self.levels.max()) + 1

    @property
    def width(self) -> int:
        return len(self.effects)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each parameter's place in the block: the variances, then the covariances."""
        variances = [(i, i) for i in range(self.width)]
        return [*variances, *itertools.combinations(range(self.width), 2)]

    @property
    def patterns(self) -> Array:
        """The symmetric unit matrices E, (parameters, effects, effects), with block = sum psi E."""
        patterns = np.zeros((len(self.pairs), self.width, self.width))
        for pattern, (i, j) in zip(patterns, self.pairs, strict=True):
            pattern[i, j] = pattern[j, i] = 1
        return patterns

    @property
    def names(self) -> list[str]:
        effects = [",".join(dict.fromkeys(self.effects[i] for i in pair)) for pair in self.pairs]
        return [self.group if name == "Intercept" else f"{name}|{self.group}" for name in effects]

    @property
    def parameters_to_user(self) -> Array:
        """The matrix that turns the parameters into those of the user's columns."""
        blocks = self.to_user @ self.patterns @ self.to_user.T
        return np.array([blocks[:, i, j] for i, j in self.pairs])

    def matrix(self, root_weights: Array) -> sparse.csr_array:
        """Build the weighted columns of Z, (n, levels x effects), effects running fastest."""
        n = len(self.levels)
        places = self.levels[:, None] * self.width + np.arange(self.width)
        values = root_weights[:, None] * self.columns
        return sparse.csr_array(
            (values.ravel(), places.ravel(), np.arange(n + 1) * self.width),
            shape=(n, self.count * self.width),
        )

    def replicated(self, present: Array) -> Array:
        """Tell, for sets of rows (n, k), whether some level has more of them than effects."""
        enough = present.sum(axis=0) > self.count * self.width
        doubtful = np.flatnonzero(~enough)
        counts = np.zeros((self.count, len(doubtful)), dtype=np.int64)
        np.add.at(counts, self.levels, present[:, doubtful])
        enough[doubtful] = counts.max(axis=0) > self.width
        return np.asarray(enough)

    def lies_within(self, other: Component) -> bool:
        """Tell whether each of the levels occurs with a single level of the other group."""
        outer = np.empty(self.count, dtype=np.int64)
        outer[self.levels] = other.levels
        return bool((outer[self.levels] == other.levels).all())


def relative_weights(plan: Plan) -> Array:
    """Give the weights of the rows analysed, scaled to a mean of 1."""
    weights = plan.weights[plan.rows.ravel()]
    return np.asarray(weights / weights.mean())


def random_effects(plan: Plan) -> tuple[Component, ...]:
    """Build the components of a plan's random terms, on the rows that it analyses."""
    table = plan.table.iloc[plan.rows.ravel()]
    components = []
    for term in plan.formula.random:
        codes = np.column_stack([make_factor(table[name]).codes for name in term.group])
        levels = distinct_rows(codes)[1]
        together = [term.terms] if term.correlated else [(product,) for product in term.terms]
        for products in together:
            model = _effects_model(plan, table, products)
            components.append(_component(term, model, levels, relative_weights(plan)))
    check_parameters(sum(len(component.pairs) for component in components))
    return tuple(components)


def check_parameters(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise InputError(
            f"The random terms have {count:,} variances and covariances or more; the limit is "
            f"{MAX_PARAMETERS}. For a factor f with many levels, write (1 | s) + (1 | s:f) in "
            "place of (1 + f | s); for covariates, '||' leaves the covariances out."
        )


def _effects_model(plan: Plan, table: pd.DataFrame, products: Sequence[Product]) -> Model:
    """Read the left of a bar as a model of its own, by the rules of the fixed part."""
    declared = {*plan.formula.factors, *plan.options.factors}
    factors, covariates = {}, {}
    for symbol in dict.fromkeys(itertools.chain(*products)):
        column = table[symbol.column]
        if not symbol.transform and (symbol.column in declared or not is_numeric(column)):
            factors[symbol.label] = make_factor(column)
        else:
            shifted = has_lower_powers(replace(plan.formula, terms=tuple(products)), symbol)
            covariates[symbol.label] = make_covariate(symbol, table, plan.options.center, shifted)
    terms = []
    for product in products:
        labels = [symbol.label for symbol in product]
        own = tuple(label for label in labels if label in factors)
        terms.append(Term(":".join(labels) or "Intercept", own, frozenset(labels).difference(own)))
    model = Model(len(table), tuple(terms), factors, covariates)
    widest = max(map(model.size, terms))
    if widest > MAX_PARAMETERS:
        check_parameters(widest * (widest - 1) // 2)
    return model


def _component(term: RandomTerm, model: Model, levels: Array, weights: Array) -> Component:
    def centred(effect: Term) -> Array:
        return model.block(effect, model.centrable(effect, model.terms))

    coding = treatment_coding(model, centred)
    for effect, kept in coding.items():
        if not kept:
            raise InputError(
                f"In {term.label}, {effect.label} adds nothing to the other effects in the rows "
                "analysed, so its variance cannot be estimated. Remove it."
            )
    names = [model.column_labels(effect)[i] for effect, kept in coding.items() for i in kept]
    columns = np.hstack([centred(effect)[:, kept] for effect, kept in coding.items()])
    written = np.hstack([model.block(e)[:, kept] * model.unit(e) for e, kept in coding.items()])

    share = weights[:, None] / (levels.max() + 1)
    triangle = np.linalg.qr(np.sqrt(share) * columns, mode="r")
    columns = columns @ np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    # The user's columns are `columns` times an upper triangle, but for rounding.
    to_user = np.linalg.inv(np.triu((share * columns).T @ written))
    return Component(term, tuple(names), levels, columns, to_user)


def outermost(components: Sequence[Component]) -> Component | None:
    """Find the group whose levels are independent: the one within which all the others lie."""
    return next((c for c in components if all(other.lies_within(c) for other in components)), None)
