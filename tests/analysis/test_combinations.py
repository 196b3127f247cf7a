"""Every design, with every input, with every follow-up: one result, or a refusal that says why."""

import functools

import dask.array as da
import jax.numpy as jnp
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import AFFINE, close, repeated

import jaxanova as ja

TABLE, Y = repeated(responses=6)
Y = Y.astype("f4")
GAPS = np.where(np.arange(Y.size).reshape(Y.shape) == 8, np.nan, Y)
DESIGNS = {
    "fixed": ("~ group * time + age", Y, {"center": True}),
    "weighted": ("~ group * time", Y, {"weights": "age", "ss_type": 4}),
    "subject": ("~ group * time", Y, {"subject": "id"}),
    "random": ("~ group * time + group:id", Y, {"random": "id"}),
    "gaps": ("~ group * time", GAPS, {"subject": "id", "min_coverage": 0.5}),
}
INPUTS = {
    "fortran": lambda y: np.asfortranarray(y.reshape(-1, 2, 3)),
    "jax": jnp.asarray,
    "frame": lambda y: pd.DataFrame(y, columns=list("pqrstu")),
    "xarray": lambda y: xr.DataArray(y.reshape(-1, 2, 3), dims=["row", "channel", "sample"]),
    "zarr": lambda y: zarr.create_array({}, data=y, chunks=(10, 4)),
    "dask": lambda y: da.from_array(y, (10, 4)),
    "volumes": lambda y: nib.Nifti1Image(y.T.reshape(1, 2, 3, -1), AFFINE),
    "surface": lambda y: nib.MGHImage(y.T.reshape(6, 1, 1, -1), AFFINE),
}
FOLLOW_UPS = {
    "p": lambda f: f["group:time"].p,
    "fdr": lambda f: f["group"].adjust(),
    "n": lambda f: f.n,
    "frame": lambda f: np.sort(f.to_frame()["ss"]),
    "xarray": lambda f: f.to_xarray()["F"],
    "hypothesis": lambda f: f.test(f.hypothesis("time")).p,
    "tukey": lambda f: f.means("time").contrast(adjust="tukey").p,
    "interval": lambda f: f.contrast("group[g0] - group[g1]").interval(),
    "coefficients": lambda f: f.coefficients().estimate,
    "effect size": lambda f: f["time"].effect_size("partial_omega2"),
    "compare": lambda f: f.compare("~ group + time").p,
    "multivariate": lambda f: f["time"].multivariate.pillai.p,
    "components": lambda f: f.variance_components()["Residual"],
    "fitted": lambda f: f.fitted(),
    "residuals": lambda f: f.residuals(),
    "outliers": lambda f: f.outliers()["distance"],
    "permute": lambda f: f.permute("group", n_permutations=30)["group"].p_fwe,
}
REFUSED = {
    "fixed": {"multivariate": "subject=", "components": "random="},
    "weighted": {"multivariate": "subject=", "components": "random="},
    "subject": {"components": "random="},
    "random": {"multivariate": "subject="}
    | dict.fromkeys(("effect size", "compare", "permute"), "random="),
    "gaps": {"components": "random="},
}


@functools.cache
def plain(design):
    formula, y, options = DESIGNS[design]
    fit = ja.anova(formula, TABLE, y, **options)
    return {
        name: np.ravel(call(fit))
        for name, call in FOLLOW_UPS.items()
        if name not in REFUSED[design]
    }


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("design", DESIGNS)
def test_grid(design, kind, tmp_path):
    formula, y, options = DESIGNS[design]
    fit = ja.anova(formula, TABLE, INPUTS[kind](y), **options)
    fit.save(tmp_path)
    loaded = ja.load(tmp_path)
    assert repr(loaded) == repr(fit) and "<table" in fit._repr_html_()
    for name, call in FOLLOW_UPS.items():
        if name in REFUSED[design]:
            with pytest.raises(ja.InputError, match=REFUSED[design][name]):
                call(fit)
            continue
        close(np.ravel(call(fit)), plain(design)[name], 1e-9, 1e-12)
        if name not in ("residuals", "outliers", "permute"):
            close(np.ravel(call(loaded)), plain(design)[name], 1e-9, 1e-12)
