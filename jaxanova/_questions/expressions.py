"""Sums of marginal means as text: `group[patient] - group[control]`, and factorial effects."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxanova._design.model import Model
from jaxanova._design.plan import Plan
from jaxanova._messages import InputError, issue, listing, unknown
from jaxanova._questions.contrasts import near_contrast_notes
from jaxanova._questions.margins import Asked, covariate_means, marginal_means
from jaxanova._questions.question import Question

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WEIGHT = rf"\s*([-+]?)\s*(?:({_NUMBER})(?:\s*/\s*({_NUMBER}))?\s*\*)?"
_NAME = r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))"


class _Summand(NamedTuple):
    """A weight times a product of names, each with its level if it has one."""

    weight: float
    parts: list[tuple[str, str | None]]


class _Parser:
    def __init__(self, text: str, model: Model) -> None:
        self.text, self.model, self.place = text, model, 0

    def summands(self) -> list[_Summand]:
        found = [self._summand(first=True)]
        while self.text[self.place :].strip():
            found.append(self._summand(first=False))
        return found

    def _take(self, pattern: str) -> re.Match[str] | None:
        if match := re.compile(pattern).match(self.text, self.place):
            self.place = match.end()
        return match

    def _unreadable(self) -> InputError:
        return InputError(
            f"Cannot read the contrast {self.text!r} at {self.text[self.place :]!r}. Write a sum "
            "such as 'group[patient] - 0.5*group[a] - 0.5*group[b]', with cells as a[x]:b[y] and "
            "slopes as age or age:group[patient]."
        )

    def _summand(self, first: bool) -> _Summand:
        weight = self._take(_WEIGHT)
        assert weight
        sign, numerator, denominator = weight[1], weight[2] or "1", float(weight[3] or 1)
        if not (sign or first) or not denominator:
            raise self._unreadable()
        parts = [self._part()]
        while self._take(r"\s*:"):
            parts.append(self._part())
        return _Summand(float(sign + numerator) / denominator, parts)

    def _part(self) -> tuple[str, str | None]:
        if not (match := self._take(_NAME)):
            raise self._unreadable()
        name = match[1] or match[2]
        # A level may hold brackets itself, as (0, 5] does, so the factor's own are tried first.
        levels = self.model.factors[name].levels if name in self.model.factors else ()
        for level in sorted(levels, key=len, reverse=True):
            if level in self.text and self._take(rf"""\[\s*(['"]?){re.escape(level)}\1\s*\]"""):
                return name, level
        other = self._take(r"\[([^]]*)\]")
        # A date in a workbook may be written with the midnight that it is stored with.
        return name, other[1].strip().strip("'\"").removesuffix(" 00:00:00") if other else None


def _one_mean(
    plan: Plan, text: str, summand: _Summand, weights: str, at: Mapping[str, ArrayLike] | None
) -> tuple[Question, str | None]:
    """Ask for the mean or slope that a summand names. Also gives the slope's covariate."""
    model, covariates = plan.model, covariate_means(plan.model)
    slopes = [name for name, level in summand.parts if name in covariates and level is None]
    levels = {name: level for name, level in summand.parts if name not in (*slopes, "Intercept")}
    for name, level in levels.items():
        if name not in model.factors:
            raise unknown("factor", name, model.factors)
        if level not in model.factors[name].levels:
            raise unknown(f"level of {name!r} named", level or "", model.factors[name].levels)
    if len(slopes) > 1 or len(dict(summand.parts)) < len(summand.parts):
        raise InputError(f"In {text!r}, a product may name each factor once, and one covariate.")
    slope = slopes[0] if slopes else None
    means = marginal_means(plan, list(levels), weights, at, slope)
    chosen = (means.labels[list(levels)] == pd.Series(levels, dtype=object)).all(axis=1)
    if chosen.sum() != 1:
        raise InputError(
            f"In {text!r}, {':'.join(f'{k}[{v}]' for k, v in levels.items())} is not one mean. "
            "Name a combination that occurs, with any factor that it is nested in, and give "
            "at= one value for each covariate."
        )
    return means.question.rows(np.flatnonzero(chosen)), slope


def expression(plan: Plan, text: str, weights: str, at: Mapping[str, ArrayLike] | None) -> Asked:
    """Ask for a weighted sum of marginal means and slopes."""
    if not isinstance(text, str):
        raise InputError("Write the contrast as text, or use fit.means(...).contrast(...).")
    text = text.strip()
    summands = _Parser(text, plan.model).summands()
    questions, slopes = zip(*(_one_mean(plan, text, s, weights, at) for s in summands), strict=True)
    given = np.array([summand.weight for summand in summands])
    row = sparse.hstack([w * q.weights for w, q in zip(given, questions, strict=True)], "csr")
    notes = near_contrast_notes([text], given[None]) if len(set(slopes)) == 1 else []
    issue(notes)
    what = "slopes" if all(slopes) else "marginal means"
    description = f"A sum of {what}, with {weights} weights over the other factors."
    return Asked(
        pd.DataFrame({"contrast": [text]}),
        Question(tuple(question.subjects[0] for question in questions), sparse.csr_array(row)),
        "\n".join([description, *(note.text for note in notes)]),
    )


def _two_level_factors(plan: Plan) -> list[str]:
    model = plan.model
    fixed = [t for t in model.terms if not t.covariates and t not in plan.random]
    names = [name for name in model.factors if any(name in term.factors for term in fixed)]
    wide = [name for name in names if len(model.factors[name].levels) != 2]
    if wide or not names:
        found = f"{listing(wide)} has more" if wide else "this model has no fixed factor"
        raise InputError(
            f"Factorial effects need factors with two levels, but {found}. Use means()."
        )
    return names


def factorial_effects(plan: Plan) -> Asked:
    """Ask for each term's sum-to-zero effect, in standard order. A second level is high."""
    model, names = plan.model, _two_level_factors(plan)
    high = {name: model.factors[name].levels[1] for name in names}
    means = marginal_means(plan, names, "equal", None, None)
    coded = np.where(means.labels[names] == pd.Series(high), 1.0, -1.0)
    members = {
        term.label: sorted(map(names.index, term.factors))
        for term in model.terms
        if not term.covariates and term not in plan.random
    }
    order = sorted(members, key=lambda label: sum(2**i for i in members[label]))
    signs = np.array([coded[:, members[label]].prod(axis=1) for label in order])
    treatments = ["".join(chr(ord("a") + i) for i in members[label]) or "(1)" for label in order]
    highs = listing((f"{name} = {level}" for name, level in high.items()), 26)
    return Asked(
        pd.DataFrame({"term": order, "treatment": treatments}),
        means.question.combined(sparse.csr_array(signs / len(coded))),
        f"Sum-to-zero effects at the high levels ({highs}); high less low is twice as much.",
    )
