"""Type I-IV analysis of variance over very many responses at once."""

from __future__ import annotations

import importlib as _importlib
import typing as _typing_module

from jaxanova._messages import AnovaWarning, InputError
from jaxanova._version import __version__

if _typing_module.TYPE_CHECKING:
    from jaxanova import plot
    from jaxanova._analysis.anova import anova
    from jaxanova._analysis.averaging import average
    from jaxanova._analysis.design import Design
    from jaxanova._analysis.fit import Fit, load
    from jaxanova._analysis.preparing import read_table
    from jaxanova._analysis.pure import sums_of_squares, yates
    from jaxanova._analysis.voom import voom
    from jaxanova._images.prepared import regions, smooth
    from jaxanova._results.estimates import Estimates
    from jaxanova._results.multivariate import Multivariate
    from jaxanova._results.permutations import Permutations
    from jaxanova._results.test import Test

__all__ = [
    "AnovaWarning",
    "Design",
    "Estimates",
    "Fit",
    "InputError",
    "Multivariate",
    "Permutations",
    "Test",
    "__version__",
    "anova",
    "average",
    "load",
    "plot",
    "read_table",
    "regions",
    "smooth",
    "sums_of_squares",
    "voom",
    "yates",
]

# Imported on first use, so that `jaxanova --help` does not wait for JAX.
_HOMES = {
    "Design": "_analysis.design",
    "Estimates": "_results.estimates",
    "Fit": "_analysis.fit",
    "Multivariate": "_results.multivariate",
    "Permutations": "_results.permutations",
    "Test": "_results.test",
    "anova": "_analysis.anova",
    "average": "_analysis.averaging",
    "read_table": "_analysis.preparing",
    "load": "_analysis.fit",
    "regions": "_images.prepared",
    "smooth": "_images.prepared",
    "sums_of_squares": "_analysis.pure",
    "voom": "_analysis.voom",
    "yates": "_analysis.pure",
}


def __getattr__(name: str) -> object:
    if name == "plot":
        return _importlib.import_module("jaxanova.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxanova' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"jaxanova.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
