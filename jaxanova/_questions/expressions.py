"""Sums of marginal means as text: `group[patient] - group[control]`, and factorial effects."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._design.plan import Plan
from jaxanova._messages import InputError, listing, unknown
from jaxanova._questions.margins import Margins, combine, covariate_means, marginal_means

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WEIGHT = re.compile(rf"\s*([-+]?)\s*(?:({_NUMBER})(?:\s*/\s*({_NUMBER}))?\s*\*)?")
_PART = re.compile(r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))(?:\[([^]]*)\])?\s*(:?)")


def _summands(text: str) -> Iterator[tuple[float, list[tuple[str, str | None]]]]:
    place = 0
    while place < len(text) or not place:
        weight = _WEIGHT.match(text, place)
        assert weight
        parts, signed, place, more = [], weight[1] or not place, weight.end(), True
        while more and signed and (part := _PART.match(text, place)):
            parts.append((part[1] or part[2], part[3] and part[3].strip().strip("'\"")))
            place, more = part.end(), bool(part[4])
        if more or not float(weight[3] or 1):
            raise InputError(
                f"Cannot read the contrast {text!r} at {text[place:]!r}. Write a sum such as "
                "'group[patient] - 0.5*group[a] - 0.5*group[b]', with cells as a[x]:b[y] and "
                "slopes as age or age:group[patient]."
            )
        yield float(f"{weight[1]}{weight[2] or 1}") / float(weight[3] or 1), parts


def expression(plan: Plan, text: str, weights: str, at: Mapping[str, Any] | None) -> Margins:
    """Evaluate a weighted sum of marginal means and slopes."""
    model, covariates = plan.model, covariate_means(plan.model)
    if not isinstance(text, str):
        raise InputError("Write the contrast as text, or use fit.means(...).contrast(...).")
    wanted = []
    for weight, parts in _summands(text.strip()):
        slopes = [name for name, level in parts if name in covariates and level is None]
        levels = {name: level for name, level in parts if name not in (*slopes, "Intercept")}
        for name, level in levels.items():
            if name not in model.factors:
                raise unknown("factor", name, model.factors)
            if level not in model.factors[name].levels:
                raise unknown(f"level of {name!r} named", level or "", model.factors[name].levels)
        if len(slopes) > 1 or len(dict(parts)) < len(parts):
            raise InputError(
                f"In {text!r}, a product may name each factor once, and one covariate."
            )
        margins = marginal_means(plan, list(levels), weights, at, slopes[0] if slopes else None)
        chosen = (margins.labels[list(levels)] == pd.Series(levels, dtype=object)).all(axis=1)
        if chosen.sum() != 1:
            raise InputError(
                f"In {text!r}, {':'.join(f'{k}[{v}]' for k, v in levels.items())} is not one mean. "
                "Name a combination that occurs, with any factor that it is nested in, and give "
                "at= one value for each covariate."
            )
        wanted.append((weight, margins.functionals[chosen.to_numpy().argmax()]))
    functionals = np.array([row for _, row in wanted])
    total = combine(np.array([[weight for weight, _ in wanted]]), functionals)
    description = f"A sum of marginal means, with {weights} weights over the other factors."
    return Margins(pd.DataFrame({"contrast": [text.strip()]}), total, description)


def factorial_effects(plan: Plan) -> Margins:
    """Give each term's sum-to-zero effect, in standard order. A factor's second level is high."""
    model, names = plan.model, list(plan.model.factors)
    fixed = [t for t in model.terms if not t.covariates and t not in plan.random]
    names = [name for name in names if any(name in term.factors for term in fixed)]
    if not names or (wide := [name for name in names if len(model.factors[name].levels) != 2]):
        found = f"{listing(wide)} has more" if names else "this model has no fixed factor"
        raise InputError(
            f"Factorial effects need factors with two levels, but {found}. Use means()."
        )
    means = marginal_means(plan, names, "equal", None, None)
    high = {n: (means.labels[n] == model.factors[n].levels[1]).to_numpy() for n in names}
    fixed.sort(key=lambda term: sum(2 ** names.index(name) for name in term.factors))
    signs = [
        np.prod(
            [np.ones(len(means.labels)), *(2 * high[name] - 1 for name in term.factors)], axis=0
        )
        for term in fixed
    ]
    letters = [[chr(ord("a") + i) for i, n in enumerate(names) if n in t.factors] for t in fixed]
    labels = {"term": [t.label for t in fixed], "treatment": ["".join(x) or "(1)" for x in letters]}
    highs = listing((f"{n} = {model.factors[n].levels[1]}" for n in names), 26)
    return Margins(
        pd.DataFrame(labels),
        combine(np.array(signs) / len(means.labels), means.functionals),
        f"Sum-to-zero effects at the high levels ({highs}); high less low is twice as much.",
    )
