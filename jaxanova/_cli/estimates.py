"""The text of --means and --contrast."""

from __future__ import annotations

import argparse
import re
from typing import Any

from jaxanova._analysis.fit import Fit, results_of
from jaxanova._messages import InputError
from jaxanova._questions.contrasts import METHODS
from jaxanova._results.estimates import Estimates


def _names(text: str) -> list[str]:
    return [name.strip().strip("`") for name in re.split("[,:*]", text) if name.strip()]


def _split_name(text: str, fit: Fit) -> tuple[str, str]:
    """Take off a leading `name:`, which `age:group[x]` does not have."""
    match = re.fullmatch(r"([^][:`]+):(\s*)(.+)", text.strip(), re.DOTALL)
    columns = results_of(fit).plan.formula.columns
    if match and (match[2] or not any(word in columns for word in re.findall(r"[\w.]+", match[1]))):
        return match[1].strip(), match[3]
    return text.strip(), text


def _contrast(fit: Fit, text: str, grid: dict[str, Any], alternative: str) -> Estimates:
    family = re.fullmatch(rf"\s*({'|'.join(METHODS)})\((.*)\)\s*", text)
    if not family:
        return fit.contrast(text, alternative=alternative, **grid)
    option = r",\s*(adjust|control|slope)\s*=\s*([^,|]+)"
    options: dict[str, Any] = {key: value.strip() for key, value in re.findall(option, family[2])}
    factors, _, by = re.sub(option, "", family[2]).partition("|")
    means = fit.means(_names(factors), by=_names(by), slope=options.pop("slope", None), **grid)
    return means.contrast(family[1], alternative=alternative, **options)


def requested(
    fit: Fit, arguments: argparse.Namespace
) -> tuple[dict[str, Estimates], dict[str, Estimates]]:
    """Give the means and the contrasts, by name."""
    if not (arguments.means or arguments.contrast) and (arguments.at or arguments.proportional):
        raise InputError("--at and --proportional apply only with --means or --contrast.")
    if not arguments.contrast and arguments.alternative != "two-sided":
        raise InputError("--alternative applies only with --contrast.")
    at: dict[str, list[float]] = {}
    for name, value in arguments.at or ():
        at.setdefault(name, []).append(value)
    grid: dict[str, Any] = {
        "at": at,
        "weights": "proportional" if arguments.proportional else "equal",
    }
    means = {
        f"means {' '.join(_names(text))}": fit.means(_names(text), **grid)
        for text in arguments.means or ()
    }
    contrasts: dict[str, Estimates] = {}
    for name, text in (_split_name(text, fit) for text in arguments.contrast or ()):
        if name in (*contrasts, *means, *fit.terms, "Intercept", "permutations"):
            raise InputError(f"The name {name!r} is taken. Give the contrast another.")
        contrasts[name] = _contrast(fit, text, grid, arguments.alternative)
    return means, contrasts
