"""Labelled input is matched by its labels, whatever its container, order and spelling."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import stats
from support import close

import jaxanova as ja
from jaxanova._tables.rows import per_row

N = 12
RNG = np.random.default_rng(0)
GROUP = np.array(list("aaaaaabbbbbb"))
Y = RNG.normal(size=(N, 4)) + 3 * (GROUP == "b")[:, None]
W = np.exp(RNG.normal(size=(N, 4)))
GENES = ["p", "q", "r", "s"]
WORDS = [f"sub-{i}" for i in range(1, N + 1)]
NUMBERS = list(range(500101, 500101 + N))
F = stats.f_oneway(Y[:6], Y[6:]).statistic
LONG = pd.DataFrame({"subject": [f"s{i}" for i in range(6)] * 2, "cond": GROUP})
PAIRED = stats.ttest_rel(Y[:6], Y[6:]).statistic ** 2

# The table's IDs, and what some program has made of them.
SPELLINGS = {
    "the same": (WORDS, WORDS),
    "numbers": (NUMBERS, NUMBERS),
    "numbers as text": (NUMBERS, list(map(str, NUMBERS))),
    "R's dots": (WORDS, [word.replace("-", ".") for word in WORDS]),
    "R's X": (NUMBERS, [f"X{number}" for number in NUMBERS]),
    "capitals": (WORDS, [word.upper() for word in WORDS]),
    "zeros": (WORDS, [f"sub-{i:03}" for i in range(1, N + 1)]),
    "no prefix": (list(range(1, N + 1)), WORDS),
    "paths": (WORDS, [f"bam/{word}.sorted.bam" for word in WORDS]),
    "longer names": (WORDS, [f"{word}_Aligned_out" for word in WORDS]),
}


def weighted_f(y, w):
    """The F of two groups, from their weighted means."""
    w = np.broadcast_to(w, y.shape)
    means = [np.average(y[part], 0, w[part]) for part in (slice(6), slice(6, None))]
    within = (w * (y - np.repeat(means, 6, axis=0)) ** 2).sum(0) / (N - 2)
    return (means[0] - means[1]) ** 2 / (1 / w[:6].sum(0) + 1 / w[6:].sum(0)) / within


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ja.AnovaWarning)
        return ja.anova(*arguments, **options)


def saved(frame, path, **options):
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_csv(path, **options)
    return path


# Each takes a frame of samples by genes.
CONTAINERS = {
    "index": lambda frame, _: frame,
    "column": lambda frame, _: frame.reset_index(names="sample"),
    "header": lambda frame, _: frame.T,
    "polars": lambda frame, _: pl.DataFrame(frame.reset_index(names="name").to_dict("list")),
    "arrow": lambda frame, _: pa.table(frame.reset_index(names="id").to_dict("list")),
    "arrow-backed": lambda frame, _: frame.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "xarray": lambda frame, _: xr.DataArray(frame, dims=("obs", "gene")),
    "xarray, turned": lambda frame, _: xr.DataArray(frame.T, dims=("gene", "obs")),
    "list of Series": lambda frame, _: [row for _, row in frame.iterrows()],
    "csv": lambda frame, folder: saved(frame, folder / "rows.csv"),
    "csv, turned": lambda frame, folder: saved(frame.T, folder / "turned.csv", index_label="gene"),
    "parquet": lambda frame, folder: saved(frame, folder / "rows.parquet"),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_shuffled_relabelled_and_turned_input_gives_the_same_result(container, tmp_path):
    rng, pack = np.random.default_rng(list(container.encode())), CONTAINERS[container]
    expected = weighted_f(Y, W)
    for spelling in rng.choice(list(SPELLINGS), len(SPELLINGS) if "csv" in container else 3, False):
        own, theirs = SPELLINGS[spelling]
        table = pd.DataFrame({"subject": own, "g": GROUP}).iloc[rng.permutation(N)]
        y = pd.DataFrame(Y, theirs, GENES).iloc[rng.permutation(N)]
        w = pd.DataFrame(W, theirs, GENES).iloc[rng.permutation(N), rng.permutation(4)]
        (tmp_path / spelling).mkdir()
        fit = quietly("~ g", table, pack(y, tmp_path), weights=pack(w, tmp_path / spelling))
        np.testing.assert_allclose(fit["g"].F, expected, 1e-9, err_msg=spelling)
        assert any("were matched to rows by 'subject'" in note for note in fit.notes)


@pytest.mark.parametrize("container", CONTAINERS)
def test_labels_that_match_nothing_are_never_paired_in_silence(container, tmp_path):
    y = pd.DataFrame(Y, [f"GSM{900 + 7 * i}" for i in range(N)], GENES)
    table, given = {"subject": WORDS, "g": GROUP}, CONTAINERS[container](y, tmp_path)
    if "turned" in container or container == "header":
        with pytest.raises(ja.InputError, match="transpose"):
            ja.anova("~ g", table, given)
    elif container != "list of Series":
        with pytest.warns(ja.AnovaWarning, match="'GSM900' went with 'sub-1'"):
            close(ja.anova("~ g", table, given)["g"].F, F)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_one_value_for_each_row_follows_its_label(spelling):
    own, theirs = SPELLINGS[spelling]
    table = pd.DataFrame({"subject": own, "g": GROUP})
    series = pd.Series(W[:, 0], theirs, name="w").iloc[np.random.default_rng(1).permutation(N)]
    columns = series.rename_axis("subject").reset_index()
    for given in series, dict(series), xr.DataArray(series), columns, pl.from_pandas(columns):
        values, notes = per_row(table, given, "blocks")
        close(values, W[:, 0])
        assert not any(note.advice for note in notes)
        if spelling == "R's X":
            close(quietly("~ g", table, Y, weights=given)["g"].F, weighted_f(Y, W[:, :1]))


def test_a_subjects_value_serves_all_of_its_rows():
    sites = pd.Series(list("xxyyzz"), LONG["subject"][:6])[::-1]
    assert list(per_row(LONG, sites, "blocks")[0]) == list("xxyyzz") * 2
    with pytest.raises(ja.InputError, match="6 rows, 1 of them for subject 's0'"):
        ja.anova("~ cond", LONG, pd.DataFrame(Y[:6], LONG["subject"][:6]))


def test_subject_and_condition_together_identify_rows():
    frame = pd.DataFrame(Y, pd.MultiIndex.from_frame(LONG), GENES).sort_index()
    coordinates = {"subject": LONG["subject"][:6].tolist(), "cond": ["a", "b"]}
    cube = xr.DataArray(Y.reshape(2, 6, 4), coordinates, ("cond", "subject", "gene"))
    joined = frame.set_axis(["_".join(key) for key in frame.index])
    for given in (
        frame,
        frame.T,
        frame.rename_axis([None, None]),
        joined,
        joined.T,
        cube,
        cube.stack(obs=("subject", "cond")),
        cube.stack(obs=("subject", "cond")).reset_index("obs").T,
    ):
        close(quietly("~ cond", LONG, given, subject="subject")["cond"].F, PAIRED)
    with pytest.raises(ja.InputError, match=r"disagree on 'subject' in row 1 \(s1\)"):
        ja.anova("~ cond", LONG, frame.droplevel("cond"), subject="subject")
    with pytest.raises(ja.InputError, match="lack subject, cond 's5, b'"):
        ja.anova("~ cond", LONG, frame[:-1], subject="subject")


def test_weights_covariates_and_masks_follow_dimensions_and_coordinates():
    def cube(values):
        return xr.DataArray(values.reshape(N, 2, 2), {"x": [0.1, 0.2], "y": ["u", "v"]}, dims)

    def jumbled(array):
        return array.sortby("x", ascending=False).transpose(*array.dims[::-1])

    dims, table = ("obs", "x", "y"), {"g": GROUP}
    close(quietly("~ g", table, cube(Y), weights=jumbled(cube(W)))["g"].F.ravel(), weighted_f(Y, W))
    fit = quietly("~ z", table, cube(Y), covariates={"z": jumbled(cube(W))})
    slopes = [stats.linregress(W[:, j], Y[:, j]) for j in range(4)]
    close(fit["z"].F.ravel(), [(line.slope / line.stderr) ** 2 for line in slopes])
    mask = cube(Y)[0].copy(data=[[True, True], [False, True]])
    for given in jumbled(mask), jumbled(mask).to_pandas().rename_axis(index=None, columns=None):
        assert quietly("~ g", table, cube(Y), mask=given).n.tolist() == [[N, N], [0, N]]
    chosen = pd.Series([True, False, True, True], GENES)[::-1]
    for given in chosen, dict(chosen), pl.from_pandas(chosen.rename("keep").reset_index()):
        fit = quietly("~ g", table, pd.DataFrame(Y, columns=GENES), mask=given)
        assert fit.n.tolist() == [N, 0, N, N]
    with pytest.raises(ja.InputError, match="weights lack y 'v'"):
        ja.anova("~ g", table, cube(Y), weights=cube(W).assign_coords(y=["u", "w"]))


def test_weights_follow_the_responses_labels_when_the_table_has_none():
    y, w = (pd.DataFrame(values, WORDS, GENES) for values in (Y, W))
    close(quietly("~ g", {"g": GROUP}, y, weights=w[::-1])["g"].F, weighted_f(Y, W))
    with pytest.warns(ja.AnovaWarning, match="weights have none that match"):
        fit = ja.anova("~ g", {"id": WORDS, "g": GROUP}, y[::-1], weights=W)
    close(fit["g"].F, weighted_f(Y, W))


def test_numbers_that_only_count_are_not_taken_for_ids(tmp_path):
    table = pd.DataFrame({"id": np.random.default_rng(0).permutation(N), "g": GROUP})
    times = pd.DataFrame(np.tile(Y, 5), columns=list(map(str, range(20))))
    close(quietly("~ g", table, pd.DataFrame(Y))["g"].F, F)
    close(quietly("~ g", table, times)["g"].F[:4], F)
    with pytest.raises(ja.InputError, match="have 11 rows"):
        ja.anova("~ g", table, times[1:])
    with pytest.warns(ja.AnovaWarning, match="by their order"):
        close(ja.anova("~ g", table, saved(pd.DataFrame(Y), tmp_path / "y.csv"))["g"].F, F)


def test_coordinates_that_only_count_leave_the_order_alone():
    table = {"subject": range(1, N + 1), "trial": [1, 2, 3] * 4, "g": GROUP}
    for name in "trial", "sample":
        close(quietly("~ g", table, xr.DataArray(Y, {name: range(N)}, (name, "x")))["g"].F, F)
    square = xr.DataArray(np.tile(Y, 3), {"channel": range(N, 0, -1)}, ("obs", "channel"))
    close(quietly("~ g", table, square)["g"].F[:4], F)


def test_a_column_of_ids_is_never_a_response():
    frame = pd.DataFrame(Y, columns=GENES)
    for name in "id", "lh.aparc.thickness":
        given = pd.concat([pd.Series(NUMBERS, name=name), frame], axis=1)
        close(quietly("~ g", {"g": GROUP}, given)["g"].F, F)
        close(quietly("~ g", {"Subject": NUMBERS, "g": GROUP}, given[::-1])["g"].F, F)
    among = frame.copy()
    among.insert(2, "eid", NUMBERS)
    close(quietly("~ g", {"g": GROUP}, among)["g"].F, F)
    with pytest.warns(ja.AnovaWarning, match="'who', rises as IDs do"):
        ja.anova("~ g", {"g": GROUP}, given.rename(columns={name: "who"}))


def images(folder, names, values=Y):
    for name, volume in zip(names, values, strict=True):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        nib.save(nib.Nifti1Image(volume.reshape(2, 2, 1), np.eye(4)), folder / name)
    return [folder / name for name in names]


@pytest.mark.parametrize(
    ("ids", "name"),
    [
        (WORDS, "sub-{}_con.nii"),
        (range(1, N + 1), "sub-{:02}/stats/cope1.nii"),
        ([f"s{i:02}" for i in range(1, N + 1)], "heat_sub_{}.nii"),
        ([f"P{i}" for i in range(1, N + 1)], "P{}/con_0001.nii"),
        (range(1, N + 1), "{}.nii"),
        ([f"S{i}" for i in range(1, N + 1)], "swS{}.nii"),
        (range(701, 701 + N), "beta_7{:02}_run1.nii"),
    ],
)
def test_lists_of_images_are_matched_by_their_names(ids, name, tmp_path):
    names, rng = [name.format(i + 1) for i in range(N)], np.random.default_rng(0)
    y, w = images(tmp_path / "y", names), images(tmp_path / "w", names, W)
    table = {"participant_id": list(ids), "g": GROUP}
    fit = quietly("~ g", table, sorted(y), weights=[nib.load(w[i]) for i in rng.permutation(N)])
    close(fit["g"].F.ravel(), weighted_f(Y, W))
    assert not any("matched" in note for note in quietly("~ g", table, y).notes)
    with pytest.warns(ja.AnovaWarning, match="named after other rows"):
        ja.anova("file ~ g", {**table, "file": [y[i] for i in rng.permutation(N)]})


def test_names_of_images_may_hold_conditions_too(tmp_path):
    paths = images(tmp_path, [f"sub-{s}_task-{c}.nii" for s, c in LONG.to_numpy()])
    for given in sorted(paths), tmp_path / "sub-{subject}_task-{cond}.nii":
        close(quietly("~ cond", LONG, given, subject="subject")["cond"].F.ravel(), PAIRED)
    with pytest.raises(ja.InputError, match="disagree on 'subject'"):
        ja.anova("~ cond", LONG.replace({"a": "x", "b": "y"}), sorted(paths), subject="subject")


def test_names_of_images_that_settle_nothing(tmp_path):
    table = pd.DataFrame({"id": range(1, N + 1), "g": GROUP})
    numbered = images(tmp_path, [f"con_{i:04}.nii" for i in range(1, N + 1)])
    close(quietly("~ g", table, numbered)["g"].F.ravel(), F)
    with pytest.warns(ja.AnovaWarning, match="con_0001.nii' went with '12'"):
        close(ja.anova("~ g", table.assign(id=range(N, 0, -1)), numbered)["g"].F.ravel(), F)
    by_row = images(tmp_path, [f"s{i}.nii" for i in range(N)])
    with pytest.warns(ja.AnovaWarning, match="by their order"):
        close(ja.anova("~ cond", LONG, by_row, subject="subject")["cond"].F.ravel(), PAIRED)
    people = images(tmp_path, [f"{word}.nii" for word in WORDS])
    close(quietly("~ g", {"g": GROUP, "site_id": [1, 2, 3] * 4}, people)["g"].F.ravel(), F)
    anew = images(tmp_path, [f"{g}/sub-{i % 6 + 1}.nii" for i, g in enumerate(GROUP)])
    with pytest.warns(ja.AnovaWarning, match="by their order"):
        close(ja.anova("~ g", table, anew)["g"].F.ravel(), F)
    with pytest.warns(
        ja.AnovaWarning, match=r"con_0003.nii is listed for the rows 2 \(id 3\), 3 \(id 4\)"
    ):
        ja.anova("file ~ g", table.assign(file=[*numbered[:3], *numbered[2:-1]]))


def test_maps_of_one_file_are_matched_by_their_labels():
    arrays = [
        nib.gifti.GiftiDataArray(Y[i].astype("f4"), meta={"Name": f"{WORDS[i]}_beta"})
        for i in np.random.default_rng(0).permutation(N)
    ]
    close(quietly("~ g", {"id": WORDS, "g": GROUP}, nib.GiftiImage(darrays=arrays))["g"].F, F, 1e-5)


def test_a_mapping_of_ids_to_images():
    given = {WORDS[i]: nib.Nifti1Image(Y[i].reshape(2, 2, 1), np.eye(4)) for i in range(N)[::-1]}
    close(quietly("~ g", {"id": WORDS, "g": GROUP}, given)["g"].F.ravel(), F)


def test_notes_name_what_is_odd_or_left_over(tmp_path):
    table, y = {"id": WORDS, "g": GROUP}, pd.DataFrame(Y, WORDS, GENES)
    with pytest.warns(ja.AnovaWarning, match="'sub-3b' was taken for 'sub-3'"):
        ja.anova("~ g", table, y.rename({"sub-3": "sub-3b"})[::-1])
    path = saved(y.T.assign(pilot=1.5), tmp_path / "genes.csv", index_label="gene")
    assert quietly("~ g", table, path).notes[0].endswith("; 1 other had no match: 'pilot'.")
