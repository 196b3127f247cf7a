"""Tables published by SAS, SPSS, NIST and AFNI."""

import json
import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, shared

import jaxanova as ja
from jaxanova._analysis.fit import results_of

ROOT = Path(os.environ.get("JAXANOVA_TEST_DATA", "absent"), "reference")
NAMES = sorted(path.parent.name for path in ROOT.glob("*/expected.json")) or ["afni_2x4"]
# What float64 input allows, where that is less than the 13 digits that the other NIST sets keep.
ATTAINABLE = {f"nist_SmLs0{k}": 2e-10 for k in "456"} | {f"nist_SmLs0{k}": 2e-4 for k in "789"}
ATTAINABLE |= {"nist_AtmWtAg": 2e-10, "nist_Longley": 1e-10}


class Published:
    def __init__(self, name):
        self.name, self.data = name, shared("reference", name, "data.csv")
        self.expected = json.loads(shared("reference", name, "expected.json").read_text())
        self.rtol = float(self.expected.get("rtol") or 0)
        self.rtol += ATTAINABLE.get(name, 2e-13) * name.startswith("nist")

    def fit(self, ss_type, **options):
        e = self.expected
        options |= {"factors": e["factors"], "weights": e.get("weights")}
        return ja.anova(e["formula"], self.data, ss_type=ss_type, **options)

    def agree(self, actual, printed, what):
        if str(printed).startswith("<"):
            assert actual < float(printed[1:]), what
            return
        half = 0.5 * 10.0 ** Decimal(str(printed)).as_tuple().exponent
        assert abs(actual - float(printed)) <= half * (1 + 1e-6) + self.rtol * abs(actual), what


def names_with(*keys):
    def has(name):
        path = ROOT / name / "expected.json"
        return not path.exists() or any(key in json.loads(path.read_text()) for key in keys)

    return [name for name in NAMES if has(name)]


@pytest.mark.parametrize("name", NAMES)
def test_tables(name):
    case = Published(name)
    for ss_type, table in case.expected["tables"].items():
        fit = case.fit(ss_type)
        assert list(fit.terms) == case.expected["terms"]
        for term, row in (table | case.expected.get("overall", {})).items():
            if "does not show SAS's asterisks" not in case.expected.get("notes", ""):
                assert bool(fit[term].nonunique) == row.get("nonunique", False), (ss_type, term)
            for key in row.keys() - {"nonunique"}:
                case.agree(getattr(fit[term], key), row[key], (ss_type, term, key))


@pytest.mark.parametrize("name", names_with("tests", "tests_type1"))
def test_synthesised_errors(name):
    case = Published(name)
    for key, ss_type in (("tests", case.expected["tests_ss_type"]), ("tests_type1", 1)):
        fit = case.fit(ss_type, random=case.expected["random"])
        squares, plan = fit.expected_mean_squares(), results_of(fit).plan
        for term, row in case.expected.get(key, {}).items():
            for figure in row.keys() - {"ems", "error_term", "Q"}:
                case.agree(getattr(fit[term], figure), row[figure], (key, term, figure))
            if "ems" in row:
                assert (squares.loc[term].filter(like="Var(") != 0).sum() == len(row["ems"])
            for component, printed in row.get("ems", {}).items():
                case.agree(squares.loc[term, f"Var({component})"], printed, (key, term, component))
            labels = [source.label for source in plan.sources]
            for source, printed in row.get("error_term", {}).items():
                weight = plan.denominators[labels.index(term), labels.index(source)]
                case.agree(weight, printed, (key, term, source))
            if "Q" in row:
                assert squares.loc[term, "fixed"] == ", ".join(row["Q"])


@pytest.mark.parametrize("name", names_with("hypotheses"))
def test_hypotheses_span_the_published_rows(name):
    case = Published(name)
    for ss_type, terms in case.expected["hypotheses"].items():
        fit = case.fit(ss_type)
        for term, rows in terms.items():
            ours = fit.hypothesis(term, over="cells")
            theirs = pd.DataFrame([{f"mu[{k}]": v for k, v in row.items()} for row in rows])
            assert set(theirs.columns) <= set(ours.columns)
            theirs = theirs.reindex(columns=ours.columns).astype(float).fillna(0)
            ranks = [np.linalg.matrix_rank(m, 1e-9) for m in (ours, theirs, np.r_[ours, theirs])]
            assert ranks == [fit[term].df] * 3, (ss_type, term)


def test_longley_coefficients():
    case = Published("nist_Longley")
    table = case.fit(1).coefficients().table().set_index("parameter")
    for parameter, row in case.expected["coefficients"].items():
        for key, printed in row.items():
            case.agree(table.loc[parameter, key], printed, (parameter, key))


def test_afni_two_by_four():
    """The example of AFNI's notes on unbalanced designs. They misprint Type III's A as 3.199."""
    cells = {
        "1": [[3, 6, 3], [4, 5, 4, 3, 3], [7, 8, 7, 6], [7, 8, 9, 8]],
        "2": [[1, 2, 2, 2], [2, 3, 4, 3], [5, 6, 5, 6], [10, 10, 9, 11]],
    }
    rows = [(a, f"b{b}", y) for a, own in cells.items() for b, ys in enumerate(own) for y in ys]
    table = pd.DataFrame(rows, columns=["A", "B", "y"])
    first, second, third = (ja.anova("y ~ A * B", table, ss_type=k).table() for k in (1, 2, 3))
    close(
        first["ss"][["A", "B", "A:B", "Residual", "Total"]],
        [3.125, 193.931, 19.894, 18.55, 235.5],
        0,
        5e-4,
    )
    close(second["ss"]["A"], 2.707, 0, 5e-4)
    close(third["ss"]["A"], 3.19795, 0, 5e-6)
    close(third["ss"]["B"], 188.726, 0, 5e-4)
    close(third["F"]["A"], 4.14, 0, 5e-3)


def test_yates_contrasts_of_a_published_two_to_the_fourth():
    means = [105.03, 105.85, 108.39, 111.44, 105.03, 107.54, 109.27, 111.8]
    means += [105.95, 107.03, 107.55, 110.39, 105.79, 107.84, 108.75, 112.05]
    published = [2.2717, 3.6949, 0.65359, 0.80543, 0.32419, 0.22033, -0.33982, 0.1268]
    published += [0.044565, -0.66558, 0.094642, 0.07099, 0.035488, 0.33242, 0.21328]
    # Sixteen means, each rounded by up to 0.005, divided by 8.
    close(ja.yates(means)[1:] / 8, published, 0, 0.01)
    table = {name: np.arange(16) >> bit & 1 for bit, name in enumerate("ABCD")} | {"y": means}
    effects = ja.anova("y ~ A * B * C * D", table, factors=list("ABCD")).effects()
    assert list(effects.labels["treatment"][:8]) == ["(1)", "a", "b", "ab", "c", "ac", "bc", "abc"]
    close(effects.estimate, ja.yates(means) / 16, 1e-10)
    assert np.isnan(effects.se).all()
