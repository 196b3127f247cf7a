"""Images that can be analysed, but were probably not meant."""

import nibabel as nib
import numpy as np
import pytest
from support import AFFINE, two_way

import jaxanova as ja

TABLE, Y = two_way()


def test_surfaces_named_for_both_hemispheres(tmp_path):
    paths = [tmp_path / f"{'r' if i == 4 else 'l'}h.s{i}.mgh" for i in range(40)]
    for path, values in zip(paths, Y.astype("f4"), strict=True):
        nib.save(nib.MGHImage(values.reshape(6, 1, 1), AFFINE), path)
    with pytest.warns(ja.AnovaWarning, match="rh.s4.mgh of the right"):
        ja.anova("~ a", TABLE, paths)


@pytest.mark.parametrize(("power", "warned"), [(4, True), (0.2, False), (0, False)])
def test_a_map_of_probabilities_as_a_mask(power, warned):
    mask = nib.Nifti1Image(np.linspace(0.1, 1, 6).reshape(1, 2, 3) ** power, AFFINE)
    fit = ja.anova("~ a", TABLE, nib.Nifti1Image(Y.T.reshape(1, 2, 3, 40), AFFINE), mask=mask)
    assert any("threshold the image first" in note for note in fit.notes) == warned
