"""A design as each of several responses has it, with gaps, weights or covariates of its own.

These change the inner product, and not the model. A response's coordinates c are those of its
fitted values in the basis B of the plan, into which its own covariates are put. With B'WB = R'R
under its own weights, R c are its coordinates in an orthonormal basis, and there every formula for
complete data holds. Arrays have the responses on their last axis, of length 1 if they are shared.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxanova._design.model import Term
from jaxanova._design.moving import Feature, features_of, moving_bases
from jaxanova._design.plan import Plan
from jaxanova._design.triangular import multiply, orthonormal_rows, solve_transposed, weighted_root
from jaxanova._typing import Array


class Scaling(NamedTuple):
    """A covariate that differs by response enters as (x - centre) / size, near 1 in any unit."""

    mean: Array
    centre: Array
    size: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Responses in which `plan`, which is `whole` on some of its units, keeps its rank.

    `present`, `weights` and `covariates` are (the plan's units, responses). Without `present`,
    the sample stands for all responses that have the plan's design exactly. Without `weights`,
    the plan's apply, unless the `packed_factors` that they gave have been kept.
    """

    whole: Plan
    plan: Plan
    present: Array | None = None
    weights: Array | None = None
    covariates: Mapping[str, Array] = field(default_factory=dict)
    packed_factors: Array | None = None

    @classmethod
    def complete(cls, plan: Plan) -> Sample:
        return cls(plan, plan)

    @cached_property
    def counted(self) -> Array:
        """1 where a unit is present, and otherwise 0."""
        if self.present is None:
            return np.ones((len(self.plan.rows), 1))
        return self.present.astype(float)

    @cached_property
    def count(self) -> Array:
        """The number of units."""
        return np.asarray(self.counted.sum(axis=0), np.int64)

    def df_residual(self, stratum: int) -> Array:
        """Give the residual degrees of freedom of one of a stratum's scores."""
        return self.count - self.plan.strata[stratum].rank

    # Covariates

    @cached_property
    def _scalings(self) -> dict[str, Scaling]:
        center, scalings = self.plan.options.center, {}
        for name, x in self.covariates.items():
            share = self.counted / self.count
            # Measuring from one of the values makes a constant covariate exactly 0.
            origin = np.where(share > 0, x, -np.inf).max(axis=0).astype(float)
            mean = origin + (share * (x - origin)).sum(axis=0)
            centre = mean if center is True else 0 * mean + (center or {}).get(name, 0)
            size = np.sqrt((share * np.square(x - centre)).sum(axis=0))
            scalings[name] = Scaling(mean, centre, np.where(size > 0, size, 1))
        return scalings

    @cached_property
    def refitted(self) -> list[str]:
        """The covariates whose centre or polynomials are found on each response's own units."""
        if self.present is None or self.present.all():
            return []
        return [name for name, c in self.plan.model.covariates.items() if c.adaptive]

    def _by_unit(self, column: Array) -> Array:
        return column[:: self.plan.rows.shape[1]]

    def mean(self, name: str) -> Array:
        """Give the mean of the column behind a covariate."""
        if name in self.covariates:
            return self._scalings[name].mean
        column = self._by_unit(self.plan.model.covariates[name].column)
        return np.asarray(column @ self.counted / self.count)

    def value(self, name: str, x: Array) -> Array:
        """Map values of a covariate's column, (m, k), to columns of the model, (m, width, k)."""
        covariate = self.plan.model.covariates[name]
        if name in self.covariates:
            scaling = self._scalings[name]
            return np.asarray((x - scaling.centre) / scaling.size)[:, None]
        if name in self.refitted:
            first_cells = self._by_unit(np.arange(self.plan.rows.size))
            return covariate.subset(first_cells, refit=False).evaluate_refitted(x, self.counted)
        return covariate.evaluate(x.ravel()).reshape(*x.shape, -1).swapaxes(1, 2)

    def unit(self, term: Term) -> Array:
        """Give the factor that turns a term's uncentred columns into the user's units."""
        sizes = [self._scalings[name].size for name in term.covariates if name in self.covariates]
        return np.asarray(math.prod(sizes, start=np.full(1, self.plan.model.unit(term))))

    # The basis

    @cached_property
    def _features(self) -> list[Feature]:
        return features_of(self.plan.model, [*self.covariates, *self.refitted])

    @cached_property
    def features(self) -> Array:
        """The products, (features, units, k), of the covariates that differ by response."""
        values = {
            name: self.value(name, x) * self.counted[:, None] for name, x in self.covariates.items()
        }
        for name in self.refitted:
            column = self._by_unit(self.plan.model.covariates[name].column)
            values[name] = self.value(name, column[:, None])
        products = np.zeros((len(self._features), *self.counted.shape))
        for product, feature in zip(products, self._features, strict=True):
            product[...] = math.prod(values[name][:, column] for name, column in feature)
        return products

    def moving_bases(self, stratum: int) -> Array | None:
        """Give the matrices that 1 and each of `features` multiply; None if there are none."""
        moving = [*self.covariates, *self.refitted]
        return moving_bases(self.plan.strata[stratum], moving, self._features, self.refitted)

    def basis(self, stratum: int) -> Array:
        """Give B, (units, rank, k), which turns coordinates into a stratum's fitted scores."""
        own = self.plan.strata[stratum]
        if not self._features or not own.rank:
            return np.asarray(own.basis / own.root_weights[:, None])[:, :, None]
        bases = self.moving_bases(stratum)
        assert bases is not None
        bases = bases @ np.linalg.inv(own.metric)
        return np.asarray(
            bases[0, :, :, None] + np.einsum("fur,fuk->urk", bases[1:], self.features)
        )

    # The inner product

    @cached_property
    def _twins(self) -> list[int]:
        """For each stratum, the first that has the same basis."""
        bases = [stratum.basis for stratum in self.plan.strata]
        return [next(t for t, b in enumerate(bases) if np.array_equal(a, b)) for a in bases]

    @cached_property
    def _factor_shapes(self) -> dict[tuple[int, int], tuple[int, int]]:
        pairs = itertools.combinations_with_replacement(sorted(set(self._twins)), 2)
        return {(s, t): (self.plan.strata[s].rank, self.plan.strata[t].rank) for s, t in pairs}

    @property
    def factor_size(self) -> int:
        """The numbers that one response's factors take."""
        return sum(map(math.prod, self._factor_shapes.values()))

    @cached_property
    def _factors(self) -> dict[tuple[int, int], Array]:
        """R at (s, s), and B_s' W B_t at (s, t), for strata whose bases differ."""
        shapes = self._factor_shapes
        if (packed := self.packed_factors) is not None:
            cuts = np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1]
            parts = zip(shapes.items(), np.split(packed, cuts), strict=True)
            return {pair: part.reshape(*shape, packed.shape[1]) for (pair, shape), part in parts}
        weights = self.counted * np.square(self.plan.root_weights)[:, None]
        if self.weights is not None:
            weights = np.asarray(self.weights, float)
        bases = {s: self.basis(s) for s in set(self._twins)}
        return {
            (s, t): weighted_root(bases[s], weights)
            if s == t
            else multiply(bases[s].swapaxes(0, 1), bases[t] * weights[:, None])
            for s, t in shapes
        }

    def pack_factors(self) -> Array:
        width = self.counted.shape[1]
        return np.vstack([part.reshape(-1, width) for part in self._factors.values()])

    def root(self, stratum: int) -> Array:
        """Give R, (rank, rank, k), with R'R = B'WB."""
        if self.present is None:
            return np.eye(self.plan.strata[stratum].rank)[:, :, None]
        return self._factors[self._twins[stratum], self._twins[stratum]]

    def overlap(self, first: int, second: int) -> Array:
        """Give Q_s' Q_t, (rank, rank, k), for two strata's orthonormal bases."""
        s, t, strata = self._twins[first], self._twins[second], self.plan.strata
        if s == t:
            return np.eye(strata[s].rank)[:, :, None]
        if self.present is None:
            return np.asarray(strata[s].basis.T @ strata[t].basis)[:, :, None]
        if s > t:
            return self.overlap(t, s).swapaxes(0, 1)
        half = solve_transposed(self.root(s), self._factors[s, t])
        return solve_transposed(self.root(t), half.swapaxes(0, 1)).swapaxes(0, 1)

    def orthonormal_coordinates(self, coordinates: Array) -> Array:
        """Give R c, for coordinates of shape (coordinates, k)."""
        if self.present is None:
            return coordinates
        parts = []
        for s, (stratum, part) in enumerate(self.plan.coordinate_parts):
            block = coordinates[part].reshape(stratum.rank, stratum.scores, coordinates.shape[1])
            parts.append(multiply(self.root(s), block).reshape(-1, self.present.shape[1]))
        return np.vstack(parts)

    def orthonormal_functionals(self, rows: Array) -> Array:
        """Give k R^-1, for functionals of shape (rows, coordinates, k)."""
        if self.present is None:
            return rows
        count, width, parts = len(rows), self.present.shape[1], []
        for s, (stratum, part) in enumerate(self.plan.coordinate_parts):
            block = rows[:, part].swapaxes(0, 1)
            block = block.reshape(stratum.rank, stratum.scores * count, rows.shape[2])
            parts.append(solve_transposed(self.root(s), block).reshape(-1, count, width))
        return np.concatenate(parts).swapaxes(0, 1)

    def hypothesis(self, position: int) -> Array:
        """Give the functionals, (df, rank, k), that a source tests in each score of its stratum."""
        source = self.plan.sources[position]
        assert source.hypothesis is not None
        stratum = self.plan.strata[source.stratum]
        hypothesis = stratum.hypotheses[source.hypothesis]
        # A hypothesis within the whole model is the same under every inner product.
        if self.present is None or hypothesis.tested.stop == stratum.rank or not hypothesis.df:
            return self.plan.tested(position).T[:, :, None]
        nested = (stratum.metric @ hypothesis.rotation)[:, : hypothesis.tested.stop, None]
        root = self.root(source.stratum)
        tested = orthonormal_rows(multiply(root, nested).swapaxes(0, 1))[hypothesis.tested]
        return multiply(tested, root)
