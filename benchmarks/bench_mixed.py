"""Mixed models, beside lmerTest and mixedlm-rs, which fit a sample of the responses in turn.

An argument sets the number of responses: python benchmarks/bench_mixed.py 20000
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import RESPONSES, f_and_p, in_new_process, own_memory, peak_memory, record, seconds

SAMPLE = 20
LMERTEST = """
suppressMessages(library(lmerTest))
arguments <- commandArgs(TRUE)
study <- read.csv(arguments[1])
one <- function(name) {
  fit <- lmer(as.formula(paste(name, arguments[2])), study)
  anova(fit)
  REMLcrit(fit)
}
names <- grep("^y", names(study), value = TRUE)
invisible(one(names[1]))
time <- system.time(criteria <- sapply(names, one))[["elapsed"]]
cat(time / length(names), format(criteria, digits = 12))
"""


class Workload(NamedTuple):
    title: str
    formula: str
    target: int
    subjects: int = 100
    visits: int = 4
    sites: int = 0
    kept: float = 0.8  # Of the visits after the first.
    crossed: bool = False
    gaps: float = 0.0
    peer: str = ""  # mixedlm-rs's re_formula. It has one grouping factor.


VISITS, TIMES = "~ group * visit + age", "~ group * time + age"
WORKLOADS = {
    "A": Workload("a random intercept", f"{VISITS} + (1 | subject)", 5000, peer="~1"),
    "B": Workload("slopes", f"{TIMES} + (1 + time | subject)", 1000, peer="~time"),
    "C": Workload(
        "30 subjects x 20 items",
        "~ group * kind + (1 | subject) + (1 | visit)",
        1000,
        subjects=30,
        visits=20,
        kept=0.9,
        crossed=True,
    ),
    "E": Workload(
        "2,000 subjects in 20 sites",
        f"{VISITS} + (1 | subject) + (1 | site)",
        3000,
        subjects=2000,
        visits=3,
        sites=20,
        kept=0.75,
    ),
    "F": Workload(
        "slopes and 6 sites", f"{TIMES} + (1 + time | subject) + (1 | site)", 300, sites=6
    ),
    "G": Workload("gaps by voxel", f"{VISITS} + (1 | subject)", 1000, gaps=0.1, peer="~1"),
}


def simulate(work: Workload, responses: int) -> tuple[pd.DataFrame, Any]:
    """Give a table and float32 responses. Each true variance is 0 in a quarter of them."""
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(work.subjects * work.visits), work.visits)
    kept = (visit == 0) | (rng.random(len(visit)) < work.kept)
    subject, visit = subject[kept], visit[kept]
    site = rng.integers(max(work.sites, 1), size=work.subjects)[subject]
    time = visit + rng.uniform(-0.3, 0.3, len(visit))
    table = pd.DataFrame({"subject": subject, "site": site, "time": time})
    table["visit"] = [f"v{number}" for number in visit]
    table["kind"] = np.where(visit % 2, "odd", "even")
    table["group"] = np.where(subject % 3, "control", "patient")
    table["age"] = rng.normal(50, 10, work.subjects)[subject]

    ones = np.ones(len(table))
    effects = [(subject, ones)]
    if "time |" in work.formula:
        effects.append((subject, 0.4 * time))
    if work.sites or work.crossed:
        effects.append((visit if work.crossed else site, ones / 2))
    y = np.empty((len(table), responses), np.float32)
    for start in range(0, responses, 2048):
        part = y[:, start : start + 2048]
        k = part.shape[1]
        part[:] = rng.standard_normal(part.shape, np.float32)
        for levels, column in effects:
            sd = np.where(rng.random(k) < 0.25, 0, rng.uniform(0.3, 1.5, k)).astype(np.float32)
            values = sd * rng.standard_normal((levels.max() + 1, k), np.float32)
            part += values[levels] * column[:, None].astype(np.float32)
        if work.gaps:
            part[rng.random(part.shape, np.float32) < work.gaps] = np.nan
    return table, y


def lmertest(work: Workload, table: pd.DataFrame, y: Any) -> tuple[float, Any]:
    """Give the seconds for each response, and their REML criteria."""
    with tempfile.TemporaryDirectory() as folder:
        study, script = Path(folder, "study.csv"), Path(folder, "fit.R")
        table.join(pd.DataFrame(y.astype(float)).add_prefix("y")).to_csv(study, index=False)
        script.write_text(LMERTEST)
        run = subprocess.run(
            ["Rscript", script, study, work.formula], capture_output=True, text=True, check=True
        )
    numbers = np.array(run.stdout.split(), float)
    return float(numbers[0]), numbers[1:]


def mixedlm_rs(work: Workload, table: pd.DataFrame, y: Any) -> float:
    """Give the seconds for each response: from matrices made once, and without tests."""
    from formulaic import model_matrix
    from mixedlm_rs import MixedLM

    fixed = model_matrix(work.formula.partition(" + (")[0], table).to_numpy(float)
    random, groups = model_matrix(work.peer, table).to_numpy(float), table["subject"].to_numpy()

    def fit_all() -> None:
        for values in y.T.astype(float):
            rows = ~np.isnan(values)
            MixedLM(values[rows], fixed[rows], groups[rows], exog_re=random[rows]).fit()

    return min(seconds(fit_all) for _ in range(2)) / len(y.T)


def measure(name: str, responses: int) -> dict[str, float]:
    """Time a workload in a fresh process. The first call, on few responses, compiles."""
    __import__("jaxanova").anova  # noqa: B018
    work = WORKLOADS[name]
    table, y = simulate(work, responses)

    def run(values: Any) -> Any:
        return f_and_p(work.formula, table, values, min_coverage=0.5, progress=False)

    found = {"cold": seconds(lambda: run(y[:, :500]))}
    found["compile"] = found["cold"] - seconds(lambda: run(y[:, :500]))
    fits, before = list[Any](), own_memory() / 1e6
    peak, found["warm"] = peak_memory(lambda: seconds(lambda: fits.append(run(y))))
    found["memory"] = peak - before
    found["failed"] = float(np.isnan(fits[0].log_likelihood).sum())
    if shutil.which("Rscript"):
        found["lmerTest"], criteria = lmertest(work, table, y[:, :SAMPLE])
        found["worse"] = float((-2 * fits[0].log_likelihood[:SAMPLE] - criteria).max())
    if work.peer:
        found["mixedlm-rs"] = mixedlm_rs(work, table, y[:, :SAMPLE])
    if name in "AB":
        found["tenfold"] = tenfold(work, min(responses, 10_000))
    return found


def bootstrap(responses: int) -> float:
    """Give the seconds of 5,000 draws for the group difference in workload A."""
    work = WORKLOADS["A"]
    fit = f_and_p(work.formula, *simulate(work, responses), progress=False)
    contrast = {"group": fit.means("group").contrast()}
    return seconds(lambda: fit.permute(contrast, n_permutations=5000, seed=0))


def tenfold(work: Workload, responses: int) -> float:
    """Give the cost of ten times the subjects, relative to the workload's."""

    def warm(subjects: int) -> float:
        table, y = simulate(work._replace(subjects=subjects), responses)
        f_and_p(work.formula, table, y[:, :100], progress=False)
        return seconds(lambda: f_and_p(work.formula, table, y, progress=False))

    return warm(10 * work.subjects) / warm(work.subjects)


