"""On the command line, messages name flags, and users' own text is left alone."""

import ast
import functools
import inspect
import re
from pathlib import Path

import pytest

import jaxanova as ja
from jaxanova._cli.parser import build_parser
from jaxanova._cli.wording import FLAGS, Wording

# Arguments that no flag sets, and those that --contrast spells as Python does.
PYTHON_ONLY = {"covariates", "include", "method", "over", "threads", "terms", "by", "level"}
PYTHON_ONLY |= {"drop_low"}
IN_CONTRASTS = {"adjust", "control", "slope"}


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("pass subject=['group', 'my id'].", "pass --subject group --subject 'my id'."),
        ("With random=, it's (ss_type=4) odd", "With --random, it's (--ss-type 4) odd"),
        ("Pass center=True or zero_missing=False.", "Pass --center or --no-zero-missing."),
        (
            "seed must be whole, or lower min_coverage.",
            "--seed must be whole, or lower --min-coverage.",
        ),
        ("or use read_table(..., missing=[-99, 999]).", "or pass --missing=-99 --missing 999."),
        (
            "so call anova('y ~ `a b`', ..., subject='id').",
            "so use the formula 'y ~ `a b`' with --subject id.",
        ),
        (
            "leave out subject= and call anova('~ a + (1 | s)', ...).",
            "leave out --subject and use the formula '~ a + (1 | s)'.",
        ),
        ("Use variance_groups='g', or on the command line --x g.", "Use --x g."),
        ("Pass variance_groups='g'.", "Pass --unequal-variances g."),
        (
            "In permutations, pass variance_groups='g'.",
            "In permutations, pass --variance-groups g.",
        ),
    ],
)
def test_arguments_become_flags(python, command):
    assert Wording()(python) == command == Wording()(command)


def test_users_text_is_not_reworded():
    wording = Wording(["in dir/subject= x/t.csv", "y ~ subject * center + min_coverage"])
    for text in (
        "There is no column 'pass subject=True'. Choose from: \"it's random=\", 'ss_type'.",
        "subject:center has 2 empty cells (subject='m', center='a'; subject='n', center='b').",
        "Cannot read in dir/subject= x/t.csv, or /data/subject=01/ss_type/a.nii.",
        "The test of min_coverage is made at the levels subject=3, weights=kg and mask=True.",
    ):
        assert wording(text) == text
    assert wording("So pass subject='subject'.") == "So pass --subject subject."


@functools.cache
def messages():
    return list(sentences())


def sentences():
    """Yield every sentence-like string of the package, with 'x' or X for what is filled in."""
    for path in Path(ja.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        inner = [node.value for node in nodes if isinstance(node, ast.Expr)]
        inner += [part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values]
        skipped = set(map(id, inner))
        for node in nodes if path.name != "wording.py" else ():
            if id(node) in skipped or not isinstance(node, ast.JoinedStr | ast.Constant):
                continue
            parts = node.values if isinstance(node, ast.JoinedStr) else [node]
            text = "".join(
                str(getattr(p, "value", "")) if isinstance(p, ast.Constant) else "\0" for p in parts
            )
            if re.search(r"[a-z] [a-z]", text) and not re.search(r"<\w|\(\?", text):
                text = re.sub(r"(?<=[=(])\0", "'x'", text.replace("[\0]", "[1]"))
                yield path.name, text.replace("\0", "X")


def test_no_message_of_the_package_names_an_argument_that_has_a_flag():
    functions = [getattr(ja, name) for name in ja.__all__ if inspect.isfunction(getattr(ja, name))]
    functions += [ja.Fit.permute, ja.Fit.save, ja.Fit.means, ja.Fit.contrast, ja.Estimates.contrast]
    names = {name for function in functions for name in inspect.signature(function).parameters}
    names -= PYTHON_ONLY | IN_CONTRASTS
    spelled = [f"{name}=" for name in names] + [rf"{name}\b" for name in names if "_" in name]
    python = re.compile(rf"(?<![-\w'\"{{.])({'|'.join(spelled)})")
    found, wording = messages(), Wording()
    assert sum(bool(python.search(text)) for _, text in found) > 50
    assert not [(name, text) for name, text in found if python.search(wording(text))]


def test_every_flag_that_is_named_exists(capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "--help"])
    known = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    named = {
        flag for _, text in messages() for flag in re.findall(r"--[a-z][\w-]+", Wording()(text))
    }
    assert named | set(FLAGS.values()) <= known | {"--version"}
