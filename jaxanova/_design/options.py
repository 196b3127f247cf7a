"""The options that define a design, checked and in one spelling."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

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
    """`varying` names the covariates whose values differ by response.

    With `known_variances`, what a plan calls weights are the observations' variances.
    `centres_all_powers` makes I(x**2) mean (x - centre)**2 even without x in the model, as it
    does in results of format 1.
    """

    ss_type: int
    factors: tuple[str, ...]
    center: bool | dict[str, float]
    subject: tuple[str, ...]
    sphericity: str
    random: tuple[str, ...]
    restricted: bool
    varying: tuple[str, ...]
    known_variances: bool
    variance_groups: tuple[str, ...]
    moderate: bool | str
    centres_all_powers: bool


def _checked_center(center: object) -> bool | dict[str, float]:
    if isinstance(center, bool):
        return center
    if not isinstance(center, Mapping):
        raise InputError(f"center must be True, False or like {{'age': 40}}, not {center!r}.")
    for name, value in center.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"The centre of {name!r} must be a number, not {value!r}.")
    return {str(name): float(value) for name, value in center.items()}


def _check_variances(options: Options) -> None:
    """Refuse two models of the variances at once. Only groups go with repeated measures."""
    given = {
        "variances=": options.known_variances,
        "variance_groups=": options.variance_groups,
        "moderate=": options.moderate,
    }
    chosen = [name for name, value in given.items() if value]
    if chosen and options.random:
        chosen.append("random=")
    elif options.subject and (options.known_variances or options.moderate):
        chosen.append("subject=")
    if len(chosen) > 1:
        raise InputError(f"{chosen[0]} and {chosen[1]} are different error models; pass only one.")


def make_options(
    *,
    ss_type: int | str,
    factors: str | Iterable[str],
    center: object,
    subject: str | Iterable[str] | None,
    sphericity: str,
    random: str | Iterable[str],
    restricted: bool,
    varying: Iterable[str] = (),
    known_variances: bool = False,
    variance_groups: str | Iterable[str] | None = None,
    moderate: bool | str = False,
    centres_all_powers: bool = False,
) -> Options:
    choose("sphericity", sphericity, ("gg", "hf", "none"))
    choose("restricted", restricted, (False, True))
    choose("moderate", moderate, (False, True, "trend"))
    options = Options(
        type_number(ss_type),
        names_of(factors),
        _checked_center(center),
        names_of(subject),
        sphericity,
        names_of(random),
        bool(restricted),
        names_of(varying),
        known_variances,
        names_of(variance_groups),
        moderate if isinstance(moderate, str) else bool(moderate),
        centres_all_powers,
    )
    _check_variances(options)
    if options.subject and options.random:
        raise InputError(
            "subject= and random= are two analyses of repeated measures; pass only one. subject= "
            "corrects for non-sphericity, and random= keeps subjects who lack a condition."
        )
    if restricted and not options.random:
        raise InputError("restricted=True applies only together with random=.")
    return options


def with_varying(options: Options, names: Iterable[str]) -> Options:
    """Name the covariates whose values differ by response."""
    options = replace(options, varying=names_of(names))
    if options.random and options.varying:
        raise InputError("Covariates that differ by response cannot be combined with random=.")
    return options
