"""The flags. They mirror the options of the Python interface."""

from __future__ import annotations

import argparse
import functools

from jaxanova._version import __version__

_EXAMPLES = """examples:
  jaxanova fit data.csv "y ~ a * b"
  jaxanova fit study.csv "file ~ group * task" --subject subject --out results \\
      --contrast "patients: group[patient] - group[control]" --tfce
"""
_SWITCH = argparse.BooleanOptionalAction


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=NUMBER, not {text!r}") from None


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
    fit = command(
        "fit",
        help="analyse a table, with or without images",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage="jaxanova fit TABLE FORMULA [--out DIR] [options]",
    )
    fit.add_argument(
        "table", help="a CSV, TSV, xlsx, Parquet or AFNI table, one row per observation"
    )
    fit.add_argument("formula", help='such as "file ~ group * task + age"')
    for add in (_input, _model, _contrasts, _permutations, _output, _machine):
        add(fit)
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


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model (COL flags can be repeated)").add_argument
    add("--ss-type", default="3", metavar="TYPE", help="1 to 4, or I to IV (default 3)")
    add("--factor", action="append", metavar="COL", help="a numeric column that holds levels")
    add("--weights", metavar="NAME", help="a column of weights or of weight images, or a 4-D file")
    add("--center", action="store_true", help="centre covariates on their means")
    add("--center-at", action="append", type=_setting, metavar="COL=X", help="or on these values")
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
        help='"name: a[x] - a[y]", or "name: pairwise(a | b, adjust=tukey)"',
    )
    add("--at", action="append", type=_setting, metavar="COL=X", help="a covariate's value in them")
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
        help="terms or contrasts; by default all",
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
    add("--variance-groups", metavar="COL", help="a Welch-type statistic for these groups")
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
        choices=("eta2", "partial_eta2", "generalized_eta2", "partial_omega2"),
    )
    add("--multivariate", action="store_true", help="multivariate tests of within-subject terms")
    add("--residuals", action="store_true", help="residuals and fitted values")
    add("--report", action=_SWITCH, help="report.html (by default, if the plot extra is there)")


def _machine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add("--dtype", choices=("float64", "float32"), help="default float64, except on a TPU")
    add("--device", help="cpu, gpu or tpu, or one of them such as gpu:1")
    add("--memory", metavar="SIZE", help="the budget for holding data, such as 4GB")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--progress", action=_SWITCH, help="by default, a bar on long work in a terminal")