def report(name: str, responses: int, found: dict[str, float]) -> None:
    work, each = WORKLOADS[name], found["warm"] / responses
    title = f"Mixed {name}, {work.title}"
    detail = (
        f"first call {found['warm'] + found['compile']:.1f} s; {found['failed']:.0f} not fitted"
    )
    record(f"{title}: warm", found["warm"], "s", detail=detail)
    if "lmerTest" in found:
        detail = (
            f"{1e3 * found['lmerTest']:.0f} ms each; criterion at most {found['worse']:.0e} above"
        )
        record(
            f"{title}: lmerTest / ours", found["lmerTest"] / each, "x", f">= {work.target}", detail
        )
    if "mixedlm-rs" in found:
        detail = f"{1e3 * found['mixedlm-rs']:.1f} ms each, without tests"
        record(f"{title}: mixedlm-rs / ours", found["mixedlm-rs"] / each, "x", detail=detail)
    record(f"{title}: compiling", found["compile"], "s", "<= 15")
    record(f"{title}: memory beyond the input", found["memory"], "MB", "<= 1000")
    if "tenfold" in found:
        record(f"{title}: ten times the subjects", found["tenfold"], "x", "<= 12")


def main(responses: int = RESPONSES) -> None:
    for name in WORKLOADS:
        report(name, responses, in_new_process(__file__, "measure", name, responses))
    taken = in_new_process(__file__, "bootstrap", responses)
    record("Mixed A: 5,000 bootstrap draws of a contrast", taken, "s", "<= 60")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
