"""A design that is worked out once and used many times."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxanova._analysis.arguments import Center, Device, TableLike, Values
from jaxanova._analysis.coverage import Coverage
from jaxanova._analysis.fit import Fit
from jaxanova._analysis.fitting import fit_joined
from jaxanova._analysis.inputs import gather, read_table
from jaxanova._analysis.joining import join, machine_for
from jaxanova._design.build import build_plan
from jaxanova._design.formula import parse_formula
from jaxanova._design.options import make_options, names_of
from jaxanova._design.plan import Plan
from jaxanova._kernels.projection import Projection
from jaxanova._messages import InputError, issue
from jaxanova._models.mean_squares import expected_mean_squares
from jaxanova._models.operands import projection
from jaxanova._questions.terms import hypothesis_matrix
from jaxanova._results import tables
from jaxanova._results.display import Shown, View
from jaxanova._tables.rows import per_row
from jaxanova._tables.tables import Table
from jaxanova._typing import Array, Names


@dataclasses.dataclass(frozen=True)
class _Static:
    """What JAX compares to decide on tracing again. The plan rides along and is not compared."""

    terms: tuple[str, ...]
    df: tuple[int, ...]
    height: int
    positions: tuple[int, ...]
    errors: tuple[int, ...]
    plan: Plan = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_pytree_node_class
class Design(Shown):
    """A design without responses: a pytree for `sums_of_squares`, and a way to fit many batches.

    The parameters mean what they do in `anova`, and `weights` has one value per row. For variances
    that are unequal, known or moderated, use `anova` itself.

    Examples
    --------
    >>> import jaxanova as ja
    >>> design = ja.Design("~ a * b", {"a": list("xxxxyyyy"), "b": list("uuvvuuvv")})
    >>> design.terms, design.df
    (('a', 'b', 'a:b'), (1, 1, 1, 4))
    """

    _static: _Static
    _projection: Projection

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        ss_type: int | str = 3,
        factors: Names = (),
        weights: Values | None = None,
        center: Center = False,
        subject: Names | None = None,
        sphericity: str = "gg",
        random: Names = (),
        restricted: bool = False,
    ) -> None:
        parsed = parse_formula(formula)
        options = make_options(
            ss_type=ss_type,
            factors=factors,
            center=center,
            subject=subject,
            sphericity=sphericity,
            random=random,
            restricted=restricted,
        )
        table = read_table(
            parsed, data, None, weights, options.factors, options.subject, options.random
        )
        notes = list(table.notes)
        if weights is not None and not isinstance(weights, str):
            weights, matched = per_row(table.frame, weights, "weights")
            notes += matched
        plan = build_plan(parsed, table.frame, options, weights)
        plan = dataclasses.replace(plan, notes=(*notes, *plan.notes))
        positions = tuple(map(plan.position, plan.terms))
        df = (*plan.df[list(positions)].tolist(), int(plan.df[plan.errors].sum()))
        self._static = _Static(plan.terms, df, len(plan.table), positions, tuple(plan.errors), plan)
        self._projection = projection(plan, plan.rows, len(plan.table))
        issue(plan.notes)

    def tree_flatten(self) -> tuple[tuple[Projection], _Static]:
        return (self._projection,), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[Projection]) -> Design:
        design = object.__new__(cls)
        design._static, (design._projection,) = static, children
        return design

    @property
    def terms(self) -> tuple[str, ...]:
        """The model's terms in order, without the intercept."""
        return self._static.terms

    @property
    def df(self) -> tuple[int, ...]:
        """The terms' degrees of freedom and then the residual's, as `sums_of_squares` has them."""
        return self._static.df

    @property
    def _plan(self) -> Plan:
        """The plan, unless a transformation has made the arrays belong to another design."""
        plan = self._static.plan
        own = jax.tree.leaves(projection(plan, plan.rows, len(plan.table)))
        for expected, leaf in zip(own, jax.tree.leaves(self._projection), strict=True):
            same = not isinstance(leaf, jax.core.Tracer) and np.shape(leaf) == expected.shape
            if not same or not np.allclose(leaf, expected, 1e-5, 1e-6):
                raise InputError(
                    "This Design has been through a JAX transformation, and serves only "
                    "sums_of_squares. Use the original."
                )
        return plan

    def hypothesis(self, term: str, *, over: str = "parameters") -> pd.DataFrame:
        """Give the matrix L that a term tests, as `Fit.hypothesis` does."""
        return hypothesis_matrix(self._plan, term, over)

    def cell_counts(self, factors: Names = ()) -> pd.DataFrame:
        """Count the observations in each cell, as `Fit.cell_counts` does."""
        return tables.counts(self._plan, names_of(factors))

    def expected_mean_squares(self) -> pd.DataFrame:
        """With random=, give each term's expected mean square and its error."""
        return expected_mean_squares(self._plan)

    def fit(
        self,
        responses: Values,
        *,
        mask: Values | None = None,
        min_coverage: float | None = None,
        zero_missing: bool | None = None,
        dtype: DTypeLike | None = None,
        device: Device | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fit responses that have a row for each row of the table. Options are as in `anova`."""
        plan = self._plan
        inputs = gather(plan.formula, Table(plan.table, Path.cwd(), []), responses, None, None)

        def planner(no_response: Array) -> Plan:
            if not no_response.any():
                return dataclasses.replace(
                    plan, notes=tuple(n._replace(advice=False) for n in plan.notes)
                )
            return build_plan(plan.formula, plan.table, plan.options, plan.weights, no_response)

        machine = machine_for(inputs.responses, dtype, device, memory, progress, threads)
        return fit_joined(
            join(planner, inputs, Coverage(mask, min_coverage, zero_missing), machine)
        )

    def _view(self) -> View:
        try:
            plan = self._plan
        except InputError:
            return View([f"A transformed design with the terms {', '.join(self.terms)}"], [], [])
        table = pd.DataFrame({"df": self.df}, [*self.terms, "Residual"])
        return View(list(tables.heading(plan)), [("", table)], [note.text for note in plan.notes])
