"""Counts to log counts per million and weights, against edgeR and limma."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.nonparametric.smoothers_lowess import lowess as reference_lowess
from support import close, fixture

import jaxanova as ja
from jaxanova._analysis.voom import prepare_counts, voom
from jaxanova._counts.lowess import lowess

R = fixture("r_variances.json")
COUNTS = np.array(R["counts"])
TABLE = pd.DataFrame({"sample": [f"s{i}" for i in range(9)], "group": list("aaabbbccc")})
NAMED = pd.DataFrame(COUNTS, TABLE["sample"], [f"gene{i}" for i in range(200)])


def test_filter_factors_and_weights_are_those_of_edger_and_limma():
    result = prepare_counts("~ group", TABLE, COUNTS, drop_low=True)
    assert result.kept.tolist() == R["keep"]
    assert f"Dropped {200 - sum(R['keep'])} of 200 genes" in result.notes[-1].text
    close(result.log_cpm[:, :40], R["voom"]["log_cpm"])
    close(result.weights[:, :40], R["voom"]["weights"])


def test_genes_without_reads_get_weights_but_do_not_shape_them():
    close(voom("~ group", TABLE, COUNTS)[1][:, 190:], R["voom"]["unfiltered_weights"])


def test_lowess_is_clevelands():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 60)
    y = np.sin(x) + rng.standard_t(2, 60) / 5
    expected = reference_lowess(y, x, 0.5, 3, 0.01 * np.ptp(x))
    close(np.interp(expected[:, 0], *lowess(x, y, 0.5)), expected[:, 1], 1e-6)


def test_samples_are_matched_by_label_and_genes_keep_their_names():
    log_cpm, weights = voom("~ group", TABLE, NAMED.iloc[::-1], drop_low=True)
    assert list(log_cpm.columns) == list(weights.columns) == list(NAMED.columns[R["keep"]])
    close(weights.iloc[:, :40], R["voom"]["weights"])
    in_order = ja.anova("~ group", TABLE, log_cpm.to_numpy(), weights=weights.to_numpy())
    turned = TABLE.iloc[[4, 0, 8, 1, 2, 7, 3, 5, 6]].reset_index(drop=True)
    close(ja.anova("~ group", turned, log_cpm, weights=weights)["group"].F, in_order["group"].F)


def test_a_sample_that_the_model_cannot_use_has_no_part_in_the_others():
    table = TABLE.assign(group=TABLE["group"].where(TABLE.index != 4))
    log_cpm, weights = voom("~ group", table, COUNTS)
    without = voom("~ group", TABLE.drop(4), np.delete(COUNTS, 4, 0))
    assert np.isnan(log_cpm[4]).all()
    close(np.delete(weights, 4, 0), without[1])
    assert (ja.anova("~ group", table, log_cpm, weights=weights).n == 8).all()


def test_unfiltered_counts_get_advice_and_filtered_ones_none():
    with pytest.warns(ja.AnovaWarning, match="drop_low=True"):
        voom("~ group", TABLE, np.hstack([COUNTS, COUNTS // 200]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        voom("~ group", TABLE, COUNTS[:, R["keep"]])
        voom("~ group", TABLE, COUNTS, drop_low=True)


def test_scaled_counts_get_advice():
    with pytest.warns(ja.AnovaWarning, match="look like CPM or TPM"):
        voom("~ group", TABLE, 1e6 * COUNTS / COUNTS.sum(axis=1, keepdims=True))


def changed(rows, columns, value):
    counts = NAMED.astype(float)
    counts.iloc[rows, columns] = value
    return counts


@pytest.mark.parametrize(
    ("formula", "counts", "message"),
    [
        ("~ group", changed(2, 7, -1.5), "'gene7' is -1.5 .*s2"),
        ("~ group", changed(2, 7, np.nan), "'gene7' is missing"),
        ("~ group", changed(3, slice(None), 0), "s3.* has no reads"),
        ("~ group", np.log2(COUNTS + 1), "look like logarithms"),
        ("~ group", COUNTS[:, :1], "fewer than two genes"),
        ("~ group", COUNTS.reshape(9, 2, 100), "shape .samples, genes."),
        ("~ group", np.repeat(COUNTS[:3], 3, axis=0), "copy of another"),
        ("~ sample", COUNTS, "fits the 9 samples exactly"),
        ("y ~ group", COUNTS, "no left side"),
    ],
)
def test_what_cannot_be_counts_is_refused(formula, counts, message):
    with pytest.raises(ja.InputError, match=message):
        voom(formula, TABLE, counts)
