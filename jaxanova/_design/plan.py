"""Everything that follows from a design before any response is seen."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.formula import Formula
from jaxanova._design.mean_squares import MeanSquares
from jaxanova._design.model import Model, Term
from jaxanova._design.options import Options
from jaxanova._design.strata import Stratum, make_stratum
from jaxanova._messages import Note, unknown
from jaxanova._typing import Array


class Source(NamedTuple):
    """One sum of squares: a hypothesis of a stratum, or its error if `hypothesis` is None."""

    label: str
    stratum: int
    hypothesis: int | None
    df: int


@dataclass(frozen=True, eq=False)
class Plan:
    """A design, ready for the kernels.

    `rows`, (units, cells), holds the positions in `table` of the observations analysed, and
    `model` is the whole formula on them in that order. `weights` has one entry per table row.
    """

    formula: Formula
    options: Options
    table: pd.DataFrame
    weights: Array
    rows: Array
    model: Model
    within: tuple[str, ...]
    strata: tuple[Stratum, ...]
    random: tuple[Term, ...]
    notes: tuple[Note, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term.label for term in self.model.terms if term.variables)

    @property
    def root_weights(self) -> Array:
        return self.strata[0].root_weights

    @property
    def is_weighted(self) -> bool:
        return bool((self.weights[self.rows] != 1).any()) and not self.options.known_variances

    @property
    def absorbs_shift(self) -> bool:
        """Whether the model is certain to fit a constant response exactly."""
        return any(not term.covariates for term in self.strata[0].model.terms)

    @cached_property
    def mean_squares(self) -> MeanSquares | None:
        if not self.random:
            return None
        return MeanSquares(self.strata[0], self.random, self.options.restricted)

    @cached_property
    def sources(self) -> tuple[Source, ...]:
        """The sums of squares that the kernels compute, in their order."""
        sources = []
        for s, stratum in enumerate(self.strata):
            d = stratum.scores
            sources += [Source(h.label, s, i, h.df * d) for i, h in enumerate(stratum.hypotheses)]
            sources.append(Source(stratum.error, s, None, stratum.df_residual * d))
        return tuple(sources)

    @cached_property
    def df(self) -> Array:
        return np.array([source.df for source in self.sources])

    @cached_property
    def errors(self) -> list[int]:
        """Each stratum's error, as a position in `sources`; the one before is its whole model."""
        return [i for i, source in enumerate(self.sources) if source.hypothesis is None]

    @property
    def denominators(self) -> Array:
        """With random=, each source's error as a combination of mean squares, or zeros."""
        assert self.mean_squares
        return self.mean_squares.moments.denominators

    @cached_property
    def coordinate_slices(self) -> list[slice]:
        """Where each stratum's (rank, d) coordinates lie in a response's flat vector of them."""
        return _consecutive([stratum.rank * stratum.scores for stratum in self.strata])

    @property
    def coordinate_parts(self) -> list[tuple[Stratum, slice]]:
        return list(zip(self.strata, self.coordinate_slices, strict=True))

    @cached_property
    def score_slices(self) -> list[slice]:
        return _consecutive([stratum.scores for stratum in self.strata])

    @cached_property
    def constant(self) -> Array:
        """The flat coordinates of a response that is 1 everywhere."""
        return np.concatenate([stratum.constant.ravel() for stratum in self.strata])

    def term(self, name: str) -> Term:
        """Look a term up by its label, with its variables in any order."""
        parts = [part.strip().strip("`") for part in str(name).split(":")]
        wanted = {p[2:-1].strip("`") if p.startswith("C(") else p for p in parts}
        spelled = {part.replace(" ", "").replace("^", "**") for part in wanted}
        for matches in (
            lambda term: term.label == name,
            lambda term: term.variables == wanted,
            lambda term: {v.replace(" ", "") for v in term.variables} == spelled,
        ):
            if found := next(filter(matches, self.model.terms), None):
                return found
        raise unknown("term", name, [term.label for term in self.model.terms])

    def position(self, name: str) -> int:
        """Find a term's sum of squares in `sources`."""
        return [source.label for source in self.sources].index(self.term(name).label)

    def tested(self, position: int) -> Array:
        """Give the (rank, df) basis of a source's hypothesis within its stratum."""
        source = self.sources[position]
        assert source.hypothesis is not None
        return self.strata[source.stratum].tested[source.hypothesis]

    def in_bases(self, bases: Sequence[Array]) -> Plan:
        """Give the same plan, with its coordinates in these bases of its strata."""
        strata = list(self.strata)
        for s, (stratum, basis) in enumerate(zip(self.strata, bases, strict=True)):
            if basis.shape != stratum.basis.shape:
                raise ValueError("a stored basis does not fit its design")
            if not np.array_equal(basis, stratum.basis):
                strata[s] = replace(stratum, chosen_basis=basis)
        return replace(self, strata=tuple(strata))

    def subset(self, units: Array) -> Plan:
        """Rebuild for the given unit numbers alone. The sources stay, though their df may not."""
        strata = tuple(
            make_stratum(
                s.model.subset(units, refit=True),
                self.options.ss_type,
                s.root_weights[units],
                s.error,
                s.within,
                s.contrasts,
            )
            for s in self.strata
        )
        observations = np.arange(self.rows.size).reshape(self.rows.shape)[units].ravel()
        model = (
            self.model.subset(observations, refit=True) if self.options.subject else strata[0].model
        )
        return replace(self, rows=self.rows[units], model=model, strata=strata, notes=())


def _consecutive(sizes: list[int]) -> list[slice]:
    edges = [0, *itertools.accumulate(sizes)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
