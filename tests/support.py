"""Data and independent reference computations that several test files share."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

FIXTURES = Path(__file__).parent / "fixtures"
AFFINE = np.array([[-2.0, 0, 0, 9], [0, 2, 0, -7], [0, 0, 3, 4], [0, 0, 0, 1]])


def fixture(name):
    return json.loads((FIXTURES / name).read_text())


def shared(*parts):
    """Find a file of the public test data. Without that data the test is skipped."""
    if not os.environ.get("JAXANOVA_TEST_DATA"):
        pytest.skip("JAXANOVA_TEST_DATA is not set")
    path = Path(os.environ["JAXANOVA_TEST_DATA"], *parts).absolute()
    assert path.exists(), path
    return path


def close(actual, expected, rtol=1e-9, atol=0.0):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert not np.isnan(expected).all(), "nothing to compare"
    np.testing.assert_allclose(actual, expected, rtol, atol)


def two_way(seed=0, n=40, responses=6):
    """An unbalanced 3 x 2 layout with all cells filled, a covariate and weights."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "a": [*"xyz" * 4, *rng.choice(list("xyz"), n - 12, p=[0.5, 0.3, 0.2])],
            "b": [*"uv" * 6, *rng.choice(list("uv"), n - 12)],
            "age": rng.normal(40, 10, n),
            "w": rng.uniform(0.5, 3, n),
            "y": rng.normal(size=n),
        }
    )
    return table, rng.normal(size=(n, responses)) + (table["a"] == "x").to_numpy()[:, None]


def with_gaps(seed=0):
    """Responses that are complete, have scattered gaps, lose a cell, or lose a level."""
    table, y = two_way(seed, responses=9)
    rng, (a, b) = np.random.default_rng(seed), (table["a"], table["b"])
    y[:, 1:4][rng.random((40, 3)) < 0.15] = np.nan
    y[(a == "x") & (b == "v"), 4:6] = np.nan
    y[[0, 1], 5] = np.nan
    y[a == "y", 6] = np.nan
    y[np.flatnonzero(a == "z")[1:], 7] = np.nan
    y[6:, 8] = np.nan
    return table, y


def repeated(seed=0, groups=(5, 8), responses=4, **within):
    """Subjects in groups, crossed with within-subject factors of the given sizes."""
    rng = np.random.default_rng(seed)
    names = np.repeat([f"g{i}" for i in range(len(groups))], groups)
    table = pd.DataFrame({"id": [f"s{i:02}" for i in range(len(names))], "group": names})
    table["age"] = rng.normal(40, 10, len(table))
    own = rng.normal(size=(len(table), responses))
    for name, size in (within or {"time": 3}).items():
        table = table.merge(pd.DataFrame({name: [f"{name[0]}{i}" for i in range(size)]}), "cross")
    cells = len(table) // len(names)
    spread = np.tile(np.linspace(0.5, 2, cells), len(names))[:, None]
    y = np.repeat(own, cells, axis=0) + spread * rng.normal(size=(len(table), responses))
    return table.assign(y=y[:, 0]), y


def indicators(table, term):
    """Build a term's columns by pandas alone. Columns of numbers are covariates."""
    names = term.split(":") if term != "1" else []
    factors = [name for name in names if table[name].dtype.kind not in "if"]
    columns = np.ones((len(table), 1))
    if factors:
        columns = pd.get_dummies(table[factors].astype(str).agg("|".join, axis=1)).to_numpy(float)
    return columns * table[[n for n in names if n not in factors]].prod(axis=1).to_numpy()[:, None]


def projector(table, terms):
    x = np.hstack([np.zeros((len(table), 1)), *(indicators(table, term) for term in terms)])
    return x @ np.linalg.pinv(x, 1e-10)


def write_images(folder, values, suffix=".nii.gz"):
    names = [f"image{i}{suffix}" for i in range(len(values))]
    for name, volume in zip(names, values, strict=True):
        nib.save(nib.Nifti1Image(volume, AFFINE), folder / name)
    return names


def same_tables(fit, other, index=None, rtol=1e-8):
    left, right = fit.table(index).select_dtypes("number"), other.table().select_dtypes("number")
    assert list(left.index) == list(right.index)
    close(left.drop(columns="z"), right.drop(columns="z"), rtol, 1e-11)
