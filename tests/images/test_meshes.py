"""Meshes reach the surfaces that they belong to, and doubtful neighbours are noted."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.surface import InMemoryMesh, PolyMesh, SurfaceImage
from support import AFFINE, close, two_way

import jaxanova as ja
from jaxanova._clusters.neighbourhood import neighbourhood
from jaxanova._images.formats import open_image
from jaxanova._images.layout import Layout
from jaxanova._images.references import refer
from jaxanova._images.spaces import Space, volume_space
from jaxanova._images.survey import survey


def strip(x, count=6):
    """A band of triangles at one x, whose y is the vertex's number."""
    points = np.c_[np.full(count, x), np.arange(count), np.zeros(count)].astype("f4")
    return points, (np.arange(count - 2)[:, None] + np.arange(3)).astype("i4")


def gifti_mesh(x, structure=None):
    points, faces = strip(x)
    meta = {"AnatomicalStructurePrimary": structure} if structure else {}
    arrays = [
        nib.gifti.GiftiDataArray(points, "pointset", meta=meta),
        nib.gifti.GiftiDataArray(faces, "triangle"),
    ]
    return nib.GiftiImage(darrays=arrays)


def layout_of(image):
    space = open_image(image, "the image").space
    return Layout(space.shape, space=space)


def cifti(*sides):
    first, *others = (
        nib.cifti2.BrainModelAxis.from_surface(np.arange(1, 6), 6, f"Cortex{s}") for s in sides
    )
    axis = sum(others, first)
    return layout_of(nib.Cifti2Image(np.ones((1, len(axis))), (nib.cifti2.ScalarAxis(["x"]), axis)))


def said(near):
    return " ".join(note.text for note in near.notes)


@pytest.mark.parametrize("step", [1, -1])
def test_meshes_go_to_their_hemisphere_in_any_order(step, tmp_path):
    # These lie on the side that they do not name, so only the name can place them.
    nib.freesurfer.write_geometry(tmp_path / "lh.sphere", *strip(1))
    nib.freesurfer.write_geometry(tmp_path / "rh.sphere", *strip(-1))
    ways = [
        ([gifti_mesh(1, "CortexLeft"), gifti_mesh(-1, "CortexRight")][::step], 1),
        ([tmp_path / "lh.sphere", tmp_path / "rh.sphere"][::step], 1),
        (dict([("left", strip(1)), ("right", strip(-1))][::step]), 1),
        (PolyMesh(InMemoryMesh(*strip(1)), InMemoryMesh(*strip(-1))), 1),
        ((strip(-40), strip(40))[::step], -40),
    ]
    own = {side: InMemoryMesh(*strip(0)) for side in ("left", "right")}
    nilearn = layout_of(SurfaceImage(own, {"left": np.ones(6), "right": np.ones(6)}))
    for meshes, left in ways:
        near = neighbourhood(cifti("Right", "Left"), meshes)
        close(near.points[:, :2], np.c_[np.repeat([-left, left], 5), np.tile(np.arange(1, 6), 2)])
        assert not near.notes and len(near.faces) == 6
        close(neighbourhood(nilearn, meshes).points[:, 0], np.repeat([left, -left], 6))
        close(neighbourhood(cifti("Right"), meshes).points[:, 0], -left)


def test_meshes_of_a_doubtful_or_wrong_side(tmp_path):
    left, right = gifti_mesh(-40, "CortexLeft"), gifti_mesh(40, "CortexRight")
    assert "right first" in said(neighbourhood(cifti("Right", "Left"), [strip(0), strip(0)]))
    with pytest.raises(ja.InputError, match="would serve for the right"):
        neighbourhood(cifti("Left", "Right"), [left, left])
    assert not neighbourhood(Layout((12,)), [left, right]).notes
    assert "swap the meshes" in said(neighbourhood(Layout((12,)), [right, left]))

    declared = Layout((6,), space=Space("gifti", (6,), details={"structure": "CortexRight"}))
    with pytest.raises(ja.InputError, match="left hemisphere, but the images of the right"):
        neighbourhood(declared, left)
    close(neighbourhood(declared, [left, right]).points[:, 0], 40)

    for name in ("rh.a.mgh", "s_hemi-R.mgh", "lh.a.mgh"):
        nib.save(nib.MGHImage(np.ones((6, 1, 1), "f4"), AFFINE), tmp_path / name)
    files = [refer(name, tmp_path, "") for name in ("rh.a.mgh", "s_hemi-R.mgh", "lh.a.mgh")]
    assert "their own" in said(neighbourhood(Layout((6,), space=survey(files[:2], 1).space), left))
    assert survey(files, 1).space.hemisphere is None


