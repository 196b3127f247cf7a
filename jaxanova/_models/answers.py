"""What an error model answers: F ratios, estimates with their variances, and how to resample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxanova._design.plan import Plan
from jaxanova._engine.machine import Machine
from jaxanova._models.records import ALL, Columns, by_response, shared_if_equal
from jaxanova._typing import Array

# An array with a value for each response, or one number that they share.
PerResponse: TypeAlias = Array | float


class CrossProducts(NamedTuple):
    """Functions that give a within-subject test's matrices, (scores, scores, responses)."""

    hypothesis: Callable[[], Array]
    error: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Ratio:
    """F = (ss / df) / ms_den, on df and df_den degrees of freedom.

    `error` names the denominator; a row without one is not tested. A test of several `scores` of
    each subject has `products`, and is corrected for non-sphericity.
    """

    label: str
    ss: Array
    df: PerResponse
    ms_den: PerResponse = np.nan
    df_den: PerResponse = np.nan
    error: str = ""
    nonunique: Array | bool = False
    scores: int = 1
    within: bool = False
    products: CrossProducts | None = None
    # The responses that were fitted, but cannot estimate the hypothesis.
    not_estimable: int = 0

    def untested(self) -> Ratio:
        """Give the same test for responses that cannot estimate it."""
        nothing = np.full((self.scores, self.scores, 1), np.nan)
        products = self.products and CrossProducts(lambda: nothing, lambda: nothing)
        df = np.ravel(self.df)[0]
        return replace(
            self, ss=nothing[0, 0], df=df, ms_den=np.nan, df_den=np.nan, products=products
        )


def merge_ratios(size: int, pieces: Sequence[tuple[Columns, Ratio]]) -> Ratio:
    """Join the ratios of groups of responses. A later group replaces an earlier one."""
    columns, first = pieces[0]
    if len(pieces) == 1 and columns is ALL:
        return first

    def values(get: Callable[[Ratio], PerResponse]) -> list[tuple[Columns, Array]]:
        return [(columns, np.atleast_1d(get(ratio))) for columns, ratio in pieces]

    def degrees(get: Callable[[Ratio], PerResponse]) -> PerResponse:
        # Estimated df stay by response, even if a single response has any.
        if any(
            np.ndim(df) and np.asarray(df).dtype.kind == "f" for df in (get(r) for _, r in pieces)
        ):
            return by_response(size, values(get))
        merged = shared_if_equal(size, values(get))
        return merged[0] if len(merged) == 1 else merged

    def matrices(get: Callable[[CrossProducts], Array]) -> Callable[[], Array]:
        return lambda: by_response(size, [(c, get(r.products)) for c, r in pieces if r.products])

    products = CrossProducts(matrices(lambda p: p.hypothesis()), matrices(lambda p: p.error()))
    return replace(
        first,
        ss=by_response(size, values(lambda ratio: ratio.ss)),
        df=degrees(lambda ratio: ratio.df),
        ms_den=by_response(size, values(lambda ratio: ratio.ms_den)),
        df_den=degrees(lambda ratio: ratio.df_den),
        products=first.products and products,
    )


class Variances(NamedTuple):
    """Of rows of estimates: (rows, k), and df that are (rows, k) or (rows, 1)."""

    variance: Array
    df: Array


class Estimated(NamedTuple):
    """Arrays of shape (rows, responses). `df` and `exists` may be (rows, 1), if shared."""

    estimate: Array
    variance: Array
    df: Array
    exists: Array  # False where a row names a level that the response lacks


class Prior(NamedTuple):
    """Every variance is shrunk towards `variance`, as if by `df` more observations."""

    df: float
    variance: Array  # (responses,)


@dataclass(frozen=True, eq=False)
class Exchangeable:
    """The residuals of each stratum's units can be rearranged.

    `groups` numbers each unit's variance group, if variances differ.
    """

    groups: Array | None = None
    prior: Prior | None = None


class Precision(Protocol):
    """Multiplies by each response's inverse covariance H^-1. It can be sent to workers."""

    def __call__(
        self, machine: Machine, plan: Plan, responses: Array, weights: Array, values: Array
    ) -> Array:
        """`values` is (observations, columns, k), and `weights` (observations, k), 0 in a gap.

        `responses` numbers the k responses, and `plan` is that of their cohort.
        """


@dataclass(frozen=True, eq=False)
class IndependentUnits:
    """Observations of different units are independent, so that a wild bootstrap can flip units.

    `units` numbers the unit of each of the plan's observations, and `noun` says what they are.
    """

    units: Array
    noun: str
    precision: Precision


Resampling: TypeAlias = Exchangeable | IndependentUnits
