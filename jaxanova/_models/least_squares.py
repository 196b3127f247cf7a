"""What the error models that rest on sums of squares have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._design.sample import Sample
from jaxanova._engine.pages import empty_values
from jaxanova._messages import InputError, Note, counted
from jaxanova._models import records
from jaxanova._models.answers import PerResponse, Ratio
from jaxanova._models.cases import Fingerprint, Projected
from jaxanova._models.cohorts import Cohorts, Part, keeps_factors, kept_by_unit, merged
from jaxanova._models.first_pass import Squares, first_pass
from jaxanova._models.interface import ErrorModel
from jaxanova._models.observations import Observations
from jaxanova._models.own_systems import OwnSquares
from jaxanova._models.records import ALL, by_response, contract
from jaxanova._questions.question import Question
from jaxanova._typing import Array

SUMMARIES = ("Model", "Residual", "Total")
# A functional ignores the mean if its value for a constant is this small beside their lengths.
_BLIND_TO_MEAN = 1e-11
_PART = 2_000_000


@dataclass(frozen=True, eq=False)
class LeastSquares(ErrorModel):
    """`own_columns` lists the responses with gaps, weights or covariates of their own.

    `own` has a column for each of those, and `own_coordinates` an array for each cohort. Results
    of format 1 have no `cohorts` for them, and so answer only what the table holds.
    """

    squares: Squares
    own_columns: Array
    own: OwnSquares | None
    cohorts: Cohorts | None
    own_coordinates: tuple[Array, ...]

    @classmethod
    def fit(cls, observations: Observations) -> Self:
        plan, found = observations.task.plan, first_pass(observations)
        fitted, beside = merged(found.cohorts), observations.beside
        own = [OwnSquares(*(getattr(f.record, n) for n in OwnSquares._fields)) for f in fitted]
        if keeps_factors(plan):
            beside = beside._replace(weights=None)
        kept = kept_by_unit(plan, beside, observations.machine)
        return cls(
            plan,
            found.status,
            found.n,
            Fingerprint(found.sums, lambda: _projected(plan, found.squares)),
            found.squares,
            np.concatenate([np.zeros(0, np.intp), *(f.cohort.members.columns for f in fitted)]),
            records.join(own) if own else None,
            Cohorts(plan, tuple(f.cohort for f in fitted), kept),
            tuple(f.record.coordinates for f in fitted),
        )

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"status": self.status, "n": self.n, **records.to_arrays("", self.squares)}
        if self.own:
            arrays |= {"own_index": self.own_columns, **records.to_arrays("own_", self.own)}
        if self.cohorts:
            arrays |= self.cohorts.to_arrays()
        return arrays | {f"cohort {i}/coordinates": c for i, c in enumerate(self.own_coordinates)}

    @classmethod
    def from_arrays(cls, plan: Plan, arrays: Mapping[str, Array]) -> Self:
        count = int(arrays.get("cohorts", 0))
        return cls(
            plan,
            arrays["status"],
            arrays["n"],
            None,
            records.from_arrays("", Squares, arrays),
            arrays.get("own_index", np.zeros(0, np.intp)),
            records.from_arrays("own_", OwnSquares, arrays) if "own_index" in arrays else None,
            Cohorts.from_arrays(plan, arrays) if "cohorts" in arrays else None,
            tuple(arrays[f"cohort {i}/coordinates"] for i in range(count)),
        )

    # Parts

    def why_no_questions(self) -> str:
        if self.cohorts or not self.own:
            return ""
        return (
            "These results were saved in format 1, which keeps only the tests of responses with "
            "missing values, weights or covariates of their own. Refit them."
        )

    def _own_parts(self, work: int, span: slice) -> Iterator[Part]:
        if reason := self.why_no_questions():
            raise InputError(reason)
        if self.cohorts:
            yield from self.cohorts.parts(work, span)

    def parts(self, work: int, span: slice = ALL) -> Iterator[Part]:
        complete = np.arange(self.size)[span][~np.isnan(self.squares.coordinates[0, span])]
        step, everyone = max(1, _PART // work), np.arange(len(self.plan.rows))
        for start in range(0, len(complete), step):
            yield Part(complete[start : start + step], everyone, Sample.complete(self.plan))
        yield from self._own_parts(work, span)

    def parts_for(self, question: Question) -> Iterator[Part]:
        """Take all responses as complete, which needs no copy; then those that are not."""
        yield Part(ALL, np.arange(len(self.plan.rows)), Sample.complete(self.plan))
        yield from self._own_parts(self.work_of(question), ALL)

    def _coordinates(self, part: Part) -> Array:
        if part.sample.present is None:
            return self.squares.coordinates[:, part.columns]
        return self.own_coordinates[part.cohort][:, part.members]

    def values(self, part: Part, rows: Array) -> Array:
        constant = part.sample.plan.constant[:, None]
        return self._apply(part, rows, self._coordinates(part), constant)

    def effects(self, part: Part, rows: Array) -> Array:
        """Give the values of functionals that are in each response's orthonormal basis."""
        orthonormal = part.sample.orthonormal_coordinates
        constant = orthonormal(part.sample.plan.constant[:, None])
        return self._apply(part, rows, orthonormal(self._coordinates(part)), constant)

    def _apply(self, part: Part, rows: Array, coordinates: Array, constant: Array) -> Array:
        """Give k'c + (k'1) shift. Rounding must not let a large shift into a contrast."""
        values, level = contract(rows, coordinates), contract(rows, constant)
        lengths = np.sqrt(squared_lengths(rows)) * np.linalg.norm(constant, axis=0)
        level = np.where(np.abs(level) > _BLIND_TO_MEAN * lengths, level, 0)
        shift = self.squares.shift[part.columns]
        for row in np.flatnonzero(level.any(axis=1)):
            values[row] += level[row] * shift
        return values

    # The table

    def with_own(self, shared: PerResponse, own: Array) -> Array:
        """Give the value that responses share, or an array if some have another of their own."""
        shared = np.asarray(shared)
        if np.all(own == shared[..., None]):
            return shared[()]
        return by_response(self.size, [(ALL, shared[..., None]), (self.own_columns, own)], False)

    def df(self, position: int) -> Array:
        shared = self.plan.df[position]
        return self.with_own(shared, self.own.df[position]) if self.own else shared

    @cached_property
    def _mean_squares(self) -> dict[int, Array]:
        return {}

    def ms(self, position: int) -> Array:
        if position not in self._mean_squares:
            df, ms = self.df(position), empty_values(self.size)
            np.divide(self.squares.ss[position], np.where(df > 0, df, np.nan), out=ms)
            self._mean_squares[position] = ms
        return self._mean_squares[position]

    @abstractmethod
    def with_error(self, position: int, numerator: Ratio) -> Ratio:
        """Give a hypothesis among `plan.sources` its denominator."""

    def pooled(self, name: str) -> Ratio:
        """Give one of the `SUMMARIES`, summed over the strata."""
        errors = self.plan.errors
        models = [error - 1 for error in errors]
        chosen = {"Model": models, "Residual": errors, "Total": models + errors}[name]
        return Ratio(name, self.squares.ss[chosen].sum(axis=0), sum(map(self.df, chosen)))

    def term(self, name: str) -> Ratio:
        if name == "Total":
            return self.pooled(name)
        labels = [source.label for source in self.plan.sources]
        position = labels.index(name) if name in labels else self.plan.position(name)
        source, ss, df = self.plan.sources[position], self.squares.ss[position], self.df(position)
        if source.hypothesis is None:
            return Ratio(source.label, ss, df)
        marked = self.plan.strata[source.stratum].hypotheses[source.hypothesis].nonunique
        nonunique = self.with_own(marked, self.own.nonunique[position]) if self.own else marked
        return self.with_error(position, Ratio(source.label, ss, df, nonunique=nonunique))

    def same_responses(self, smaller: ErrorModel, order: Array, extra: Ratio) -> bool:
        """Use that the smaller model's residual is this one's plus the extra sum of squares."""
        assert isinstance(smaller, LeastSquares)
        own, theirs = (model.pooled("Residual").ss for model in (self, smaller))
        tested = ~np.isnan(extra.ss)
        return np.allclose((own + extra.ss)[tested], theirs[order][tested], 1e-4, 0)

    def row_labels(self) -> list[str]:
        return ["Model", *(term.label for term in self.plan.model.terms), "Residual", "Total"]

    def effect_size(self, ratio: Ratio, kind: str) -> Array:
        ss = ratio.ss
        with np.errstate(all="ignore"):
            error = np.where(np.greater(ratio.df_den, 0), ratio.ms_den * ratio.df_den, np.nan)
            if kind == "eta2":
                return np.asarray(ss / self.pooled("Total").ss)
            if kind == "partial_eta2":
                return np.asarray(ss / (ss + error))
            if kind == "generalized_eta2":
                # Olejnik and Algina (2003), with every factor taken as manipulated.
                return np.where(np.isnan(error), np.nan, ss / (ss + self.pooled("Residual").ss))
            explained = ss - ratio.df * ratio.ms_den
            return np.asarray(np.maximum(explained / (ss + self.unexplained(ratio)), 0))

    def unexplained(self, ratio: Ratio) -> Array:
        """Give what partial omega squared has in its denominator beside the term's own SS."""
        return np.asarray((self.n - ratio.df) * ratio.ms_den)

    def notes(self, noun: str) -> Iterator[Note]:
        yield from super().notes(noun)
        yield from self.untested_notes(noun)
        if self.own:
            changed = np.delete(self.own.df != self.plan.df[:, None], self.plan.errors, axis=0)
            yield from lost_cell_notes(int(changed.any(axis=0).sum()), noun)

    def untested_notes(self, noun: str) -> Iterator[Note]:
        """Count the responses in which an error is zero or has no df."""
        plan = self.plan
        for stratum, error in zip(plan.strata, plan.errors, strict=True):
            if not plan.df[error] or not stratum.model.terms:
                continue
            df = self.df(error)
            if exact := int(np.count_nonzero((self.squares.ss[error] == 0) & (df > 0))):
                yield Note(
                    f"No F against {stratum.error} for {counted(exact, noun)}: fitted exactly."
                )
            if spent := int(np.count_nonzero(df == 0)):
                yield Note(
                    f"No F against {stratum.error} for {counted(spent, noun)}: no df are left."
                )


def lost_cell_notes(count: int, noun: str) -> Iterator[Note]:
    if count:
        yield Note(
            f"For {counted(count, noun)} the gaps empty a cell, so some terms test less there, on "
            "fewer df."
        )


def squared_lengths(rows: Array) -> Array:
    return np.asarray(np.einsum("rck,rck->rk", rows, rows))


def _projected(plan: Plan, squares: Squares) -> Projected:
    coordinates = squares.coordinates
    total = np.einsum("ck,ck->k", coordinates, coordinates) + squares.ss[plan.errors].sum(axis=0)
    mix = np.cos(np.arange(1.0, len(coordinates) + 1))
    probe = np.zeros(plan.rows.shape)
    for stratum, part in plan.coordinate_parts:
        probe += (
            stratum.basis @ mix[part].reshape(stratum.rank, stratum.scores) @ stratum.contrasts.T
        )
    return Projected(plan.root_weights, probe, squares.shift, np.sqrt(total), mix @ coordinates)