@pytest.mark.parametrize("shape", [(10_242, 1, 1), (1, 10_242, 1), (1_707, 1, 6), (42, 47, 83)])
def test_surfaces_in_nifti_need_a_mesh_and_run_with_the_first_axis(shape):
    count = int(np.prod(shape))
    vertices = np.arange(count, dtype="f4").reshape(shape, order="F")
    layout = layout_of(nib.Nifti1Image(vertices, np.eye(4)))
    assert layout.shape == shape and layout.millimetres([0]) is None
    with pytest.raises(ja.InputError, match="need its mesh"):
        neighbourhood(layout, None)
    near = neighbourhood(layout, strip(0, count))
    close(near.points[:, 1], vertices.ravel())
    assert set(np.abs(np.diff(vertices.ravel()[near.edges], axis=0)).ravel()) == {1, 2}


def test_surfaces_in_nifti_are_saved_as_nifti(tmp_path):
    table, values = two_way(responses=120)
    images = [nib.Nifti1Image(y.reshape(120, 1, 1), np.eye(4)) for y in values]
    fit = ja.anova("~ a", table, images)
    fit.save(tmp_path / "out")
    written = nib.load(tmp_path / "out/contrast-a_stat-F_statmap.nii.gz")
    close(written.get_fdata(), fit["a"].F, 1e-6)
    close(ja.load(tmp_path / "out")["a"].F, fit["a"].F)
    # The first release saved such data as a volume.
    earlier = Layout((120, 1, 1), space=volume_space((120, 1, 1), np.eye(4), {}))
    assert "pass neighbours=mesh" in said(neighbourhood(earlier, None))
    assert neighbourhood(earlier, strip(0, 120)).on_mesh


def test_data_that_list_their_nodes_may_end_before_the_mesh_does():
    layout = Layout((4,), space=Space("gifti", (4,), details={"nodes": "some"}))
    near = neighbourhood(layout, strip(0))
    assert {tuple(sorted(edge)) for edge in near.edges.T} == {
        (0, 1),
        (0, 2),
        (1, 2),
        (1, 3),
        (2, 3),
    }
    assert len(near.points) == 4


POINTS, FACES = strip(0)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        ((POINTS, FACES + 1), "count from 1"),
        ((POINTS, FACES * 3), "name vertex 15"),
        ((POINTS[:, :2], FACES), "x, y and z"),
        ((POINTS, FACES[:0]), "needs faces"),
        (FACES - 1, "needs faces"),
        (FACES + 0.5, "needs faces"),
        ([[0, 1, 2], [1, 2]], "needs faces"),
        (object(), "needs faces"),
        ([], "is empty"),
        (strip(0, 7), "has 7 vertices"),
        (nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(POINTS[:, 0])]), "no triangles"),
    ],
)
def test_bad_meshes(mesh, message):
    with pytest.raises(ja.InputError, match=message):
        neighbourhood(Layout((6,)), mesh)


def test_files_that_are_no_mesh(tmp_path):
    nib.freesurfer.write_morph_data(tmp_path / "lh.thickness", POINTS[:, 0])
    (tmp_path / "lh.vtk").write_text("# vtk DataFile Version 3.0\n")
    for name, message in {
        "lh.thickness": "no mesh",
        "lh.vtk": "mris_convert",
        "": "folder",
    }.items():
        with pytest.raises(ja.InputError, match=message):
            neighbourhood(Layout((6,)), tmp_path / name)


def test_named_columns_and_channels_are_joined_in_order_with_a_warning():
    names = np.array(["Fz", "Oz", "Cz"], object)
    wide = Layout((3,), coordinates={"response": (("response",), names)})
    assert "each column to the next" in said(neighbourhood(wide, None))
    coordinates = {"channel": (("channel",), names), "time": (("time",), np.arange(4) / 10)}
    (note,) = neighbourhood(Layout((3, 4), None, ("channel", "time"), coordinates), None).notes
    assert "each channel to the next" in note.text
    assert not neighbourhood(Layout((3,)), None).notes

    order = ["Fz", "Cz", "Oz"]
    near = neighbourhood(wide, pd.DataFrame(np.eye(3, k=1, dtype=int), order, order))
    assert near.edges.T.tolist() == [[0, 2], [2, 1]] and not near.notes
