"""Formulas, awkward designs and bad input."""

import numpy as np
import pandas as pd
import pytest
from support import close, projector, same_tables, two_way

import jaxanova as ja

TABLE, Y = two_way()
TABLE["c"] = list("mn" * 2 + "nm" * 3) * 4


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("a * b * c", "a b c a:b a:c b:c a:b:c"),
        ("a * b + age", "a b a:b age"),
        ("age + a", "age a"),
        ("a / b", "a a:b"),
        ("(a + b + c)^2", "a b c a:b a:c b:c"),
        ("(a + b + c)**2 - a:c", "a b c a:b b:c"),
        ("C(a) + log(age) + np.sqrt(w)", "a log(age) sqrt(w)"),
        ("`a`:b", "a:b"),
    ],
)
def test_terms_enter_in_order(formula, terms):
    assert ja.Design(f"~ {formula}", TABLE).terms == tuple(terms.split())


def test_backquoted_names_and_several_responses():
    table = TABLE.rename(columns={"a": "my group", "y": "score (%)"})
    fit = ja.anova("`score (%)` + log(w) ~ C(`my group`) * b", table)
    same_tables(fit, ja.anova("`score (%)` ~ `my group` * b", table), "score (%)")
    close(fit["b:my group"].F[1], ja.anova("~ a * b", TABLE, np.log(TABLE["w"]))["a:b"].F)


