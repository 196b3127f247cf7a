"""Linear estimates with their errors: marginal means, contrasts, effects and coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.options import names_of
from jaxanova._distributions import families, tails
from jaxanova._distributions.multiplicity import OVER_RESPONSES, adjust_p
from jaxanova._messages import InputError, choose, issue, listing, unknown
from jaxanova._models.evidence import Evidence
from jaxanova._models.ratios import row_space, subspace_ratio, variances
from jaxanova._questions.contrasts import contrast_family, row_names, trend_notes
from jaxanova._questions.margins import combine
from jaxanova._results.display import Shown, View
from jaxanova._results.test import Numbers, Test
from jaxanova._typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Shown):
    """Rows of estimates, from `Fit.means`, `Fit.contrast`, `Fit.effects` or `Fit.coefficients`.

    Arrays are read-only, of shape (rows, ...). A row that is not estimable is NaN.
    """

    _evidence: Evidence
    _labels: pd.DataFrame
    _functionals: Array
    _description: str
    _by: tuple[str, ...] = ()
    _adjust: str = "none"
    _alternative: str = "two-sided"

    def __post_init__(self) -> None:
        choose("adjust", self._adjust, families.ADJUSTMENTS)
        choose("alternative", self._alternative, ("two-sided", "greater", "less"))
        if self._adjust in ("tukey", "scheffe") and self._alternative != "two-sided":
            raise InputError(f"adjust={self._adjust!r} is two-sided. Use 'holm' or 'sidak'.")

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def labels(self) -> pd.DataFrame:
        """What each row is."""
        return self._labels.copy()

    @property
    def _names(self) -> list[str]:
        return [name or "overall" for name in row_names(self._labels)]

    @property
    def estimable(self) -> Array:
        """For each row, whether the design can estimate it."""
        return np.asarray(~self._functionals[:, len(self._evidence.plan.constant) :].any(axis=1))

    @cached_property
    def _rows(self) -> Array:
        return np.asarray(
            self._functionals[:, : len(self._evidence.plan.constant)] * self.estimable[:, None]
        )

    @cached_property
    def _estimate(self) -> Array:
        values = self._evidence.functional_values(self._rows)
        values[~self.estimable] = np.nan
        return values

    @cached_property
    def _error(self) -> tuple[Array, Array]:
        variance, df = variances(self._evidence, self._rows)
        variance[variance <= 0] = np.nan
        return np.sqrt(variance, out=variance), df

    @cached_property
    def _t(self) -> Array:
        return np.asarray(self._estimate / self._error[0])

    @cached_property
    def _log_p(self) -> Array:
        dfs = [df[0] if len(df) == 1 else df for df in self._error[1]]
        return np.array([tails.f_log_p(t * t, 1, df) for t, df in zip(self._t, dfs, strict=True)])

    @cached_property
    def _z(self) -> Array:
        return tails.t_z(self._t, self._log_p)

    def _groups(self, by: Iterable[str]) -> list[Array]:
        codes = pd.factorize(np.array(row_names(self._labels[list(by)]), object))[0]
        return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]

    def _families(self) -> Iterable[tuple[Array, families.Family]]:
        for group in self._groups(self._by):
            if len(rows := group[self._rows[group].any(axis=1)]):
                rank = len(row_space(self._functionals[group]))
                yield rows, families.Family(self._adjust, len(group), rank, self._error[1][rows])

    @cached_property
    def _p(self) -> Array:
        if self._adjust in ("tukey", "scheffe"):
            p = np.full(self._t.shape, np.nan)
        else:
            p = tails.t_p(self._t, self._log_p, self._alternative)
        for rows, family in self._families() if self._adjust != "none" else ():
            p[rows] = family.adjusted(self._t[rows], p[rows])
        return p

    @cached_property
    def estimate(self) -> Any:
        """The estimates."""
        return self._evidence.layout.expand(self._estimate)

    @cached_property
    def se(self) -> Any:
        """Their standard errors."""
        return self._evidence.layout.expand(self._error[0])

    @cached_property
    def df(self) -> Any:
        """The degrees of freedom of t."""
        df, layout = self._error[1], self._evidence.layout
        if df.shape[1] > 1:
            return layout.expand(df)
        return np.broadcast_to(df.reshape(-1, *[1] * len(layout.shape)), (len(df), *layout.shape))

    @cached_property
    def t(self) -> Any:
        """Each estimate over its standard error."""
        return self._evidence.layout.expand(self._t)

    @cached_property
    def z(self) -> Any:
        """The normal deviate with t's sign and t's own, unadjusted tail."""
        return self._evidence.layout.expand(self._z)

    @cached_property
    def p(self) -> Any:
        """The p for the chosen alternative, with the chosen adjustment over rows."""
        return self._evidence.layout.expand(self._p)

    def adjust(self, method: str = "fdr") -> Any:
        """Adjust each row's p over the responses, as `Test.adjust` does."""
        choose("method", method, OVER_RESPONSES)
        return self._evidence.layout.expand(np.array([adjust_p(p, method) for p in self._p]))

    def _interval(self, level: float, columns: slice) -> tuple[Array, Array]:
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        estimate, se = self._estimate[:, columns], self._error[0][:, columns]
        reach = np.full(se.shape, np.nan)
        for rows, family in self._families():
            own = family._replace(df=family.df[:, columns]) if family.df.shape[1] > 1 else family
            reach[rows] = se[rows] * own.critical(1 - level, self._alternative == "two-sided")
        lower = estimate - (np.inf if self._alternative == "less" else reach)
        return lower, estimate + (np.inf if self._alternative == "greater" else reach)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Give lower and upper confidence limits, adjusted as p is (Bonferroni's for Holm)."""
        lower, upper = map(self._evidence.layout.expand, self._interval(level, slice(None)))
        return lower, upper

    def _frame(self, columns: slice, level: float) -> pd.DataFrame:
        lower, upper = self._interval(level, columns)
        df = np.broadcast_to(self._error[1], self._t.shape)
        values = {"estimate": self._estimate, "se": self._error[0], "df": df}
        values = {name: array[:, columns] for name, array in values.items()}
        values |= {"lower": lower, "upper": upper, "t": self._t[:, columns]}
        values |= {"p": self._p[:, columns], "z": self._z[:, columns]}
        rows = np.tile(np.arange(len(self)), lower.shape[1])
        numbers = pd.DataFrame({name: array.T.ravel() for name, array in values.items()})
        numbers["estimable"] = self.estimable[rows]
        return pd.concat([self._labels.iloc[rows].reset_index(drop=True), numbers], axis=1)

    def table(self, index: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give the rows for one response, chosen as in `Fit.table`."""
        column = self._evidence.layout.column(index)
        return self._frame(slice(column, column + 1), level)

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give a tidy table, with one line for each response and row."""
        places = self._evidence.layout.locate()
        where = pd.DataFrame(
            {name: np.repeat(values, len(self)) for name, values in places.items()}
        )
        return pd.concat([where, self._frame(slice(None), level)], axis=1)

    def contrast(
        self,
        method: Any = "pairwise",
        *,
        by: str | Iterable[str] | None = None,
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
        adjust : {"none", "tukey", "holm", "bonferroni", "sidak", "scheffe"}
            The adjustment for the contrasts of each group.
        alternative : {"two-sided", "greater", "less"}
        """
        by = self._by if by is None else names_of(by)
        for name in by:
            if name not in self._labels:
                raise unknown("label", name, self._labels.columns)
        compared = self._labels.drop(columns=list(by))
        given = method if isinstance(method, list | tuple) else [method]
        words = [word for word in given if isinstance(word, str)]
        if adjust == "tukey" and words != ["pairwise"]:
            raise InputError("adjust='tukey' is for all pairwise contrasts. Use 'holm' or 'sidak'.")
        if control is not None and "control" not in words:
            raise InputError("control= applies only to the method 'control'.")
        column = "contrast"
        while column in by:
            column += " of contrasts"
        frames, functionals = [], []
        for rows in self._groups(by):
            names, weights = contrast_family(method, compared.iloc[rows], control)
            shared = {name: self._labels[name].iloc[rows[0]] for name in by}
            frames.append(pd.DataFrame({column: names, **shared}))
            functionals.append(combine(weights, self._functionals[rows]))
        labels = pd.concat(frames, ignore_index=True)
        if labels.empty:
            raise InputError("Each group has one row, so there is nothing to compare.")
        issue(notes := trend_notes(words, compared, self._evidence.plan.table))
        description = "\n".join([self._description, *(note.text for note in notes)])
        return Estimates(
            self._evidence,
            labels,
            np.vstack(functionals),
            f"Contrasts of: {description.removeprefix('Contrasts of: ')}",
            by,
            adjust,
            alternative,
        )

    def test(self) -> Test:
        """Test that all rows are zero, by one F. Redundant rows count once."""
        if lost := [name for name, ok in zip(self._names, self.estimable, strict=True) if not ok]:
            raise InputError(
                f"{listing(map(repr, lost))} is not estimable, so there is no joint test."
            )
        ratio = subspace_ratio(self._evidence, "The joint contrast", self._rows)
        return Test(Numbers(self._evidence, ratio))

    def _view(self) -> View:
        layout, notes = self._evidence.layout, []
        if self._adjust != "none" or self._alternative != "two-sided":
            scope = f" within each {listing(self._by)}" if self._by else ""
            notes.append(f"Alternative: {self._alternative}. Adjustment{scope}: {self._adjust}.")
        elif len(self) > 1:
            notes.append("p and the 95% limits are not adjusted for the number of rows.")
        table = (
            self.table().drop(columns="z")
            if layout.size == 1
            else self._labels.assign(estimable=self.estimable)
        )
        if layout.size > 1:
            notes.append(f"Each row has {layout.size:,} {layout.noun}s; table(index) shows one.")
        shown = table.drop(columns="estimable") if self.estimable.all() else table
        return View([self._description], [("", shown)], notes)
