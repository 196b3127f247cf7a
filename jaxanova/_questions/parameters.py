"""Between the indicator parameters, which users name, and the coordinates, which fits keep."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._messages import InputError
from jaxanova._questions.question import Functionals
from jaxanova._typing import Array

# A column this short beside the longest is zero but for rounding.
_NEGLIGIBLE_COLUMN = 1e-9
# A leftover is rounding below these shares of the functional's length and of the row's largest.
_ROUNDING_OF_FUNCTIONAL, _ROUNDING_OF_ROW = 1e-13, 1e-8
# A column adds nothing to earlier ones if less than this remains of it, for each observation.
_REDUNDANT = 1e-7


def coordinates_of(plan: Plan, columns: Array) -> Array:
    """Give the coordinates, (coordinates, k), of columns that have a row for each observation."""
    weighted = columns.reshape(*plan.rows.shape, -1) * plan.root_weights[:, None, None]
    parts = [
        np.einsum("rck,cd->rdk", np.tensordot(s.basis.T, weighted, 1), s.contrasts)
        for s in plan.strata
    ]
    return np.vstack([part.reshape(-1, columns.shape[1]) for part in parts])


def design_columns(plan: Plan, centred: bool) -> Array:
    model = plan.model
    return np.hstack(
        [
            model.block(t, model.centrable(t, model.terms) if centred else frozenset())
            for t in model.terms
        ]
    )


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """With X = Q A for the basis Q, a row L over the parameters is estimable if L = k A."""

    coordinates: Array  # A, (coordinates, parameters)
    scale: Array  # the length of each of A's columns
    inverse: Array  # (coordinates, parameters): gives k from L / scale, by least squares

    def solve(self, rows: Array) -> tuple[Array, Array]:
        """Give k for rows, (rows, parameters, responses), and L - k A, which is 0 if estimable."""
        scaled = rows / self.scale[:, None]
        functionals = _apply(self.inverse, scaled)
        left = scaled - _apply((self.coordinates / self.scale).T, functionals)
        rounding = _ROUNDING_OF_ROW * np.abs(scaled).max(axis=1)
        lengths = np.sqrt(np.einsum("rck,rck->rk", functionals, functionals))
        left[np.abs(left) <= (rounding + _ROUNDING_OF_FUNCTIONAL * lengths)[:, None]] = 0
        return functionals, left


def _apply(matrix: Array, rows: Array) -> Array:
    if rows.shape[2] == 1:
        return np.asarray(rows[:, :, 0] @ matrix.T)[:, :, None]
    return np.asarray(matrix @ rows)


_MAPS: WeakKeyDictionary[Plan, dict[bool, ParameterMap]] = WeakKeyDictionary()


def parameter_map(plan: Plan, centred: bool) -> ParameterMap:
    """Give the map for the columns of `design_columns`. It is worked out once for a plan."""
    maps = _MAPS.setdefault(plan, {})
    if centred not in maps:
        coordinates = coordinates_of(plan, design_columns(plan, centred))
        scale = np.linalg.norm(coordinates, axis=0)
        scale = np.where(scale > _NEGLIGIBLE_COLUMN * scale.max(), scale, scale.max())
        q, r = np.linalg.qr((coordinates / scale).T)
        maps[centred] = ParameterMap(coordinates, scale, np.linalg.solve(r, q.T))
    return maps[centred]


def parameter_labels(plan: Plan) -> list[str]:
    return [label for term in plan.model.terms for label in plan.model.column_labels(term)]


def parameter_units(sample: Sample) -> Array:
    """Give the factors, (parameters, k), that turn uncentred columns into the user's units."""
    model = sample.plan.model
    units = np.array(np.broadcast_arrays(*map(sample.unit, model.terms)))
    return np.repeat(units, [model.size(term) for term in model.terms], axis=0)


def places_in(own: Iterable[str], wanted: Iterable[str]) -> list[int]:
    """Give the place of each wanted label among a sample's own; -1 if it is not there."""
    places = {label: place for place, label in enumerate(own)}
    return [places.get(label, -1) for label in wanted]


def spell_sum(weights: Iterable[float], labels: Iterable[str]) -> str:
    text = ""
    for weight, label in zip(weights, labels, strict=True):
        if weight:
            size = f"{abs(weight):.4g}"
            text += f" {'-' if weight < 0 else '+'} {'' if size == '1' else f'{size}*'}{label}"
    return text.removeprefix(" + ").strip()


@dataclass(frozen=True)
class Coefficients:
    """SAS's solution, in which a column that earlier ones span has the coefficient 0."""

    def functionals(self, sample: Sample) -> Functionals:
        plan = sample.plan
        kept, columns = _independent_columns(plan), design_columns(plan, centred=False)
        coordinates = coordinates_of(plan, columns)
        lengths = np.repeat(np.square(plan.root_weights), plan.rows.shape[1]) @ np.square(columns)
        in_model = np.allclose(np.square(coordinates).sum(axis=0), lengths, 1e-8, 0)
        if len(kept) < len(coordinates) or not in_model:
            raise InputError(
                "This model has no coefficients over its terms' indicators. Add the lower-order "
                "terms that its interactions contain."
            )
        rows = np.zeros(coordinates.shape[::-1])
        rows[kept] = np.linalg.inv(coordinates[:, kept])
        found = Functionals.certain(rows[:, :, None] / parameter_units(sample)[:, None])
        if plan is sample.whole:
            return found
        return found.at(places_in(parameter_labels(plan), parameter_labels(sample.whole)))


def _independent_columns(plan: Plan) -> list[int]:
    """Keep each column that earlier ones do not span, those with fewer covariates first."""
    model, columns = plan.model, parameter_map(plan, centred=True).coordinates
    sizes = [model.size(term) for term in model.terms]
    degree = np.repeat([len(term.covariates) for term in model.terms], sizes)
    floor = _REDUNDANT * np.sqrt(np.square(plan.root_weights).min() * model.n)
    kept, basis = list[int](), np.zeros((len(columns), len(columns)))
    for column in np.argsort(degree, kind="stable"):
        rest = columns[:, column]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            rest = rest - basis[: len(kept)].T @ (basis[: len(kept)] @ rest)
        if len(kept) < len(basis) and np.linalg.norm(rest) > floor:
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(column)
    return kept
