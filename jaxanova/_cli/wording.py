"""Reword the package's messages for the command line: flags in place of Python's arguments.

The rest of the package speaks Python alone. Whatever a message quotes, and whatever the user typed,
is left as it is.
"""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Iterable

# Each argument's flag, by the kind of value that the argument takes.
_TEXT_FLAGS = {
    "alternative": "--alternative",
    "atlas": "--atlas",
    "at": "--at",
    "background": "--background",
    "blocks": "--blocks",
    "checkpoint": "--checkpoint",
    "device": "--device",
    "dtype": "--dtype",
    "effect_size": "--effect-size",
    "exclude": "--exclude",
    "factors": "--factor",
    "fwhm": "--smooth",
    "labels": "--labels",
    "levels": "--levels",
    "mask": "--mask",
    "memory": "--memory",
    "method": "--method",
    "participants": "--participants",
    "random": "--random",
    "repeated": "--repeated",
    "responses": "--responses",
    "sphericity": "--sphericity",
    "subject": "--subject",
    "variance_groups": "--unequal-variances",
    "variances": "--variances",
    "weights": "--weights",
}
_NUMBER_FLAGS = {
    "cluster_threshold": "--cluster-threshold",
    "min_coverage": "--min-coverage",
    "missing": "--missing",
    "n_permutations": "--n-permutations",
    "neighbours": "--neighbours",
    "seed": "--seed",
    "ss_type": "--ss-type",
    "threads": "--threads",
}
_SWITCHES = {
    "across_terms": "--across-terms",
    "center": "--center",
    "moderate": "--moderate",
    "multivariate": "--multivariate",
    "overwrite": "--overwrite",
    "progress": "--progress",
    "report": "--report",
    "residuals": "--residuals",
    "restricted": "--restricted",
    "tfce": "--tfce",
    "whole_blocks": "--whole-blocks",
    "zero_missing": "--zero-missing",
}
FLAGS = _TEXT_FLAGS | _NUMBER_FLAGS | _SWITCHES
_NEGATABLE = ("progress", "report", "zero_missing")

# Remedies that take another shape on the command line.
_PHRASES = {
    "--overwrite (overwrite=True)": "--overwrite",
    "fit the log counts and weights of voom(), with moderate=True": "pass --counts",
    "fit the log counts and weights of voom()": "pass --counts",
    "see fit.n": "see the saved n",
    "or average them,": "or pass --average,",
    "fit[term].adjust('fdr')": "--adjust fdr",
    "fit.means(...).contrast(...)": "--contrast",
    "fit.hypothesis(term)": "in Python, fit.hypothesis(term)",
    "fit.variance_components()": "the saved variance components",
    "variance_groups and give them to permute()": "--unequal-variances, and use --variance-groups",
    "with permute()": "with --permute",
    "neighbours= a matrix of": "(in Python) a matrix of",
    "Leave blocks out": "Leave --blocks out",
    "weights='proportional'": "--proportional",
    "neighbours=mesh": "--neighbours MESH",
    "Leave dtype out": "Leave --dtype out",
    "leave blocks out": "leave --blocks out",
    "blocks, variance_groups or neighbours": "--blocks, --variance-groups or --neighbours",
    "tfce must be True, False, or the exponents (H, E),": "--tfce-exponents must be H and E,",
    "table(index) shows one": "they are too many to print",
}

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_LIST = rf"\[(?:{_QUOTED}|{_NUMBER})(?:, (?:{_QUOTED}|{_NUMBER}))*\]"
_VALUE = rf"{_QUOTED}|{_LIST}|{_NUMBER}|True|False"
_START, _END = r"(?<![^\s(])", r"(?=[.,;:)]*(?:\s|$))"
_NAMES = "|".join(FLAGS)
_PIECES = (
    rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})",
    rf"call anova\((?P<formula>{_QUOTED}), \.\.\.(?P<more>(?:, \w+=(?:{_VALUE}))*)\)",
    rf"use read_table\(\.\.\., (?P<option>\w+=(?:{_VALUE}))\)",
    rf"(?P<both>\w+=(?:{_VALUE}), or on the command line )",
    rf"(?<!\w){_QUOTED}",
    rf"{_START}(?P<name>{_NAMES})=(?P<value>{_VALUE})?{_END}",
    rf"^(?P<opening>{_NAMES})(?= must | is an? )",
    rf"{_START}(?P<word>{'|'.join(name for name in FLAGS if '_' in name)}){_END}",
)
# What comes before an argument that a message offers, and never before a cell such as site='a'.
_OFFER = re.compile(r"(?i)\b(pass|add|use|refit with|or|and)\s$")


