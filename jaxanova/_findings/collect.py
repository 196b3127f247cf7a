"""Gather the terms and contrasts of an analysis, each with its permutation test if it has one."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxanova._clusters.neighbourhood import neighbourhood
from jaxanova._clusters.neighbours import mesh_edges
from jaxanova._findings.anatomy import Anatomy, Surface
from jaxanova._findings.finding import Finding, Kind, two_sided
from jaxanova._findings.outcome import Outcome
from jaxanova._messages import InputError
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.permutations import Permutations, PermutationTest, arrays_of
from jaxanova._results.results import Results
from jaxanova._results.t_tests import Rows

MOST_CONTRASTS = 24  # Of one family. All pairs of seven levels are 21.
_SIGNS = ("positive", "negative")
_INTERCEPT = "Intercept"
# A level or a cell, such as group[patient]:time[pre].
_CELL = re.compile(r"\s*(?:[\w. `]+\[[^][]*\]:?)+\s*")


def outcomes(results: Results, anatomy: Anatomy | None = None) -> list[Outcome]:
    """Give each term and contrast that has a test. One response has no map to threshold."""
    if results.layout.size == 1:
        return []
    anatomy = with_mesh(results, anatomy or Anatomy())
    return [Outcome(results.layout, f, anatomy) for f in findings(results) if f.is_tested]


def findings(results: Results) -> Iterator[Finding]:
    """Of several permutation tests with one name, the last counts."""
    tests = dict(_permutation_tests(results))
    for name in (term.label for term in results.plan.model.terms):
        if name != _INTERCEPT or name in tests or _intercept_matters(results):
            finding = _attempt(results, "term", name, partial(_of_term, results, name))
            yield _permuted(finding, tests.pop(name, None))
    for family, rows in _families(results):
        for row, label in enumerate(rows.names):
            name = family if len(rows) == 1 else f"{family}, {label}"
            permuted = [known for known in (name, label) if known in tests]
            if permuted or (row < MOST_CONTRASTS and not rows.are_means):
                finding = _attempt(results, "contrast", name, partial(_of_row, rows, row, name))
                own = [known for known in permuted if _agree(finding, tests[known])]
                yield _permuted(finding, tests.pop(own[0]) if own else None)
    for name, test in tests.items():
        # Of a contrast that was permuted but not included, only the name and z are known.
        words = _SIGNS if "," in name else _directions(name)
        yield Finding(
            "contrast", name, arrays_of(test)["z"], arrays_of(test)["p"], words, test=test
        )


def _attempt(results: Results, kind: Kind, name: str, make: Callable[[], Finding]) -> Finding:
    """Keep one effect's failure from costing the others."""
    try:
        return make()
    except Exception as error:
        nothing = np.full(results.layout.size, np.nan)
        return Finding(kind, name, nothing, nothing, fault=f"{type(error).__name__}: {error}")


def left_out(results: Results) -> list[str]:
    """Say which families of contrasts are cut short."""
    return [
        f"Of {family}, the first {MOST_CONTRASTS} of {len(rows):,} contrasts are shown."
        for family, rows in _families(results)
        if len(rows) > MOST_CONTRASTS and not rows.are_means
    ]


def with_mesh(results: Results, anatomy: Anatomy) -> Anatomy:
    """Where no mesh was given, take that of the images themselves, or of a permutation test."""
    layout = results.layout
    if anatomy.surface is not None:
        return anatomy
    if layout.space and layout.space.meshes:
        near = neighbourhood(layout, None)
        assert near.points is not None and near.faces is not None
        return anatomy._replace(surface=Surface(near.points, near.faces, near.edges))
    for _, test in _permutation_tests(results):
        if "mesh_faces" in arrays_of(test):
            points, faces = arrays_of(test)["mesh_points"], arrays_of(test)["mesh_faces"]
            return anatomy._replace(surface=Surface(points.astype(float), faces, mesh_edges(faces)))
    return anatomy


def _permutation_tests(results: Results) -> Iterator[tuple[str, PermutationTest]]:
    for item in results.included.values():
        if isinstance(item, Permutations):
            yield from item.items()


