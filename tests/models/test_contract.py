"""Every follow-up under every error model, with and without gaps, before and after saving."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import close, repeated

import jaxanova as ja

TABLE, Y = repeated(groups=(7, 9), responses=6)
GAPS = Y.copy()
GAPS[[4, 30], 1] = np.nan
FORMULA = "~ group * time"
MODELS = {
    "one residual": (FORMULA, {}),
    "strata": (FORMULA, {"subject": "id"}),
    "mean squares": (f"{FORMULA} + group:id", {"random": "id"}),
    "mixed": (f"{FORMULA} + (1 | id)", {}),
    "known variances": (FORMULA, {"variances": np.linspace(0.2, 1, Y.size).reshape(Y.shape)}),
    "variance groups": (FORMULA, {"variance_groups": "group"}),
    "groups in strata": (FORMULA, {"variance_groups": "group", "subject": "id"}),
    "moderated": (FORMULA, {"moderate": True}),
}
# Each gives an array whose last axis runs over the responses.
FOLLOW_UPS = {
    "p": lambda f: f["group:time"].p,
    "t": lambda f: f["group"].t,
    "partial eta squared": lambda f: f["group:time"].effect_size(),
    "to_xarray": lambda f: f.to_xarray()["F"].sel(term="time"),
    "means": lambda f: f.means("time", by="group").se,
    "tukey": lambda f: f.means("time").contrast(adjust="tukey").p,
    "dunnett": lambda f: f.means("time").contrast("control", adjust="dunnett").p,
    "interval": lambda f: f.means("time").contrast(adjust="scheffe").interval(),
    "contrast": lambda f: f.contrast("group[g0] - group[g1]").z,
    "joint": lambda f: f.means("time").contrast().test().p,
    "test": lambda f: f.test(f.hypothesis("group")).p,
    "coefficients": lambda f: f.coefficients().estimate,
    "fitted": lambda f: f.fitted()[0],
    "residuals": lambda f: f.residuals()[0],
    "permute": lambda f: f.permute("group", n_permutations=32, tfce=True)["group"].p_tfce,
    "compare": lambda f: f.compare("~ group + time").p,
    "variance_components": lambda f: list(f.variance_components().values()),
    "singular": lambda f: f.singular,
    "log_likelihood": lambda f: f.log_likelihood,
    "multivariate": lambda f: f["time"].multivariate.pillai.p,
    "manova": lambda f: np.repeat(f.manova("group").pillai.p, 6),
    "r_squared": lambda f: f.r_squared,
    "Cohen's d": lambda f: f.contrast("group[g0] - group[g1]").effect_size(),
}
NEED_THE_RESPONSES = ("residuals", "permute", "manova")
# These pool over the responses, so one fitted alone has another result.
POOLED = ("permute", "manova")


def refused_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "error-models.md").read_text()
    rows = re.findall(r"^\| `?(.+?)`? \| (.+?) \|", page.partition("## What")[2], re.M)[1:]
    return {(follow_up, model) for follow_up, models in rows for model in models.split(", ")}


REFUSED = refused_in_the_manual()


def test_the_manual_names_only_what_is_run_here():
    assert {model for _, model in REFUSED} == set(MODELS)
    assert {follow_up for follow_up, _ in REFUSED} <= {*FOLLOW_UPS, "covariates by response"}


@pytest.mark.parametrize("model", MODELS)
def test_follow_ups(model, tmp_path):
    formula, options = MODELS[model]
    complete, holed = (ja.anova(formula, TABLE, y, **options) for y in (Y, GAPS))
    holed.save(tmp_path, include={"pairs": holed.means("time").contrast(adjust="tukey")})
    loaded, rows = ja.load(tmp_path), np.isfinite(GAPS[:, 1])
    own = {k: v[rows, 1] if k == "variances" else v for k, v in options.items()}
    alone = None if model == "moderated" else ja.anova(formula, TABLE[rows], Y[rows, 1], **own)
    close(loaded.included["pairs"].p, FOLLOW_UPS["tukey"](holed))
    for name, ask in FOLLOW_UPS.items():
        if (name, model) in REFUSED:
            for fit in (complete, holed):
                with pytest.raises(ja.InputError):
                    ask(fit)
            continue
        whole, found = (np.asarray(ask(fit), float) for fit in (complete, holed))
        assert whole.shape[-1] == 6 and np.isfinite([whole, found]).all(), name
        if name not in NEED_THE_RESPONSES and (name, model) != ("fitted", "mixed"):
            close(ask(loaded), found, 1e-9, 1e-12)
        if alone and name not in POOLED:
            np.testing.assert_allclose(found[..., 0], whole[..., 0], 1e-6, 1e-9, err_msg=name)
            np.testing.assert_allclose(found[..., 1], ask(alone), 1e-5, 1e-9, err_msg=name)


@pytest.mark.parametrize("model", MODELS)
def test_covariates_by_response(model):
    formula, options = MODELS[model]
    gm = np.random.default_rng(0).normal(size=(16, 6)).repeat(3, axis=0)

    def slope():
        fit = ja.anova(f"{formula} + gm", TABLE, Y, covariates={"gm": gm}, **options)
        return fit["gm"].estimate[2]

    if ("covariates by response", model) in REFUSED:
        with pytest.raises(ja.InputError, match="differ by response"):
            slope()
    else:
        close(
            slope(), ja.anova(f"{FORMULA} + gm", TABLE.assign(gm=gm[:, 2]), Y[:, 2])["gm"].estimate
        )
