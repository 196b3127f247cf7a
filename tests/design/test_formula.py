"""Random terms and unusual names in formulas."""

import pytest

from jaxanova import InputError
from jaxanova._design.formula import Symbol, parse_formula


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        ("(1|s)", ["(1 | s)"]),
        ("(t | s)", ["(1 + t | s)"]),
        ("(0 + t | s)", ["(0 + t | s)"]),
        ("(t - 1 | s)", ["(0 + t | s)"]),
        ("(-1 + t | s)", ["(0 + t | s)"]),
        ("(1 + t || s)", ["(1 + t || s)"]),
        ("(b * log(t) | C(s))", ["(1 + b + log(t) + b:log(t) | s)"]),
        ("(1 | site/s)", ["(1 | site)", "(1 | site:s)"]),
        ("(1 | site/family/s)", ["(1 | site)", "(1 | site:family)", "(1 | site:family:s)"]),
        ("((1 | s:visit)) + (1 | `a|b`)", ["(1 | s:visit)", "(1 | a|b)"]),
    ],
)
def test_random_terms_are_read_as_lme4_reads_them(written, labels):
    for text in (f"y ~ a + {written}", f"~ {written} + a"):
        formula = parse_formula(text)
        assert [term.label for term in formula.random] == labels
        assert formula.terms == ((), (Symbol("a"),))


def test_a_group_is_a_factor_unless_it_is_also_a_variable():
    formula = parse_formula("y ~ t + (1 + x | s) + (1 | s:t)")
    assert formula.columns == ("t", "x", "s")
    assert formula.factors == {"s"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ a + 1 | s", "brackets of its own"),
        ("y ~ a + (1 | s | r)", "brackets of its own"),
        ("y ~ a + (1 | )", "brackets of its own"),
        ("y ~ a + ((1 | s) | r)", "brackets of its own"),
        ("y ~ a + (1 | s", "brackets of its own"),
        ("y ~ a * (1 | s)", r"Join the random term \(1 \| s\)"),
        ("(1 | s) ~ a", "Join the random term"),
        ("y ~ a + (0 | s)", r"\(0 \| s\) has no effects"),
        ("y ~ a + (1 | log(s))", "must be columns"),
        ("y ~ a + (s | 1)", "must be columns"),
        ("y ~ 0 + (1 | s)", "no fixed terms"),
        ("y ~ a + (print(t) | s)", "not allowed"),
        ("y ~ abs(`my x`)", "abs\\(`my x`\\)"),
    ],
)
def test_a_malformed_formula_is_quoted_as_written(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    "name", ["yield", "None", "dose \u00b5g", "m\u00b2", "a(b", "_name0_", "."]
)
def test_any_name_in_backquotes_serves_anywhere(name):
    quoted = f"`{name}`"
    formula = parse_formula(f"log({quoted}) ~ C({quoted}) + I({quoted}**2) + (1 | {quoted})")
    assert formula.responses == (Symbol(name, "log"),)
    assert formula.columns == (name,)


@pytest.mark.parametrize("name", ["class", "\u00b5g", "\ufb01t", "is.old"])
def test_a_name_that_python_would_refuse_or_respell_needs_no_backquotes(name):
    assert parse_formula(f"~ log({name}) + {name}").columns == (name,)
