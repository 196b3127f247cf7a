"""Following a suggested call gives a valid test, on null data whose subjects are correlated."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import repeated

import jaxanova as ja

RESPONSES = 1000
# The nominal 0.05, with 3.6 standard errors for chance and the approximation of df.
LOWEST, HIGHEST = 0.02, 0.075

VISITS = repeated(groups=(12, 12))[0].drop(columns="y")
MISSED = VISITS.drop([1, 5, 14, 40, 41, 70])
DAYS = VISITS.assign(days=np.tile([0, 1, 2], 24) + np.random.default_rng(0).uniform(0, 1.5, 72))
TWO_WITHIN = repeated(groups=(12, 12), cue=2, load=2)[0].drop(columns="y")
ORDER = np.repeat([0, 1], 24)
CROSSOVER = pd.DataFrame(
    {
        "id": np.repeat([f"s{i:02}" for i in range(24)], 2),
        "sequence": np.array(["AB", "BA"])[ORDER],
        "period": ["p1", "p2"] * 24,
        "drug": np.array(["A", "B"])[(np.arange(48) + ORDER) % 2],
    }
)
FAMILIES = pd.DataFrame({"id": np.r_[:40, np.repeat(np.arange(40, 56), 2)], "dx": ["a", "b"] * 36})
LOST_GROUP = VISITS[(VISITS["group"] == "g0") | (VISITS["time"] != "t2") | (VISITS.index % 2 == 0)]
LOST_GROUP = LOST_GROUP[(LOST_GROUP["group"] == "g0") | (LOST_GROUP.index % 6 != 0)]
AFRESH = VISITS.assign(id=np.repeat(np.arange(24) % 12, 3), person=VISITS["id"])[:-6]
CONVERTS = VISITS.assign(group=VISITS["group"].mask(VISITS.index == 2, "g1"))
SUBJECT, RANDOM = {"subject": "id"}, {"random": "id"}

# Several slips lead to one call, which is fitted once.
RATES = {}

SLIPS = {
    "ignored": ("~ group * time", VISITS, {}),
    "ignored, with missed visits": ("~ group * time", MISSED, {}),
    "ignored, with moderation": ("~ group * time", VISITS, {"moderate": True}),
    "never repeats": ("~ group * time", VISITS.assign(scan=range(72)), {"subject": "scan"}),
    "fixed": ("~ group * time + id", VISITS, {}),
    "fixed and nested": ("~ group / id + time + group:time", VISITS, {}),
    "fixed, with a pooled error": ("~ id + cue * load", TWO_WITHIN, {}),
    "a covariate": ("~ group * time + id", VISITS.assign(id=np.arange(72) // 3), {}),
    "in the formula too": ("~ group * time + id", VISITS, SUBJECT),
    "missed visits": ("~ group * time", MISSED, SUBJECT),
    "a missed cell of two factors": ("~ group * cue * load", TWO_WITHIN.drop([2, 9]), SUBJECT),
    "a group without complete subjects": ("~ group + time", LOST_GROUP, SUBJECT),
    "numbered afresh": ("~ group * time", AFRESH, SUBJECT),
    "a change of group": ("~ group + time", CONVERTS, SUBJECT),
    "several rows in a cell": ("~ group * cue", TWO_WITHIN, SUBJECT),
    "trials, with an intercept alone": ("~ group * cue + (1 | id)", TWO_WITHIN, {}),
    "trials, with random subjects": ("~ group * cue + group:id", TWO_WITHIN, RANDOM),
    "a covariate within": ("~ group * days", DAYS, SUBJECT),
    "crossover": ("~ sequence + period + drug", CROSSOVER, SUBJECT),
    "random, with a covariate within": ("~ group * days + group:id", DAYS, RANDOM),
    "random singletons": ("~ dx + id", FAMILIES, RANDOM),
}


def null_data(table):
    """Subjects differ in level, in the effect of each condition, and in their slopes."""
    rng, person = np.random.default_rng(1), "person" if "person" in table else "id"

    def by(*names):
        codes = table.groupby([person, *names]).ngroup().to_numpy()
        return rng.normal(size=(codes.max() + 1, RESPONSES))[codes]

    y = rng.normal(size=(len(table), RESPONSES)) + 1.5 * by()
    y += sum(by(name) for name in ("cue", "load") if name in table)
    return y + (table[["days"]].to_numpy() * by() if "days" in table else 0)


def said(formula, table, y, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ja.anova(formula, table, y, **options)
        except ja.InputError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def suggested(text, formula, options):
    """Do as a reader would: yield the formula and options of each call that the text offers."""
    value = r"'[^']*'|\[[^]]*\]"
    call = rf"call anova\(('[^']*'), \.\.\.(?:, (\w+)=({value}))?\)|pass (subject|random)=({value})"
    for match in re.finditer(rf"(?:leave out ((?:\w+= and )+))?(?:{call})", text):
        kept = {name: v for name, v in options.items() if f"{name}=" not in (match[1] or "")}
        if name := match[3] or match[5]:
            kept[name] = ast.literal_eval(match[4] or match[6])
        yield ast.literal_eval(match[2]) if match[2] else formula, kept


@pytest.mark.parametrize("slip", SLIPS)
def test_suggested_calls_hold_their_level(slip):
    formula, table, options = SLIPS[slip]
    y = null_data(table)
    text = said(formula, table, y, options)
    calls = list(suggested(text, formula, options))
    assert calls, text
    for formula, options in calls:
        key = (formula, str(options), id(table))
        if key not in RATES:
            fit = ja.anova(formula, table, y, **options)
            assert (fit.n == len(table)).all(), (formula, options)
            RATES[key] = {term: float(np.mean(fit[term].p < 0.05)) for term in fit.terms}
        rates = RATES[key]
        assert all(LOWEST < rate < HIGHEST for rate in rates.values()), (formula, options, rates)


def test_a_nested_factor_is_made_random():
    table = pd.DataFrame({"id": np.repeat(list("abcdefgh"), 4), "diet": np.repeat(["u", "v"], 16)})
    y, table = null_data(table), table.rename(columns={"id": "pen"})
    assert "write diet/pen and pass random='pen'" in said("~ diet + pen", table, y, {})
    assert (
        LOWEST < np.mean(ja.anova("~ diet/pen", table, y, random="pen")["diet"].p < 0.05) < HIGHEST
    )


@pytest.mark.parametrize("lost", [[2], [71], [1, 5, 14], [68, 71]])
@pytest.mark.parametrize("name", ["time", "cond"])
def test_a_missed_condition_is_never_taken_for_a_group(name, lost):
    table = VISITS.drop(lost).rename(columns={"time": name})
    for formula in (f"age ~ {name}", f"age ~ group * {name}"):
        text = said(formula, table, None, SUBJECT)
        assert "(1 | id)" in text and "subject=[" not in text


def test_the_cause_of_a_refusal_is_named():
    text = said("~ group + time", LOST_GROUP, null_data(LOST_GROUP), SUBJECT)
    assert "all have one level of 'group'. Left out 12 subjects" in text
    assert "crossover" in said("~ period + drug", CROSSOVER, null_data(CROSSOVER), SUBJECT)
