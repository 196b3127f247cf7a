"""The flags. They mirror the options of the Python interface."""

from __future__ import annotations

import argparse
import functools
import re

from jaxanova._cli import values
from jaxanova._version import __version__

_EXAMPLES = """examples:
  jaxanova fit data.csv "y ~ a * b"
  jaxanova fit study.csv "file ~ group * task" --subject subject --out results \\
      --contrast "patients: group[patient] - group[control]" --tfce
  jaxanova fit "data/sub-{subject}_{task}.nii.gz" "file ~ task" --subject subject --out results
  jaxanova fit visits.csv "file ~ group * days + (1 + days | subject)" --out results
"""
_ADD_EXAMPLE = """example:
  jaxanova add results --contrast "hard: task[hard] - task[easy]" --tfce
"""
_SWITCH = argparse.BooleanOptionalAction


def parse(typed: list[str]) -> argparse.Namespace:
    """Read a command. argparse alone would take the codes of `--missing -9,-99` for a flag."""
    words: list[str] = []
    for word in typed:
        if words[-1:] == ["--missing"] and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return build_parser().parse_args(words)


def build_parser() -> argparse.ArgumentParser:
    # Abbreviations would turn every later flag into a break.
    parser = argparse.ArgumentParser(
        "jaxanova",
        description="Analysis of variance over very many responses at once.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxanova {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    command = functools.partial(commands.add_parser, allow_abbrev=False)
    with_examples = functools.partial(command, formatter_class=argparse.RawDescriptionHelpFormatter)
    fit = with_examples(
        "fit",
        help="analyse a table, with or without images",
        epilog=_EXAMPLES,
        usage="jaxanova fit TABLE FORMULA [--out DIR] [options]",
    )
    fit.add_argument(
        "table", help='a table with one row per observation, or a pattern such as "sub-{id}.nii"'
    )
    fit.add_argument("formula", help='such as "file ~ group * task + age", or with "+ (1 | site)"')
    for group in (_input, _preparation, _model, _variances, _contrasts, _permutations, _output):
        group(fit)
    more = with_examples(
        "add",
        help="put more means, contrasts and permutation tests into saved results",
        epilog=_ADD_EXAMPLE,
        usage="jaxanova add DIR [options]",
    )
    more.add_argument("out", metavar="DIR", help="results that jaxanova saved")
    _contrasts(more)
    _permutations(more)
    for parser_of_command in (fit, more):
        _report(parser_of_command)
        _machine(parser_of_command)
    demo = command("demo", help="simulate a study, analyse it, and write a report")
    demo.add_argument("--out", metavar="DIR", help="by default a new folder, jaxanova-demo")
    demo.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    check = command("check", help="list the devices, and test and time each")
    check.add_argument("--device", help="cpu, gpu or tpu; by default every kind that is found")
    return parser


def _input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("--responses", metavar="FILE", help='a 4-D image, wide table, .npy or .zarr, for "~ a * b"')
    add("--participants", metavar="FILE", help="a BIDS participants.tsv to join to the table")
    add("--mask", metavar="FILE", help="analyse where this image is not zero")
    add(
        "--min-coverage",
        type=float,
        metavar="SHARE",
        help="of the observations, that a voxel needs",
    )
    add("--zero-missing", action=_SWITCH, help="whether exact zeros are missing values")


def _preparation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("preparing the table and the images").add_argument
    setting = functools.partial(add, action="append", type=values.list_setting)
    setting("--levels", metavar="COL=A,B", help="a factor's levels, in order")
    setting(
        "--missing",
        type=values.missing_codes,
        metavar="[COL=]CODES",
        help="codes for missing values, such as --missing=-9999",
    )
    setting("--exclude", metavar="COL=A,B", help="leave out the rows with these values")
    setting(
        "--repeated",
        type=values.repeated_columns,
        metavar="FACTOR=COL,COL",
        help='for a sheet with a column per condition; or a pattern such as "rt_{task}"',
    )
    add("--average", action="store_true", help="average the runs or trials of each subject's cell")
    add("--smooth", type=values.positive_number, metavar="FWHM", help="in millimetres")
    add("--regions", metavar="ATLAS", help="analyse the mean of each region of this image")
    add("--labels", metavar="FILE", help="a table of those regions' names")


def _variances(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("variances").add_argument
    add("--variances", metavar="NAME", help="first-level variances, in any form of --weights")
    add(
        "--unequal-variances",
        action="extend",
        type=values.items,
        metavar="COL",
        help="a variance for each of these groups, as in Welch's test",
    )
    add(
        "--moderate",
        nargs="?",
        const=True,
        default=False,
        choices=("trend",),
        metavar="trend",
        help="share variances among the responses, as limma does; or with a trend in the mean",
    )
    add("--counts", action="store_true", help="sequencing counts: filter genes, voom and moderate")


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model (COL flags can be repeated)").add_argument
    add("--ss-type", default="3", metavar="TYPE", help="1 to 4, or I to IV (default 3)")
    add("--factor", action="append", metavar="COL", help="a numeric column that holds levels")
    add(
        "--weights",
        metavar="NAME",
        help="inverse variances: a column, of numbers or images, or a file",
    )
    add("--center", action="store_true", help="centre covariates on their means")
    add(
        "--center-at",
        action="append",
        type=values.number_setting,
        metavar="COL=X",
        help="or on these values",
    )
    add("--subject", action="append", metavar="COL", help="repeated measures of these subjects")
    add("--sphericity", default="gg", choices=("gg", "hf", "none"), help="correction (default gg)")
    add("--random", action="append", metavar="COL", help="a random factor or term")
    add("--restricted", action="store_true", help="the restricted mixed model")


def _contrasts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("means and contrasts").add_argument
    add("--means", action="append", metavar="FACTORS", help='marginal means, such as "a" or "a, b"')
    add(
        "--contrast",
        action="append",
        metavar="TEXT",
        help='"name: a[x] - a[y]", "name: pairwise(a | b, adjust=tukey)" or '
        '"name: control(a, control=x, adjust=dunnett)"',
    )
    add(
        "--at",
        action="append",
        type=values.number_setting,
        metavar="COL=X",
        help="a covariate's value in them",
    )
    add("--proportional", action="store_true", help="weight the other factors' levels by size")
    add(
        "--alternative",
        default="two-sided",
        choices=("two-sided", "greater", "less"),
        help="of contrasts",
    )


def _permutations(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("permutation tests (any of these flags runs them)").add_argument
    add(
        "--permute",
        action="extend",
        nargs="*",
        metavar="NAME",
        help="terms or contrasts; by default all, or in add its new contrasts if there are any",
    )
    add(
        "--method",
        choices=("freedman-lane", "smith"),
        help="default freedman-lane; smith is far quicker with many confounds",
    )
    add("--n-permutations", type=int, metavar="N", help="default 5000")
    add("--seed", type=int, metavar="N", help="default 0")
    add(
        "--cluster-threshold",
        type=float,
        metavar="P",
        help="form clusters below this uncorrected p",
    )
    add("--tfce", action="store_true", default=None, help="threshold-free cluster enhancement")
    add(
        "--tfce-exponents",
        type=float,
        nargs=2,
        metavar=("H", "E"),
        help="TFCE with other exponents",
    )
    add(
        "--neighbours",
        action="append",
        metavar="N|MESH",
        help="6, 18, 26, or a mesh (left, then right)",
    )
    add("--blocks", metavar="COL", help="move observations only within these blocks")
    add("--whole-blocks", action="store_true", default=None, help="move blocks as wholes instead")
    add(
        "--variance-groups",
        metavar="COL",
        help="a Welch-type statistic, in permutations alone; for the fit, see --unequal-variances",
    )
    add("--across-terms", action="store_true", default=None, help="correct over all tests together")
    add("--checkpoint", metavar="FILE", help="keep the run's state here, and resume from it")


def _output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="the folder for results; needed for images")
    add("--overwrite", action="store_true", help="replace what jaxanova wrote there before")
    add(
        "--adjust",
        action="append",
        choices=("fdr", "fdr_by", "holm", "bonferroni"),
        help="p over the responses",
    )
    add(
        "--effect-size",
        action="append",
        choices=("eta2", "partial_eta2", "generalized_eta2", "partial_omega2", "d"),
        help="of terms; d is Cohen's, of contrasts",
    )
    add("--multivariate", action="store_true", help="multivariate tests of within-subject terms")
    add("--residuals", action="store_true", help="residuals and fitted values")


def _report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("report").add_argument
    add("--report", action=_SWITCH, help="report.html (by default, if the plot extra is there)")
    add("--atlas", metavar="ATLAS", help="name the peaks by this image's regions")
    add(
        "--background",
        action="append",
        metavar="IMAGE",
        help="an anatomical underlay, or a mesh (left, then right)",
    )


def _machine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add(
        "--dtype",
        choices=("float64", "float32"),
        help="default float64, except on a TPU and in large permutation runs",
    )
    add("--device", help="cpu, gpu or tpu, or one of them such as gpu:1")
    add("--memory", metavar="SIZE", help="the budget for holding data, such as 4GB")
    add("--threads", type=values.count, metavar="N", help="default: every core the job may use")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--progress", action=_SWITCH, help="by default, a bar on long work in a terminal")
