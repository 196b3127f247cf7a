"""How the rows of a table fall into groups, such as subjects, and what varies inside those."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxanova._design.formula import Formula
from jaxanova._design.plan import Plan
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of rows: `codes` numbers each row's group from 0, leaving no number out."""

    codes: Array

    @classmethod
    def of(cls, values: pd.Series | Array) -> Grouping:
        """Group equal values. A row whose value is missing is a group of its own."""
        codes, levels = pd.factorize(values)
        missing = codes < 0
        codes[missing] = len(levels) + np.arange(missing.sum())
        return cls(codes)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def pairs(self) -> int:
        """The number of pairs of rows that share a group."""
        return int((self.sizes * (self.sizes - 1)).sum()) // 2

    def split(self, *others: Grouping) -> Grouping:
        """Divide each group by the other groupings."""
        result = self
        for other in others:
            combined = result.codes * other.count + other.codes
            result = Grouping(np.unique(combined, return_inverse=True)[1])
        return result

    def determines(self, other: Grouping) -> bool:
        """Tell whether each of these groups lies inside one of the other's."""
        one_of_each = np.empty(self.count, other.codes.dtype)
        one_of_each[self.codes] = other.codes
        return bool((one_of_each[self.codes] == other.codes).all())


@dataclass(frozen=True, eq=False)
class Variables:
    """The columns of a formula on the rows analysed, each as the grouping that its values make."""

    formula: Formula
    factors: frozenset[str]
    columns: Mapping[str, Grouping]
    weights: Grouping

    @classmethod
    def of(
        cls, formula: Formula, table: pd.DataFrame, factors: Collection[str], weights: Array
    ) -> Variables:
        columns = {name: Grouping.of(table[name]) for name in formula.columns}
        return cls(formula, frozenset(factors), columns, Grouping.of(weights))

    @classmethod
    def of_plan(cls, plan: Plan) -> Variables:
        rows = plan.rows.ravel()
        table = plan.table[list(plan.formula.columns)].iloc[rows]
        return cls.of(plan.formula, table, plan.model.factors, plan.weights[rows])

    @property
    def n(self) -> int:
        return len(self.weights.codes)

    def cells(self, names: Iterable[str]) -> Grouping:
        """Group the rows by the combinations of some columns."""
        everything = Grouping(np.zeros(self.n, np.int64))
        return everything.split(*(self.columns[name] for name in names))

    def varying(self, units: Grouping) -> list[str]:
        """List the columns of the fixed terms that take several values in some unit."""
        names = dict.fromkeys(symbol.column for symbol in self.formula.symbols)
        return [name for name in names if not units.determines(self.columns[name])]
