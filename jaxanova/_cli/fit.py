"""`jaxanova fit`."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import importlib.util
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxanova._analysis.anova import anova
from jaxanova._analysis.fit import Fit, results_of
from jaxanova._analysis.publishing import publish
from jaxanova._cli.estimates import requested
from jaxanova._design.options import names_of
from jaxanova._messages import InputError, Note, install_hint, require
from jaxanova._results.display import table_text
from jaxanova._results.estimates import Estimates
from jaxanova._saving import saving
from jaxanova._saving.folder import check_folder
from jaxanova._saving.maps import Extras
from jaxanova._saving.outputs import Output

_PASSED_ON = (
    "ss_type weights subject sphericity restricted participants mask min_coverage zero_missing "
    "dtype device memory progress"
)
_PERMUTATION_OPTIONS = (
    "n_permutations seed cluster_threshold tfce blocks whole_blocks variance_groups "
    "across_terms checkpoint"
)


def run(arguments: argparse.Namespace) -> int:
    analyse(arguments)
    return 0


def analyse(arguments: argparse.Namespace, more: Iterable[Output] = (), remark: str = "") -> Fit:
    """Fit, follow up, print and save, with any `more` files and a `remark` among the notes."""
    if arguments.out is not None:
        folder = check_folder(arguments.out, arguments.overwrite)
        if (
            arguments.checkpoint
            and not arguments.overwrite
            and folder in Path(arguments.checkpoint).absolute().parents
        ):
            raise InputError("Keep the checkpoint outside the folder given to --out.")
    elif arguments.residuals or arguments.report or arguments.adjust:
        raise InputError("--adjust, --residuals and --report write files, so they need --out DIR.")
    if arguments.report:
        require("nilearn", "plot", "--report")
    if arguments.center and arguments.center_at:
        raise InputError("Pass --center or --center-at, not both.")
    with _cluster(arguments.scheduler):
        fit = anova(
            arguments.formula,
            arguments.table,
            arguments.responses,
            factors=arguments.factor or (),
            random=arguments.random or (),
            center=dict(arguments.center_at or ()) or arguments.center,
            **{name: getattr(arguments, name) for name in _PASSED_ON.split()},
        )
        if remark:
            notes = (Note(remark, advice=False), *results_of(fit).notes)
            fit = Fit(dataclasses.replace(results_of(fit), notes=notes))
        if arguments.out is None and results_of(fit).layout.space:
            raise InputError("Maps need a folder to go to. Add --out DIR.")
        means, contrasts = requested(fit, arguments)
        can_draw = all(importlib.util.find_spec(name) for name in ("matplotlib", "nilearn"))
        extras = Extras(
            names_of(arguments.adjust),
            names_of(arguments.effect_size),
            arguments.multivariate,
            arguments.residuals,
            arguments.report is not False and can_draw,
        )
        saving.check_extras(results_of(fit), extras)
        included: dict[str, Any] = {**means, **contrasts}
        printed = [
            repr(fit),
            *_single_extras(fit, extras),
            *(f"{k}\n{v!r}" for k, v in included.items()),
        ]
        print("\n\n".join(printed), flush=True)
        if options := _permutation_options(arguments, fit, contrasts):
            included["permutations"] = fit.permute(**options)
            print(f"\n{included['permutations']!r}")
        if arguments.out is not None:
            results = results_of(fit).including(included)
            publish(results, arguments.out, extras, arguments.overwrite, more)
            print(f"\nWrote {Path(arguments.out, 'report.html' * extras.report)}")
            if arguments.report is None and not can_draw:
                print(f"For report.html, run {install_hint('plot')}.", file=sys.stderr)
        elif results_of(fit).layout.size > 3:
            print("\nAdd --out DIR to write every response's results.")
    return fit


def _cluster(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    if not client.nthreads():
        print(f"Waiting for workers to join {address}.", file=sys.stderr)
    return client


def _single_extras(fit: Fit, extras: Extras) -> Iterable[str]:
    """For one response, print what would otherwise only be saved."""
    if results_of(fit).layout.size > 1:
        return
    if extras.effect_size:
        sizes = {
            kind: [fit[term].effect_size(kind).item() for term in fit.terms]
            for kind in extras.effect_size
        }
        yield table_text(pd.DataFrame(sizes, list(fit.terms)))
    if extras.multivariate:
        yield from (
            repr(fit[t].multivariate) for t in fit.terms if results_of(fit).numbers(t).ratio.within
        )


def _permutation_options(
    arguments: argparse.Namespace, fit: Fit, contrasts: dict[str, Estimates]
) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in _PERMUTATION_OPTIONS.split()}
    options = {name: value for name, value in given.items() if value is not None}
    if arguments.tfce_exponents:
        options["tfce"] = tuple(arguments.tfce_exponents)
    if near := arguments.neighbours:
        options["neighbours"] = int(near[0]) if len(near) == 1 and near[0].isdecimal() else near
    if not options and arguments.permute is None:
        return {}
    testable = [
        term for term in fit.terms if results_of(fit).plan.df[results_of(fit).plan.position(term)]
    ]
    names = arguments.permute or [*testable, *contrasts] or ["Intercept"]
    return options | {"terms": [{n: contrasts[n]} if n in contrasts else n for n in names]}
