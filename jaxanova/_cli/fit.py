"""`jaxanova fit`: check all that can be checked, read, fit, follow up, and save."""

from __future__ import annotations

import argparse
import functools
import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from jaxanova._analysis.fit import Fit
from jaxanova._analysis.publishing import with_outliers
from jaxanova._analysis.sources import ImageSource
from jaxanova._cli import followups, output, reading, record
from jaxanova._cli.estimates import Request, requested
from jaxanova._cli.permutations import Wanted, testable_terms
from jaxanova._cli.terminal import Terminal, outliving_the_terminal
from jaxanova._design.plan import Plan
from jaxanova._findings.anatomy import Anatomy
from jaxanova._findings.answer import short_answer
from jaxanova._messages import InputError, Note
from jaxanova._results.display import as_text, table_text
from jaxanova._results.estimates import Estimates
from jaxanova._results.results import Results
from jaxanova._saving import saving
from jaxanova._saving.maps import COHENS_D, Extras
from jaxanova._saving.outputs import Output
from jaxanova._saving.writer import Writer

# The terminal shows this many responses in full.
_PRINTED_RESPONSES = 3


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    Analysis(arguments, terminal).run()
    return 0


class Simulated(NamedTuple):
    """Input `files` that are saved with the results, and the arguments that fit them there."""

    typed: list[str]
    files: list[Output]
    remark: str


@dataclass
class Analysis:
    """One run of `fit`."""

    arguments: argparse.Namespace
    terminal: Terminal
    simulated: Simulated | None = None
    anatomy: Anatomy = field(default_factory=Anatomy, init=False)
    requests: dict[str, Request] = field(default_factory=dict, init=False)
    tests: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        """Check the flags, before any file is read."""
        arguments = self.arguments
        self.folder = output.check_out(arguments)
        reading.check_flags(arguments)
        followups.check_anatomy_files(arguments)
        self.extras = followups.extras_of(arguments, followups.wants_report(arguments))
        self.permutations = Wanted.of(arguments, self.terminal.reword)

    def run(self) -> Results:
        with reading.cluster(self.arguments.scheduler, self.terminal):
            results = self._fit()
            self.terminal.show(lambda: as_text(results.view()))
            results = self._follow_up(results)
            if self.folder:
                save = functools.partial(self._save, results, self.extras)
                followups.save_and_draw(save, self.anatomy, self.arguments, self.terminal)
            elif results.layout.size > _PRINTED_RESPONSES:
                self.terminal.say("Add --out DIR to write every response's results.")
        self.terminal.show(lambda: short_answer(results, self.anatomy))
        return results

    def _check_design(self, plan: Plan) -> None:
        self.requests = requested(plan, self.arguments)
        self._check_extras(plan)
        if self.permutations:
            contrasts = [name for name, request in self.requests.items() if request.is_contrast]
            self.tests = self.permutations.tests(plan, contrasts, testable_terms(plan) + contrasts)
            self.permutations.check_design(plan, [t for t in self.tests if t not in contrasts])

    def _check_extras(self, plan: Plan) -> None:
        if self.extras.multivariate and not plan.within:
            raise InputError("Multivariate tests need within-subject factors, and so --subject.")
        kinds = set(self.extras.effect_size)
        if COHENS_D in kinds and not self.arguments.contrast:
            raise InputError("--effect-size d is Cohen's d of contrasts, so it needs --contrast.")
        options = plan.options
        by_response = plan.formula.random or options.known_variances or options.variance_groups
        if by_response and (shares := kinds - {COHENS_D, "partial_eta2"}):
            raise InputError(
                f"This model has no sums of squares that add up, and so no {min(shares)}. "
                "Use --effect-size partial_eta2."
            )

    def _fit(self) -> Results:
        arguments = self.arguments
        with followups.collected_advice() as advice:
            opened = reading.open_from(arguments)
            gives_maps = isinstance(opened.study.inputs.responses, ImageSource)
            if gives_maps and not arguments.regions and not self.folder:
                raise InputError("Maps need a folder to go to. Add --out DIR.")
            joined = reading.read(opened.study, arguments, self._check_design)
            plan, layout = joined.selection.plan, joined.selection.layout
            if self.permutations:
                self.permutations.check_layout(layout)
            self.anatomy = followups.anatomy_of(
                layout, arguments.background, arguments.atlas, self.terminal
            )
            files: dict[str, str] = {}
            if self.folder:
                files = record.digests(arguments, opened.study, joined)
                output.check_writable(self.folder, plan, layout, self.requests, self.extras, files)
            results = reading.fit(opened, joined)
        notes = [*self.anatomy.notes, *map(Note, advice)]
        results = followups.with_notes(results, notes, self.terminal)
        return self._recorded(results, files)

    def _recorded(self, results: Results, files: dict[str, str]) -> Results:
        if not self.folder:
            return results
        typed, directories = self.terminal.typed, record.directories_of_this_run(self.folder)
        if self.simulated:
            typed, directories = self.simulated.typed, [os.curdir]
            remark = Note(self.simulated.remark, advice=False)
            results = replace(results, notes=(remark, *results.notes))
        anatomy = record.anatomy_files(self.arguments)
        remembered = {
            "commands": [record.command_line(typed)],
            "fit": {"arguments": typed, "directories": directories, "inputs": files},
            "anatomy": anatomy,
        }
        spared = [*files, *(path for paths in anatomy.values() for path in paths)]
        return replace(results, record=remembered, inputs=(*results.inputs, *spared))

    def _follow_up(self, results: Results) -> Results:
        """Put the questions to the fit. If one fails, what there is so far is saved."""
        extras = Extras()
        try:
            saving.check_extras(results, self.extras)
            extras = self.extras._replace(report=False)
            results = followups.with_estimates(results, self.requests, self.terminal)
            self.terminal.show(lambda: "\n\n".join(self._extras_of_one_response(results)))
            if self.permutations:
                return followups.with_permutations(
                    results, self.permutations, self.tests, None, self.terminal
                )
        except Exception as error:
            if self.folder:
                self.folder = output.free_folder(self.folder)
                with outliving_the_terminal():
                    self._save(results, extras)
                out = shlex.quote(str(self.folder))
                error.add_note(f"The fit itself is saved; jaxanova add {out} takes it from there.")
            raise
        return results

    def _save(self, results: Results, extras: Extras) -> Writer:
        assert self.folder
        results = with_outliers(results) if extras.report else results
        more = self.simulated.files if self.simulated else []
        return saving.save(results, self.folder, extras, self.arguments.overwrite, more)

    def _extras_of_one_response(self, results: Results) -> Iterator[str]:
        """For one response, print what would otherwise only be saved."""
        if results.layout.size > 1:
            return
        fit, kinds = Fit(results), self.extras.effect_size
        sizes = {
            kind: [fit[term].effect_size(kind).item() for term in fit.terms]
            for kind in kinds
            if kind != COHENS_D
        }
        if sizes:
            yield table_text(pd.DataFrame(sizes, list(fit.terms)))
        for name, rows in results.included.items() if COHENS_D in kinds else ():
            if isinstance(rows, Estimates) and self.requests[name].is_contrast:
                table = rows.labels.assign(**{"Cohen's d": rows.effect_size().ravel()})
                yield f"{name}\n{table_text(table)}"
        for term in fit.terms if self.extras.multivariate else ():
            if results.numbers(term).ratio.within:
                yield followups.text_of(fit[term].multivariate, self.terminal)
