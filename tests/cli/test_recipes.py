"""Every recipe of docs/coming-from.md runs."""

import os
import re
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support import AFFINE, write_images

import jaxanova as ja

PAGE = (Path(__file__).parents[2] / "docs/coming-from.md").read_text()
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def recipes(section):
    """Give the code in the right-hand cells of a section's table."""
    rows = [line.replace("\\|", "\0") for line in section.splitlines() if line.startswith("| ")]
    cells = [row.split("|")[2].replace("\0", "|") for row in rows]
    return [code for cell in cells for code in re.findall("`([^`]+)`", cell)]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One small study, under the names that each tool's users give to its columns."""
    folder, rng = tmp_path_factory.mktemp("recipes"), np.random.default_rng(0)
    who = np.repeat(np.arange(12), 2)
    table = pd.DataFrame(
        {
            "sample": [f"S{i}" for i in range(24)],
            "subject": [f"s{i:02}" for i in who],
            "group": np.where(who < 6, "a", "b"),
            "task": ["u", "v"] * 12,
            "age": rng.normal(40, 9, 12)[who],
            "site": who % 3 + 1,
            "x": rng.normal(size=24),
            "y": rng.normal(size=24),
        }
    )
    y = rng.normal(size=(24, 3, 3, 2)).astype("f4")
    variances = rng.uniform(0.2, 1, y.shape).astype("f4")
    maps = {"file": y, "varcope": variances, "precision": 1 / variances, "gm": y[::-1][who] + 5}
    for name, volumes in maps.items():
        table[name] = write_images(folder, volumes, f"_{name}.nii.gz")
    for name, volumes in {"all": y, "variances": variances}.items():
        nib.save(nib.Nifti1Image(np.moveaxis(volumes, 0, -1), AFFINE), folder / f"{name}.nii.gz")
    table.assign(cope=table["file"], site=table["site"].map("site{}".format)).to_csv(
        folder / "table.csv", index=False
    )
    table[["sample", "subject", "group", "task"]].to_csv(folder / "samples.csv", index=False)
    afni = {"subject": "Subj", "group": "grp", "task": "cond", "age": "age", "site": "site"}
    afni |= {"gm": "gm", "file": "InputFile"}
    lines = table[list(afni)].rename(columns=afni).to_csv(sep=" ", index=False).splitlines()
    (folder / "table.txt").write_text(" \\\n".join(lines) + "\n")
    counts = pd.DataFrame(rng.poisson(np.geomspace(30, 900, 18), (24, 18)), table["sample"])
    counts.add_prefix("g").to_csv(folder / "counts.csv")
    np.log2(counts.add_prefix("g")).to_csv(folder / "log.csv")
    return folder, table


@pytest.mark.parametrize("title", SECTIONS)
def test_recipes(title, study, command, monkeypatch):
    folder, table = study
    monkeypatch.chdir(folder)
    found = recipes(SECTIONS[title])
    assert found
    if not (first := re.search("`jaxanova (fit [^`]+)`", SECTIONS[title])):
        images = list(map(os.path.abspath, table["file"]))
        names = {"ja": ja, "table": table, "images": images}
        names["fit"] = ja.anova("y ~ group", table)
        for code in found:
            exec(code, names)
        return
    base = shlex.split(first[1])
    for words in [[], *map(shlex.split, found)]:
        start = base[:2] if words and "~" in words[0] else base
        code, _, errors = command(*start, *words, "--out", "out", "--overwrite", "--no-report")
        assert code == 0 and not errors, (words, errors)
