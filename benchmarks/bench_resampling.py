"""What gaps, a sphericity correction and the wild bootstrap cost, on a whole brain."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from harness import (
    FORMULA,
    RESPONSES,
    design_table,
    in_new_process,
    in_turn,
    noise,
    own_memory,
    peak_memory,
    record,
    seconds,
)

import jaxanova as ja


def each_permutation(fits: list[ja.Fit], term: str, count: int) -> list[float]:
    """Give each fit's seconds for one more permutation, which leaves the set-up out."""

    def run(fit: ja.Fit, count: int) -> Callable[[], object]:
        return lambda: fit.permute(term, n_permutations=count, dtype="float32")

    for fit in fits:
        run(fit, 2)()
    times = in_turn(*(run(fit, n) for fit in fits for n in (2, 1 + count)), rounds=1)
    return [(long - short) / count for short, long in zip(times[::2], times[1::2], strict=True)]


def gaps() -> None:
    """A fifth of the responses each lack 6 of the 120 rows, at random."""
    rng, y = np.random.default_rng(0), noise()
    holed, columns = y.copy(), rng.choice(RESPONSES, RESPONSES // 5, replace=False)
    holed[np.argsort(rng.random((120, len(columns))), axis=0)[:6], columns] = np.nan
    for formula, term, count in ((FORMULA, "b", 256), ("~ a + age", "a", 768)):
        fits = [ja.anova(formula, design_table(), values) for values in (y, holed)]
        complete, with_gaps = each_permutation(fits, term, count)
        detail = f"{with_gaps * 1e3:.1f} ms / {complete * 1e3:.1f} ms a permutation"
        record(f"Gaps / complete, {formula}", with_gaps / complete, "x", "<= 4", detail)


def sphericity() -> None:
    """40 subjects in two groups, at three times."""
    subjects = pd.DataFrame({"id": range(40), "group": list("ab") * 20})
    table, y = subjects.merge(pd.DataFrame({"time": list("pqr")}), "cross"), noise()
    fits = [
        ja.anova("~ group * time", table, y, subject="id", sphericity=s) for s in ("none", "gg")
    ]
    plain, corrected = each_permutation(fits, "time", 1536)
    detail = f"{corrected * 1e3:.1f} ms / {plain * 1e3:.1f} ms a permutation"
    record("Sphericity corrected / uncorrected", corrected / plain, "x", "<= 3", detail)


def bootstrap() -> tuple[float, float]:
    """Give the seconds and the added MB of 5,000 draws: 100 subjects, 338 rows, 5 parameters."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame(
        {"id": range(100), "group": list("ab") * 50, "age": rng.normal(size=100)}
    )
    table = subjects.merge(pd.DataFrame({"time": [0.0, 1, 2, 3]}), "cross")
    table = table.sample(338, random_state=0).sort_index(ignore_index=True)
    y = noise(338)
    y += rng.standard_normal((100, RESPONSES), np.float32)[table["id"]]
    fit = ja.anova("~ group * time + age + (1 | id)", table, y)
    slopes, before = fit.contrast("group[a]:time - group[b]:time"), own_memory() / 1e6
    peak, taken = peak_memory(lambda: seconds(lambda: fit.permute(slopes)))
    return taken, peak - before


def main() -> None:
    gaps()
    sphericity()
    taken, added = in_new_process(__file__, "bootstrap")
    record("5,000 bootstrap draws of a contrast", taken, "s", "<= 60", "compiling included")
    record("Their working memory", added, "MB", "<= 1000")


if __name__ == "__main__":
    main()
