"""The text of --means and --contrast: read, checked against the design, and put to the fit."""

from __future__ import annotations

import argparse
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxanova._analysis.fit import Fit
from jaxanova._design.options import names_of
from jaxanova._design.plan import Plan
from jaxanova._distributions.families import ADJUSTMENTS
from jaxanova._messages import InputError, choose
from jaxanova._questions.contrasts import METHODS, check_method, contrasts_by_group
from jaxanova._questions.expressions import expression
from jaxanova._questions.margins import marginal_means
from jaxanova._results.estimates import Estimates

_FAMILY = re.compile(rf"\s*({'|'.join(METHODS)})\((.*)\)\s*", re.DOTALL)
_KEY = r"\s*,\s*(adjust|control|slope)\s*=\s*"
# An option's value, which may be a level such as (0, 5], runs to the next option or to a bar.
_OPTION = re.compile(rf"""{_KEY}("[^"]*"|'[^']*'|.+?)(?={_KEY}|\s*\||\s*$)""")


@dataclass(frozen=True)
class Grid:
    """Where means are taken."""

    at: Mapping[str, list[float]]
    weights: str


@dataclass(frozen=True)
class Request:
    """A `sum` of means as text; or else the means of `factors`, compared if there is a `method`."""

    grid: Grid
    alternative: str = "two-sided"
    sum: str = ""
    method: str = ""
    factors: list[str] = field(default_factory=list)
    by: list[str] = field(default_factory=list)
    slope: str | None = None
    control: str | None = None
    adjust: str = "none"

    @property
    def is_contrast(self) -> bool:
        return bool(self.sum or self.method)

    def check(self, plan: Plan) -> None:
        """Refuse what the design alone shows to be wrong."""
        at, weights = self.grid.at, self.grid.weights
        if self.sum:
            expression(plan, self.sum, weights, at)
            return
        names = names_of([*self.factors, *self.by])
        labels = marginal_means(plan, names, weights, at, self.slope).labels
        if not self.method:
            return
        choose("In a contrast, adjust", self.adjust, ADJUSTMENTS)
        check_method(self.method, self.control, self.adjust)
        if self.adjust in ("tukey", "scheffe") and self.alternative != "two-sided":
            raise InputError(f"adjust={self.adjust} is two-sided. Use adjust=holm or adjust=sidak.")
        by = [name for name in labels.columns if name not in self.factors]
        groups = labels.groupby(by, sort=False).indices.values() if by else [np.arange(len(labels))]
        contrasts_by_group(self.method, labels, by, list(groups), self.control, plan.table)

    def of(self, fit: Fit) -> Estimates:
        at, weights = self.grid.at, self.grid.weights
        if self.sum:
            return fit.contrast(self.sum, weights=weights, at=at, alternative=self.alternative)
        means = fit.means(self.factors, by=self.by, weights=weights, at=at, slope=self.slope)
        if not self.method:
            return means
        return means.contrast(
            self.method, control=self.control, adjust=self.adjust, alternative=self.alternative
        )


def column_names(text: str) -> list[str]:
    """Split `a, b`, `a:b` or `a * b`. Backquotes keep a name whole."""
    found = re.findall(r"\s*`([^`]+)`|([^,:*]+)", text)
    return [quoted or plain.strip() for quoted, plain in found if quoted or plain.strip()]


def _split_name(text: str, columns: Collection[str]) -> tuple[str, str]:
    """Take off a leading `name:`, which `age:group[x]` does not have."""
    match = re.fullmatch(r"([^][:`]+):(\s*)(.+)", text.strip(), re.DOTALL)
    if match and (match[2] or not any(word in columns for word in re.findall(r"[\w.]+", match[1]))):
        return match[1].strip(), match[3]
    return text.strip(), text


def _contrast(text: str, grid: Grid, alternative: str) -> Request:
    if not text.strip():
        raise InputError('--contrast needs a contrast, such as "name: a[x] - a[y]".')
    family = _FAMILY.fullmatch(text)
    if not family:
        return Request(grid, alternative, sum=text)
    options = {match[1]: match[2].strip("'\"`") for match in _OPTION.finditer(family[2])}
    factors, _, by = _OPTION.sub("", family[2]).partition("|")
    return Request(
        grid,
        alternative,
        method=family[1],
        factors=column_names(factors),
        by=column_names(by),
        slope=options.get("slope"),
        control=options.get("control"),
        adjust=options.get("adjust", "none"),
    )


def _grid(arguments: argparse.Namespace) -> Grid:
    if not (arguments.means or arguments.contrast) and (arguments.at or arguments.proportional):
        raise InputError("--at and --proportional apply only with --means or --contrast.")
    if not arguments.contrast and arguments.alternative != "two-sided":
        raise InputError("--alternative applies only with --contrast.")
    at: dict[str, list[float]] = {}
    for name, value in arguments.at or ():
        at.setdefault(name, []).append(value)
    return Grid(at, "proportional" if arguments.proportional else "equal")


def beside_term(name: str) -> str:
    """Name a contrast that the user calls what a term is called, as in "age: age"."""
    return f"{name} contrast"


def unused_name(name: str, taken: Collection[str]) -> str:
    candidates = [name, *(f"{name} {number}" for number in range(2, len(taken) + 2))]
    return next(candidate for candidate in candidates if candidate not in taken)


def requested(
    plan: Plan, arguments: argparse.Namespace, saved: Collection[str] = ()
) -> dict[str, Request]:
    """Give the means and the contrasts by name, checked. `saved` are names that are taken."""
    grid, requests = _grid(arguments), dict[str, Request]()
    for factors in map(column_names, arguments.means or ()):
        requests[unused_name(f"means {' '.join(factors)}", saved)] = Request(grid, factors=factors)
    for name, text in (
        _split_name(text, plan.formula.columns) for text in arguments.contrast or ()
    ):
        if name in (*plan.terms, "Intercept"):
            name = beside_term(name)
        if name in (*requests, *saved, "permutations"):
            raise InputError(f"The name {name!r} is taken. Give the contrast another.")
        requests[name] = _contrast(text, grid, arguments.alternative)
    for request in requests.values():
        request.check(plan)
    return requests
