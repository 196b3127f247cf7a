"""The options that define a design, checked and in one spelling."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxanova._messages import InputError, choose

ROMAN = ("I", "II", "III", "IV")


def names_of(value: str | Iterable[str] | None) -> tuple[str, ...]:
    """Accept one name or several."""
    if value is None:
        return ()
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(map(str, value))) if several else (str(value),)


def type_number(ss_type: int | str) -> int:
    text = str(ss_type).upper()
    if text not in (*ROMAN, "1", "2", "3", "4"):
        raise InputError(f"ss_type must be 1, 2, 3 or 4, or 'I' to 'IV', not {ss_type!r}.")
    return ROMAN.index(text) + 1 if text in ROMAN else int(text)


@dataclass(frozen=True)
class Options:
    """`varying` names the covariates whose values differ by response."""

    ss_type: int
    factors: tuple[str, ...]
    center: bool | dict[str, float]
    subject: tuple[str, ...]
    sphericity: str
    random: tuple[str, ...]
    restricted: bool
    varying: tuple[str, ...]


def make_options(
    *,
    ss_type: int | str,
    factors: str | Iterable[str],
    center: Any,
    subject: str | Iterable[str] | None,
    sphericity: str,
    random: str | Iterable[str],
    restricted: bool,
    varying: Iterable[str] = (),
) -> Options:
    choose("sphericity", sphericity, ("gg", "hf", "none"))
    choose("restricted", restricted, (False, True))
    if isinstance(center, Mapping):
        for name, value in center.items():
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise InputError(f"The centre of {name!r} must be a number, not {value!r}.")
        center = {str(name): float(value) for name, value in center.items()}
    elif not isinstance(center, bool):
        raise InputError(f"center must be True, False or like {{'age': 40}}, not {center!r}.")
    options = Options(
        type_number(ss_type),
        names_of(factors),
        center,
        names_of(subject),
        sphericity,
        names_of(random),
        bool(restricted),
        names_of(varying),
    )
    if options.subject and options.random:
        raise InputError(
            "subject= and random= are two analyses of repeated measures; pass only one. subject= "
            "corrects for non-sphericity, and random= keeps subjects who lack a condition."
        )
    if restricted and not options.random:
        raise InputError("restricted=True applies only together with random=.")
    if options.random and options.varying:
        raise InputError("Covariates that differ by response cannot be combined with random=.")
    return options
