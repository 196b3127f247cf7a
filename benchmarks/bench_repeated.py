"""Repeated measures, beside MNE and afex."""

import shutil
import subprocess

import numpy as np
import pandas as pd
from harness import (
    RESPONSES,
    f_and_p,
    in_new_process,
    in_turn,
    noise,
    own_memory,
    peak_memory,
    record,
    seconds,
)

AFEX = """
suppressMessages(library(afex))
d <- expand.grid(b = factor(1:3), a = factor(1:2), id = factor(1:20))
one <- function()
  aov_ez("id", "y", transform(d, y = rnorm(120)), within = c("a", "b"), include_aov = FALSE)
invisible(one())
cat(system.time(for (i in 1:100) one())[["elapsed"]] / 100)
"""


def conditions(subjects: int) -> pd.DataFrame:
    return pd.MultiIndex.from_product(
        [range(subjects), list("xy"), list("pqr")], names=["id", "a", "b"]
    ).to_frame(index=False)


def cost(subjects: int) -> list[float]:
    """Give the warm seconds, and the MB beyond the input, for 10,000 responses."""
    table, y, _ = conditions(subjects), noise(6 * subjects, 10_000), __import__("jaxanova").anova
    before = own_memory() / 1e6
    peak = peak_memory(lambda: f_and_p("~ a * b", table, y, subject="id"))[0]
    return [in_turn(lambda: f_and_p("~ a * b", table, y, subject="id"), rounds=3)[0], peak - before]


def main() -> None:
    from mne.stats import f_mway_rm

    table, y = conditions(20), noise()

    def ours() -> np.ndarray:
        return np.asarray(f_and_p("~ a * b", table, y, subject="id")["b"].F)

    def mne() -> np.ndarray:
        return np.asarray(f_mway_rm(y.reshape(20, 6, -1), [2, 3], correction=True)[0][1])

    __import__("jaxanova").anova  # noqa: B018
    first = seconds(ours)
    np.testing.assert_allclose(ours(), mne(), 1e-6)
    warm, theirs = in_turn(ours, mne, rounds=3)
    record(
        "Repeated measures, warm: MNE / ours",
        theirs / warm,
        "x",
        ">= 12",
        f"{theirs:.2f} s / {warm:.3f} s",
    )
    record(
        "Repeated measures, first call: MNE / ours",
        theirs / first,
        "x",
        detail=f"ours {first:.2f} s",
    )
    run = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", AFEX], capture_output=True, check=False
    )
    if run and run.returncode == 0:
        each = float(run.stdout)
        record(
            "Repeated measures: afex loop / ours",
            each * RESPONSES / warm,
            "x",
            ">= 5000",
            f"{each * 1e3:.0f} ms a response, from 100",
        )
    else:
        print("Skipped afex: R or the package is absent.")
    small, large = (in_new_process(__file__, "cost", subjects) for subjects in (500, 5000))
    record(
        "Time at 5,000 / 500 subjects",
        large[0] / small[0],
        "x",
        "<= 12",
        f"{large[0]:.2f} s for 10,000 responses",
    )
    record(
        "Memory at 5,000 / 500 subjects",
        large[1] / small[1],
        "x",
        "<= 12",
        f"{large[1]:.0f} MB beyond the input",
    )


if __name__ == "__main__":
    main()
