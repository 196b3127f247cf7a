"""The fit of an array, beside nilearn and statsmodels; its floor, scaling and follow-ups."""

from typing import Any

import numpy as np
from harness import (
    FORMULA,
    RESPONSES,
    design_table,
    f_and_p,
    in_new_process,
    in_turn,
    noise,
    own_memory,
    peak_memory,
    record,
    seconds,
)


def nilearn_f_and_p(table: Any, y: Any) -> Any:
    from formulaic import model_matrix
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    x = model_matrix("C(a, contr.sum) * C(b, contr.sum) + age", table)
    labels, results = run_glm(y, x.to_numpy(), noise_model="ols")
    rows = [np.eye(x.shape[1])[part] for part in list(x.model_spec.term_slices.values())[1:]]
    contrasts = [compute_contrast(labels, results, matrix, "F") for matrix in rows]
    return [(contrast.stat(), contrast.p_value()) for contrast in contrasts]


def cold(peer: bool) -> list[float]:
    """Time the imports, and the first call."""
    table, y = design_table(), noise()
    if peer:
        return [
            seconds(lambda: [__import__(m) for m in ("nilearn.glm", "formulaic")]),
            seconds(lambda: nilearn_f_and_p(table, y)),
        ]
    return [
        seconds(lambda: __import__("jaxanova").anova),
        seconds(lambda: f_and_p(FORMULA, table, y)),
    ]


def working_memory(responses: int) -> float:
    import jaxanova as ja

    table, y, _ = design_table(), noise(120, responses), ja.anova
    before = own_memory() / 1e6
    peak, fit = peak_memory(lambda: f_and_p(FORMULA, table, y))
    results = sum(a.nbytes for a in fit._results.model.to_arrays().values()) + 4 * 2 * 8 * responses
    return float(peak - before - results / 1e6)


def many_pairs() -> float:
    import jaxanova as ja

    fit = ja.anova("~ a", {"a": [f"level {i}" for i in range(500)] * 2}, noise(1000, 1))
    return peak_memory(lambda: fit.means("a").contrast(adjust="tukey").table())[0]


def main() -> None:
    import statsmodels.formula.api as smf
    from statsmodels.stats.anova import anova_lm

    import jaxanova as ja

    table, y = design_table(), noise()
    fit, wide, basis = f_and_p(FORMULA, table, y), y.astype(float), np.ones((13, 120))
    np.testing.assert_allclose(fit["a"].F, nilearn_f_and_p(table, y)[0][0], 1e-6)
    ours, theirs, read, product = in_turn(
        lambda: f_and_p(FORMULA, table, y),
        lambda: nilearn_f_and_p(table, y),
        y.max,
        lambda: basis @ wide,
        rounds=9,
    )
    record(
        "Fit, warm: nilearn run_glm / ours",
        theirs / ours,
        "x",
        ">= 4.5",
        f"{theirs:.3f} s / {ours:.3f} s",
    )
    record(
        "Fit / its floor",
        ours / (read + product),
        "x",
        detail=f"read {read:.3f} s + float64 product {product:.3f} s",
    )
    (load, first), (peer_load, peer_first) = (
        np.min([in_new_process(__file__, "cold", peer) for _ in range(3)], axis=0)
        for peer in (False, True)
    )
    record(
        "Fit, first call: nilearn / ours",
        peer_first / first,
        "x",
        detail=f"{peer_first:.2f} s / {first:.2f} s",
    )
    record(
        "Fit, imports and first call: nilearn / ours",
        (peer_load + peer_first) / (load + first),
        "x",
        detail=f"{peer_load + peer_first:.2f} s / {load + first:.2f} s",
    )

    def loop() -> None:
        for column in y.T[:50]:
            anova_lm(
                smf.ols("y ~ C(a, Sum) * C(b, Sum) + age", table.assign(y=column)).fit(), typ=3
            )

    each = in_turn(loop, rounds=2)[0] / 50
    record(
        "Fit: statsmodels loop / ours",
        each * RESPONSES / ours,
        "x",
        ">= 10000",
        f"{each * 1e3:.1f} ms a response, from 50",
    )
    for scale in (1, 10):
        record(
            f"Working memory, {scale * RESPONSES:,} responses",
            in_new_process(__file__, "working_memory", scale * RESPONSES),
            "MB",
            "<= 300",
        )
    for what, n, count in (("responses", 120, 10 * RESPONSES), ("observations", 1200, RESPONSES)):
        large = design_table(n), noise(n, count)
        small, big = in_turn(
            lambda: f_and_p(FORMULA, table, y),
            lambda large=large: f_and_p(FORMULA, *large),
            rounds=3,
        )
        record(f"Time at ten times the {what}", big / small, "x", "<= 12", f"{big:.2f} s")
    long = design_table(40_000)
    record(
        "Design of 40,000 rows", in_turn(lambda: ja.Design(FORMULA, long), rounds=3)[0], "s", "<= 1"
    )

    gaps, rng = y.copy(), np.random.default_rng(3)
    for column in rng.choice(RESPONSES, RESPONSES // 5, replace=False):
        gaps[rng.choice(120, 6, replace=False), column] = np.nan
    first = seconds(lambda: f_and_p(FORMULA, table, gaps))
    whole, holed = in_turn(
        lambda: f_and_p(FORMULA, table, y), lambda: f_and_p(FORMULA, table, gaps)
    )
    record(
        "20% of responses miss 5% of rows / complete",
        holed / whole,
        "x",
        "<= 10",
        f"{holed:.2f} s; first call {first:.1f} s",
    )

    with_gaps = f_and_p(FORMULA, table, gaps)
    holed, pairs = in_turn(
        lambda: f_and_p(FORMULA, table, gaps), lambda: with_gaps.means("b").contrast().t
    )
    record(
        "With those gaps: 6 pairwise t maps / that fit",
        pairs / holed,
        "x",
        "<= 1",
        f"{pairs:.2f} s",
    )

    first = seconds(lambda: fit.means("b").contrast(adjust="tukey").p)
    record("Tukey p of 6 pairs, first call", first, "s", "<= 2")
    whole, pairs = in_turn(lambda: f_and_p(FORMULA, table, y), lambda: fit.means("b").contrast().t)
    record("All 6 pairwise t maps / the fit", pairs / whole, "x", "<= 1", f"{pairs:.3f} s")

    for levels in (200, 2000):
        table = {"a": [f"level {i}" for i in range(levels)] * 2}
        taken = seconds(lambda n=levels, table=table: f_and_p("~ a", table, noise(2 * n, 1)))
        record(f"A factor of {levels:,} levels, one response", taken, "s")
    peak = in_new_process(__file__, "many_pairs")
    record("Memory for all pairs of 500 levels, one response", peak, "MB", "<= 1000")


if __name__ == "__main__":
    main()