class Wording:
    """Rewords messages for one command, whose arguments are the user's own text."""

    def __init__(self, typed: Iterable[str] = ()) -> None:
        texts = [text for text in typed if not text.startswith("--")]
        self._words = {word for text in texts for word in re.findall(r"\w+", text)}
        # Paths and formulas appear in messages without quotes.
        verbatim = sorted((t for t in texts if re.search(r"\w[=/~.]| ", t)), key=len, reverse=True)
        self._pattern = re.compile("|".join([*map(re.escape, verbatim), *_PIECES]))

    def __call__(self, message: str, permuting: bool = False) -> str:
        """Reword a message. `permuting` says that it comes from a permutation test."""
        return self._pattern.sub(lambda match: self._piece(match, permuting), message)

    def _piece(self, match: re.Match[str], permuting: bool) -> str:
        if match["phrase"]:
            return _PHRASES[match["phrase"]]
        if match["both"]:
            return ""
        if match["formula"]:
            formula = shlex.quote(ast.literal_eval(match["formula"]))
            more = _written_options(match["more"])
            return (
                f"use the formula {formula} with {more}" if more else f"use the formula {formula}"
            )
        if match["option"]:
            return f"pass {_written_options(match['option'])}"
        name = match["name"] or match["word"] or match["opening"]
        if not name or self._is_users(match):
            return match[0]
        flag = FLAGS[name]
        if name == "variance_groups" and _about_permutations(match, permuting):
            flag = "--variance-groups"
        if not match["value"]:
            return flag
        return _written(name, flag, ast.literal_eval(match["value"])) or match[0]

    def _is_users(self, match: re.Match[str]) -> bool:
        """Tell a column that is named like an argument from the argument."""
        if match["word"]:
            return match["word"] in self._words
        names_a_cell = match["name"] in self._words and (match["value"] or " ")[0] in "'\""
        return names_a_cell and not _OFFER.search(match.string, 0, match.start())


def _about_permutations(match: re.Match[str], permuting: bool) -> bool:
    """Python has one word for the fit's variance groups and the permutations'; flags have two."""
    sentence = match.string[: match.start()].rpartition(". ")[2].lower()
    return "refit" not in sentence and (permuting or "permut" in sentence)


def _written_options(text: str) -> str:
    options = re.findall(rf"(\w+)=({_VALUE})", text)
    return " ".join(_written(name, FLAGS[name], ast.literal_eval(value)) for name, value in options)


def _written(name: str, flag: str, value: object) -> str:
    """Spell an argument's value as flags; empty if the argument takes no such value."""
    if value is True:
        return flag if name in _SWITCHES else ""
    if value is False:
        negated = f"--no-{flag[2:]}" if name in _NEGATABLE else f"no {flag}"
        return negated if name in _SWITCHES else ""
    if (name, value) == ("moderate", "trend"):
        return "--moderate trend"
    values = value if isinstance(value, list) else [value]
    if name in _SWITCHES or (name in _TEXT_FLAGS and not isinstance(values[0], str)):
        return ""
    # Without "=", a value such as -1e+20 would be taken for a flag.
    return " ".join(
        f"{flag}{'=' if str(item).startswith('-') else ' '}{shlex.quote(str(item))}"
        for item in values
    )