@pytest.mark.parametrize(
    "code",
    [
        "open('{}', 'w')",
        "I(open('{}', 'w'))",
        "{{open('{}', 'w')}}",
        "log(open('{}', 'w'))",
        "C(a, open('{}', 'w'))",
    ],
)
def test_a_formula_runs_no_python(code, tmp_path):
    with pytest.raises(ja.InputError):
        ja.anova(f"y ~ {code.format(tmp_path / 'made')}", TABLE)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ agee", {}, "no column 'agee'. Did you mean 'age'"),
        ("y ~ " + " * ".join(f"v{i}" for i in range(40)), {}, "more than 512 terms"),
        ("y ~ a +", {}, "Cannot read the formula"),
        ("y ~ a + (1 | b)", {"subject": "b"}, "only one"),
        ("y ~ age^2", {}, r"I\(age\*\*2\)"),
        ("y ~ age + age * age", {}, r"I\(age\*\*2\)"),
        ("y ~ age:age", {}, r"I\(age\*\*2\)"),
        ("y - age ~ a", {}, "left side"),
        ("y / age ~ a", {}, "left side"),
        ("-y ~ a", {}, "left side"),
        ("y + 1 ~ a", {}, "left side"),
        ("y ~ age - w", {}, "removes a term, but w is not among"),
        ("y ~ log(y)", {}, r"log\(y\) is not finite in row"),
        ("a ~ b", {}, "must hold numbers"),
        ("~ a", {}, "Give the responses once"),
        ("y ~ a", {"responses": Y}, "Give the responses once"),
        ("~ a", {"responses": Y.T}, "transpose"),
        ("~ a", {"responses": Y[1:]}, r"\(39, 6\), but the table has 40 rows"),
        ("~ a", {"responses": Y * 1j}, "real numbers"),
        ("~ a", {"responses": Y[:, :0]}, "empty"),
        ("y ~ a", {"weights": "y"}, "weight in row .* not negative"),
        ("~ a", {"responses": Y, "weights": Y}, "negative"),
        ("y ~ a", {"weights": [1, 2]}, "weights has shape"),
        ("y ~ a", {"ss_type": 5}, "ss_type must be"),
        ("y ~ a", {"random": "b"}, "must be in the formula"),
        ("y ~ a", {"random": "a", "subject": "b"}, "only one"),
        ("y ~ a", {"center": {"age": 3}}, "covariate to centre"),
        ("y ~ a", {"dtype": "float16"}, "dtype must be"),
        ("y ~ a", {"memory": "lots"}, "memory must be"),
        ("y ~ a", {"min_coverage": 80}, "share from 0 to 1"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.anova(formula, TABLE, **options)


def test_a_factor_with_one_level():
    with pytest.raises(ValueError, match="'b' has only one level, 'u'"):
        ja.anova("y ~ a + b", TABLE[TABLE["b"] == "u"])


def test_a_covariate_written_first_enters_first():
    y = TABLE["y"].to_numpy()
    expected = y @ (projector(TABLE, ["1", "age"]) - projector(TABLE, ["1"])) @ y
    close(ja.anova("y ~ age + a", TABLE, ss_type="I")["age"].ss, expected)


def nested():
    table = pd.DataFrame({"b": np.arange(12).repeat(3)[1:], "y": TABLE["y"][:35]})
    return table.assign(a=table["b"] // 4, again=table["b"] % 4)


def test_nested_labels_may_repeat_or_not():
    fits = [ja.anova(f"y ~ a / {b}", nested(), factors=["a", b], ss_type=1) for b in ("b", "again")]
    assert fits[0]["a:b"].df == 9
    close(fits[0].table()["ss"], fits[1].table()["ss"])
    close(fits[0].table()["ss"][["a", "a:b", "Residual"]].sum(), fits[0]["Total"].ss)
    close(fits[0].means("a").estimate, nested().groupby(["a", "b"])["y"].mean().groupby("a").mean())


@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ b + a"])
@pytest.mark.parametrize("ss_type", [2, 3, 4])
def test_an_aliased_factor_has_no_df(formula, ss_type):
    with pytest.warns(ja.AnovaWarning, match="write a/b"):
        fit = ja.anova(formula, nested(), factors=["a", "b"], ss_type=ss_type)
    assert fit["a"].df == 0 and np.isnan(fit["a"].F) and fit["b"].df == 9


def test_an_empty_cell_is_named():
    table = TABLE[(TABLE["a"] != "x") | (TABLE["b"] != "v")]
    with pytest.warns(ja.AnovaWarning, match="a='x', b='v'.*Type IV"):
        fit = ja.anova("y ~ a * b", table, ss_type=4)
    assert fit["a:b"].df == 1 and fit["a"].nonunique and "a *" in repr(fit)
    assert fit.hypothesis("a", over="cells").index[0] == "mu[x,u] - mu[z,u] = 0"
    counts = fit.cell_counts()
    assert counts[counts["empty"]].to_numpy().tolist() == [["x", "v", 0, True]]


def test_a_saturated_model_has_sums_and_no_f():
    with pytest.warns(ja.AnovaWarning, match="residual df"):
        fit = ja.anova("y ~ a * b", TABLE[:6])
    close(sum(fit[term].ss for term in fit.terms), TABLE["y"][:6].var() * 5)
    assert fit["Residual"].ss == 0 and np.isnan(fit.table()["F"]).all()


def test_models_without_an_intercept():
    cells, mean = ja.anova("y ~ 0 + a", TABLE), ja.anova("y ~ 1", TABLE)
    assert cells.compare(mean).df == 2
    close(cells.compare(mean).F, ja.anova("y ~ a", TABLE)["a"].F)
    close(cells["Total"].ss, np.square(TABLE["y"]).sum())
    through_zero = ja.anova("~ 0 + age", TABLE, Y + 100)
    close(through_zero["Residual"].ss, np.linalg.lstsq(TABLE[["age"]], Y + 100)[1])


@pytest.mark.parametrize(("offset", "unit"), [(2000, 1), (1.5e6, 1), (1.5e6, 1e4), (0, 1e-12)])
@pytest.mark.parametrize("ss_type", [1, 2, 3, 4])
def test_a_covariates_unit_and_offset_cost_no_rank(offset, unit, ss_type):
    moved = TABLE.assign(age=TABLE["age"] * unit + offset)
    fit = ja.anova("y ~ a * age", moved, ss_type=ss_type)
    centred = ja.anova("y ~ a * age", TABLE, ss_type=ss_type, center=True)
    assert list(fit.table()["df"]) == list(centred.table()["df"])
    close([fit[t].F for t in ("age", "a:age")], [centred[t].F for t in ("age", "a:age")], 1e-8)
    close(
        fit.means("a", slope="age").estimate * unit, centred.means("a", slope="age").estimate, 1e-8
    )
    close(fit.means("a").t, centred.means("a").t, 1e-8)
    close(fit.test(fit.hypothesis("a:age")).F, fit["a:age"].F, 1e-7)


def test_advice_on_covariates():
    with pytest.warns(ja.AnovaWarning, match="test of Intercept, a is made at age = 0"):
        ja.anova("y ~ a * age", TABLE)
    coded = TABLE.assign(a=TABLE["a"].map({"x": 1, "y": 2, "z": 3}))
    with pytest.warns(ja.AnovaWarning, match="factors='a'") as caught:
        assert ja.anova("y ~ a", coded)["a"].df == 1
    assert caught[0].filename == __file__
    same_tables(ja.anova("y ~ a", coded, factors="a"), ja.anova("y ~ a", TABLE))
    same_tables(
        ja.anova("y ~ a * age", TABLE, center={"age": 30}),
        ja.anova("y ~ a * age", TABLE.assign(age=TABLE["age"] - 30)),
    )


def test_rows_are_dropped_and_reported():
    table = TABLE.copy()
    table.loc[3, "y"], table.loc[5, "a"], table.loc[8, "w"] = np.nan, None, 0
    fit = ja.anova("y ~ a", table, weights="w")
    same_tables(fit, ja.anova("y ~ a", TABLE.drop([3, 5, 8]), weights="w"))
    assert [note.split(" with ")[1] for note in fit.notes] == [
        "a missing 'a': 5.",
        "zero weight: 8.",
        "a missing response: 3.",
    ]
    assert list(np.flatnonzero(np.isnan(fit.residuals()))) == [3, 5, 8]


def test_a_categorical_keeps_its_order_and_loses_unused_levels():
    table = TABLE.assign(a=pd.Categorical(TABLE["a"], ["z", "none", "x", "y"]))
    assert list(ja.anova("y ~ a", table).means("a").labels["a"]) == ["z", "x", "y"]


def test_inputs_are_unchanged_and_results_frozen():
    table, y = TABLE.copy(), Y.copy()
    first, second = (ja.anova("~ a * age", table, y, center=True, weights="w") for _ in range(2))
    pd.testing.assert_frame_equal(table, TABLE)
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    assert (y == Y).all()
    with pytest.raises(ValueError, match="read-only"):
        first["a"].F[0] = 0
    with pytest.raises(AttributeError):
        first["a"].F = 0
    y[4, 2] += 1
    with pytest.raises(ja.InputError, match="changed since"):
        first.residuals()