def _families(results: Results) -> Iterator[tuple[str, Rows]]:
    for name, item in results.included.items():
        if isinstance(item, Estimates):
            yield name, rows_of(item)


def _intercept_matters(results: Results) -> bool:
    """Whether this is a one-sample test: alone, or of contrasts with centred covariates."""
    model, numbers = results.plan.model, results.numbers(_INTERCEPT)
    if not results.plan.terms:
        return True
    if (
        model.factors
        or not numbers.has_sign
        or not all(c.on_mean for c in model.covariates.values())
    ):
        return False
    return bool((numbers.signed.t < 0).any() and (numbers.signed.t > 0).any())


def _of_term(results: Results, name: str) -> Finding:
    numbers = results.numbers(name)
    df, df_den = map(np.asarray, numbers.corrected_df(numbers.correction))
    if numbers.has_sign:
        estimate, t, z, words = numbers.signed
        return Finding(
            "term",
            name,
            z,
            numbers.p,
            (words.positive, words.negative),
            {"t": t, "estimate": estimate},
            {"df": df_den},
            f"The estimate is {words.estimate}; the test is two-sided.",
        )
    statistics = {"F": numbers.f}
    with contextlib.suppress(InputError):  # A term with no error has no effect size either.
        statistics["partial_eta2"] = numbers.effect_size("partial_eta2")
    compared = "This is an F test, which has no direction."
    return Finding(
        "term", name, numbers.z, numbers.p, None, statistics, {"df": df, "df_den": df_den}, compared
    )


def _of_row(rows: Rows, row: int, name: str) -> Finding:
    tests = rows.tests
    return Finding(
        "contrast",
        name,
        tests.z[row],
        rows.p[row],
        _directions(
            str(rows.labels.iloc[row, 0]) if rows.labels.shape[1] and not rows.are_means else ""
        ),
        {"t": tests.t[row], "estimate": tests.estimate[row]},
        {"df": tests.df[row]},
        f"The estimate is {rows.names[row]}. {describe_rows(rows)}",
    )


def describe_rows(rows: Rows) -> str:
    """Say what a family's rows are made of, and how they are tested."""
    sides = "two-sided" if rows.alternative == "two-sided" else f"one-sided ({rows.alternative})"
    text = f"{' '.join(rows.description.split())} Tests are {sides}"
    if rows.adjust != "none":
        return f"{text}, and parametric p is adjusted over rows by {rows.adjust.title()}'s method."
    return f"{text}, and not adjusted over rows." if len(rows) > 1 else f"{text}."


def _directions(label: str) -> tuple[str, str]:
    """Read 'a - b' as 'a > b' and 'b > a'. Anything less plain is just positive or negative."""
    sides = re.split(r"(?<=\])\s*-\s*(?![^][]*\])", label)
    factors = {re.sub(r"\[[^][]*\]", "", side).strip() for side in sides}
    if len(sides) == 2 and len(factors) == 1 and all(map(_CELL.fullmatch, sides)):
        sides = [", ".join(re.findall(r"\[([^][]*)\]", side)) for side in sides]
    else:
        sides = label.split(" - ")
        if len(sides) != 2 or re.search(r"\+|\]\s*-|\s-", sides[1]):
            return _SIGNS
    return f"{sides[0]} > {sides[1]}", f"{sides[1]} > {sides[0]}"


def _agree(finding: Finding, test: PermutationTest) -> bool:
    """Tell a test of this contrast from another that was given the same name."""
    both = np.isfinite(finding.z) & np.isfinite(arrays_of(test)["z"])
    products = finding.z[both] * arrays_of(test)["z"][both]
    return bool(both.any() and (products > -1e-6).mean() > 0.95)


def _permuted(finding: Finding, test: PermutationTest | None) -> Finding:
    """Show the z on which the permutations were run, with the estimate's sign."""
    if test is None or finding.fault:
        return finding
    z = arrays_of(test)["z"]
    if finding.kind == "term" and finding.directions:
        z = two_sided(z, finding.z)
    return replace(finding, z=z, test=test)
