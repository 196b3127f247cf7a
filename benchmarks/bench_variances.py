"""Known, unequal and moderated variances, beside metafor, the plain fit and limma.

The comparisons with R need Rscript, with metafor and limma.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import FORMULA, RESPONSES, design_table, f_and_p, in_turn, noise, record

READ = """
options(contrasts = c("contr.sum", "contr.poly"))
table <- read.csv("table.csv")
read <- function(name) matrix(readBin(name, "double", file.size(name) / 4, 4), ncol = nrow(table))
best <- function(run) min(replicate(2, system.time(run())[["elapsed"]]))
"""
METAFOR = """
suppressMessages(library(metafor))
y <- read("y"); v <- read("v"); x <- model.matrix(~ group + age, table)
fit <- function(i) rma.uni(y[i, ], v[i, ], mods = x, intercept = FALSE, test = "knha")$zval[3]
cat(best(function() tests <<- sapply(seq_len(nrow(y)), fit)), tests)
"""
LIMMA = """
library(limma)
y <- read("y"); w <- if (file.exists("w")) read("w"); x <- model.matrix(~ a * b + age, table)
terms <- split(seq_len(ncol(x)), attr(x, "assign"))[-1]
cat(best(function() {
  fit <- eBayes(lmFit(y, x, weights = w))
  tests <<- lapply(terms, function(columns) fit[, columns]$F)
}), tests[[3]][1:100])
"""


def in_r(script: str, table: pd.DataFrame, **arrays: np.ndarray) -> tuple[float, np.ndarray]:
    """Give the seconds that a script reports, without reading its data, and its statistics."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "table.csv"), index=False)
        for name, values in arrays.items():
            values.astype(np.float32).tofile(Path(folder, name))
        Path(folder, "peer.R").write_text(READ + script)
        output = subprocess.check_output(["Rscript", "peer.R"], cwd=folder, text=True)
    numbers = np.array(output.split(), float)
    return numbers[0], numbers[1:]


def known_variances(responses: int, has_r: bool) -> None:
    rng, n, looped = np.random.default_rng(0), 60, 100
    table = pd.DataFrame({"group": ["a", "b"] * (n // 2), "age": rng.normal(40, 10, n)})
    v = np.exp(0.7 * rng.standard_normal((n, responses), np.float32))
    y = noise(n, responses) * np.sqrt(v + rng.choice(np.float32([0, 0.3, 1, 3]), responses))
    (ours,) = in_turn(lambda: f_and_p("~ group + age", table, y, variances=v), rounds=4)
    record(f"Known variances, {n} x {responses:,}", ours, "s", "", "the aim is 1 s")
    if has_r:
        theirs, t = in_r(METAFOR, table, y=y[:, :looped], v=v[:, :looped])
        fit = f_and_p("~ group + age", table, y[:, :looped], variances=v[:, :looped])
        np.testing.assert_allclose(fit["age"].t, t, 1e-3, 1e-4)
        detail = f"metafor {1000 * theirs / looped:.1f} ms a response, over {looped}"
        ratio = theirs / looped * responses / ours
        record("Known variances, against a loop over metafor", ratio, "x", ">= 2500", detail)


def welch(table: pd.DataFrame, y: np.ndarray) -> None:
    for formula in ("~ a", "~ a * b", FORMULA):
        plain, ours = in_turn(
            lambda formula=formula: f_and_p(formula, table, y),
            lambda formula=formula: f_and_p(formula, table, y, variance_groups="a"),
        )
        detail = f"{ours:.2f} s against {plain:.2f} s"
        record(f"Welch's F for {formula}, over the plain fit", ours / plain, "x", "<= 4", detail)


def moderated(table: pd.DataFrame, y: np.ndarray) -> None:
    rng, genes = np.random.default_rng(3), min(20_000, y.shape[1])
    y = y * np.sqrt(8 / rng.chisquare(8, y.shape[1])).astype(np.float32)
    weights = rng.uniform(0.5, 2, y[:, :genes].shape).astype(np.float32)
    for name, values, w in (("", y, None), (" with weights", y[:, :genes], weights)):

        def fit(values: np.ndarray = values, w: np.ndarray | None = w) -> np.ndarray:
            return f_and_p(FORMULA, table, values, weights=w, moderate=True)["age"].F

        (ours,) = in_turn(fit, rounds=4)
        theirs, f = in_r(LIMMA, table, y=values, **({} if w is None else {"w": w}))
        np.testing.assert_allclose(fit()[:100], f, 1e-5)
        what = f"Moderated F{name}, {values.shape[1]:,} responses, against lmFit and eBayes"
        record(what, theirs / ours, "x", ">= 1", f"{ours:.2f} s against {theirs:.2f} s")


def main(responses: int = RESPONSES) -> None:
    has_r = shutil.which("Rscript") is not None
    known_variances(responses, has_r)
    table, y = design_table(), noise(responses=responses)
    welch(table, y)
    if has_r:
        moderated(table, y)
    else:
        print("Rscript was not found, so metafor and limma were not timed.")


if __name__ == "__main__":
    main()
