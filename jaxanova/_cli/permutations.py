"""The flags of permutation tests: checked before the fit, and run after it."""

from __future__ import annotations

import argparse
import contextlib
import inspect
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from jaxanova._analysis.fit import Fit
from jaxanova._cli.estimates import beside_term
from jaxanova._cli.wording import Wording
from jaxanova._clusters.neighbourhood import neighbourhood
from jaxanova._design.plan import Plan
from jaxanova._images.layout import Layout
from jaxanova._images.meshes import read_mesh
from jaxanova._messages import InputError, unknown
from jaxanova._resampling.planning import check_before_fitting
from jaxanova._resampling.settings import Settings
from jaxanova._results.estimates import Estimates
from jaxanova._results.permutations import Permutations

_SETTINGS = tuple(field.name for field in fields(Settings))
_SCHEME = ("neighbours", "blocks", "variance_groups", "checkpoint")
# The cluster-forming thresholds that other programs take as z.
_USUAL_Z = {2.3: 0.01, 2.33: 0.01, 2.58: 0.005, 3.09: 0.001, 3.1: 0.001}


@dataclass(frozen=True)
class Wanted:
    """`options` are all those of `Fit.permute` that flags set, and `names` those of --permute."""

    options: Mapping[str, Any]
    names: list[str]
    reword: Wording

    @classmethod
    def of(cls, arguments: argparse.Namespace, reword: Wording) -> Wanted | None:
        """Read the flags, and refuse those that are wrong whatever the study."""
        options = {name: getattr(arguments, name) for name in (*_SETTINGS, *_SCHEME)}
        if arguments.tfce_exponents:
            options["tfce"] = tuple(arguments.tfce_exponents)
        if arguments.permute is None and all(value is None for value in options.values()):
            return None
        if (near := arguments.neighbours) and len(near) == 1 and near[0].isdecimal():
            options["neighbours"] = int(near[0])
        else:
            for mesh in near or ():
                read_mesh(mesh)
        if p := _USUAL_Z.get(arguments.cluster_threshold):
            raise InputError(
                f"--cluster-threshold is an uncorrected p, not a z. For z > "
                f"{arguments.cluster_threshold:g}, pass --cluster-threshold {p:g}."
            )
        defaults = inspect.signature(Fit.permute).parameters
        options |= {name: defaults[name].default for name, v in options.items() if v is None}
        wanted = cls(options, arguments.permute or [], reword)
        wanted.settings()
        return wanted

    def settings(self) -> Settings:
        return Settings(**{name: self.options[name] for name in _SETTINGS})

    @contextlib.contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.reword(str(error), permuting=True)) from None

    def tests(self, plan: Plan, contrasts: Collection[str], by_default: list[str]) -> list[str]:
        """Name what to test. A name that a term and a contrast share stands for both."""
        tests = []
        for name in self.names:
            found = [own for own in (name, beside_term(name)) if own in contrasts]
            if name not in contrasts:
                try:
                    found.insert(0, plan.term(name).label)
                except InputError:
                    raise unknown("term or contrast", name, [*plan.terms, *contrasts]) from None
            tests += found
        return list(dict.fromkeys(tests)) or by_default or ["Intercept"]

    def check_design(self, plan: Plan, terms: list[str]) -> None:
        """Refuse what the design alone rules out, for tests of these terms."""
        testable = [term for term in terms if plan.df[plan.position(term)]]
        scheme = {name: self.options[name] for name in _SCHEME}
        if scheme["variance_groups"] is None and len(plan.options.variance_groups) == 1:
            scheme["variance_groups"] = plan.options.variance_groups[0]
        with self._worded():
            check_before_fitting(plan, testable, self.settings(), **scheme)

    def check_layout(self, layout: Layout) -> None:
        """Refuse a mesh that is missing, or does not fit the responses."""
        plain_volume = layout.space and layout.space.kind == "volume"
        spatial = self.options["cluster_threshold"] or self.options["tfce"]
        if spatial and (self.options["neighbours"] is not None or not plain_volume):
            neighbourhood(layout, self.options["neighbours"])

    def run(
        self, fit: Fit, tests: list[str], contrasts: Mapping[str, Estimates], dtype: str | None
    ) -> Permutations:
        terms = [{name: contrasts[name]} if name in contrasts else name for name in tests]
        with self._worded():
            return fit.permute(terms, dtype=dtype, **self.options)


def testable_terms(plan: Plan) -> list[str]:
    return [term for term in plan.terms if plan.df[plan.position(term)]]
