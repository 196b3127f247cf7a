"""Freedman and Lane's (1983) test: rearrange the residuals of the model without the hypothesis.

Each response is fitted again to its rearranged residuals. Complete responses share one basis, so
that is one matrix product for a batch of arrangements. The others each have a basis of their own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxanova._engine.machine import Machine
from jaxanova._engine.pages import aligned_empty
from jaxanova._kernels import rearranged
from jaxanova._kernels.arrangements import Rearranged
from jaxanova._kernels.freedman_lane import FreedmanLaneZ, Residuals, Share, Shared
from jaxanova._kernels.rearranged import Moves
from jaxanova._models.answers import Prior
from jaxanova._resampling.hypotheses import Asked
from jaxanova._resampling.own_bases import OwnBases, own_bases
from jaxanova._resampling.reading import COMPLETE, Block, Reader
from jaxanova._resampling.scales import Deviates, Shares, ZTables
from jaxanova._resampling.schemes import Scheme
from jaxanova._resampling.score_model import LEAST_GROUP_DF, ScoreModel
from jaxanova._resampling.statistic import Cost, Portion, Prepared, Problem, checksum_of
from jaxanova._typing import Array

# More error df than these change no z, and a table cannot be made for infinitely many.
_MOST_DF = 1e9
# Residuals are found for so many values at a time, which stay in the cache, or so many responses.
_CACHEFUL, _FEWEST_AT_ONCE = 250_000, 128
# Moving one value of a response takes as long as about so many multiplications in a product.
_GATHER = 100


@dataclass(frozen=True, eq=False)
class Degrees:
    """Every response's df over all scores, and the table that turns its F into z.

    `df_den` is the error's df, unless a `prior` adds to them.
    """

    df: Array
    df_error: Array
    df_den: Array
    prior: Prior | None
    tables: ZTables

    @classmethod
    def of(cls, reader: Reader, model: ScoreModel, asked: Asked, prior: Prior | None) -> Degrees:
        hypothesis, tested = asked.hypothesis, asked.responses
        df = reader.df(hypothesis.position)
        df_error = hypothesis.scores * reader.df_residual(hypothesis.stratum)
        df_den = np.minimum(asked.df_den, _MOST_DF) if prior else df_error
        smallest_epsilon = 1 if model.sphericity == "none" else 1 / hypothesis.scores
        tables = ZTables.of(df[tested], df_den[tested], hypothesis.sides > 0, smallest_epsilon)
        return cls(df, df_error, df_den, prior, tables)

    def operands(
        self, residuals: Array, responses: Array, own: OwnBases | None, membership: Array | None
    ) -> Residuals:
        """Scale residuals to length 1, and say how an error variance follows from their SS.

        Moderated, it is (d0 s0^2 + SS) / (d0 + df), with the prior's d0 and s0^2 held fixed.
        """
        squares, df_error = _to_unit_length(residuals), self.df_error[responses]
        per_error = 1 / (df_error + (self.prior.df if self.prior else 0))
        from_prior = np.zeros(len(responses))
        if self.prior:
            from_prior = (1 - df_error * per_error) * self.prior.variance[responses] / squares
        products = np.einsum("uik,ujk->ijk", residuals, residuals)
        usable, design, groups = np.ones(len(responses), bool), None, None
        if own is not None:
            design = own.design
            residuals = np.where(own.present[:, None], residuals, rearranged.GAP)
        if own is not None and membership is not None:
            groups = own.variance_groups(membership)
            usable = np.all((np.asarray(groups.df) >= LEAST_GROUP_DF) | (groups.sizes == 0), axis=0)
        reference = self.tables.reference(self.df[responses], self.df_den[responses], usable)
        parts: list[Any] = [residuals, products, per_error, from_prior, reference, design, groups]
        return Residuals(*parts)


def _to_unit_length(residuals: Array) -> Array:
    """Scale each response in place, and give the SS that it had; 1 if it had none."""
    squares = np.einsum("udk,udk->k", residuals, residuals)
    squares[squares == 0] = 1
    residuals /= np.sqrt(squares)
    return np.asarray(squares)


def _rearranged(columns: Array, flip: bool, places: Array, signs: Array) -> Any:
    if flip:
        return Rearranged(columns.T, signs=signs.astype(np.int8))
    return Rearranged(columns.T, places=places.astype(np.int32))


@dataclass(frozen=True, eq=False)
class CompleteResponses:
    """Without `degrees` the statistic is a share of the sum of squares, and with them z."""

    reader: Reader
    model: ScoreModel
    flip: bool
    degrees: Degrees | None

    @property
    def kernel(self) -> Share | FreedmanLaneZ:
        df, is_t = self.model.df, self.model.hypothesis.sides > 0
        return FreedmanLaneZ(df, is_t, self.model.sphericity) if self.degrees else Share(df, is_t)

    @property
    def constants(self) -> Shared:
        model = self.model
        basis, table = (model.basis, self.degrees.tables.table) if self.degrees else (None, None)
        parts: list[Any] = [basis, model.membership, model.variance_groups, table]
        return Shared(*parts)

    @property
    def cost(self) -> Cost:
        (units, rank), d = self.model.basis.shape, self.model.hypothesis.scores
        grouped = self.model.groups is not None
        return Cost(
            values=units * d,
            products=rank * d * (rank if grouped else 1),
            draw=units * rank,
            sent=units,
            multiplications=units * rank * d,
            large_batches=rank * d <= rearranged.FEW_PRODUCTS and not grouped,
            spared=0 if grouped else units * (self._columns.shape[1] - self.model.df) * d,
        )

    @property
    def _columns(self) -> Array:
        return self.model.basis if self.flip else self.model.without_constant

    def draws(self, places: Array, signs: Array) -> Moves:
        return Moves(_rearranged(self._columns, self.flip, places, signs))

    def prepare(self, machine: Machine, block: Block, responses: Array) -> Prepared:
        model = self.model
        weights = np.square(model.plan.root_weights)[:, None]
        nuisance = np.ascontiguousarray(model.basis[:, model.df :])
        residuals = aligned_empty((len(nuisance), model.hypothesis.scores, len(responses)), float)
        step = max(_CACHEFUL // residuals[..., 0].size, _FEWEST_AT_ONCE)
        for start in range(0, len(responses), step):
            part = slice(start, start + step)
            scores = model.scores(self.reader.complete(block, responses[part]), weights)
            fitted = np.tensordot(nuisance, np.tensordot(nuisance.T, scores, 1), 1)
            np.subtract(scores, fitted, out=residuals[..., part])
        if self.degrees is None:
            _to_unit_length(residuals)
            return Prepared(residuals, checksum_of(residuals))
        operands = self.degrees.operands(residuals, responses, None, None)
        return Prepared(operands, checksum_of(residuals))


@dataclass(frozen=True, eq=False)
class OwnResponses:
    """Responses with gaps, or with weights or covariates of their own."""

    reader: Reader
    model: ScoreModel
    flip: bool
    degrees: Degrees

    @property
    def kernel(self) -> FreedmanLaneZ:
        return FreedmanLaneZ(self.model.df, self.model.hypothesis.sides > 0, self.model.sphericity)

    @property
    def constants(self) -> Shared:
        model = self.model
        parts: list[Any] = [model.basis, model.membership, None, self.degrees.tables.table]
        return Shared(*parts)

    @property
    def cost(self) -> Cost:
        (units, rank), d = self.model.basis.shape, self.model.hypothesis.scores
        grouped, beside = self.model.groups is not None, self.reader.has_beside
        return Cost(
            values=8 * (units + rank) * (rank + d),
            products=d * max(rank * (rank if grouped else 1), units if beside else 0),
            draw=units * (rank + 2 + rearranged.STEPS),
            sent=units * (2 + rearranged.STEPS),
            multiplications=units * rank * d,
            large_batches=rank * d <= rearranged.FEW_PRODUCTS and not grouped and not beside,
            bulky=beside,
            spared=-units * self.model.df * (rank + _GATHER),
        )

    def draws(self, places: Array, signs: Array) -> Any:
        parts = [_rearranged(self.model.basis, self.flip, places, signs)]
        if self.flip:
            parts.append(1.0 * signs[None])
            return Moves(*parts)
        sources = [np.argsort(places, axis=1)]
        while len(sources) < rearranged.STEPS:
            sources.append(np.take_along_axis(sources[0], sources[-1], axis=1))
        parts += [None, places[None].astype(np.int32), np.array(sources, np.int32)]
        return Moves(*parts)

    def prepare(self, machine: Machine, block: Block, responses: Array) -> Prepared:
        model, cases = self.model, self.reader.cases(block, responses)
        own = own_bases(model, cases, self.reader.cohorts(cases, responses), self.reader.has_beside)
        scores = np.moveaxis(model.scores(cases.y, cases.weights), -1, 0)
        nuisance = own.bases[:, :, model.df :]
        residuals = np.moveaxis(scores - nuisance @ (nuisance.swapaxes(1, 2) @ scores), 0, -1)
        operands = self.degrees.operands(residuals, responses, own, model.membership)
        return Prepared(self.operands(operands, own), checksum_of(residuals))

    def operands(self, residuals: Residuals, own: OwnBases) -> Any:
        return residuals


class Variant(NamedTuple):
    """A way to rearrange: its name, and its statistics for the two kinds of responses."""

    name: str
    complete: type[CompleteResponses]
    own: type[OwnResponses]


FREEDMAN_LANE = Variant("Freedman-Lane", CompleteResponses, OwnResponses)


def problems_of(
    variant: Variant,
    reader: Reader,
    model: ScoreModel,
    asked: Asked,
    prior: Prior | None,
    schemes: list[Scheme],
) -> list[Problem]:
    """Give a problem for each scheme."""
    sides, d = asked.hypothesis.sides, asked.hypothesis.scores
    is_complete = reader.design[asked.responses] == COMPLETE
    complete, others = asked.responses[is_complete], asked.responses[~is_complete]
    one_variance = d == 1 or (model.sphericity == "none" and model.groups is None)
    if one_variance and not prior and not len(others):
        (units, rank), (scheme,) = model.basis.shape, schemes
        portion = Portion(variant.complete(reader, model, scheme.flip, None), complete)
        return [Problem(scheme, Shares(sides, model.df * d, (units - rank) * d), (portion,))]
    degrees, problems = Degrees.of(reader, model, asked, prior), []
    for scheme in schemes:
        portions = [
            Portion(variant.complete(reader, model, scheme.flip, degrees), complete),
            Portion(
                variant.own(reader, model, scheme.flip, degrees), reader.alike_together(others)
            ),
        ]
        used = tuple(portion for portion in portions if len(portion.responses))
        problems.append(Problem(scheme, Deviates(sides), used))
    return problems
