"""Linear estimates with their errors: marginal means, contrasts, effects and coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxanova._design.options import names_of
from jaxanova._distributions.multiplicity import OVER_RESPONSES, adjust_p
from jaxanova._messages import InputError, choose, issue, listing, unknown
from jaxanova._models.records import ALL
from jaxanova._questions.contrasts import Method, check_method, contrasts_by_group
from jaxanova._results.display import Shown, View, beside_numbers
from jaxanova._results.numbers import Numbers
from jaxanova._results.t_tests import Rows
from jaxanova._results.test import Test
from jaxanova._typing import Array, Floats, Index, Names

# Printing stops after this many rows.
_PRINTED_ROWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Shown):
    """Rows of estimates, from `Fit.means`, `Fit.contrast`, `Fit.effects` or `Fit.coefficients`.

    Arrays are read-only, of shape (rows, ...). What is not estimable is NaN.
    """

    _rows: Rows

    def __len__(self) -> int:
        return len(self._rows)

    def _shaped(self, values: Array) -> Floats:
        return np.asarray(self._rows.layout.expand(values))

    @property
    def labels(self) -> pd.DataFrame:
        """What each row is."""
        return self._rows.labels.copy()

    @property
    def estimable(self) -> NDArray[np.bool_]:
        """For each row, whether the design can estimate it, in a response without gaps."""
        return self._rows.estimable.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """How many responses lack some of the rows for their gaps, or average over less."""
        return self._rows.notes

    @cached_property
    def estimate(self) -> Floats:
        """The estimates."""
        return self._shaped(self._rows.estimate)

    @cached_property
    def se(self) -> Floats:
        """Their standard errors."""
        return self._shaped(self._rows.tests.se)

    @cached_property
    def df(self) -> Floats:
        """The degrees of freedom of t."""
        df, shape = self._rows.tests.df, self._rows.layout.shape
        if df.shape[1] > 1:
            return self._shaped(df)
        return np.broadcast_to(df.reshape(-1, *[1] * len(shape)), (len(df), *shape))

    @cached_property
    def t(self) -> Floats:
        """Each estimate over its standard error."""
        return self._shaped(self._rows.tests.t)

    @cached_property
    def z(self) -> Floats:
        """The normal deviate with t's sign and t's own, unadjusted tail."""
        return self._shaped(self._rows.tests.z)

    @cached_property
    def p(self) -> Floats:
        """The p for the chosen alternative, with the chosen adjustment over rows."""
        return self._shaped(self._rows.p)

    def adjust(self, method: str = "fdr") -> Floats:
        """Adjust each row's p over the responses, as `Test.adjust` does."""
        choose("method", method, OVER_RESPONSES)
        return self._shaped(np.array([adjust_p(p, method) for p in self._rows.p]))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Give lower and upper confidence limits, adjusted as p is (Bonferroni's for Holm)."""
        lower, upper = self._rows.tests.interval(self._rows.groups, level)
        return self._shaped(lower), self._shaped(upper)

    def effect_size(self) -> Floats:
        """Give Cohen's d: each estimate over the model's SD of one observation."""
        return self._shaped(self._rows.cohens_d)

    def table(self, index: Index = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the rows for one response, chosen as in `Fit.table`."""
        column = self._rows.layout.column(index)
        return self._rows.frame(slice(column, column + 1), level)

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give a tidy table, with one line for each response and row."""
        frame = self._rows.frame(ALL, level)
        places = self._rows.layout.locate(beside=frame.columns)
        where = pd.DataFrame({name: np.repeat(at, len(self)) for name, at in places.items()})
        return pd.concat([where, frame], axis=1)

    def contrast(
        self,
        method: Method = "pairwise",
        *,
        by: Names | None = None,
        control: object = None,
        adjust: str = "none",
        alternative: str = "two-sided",
    ) -> Estimates:
        """Compare the rows, inside each group of `by`.

        Parameters
        ----------
        method : str, list of str, mapping or array
            "pairwise" (1-2, 1-3, 2-3), "control" (each less `control`), "consecutive" (2-1, 3-2),
            "polynomial" (equal spacing), or "interaction" (pairwise in every factor; a list gives
            each factor its own method). Or weights, such as ``{"patient": 1, "control": -1}``, with
            tuples as keys for several factors. A mapping from names to weights gives several.
        by : str or list of str, optional
            Columns of `labels` that define the groups; by default those given to `Fit.means`.
        control : optional
            The level for "control"; by default the first.
        adjust : {"none", "tukey", "holm", "bonferroni", "sidak", "scheffe", "dunnett"}
            The adjustment for the contrasts of each group. Tukey's is for "pairwise", and
            Dunnett's for "control".
        alternative : {"two-sided", "greater", "less"}
        """
        rows = self._rows
        by = rows.by if by is None else names_of(by)
        for name in by:
            if name not in rows.labels:
                raise unknown("label", name, rows.labels.columns)
        check_method(method, control, adjust)
        labels, weights, notes = contrasts_by_group(
            method, rows.labels, by, rows.members(by), control, rows.model.plan.table
        )
        issue(notes)
        compared = rows.description.removeprefix("Contrasts of: ")
        contrasts = replace(
            rows,
            labels=labels,
            question=rows.question.combined(weights),
            description="\n".join([f"Contrasts of: {compared}", *(note.text for note in notes)]),
            by=by,
            adjust=adjust,
            alternative=alternative,
        )
        contrasts.check_size()
        return Estimates(contrasts)

    def test(self) -> Test:
        """Test that all rows are zero, by one F. Redundant rows count once."""
        rows = self._rows
        if lost := [name for name, ok in zip(rows.names, rows.estimable, strict=True) if not ok]:
            raise InputError(
                f"{listing(map(repr, lost))} is not estimable, so there is no joint test."
            )
        ratio = rows.model.test("The joint contrast", rows.question, remaining_levels=True)
        return Test(Numbers(rows.model, rows.layout, ratio, threads=rows.threads))

    def _view(self) -> View:
        rows, layout, notes = self._rows, self._rows.layout, []
        if rows.adjust != "none" or rows.alternative != "two-sided":
            scope = f" within each {listing(rows.by)}" if rows.by else ""
            notes.append(f"Alternative: {rows.alternative}. Adjustment{scope}: {rows.adjust}.")
        elif len(rows) > 1:
            notes.append("p and the 95% limits are not adjusted for the number of rows.")
        if layout.size == 1:
            table = self.table().drop(columns="z")
        else:
            table = beside_numbers(rows.labels, pd.DataFrame({"estimable": rows.estimable}))
            notes.append(f"Each row has {layout.size:,} {layout.noun}s; table(index) shows one.")
        if rows.estimable.all():
            table = table.drop(columns="estimable")
        if len(rows) > _PRINTED_ROWS:
            notes.append(f"These are the first {_PRINTED_ROWS} of {len(rows):,} rows.")
        return View([rows.description], [("", table.head(_PRINTED_ROWS))], [*notes, *rows.notes])


def rows_of(estimates: Estimates) -> Rows:
    """Give the record behind the public result."""
    return estimates._rows
