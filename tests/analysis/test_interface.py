"""The public interface is kept for good. The pinned list may be added to, never changed."""

import inspect

from support import FIXTURES

import jaxanova as ja
from jaxanova._cli.parser import build_parser
from jaxanova._distributions.multiplicity import OVER_RESPONSES
from jaxanova._results.multivariate import Approximation
from jaxanova._results.numbers import EFFECT_SIZES
from jaxanova._results.permutations import PermutationTest
from jaxanova._results.test import Sphericity

COMMANDS = build_parser()._subparsers._group_actions[0].choices


def spelled(name, value):
    if not inspect.isfunction(value):
        return name
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()
    ]
    return f"{name}{inspect.Signature(parameters)}"


def interface():
    yield from (spelled(name, getattr(ja, name)) for name in ja.__all__)
    yield from (spelled(f"plot.{name}", getattr(ja.plot, name)) for name in ja.plot.__all__)
    yield spelled("Design", ja.Design.__init__)
    yield from (f"Approximation.{name}" for name in Approximation.__annotations__)
    for kind in (
        ja.Design,
        ja.Fit,
        ja.Test,
        ja.Estimates,
        ja.Multivariate,
        ja.Permutations,
        PermutationTest,
        Sphericity,
    ):
        yield from (
            spelled(f"{kind.__name__}.{n}", v) for n, v in vars(kind).items() if n[0] != "_"
        )
    for command, parser in COMMANDS.items():
        for action in parser._actions[1:]:
            flags = " ".join(action.option_strings) or action.dest
            yield f"jaxanova {command} {flags} = {action.default}"


def test_names_signatures_and_flags():
    assert sorted(interface()) == (FIXTURES / "interface.txt").read_text().splitlines()


def test_the_first_release_is_kept():
    """Each released line is still there, or has only gained parameters that have defaults."""
    lines = set(interface())
    signatures = {line.partition("(")[0]: line for line in lines if "(" in line}
    for line in set((FIXTURES / "interface_0.1.0.txt").read_text().splitlines()) - lines:
        now = signatures[line.partition("(")[0]]
        old, new = (text.partition("(")[2][:-1].split(", ") for text in (line, now))
        assert [parameter for parameter in new if parameter in old] == old, line
        assert all("=" in parameter for parameter in new if parameter not in old), line


def test_flags_offer_what_python_does():
    actions = {action.dest: action for action in COMMANDS["fit"]._actions}
    assert (actions["adjust"].choices, actions["effect_size"].choices) == (
        OVER_RESPONSES,
        (*EFFECT_SIZES, "d"),
    )
    options = {
        *inspect.signature(ja.anova).parameters,
        *inspect.signature(ja.Fit.permute).parameters,
    }
    assert options - set(actions) == {"self", "data", "factors", "covariates", "terms"}
