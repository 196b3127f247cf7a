"""Other programs' tables and arrays, and the ways in which they mark a gap."""

import bz2
import datetime
import decimal
import gzip

import h5py
import mne
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xarray as xr
import zarr
from scipy import stats
from support import close, write_images

import jaxanova as ja

N = 12
Y = np.random.default_rng(0).normal(8, 1, (N, 4)).round(3)
TABLE = pd.DataFrame({"sample": [f"S{i}" for i in range(N)], "g": ["T1", "T2"] * 6, "y": Y[:, 0]})
F = stats.f_oneway(Y[::2], Y[1::2]).statistic
WITHOUT_FIRST = stats.f_oneway(Y[2::2], Y[1::2]).statistic


def written(folder, lines, name="table.txt"):
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


def test_tables_of_polars_and_arrow():
    columns = TABLE.to_dict("list")
    arrow_backed = TABLE.convert_dtypes(dtype_backend="pyarrow")
    for table in pl.DataFrame(columns), pl.LazyFrame(columns), pa.table(columns), arrow_backed:
        close(ja.anova("y ~ g", table)["g"].F, F[0])
    ordered = pl.DataFrame(columns).cast({"g": pl.Enum(["T2", "T1"])})
    assert list(ja.anova("y ~ g", ordered).cell_counts()["g"]) == ["T2", "T1"]


def test_arrow_backed_paths_and_an_afni_table_with_tabs(tmp_path):
    names = write_images(tmp_path, Y.reshape(N, 2, 2, 1))
    table = TABLE.assign(file=[str(tmp_path / name) for name in names])
    table = table.convert_dtypes(dtype_backend="pyarrow")
    close(ja.anova("file ~ g", table)["g"].F.ravel(), F)
    close(ja.anova("~ g", table, table["file"])["g"].F.ravel(), F)
    rows = [f"s{i}\t{g}\t{name}" for i, (g, name) in enumerate(zip(TABLE["g"], names, strict=True))]
    path = written(tmp_path, [" \\\n".join(["Subj\tg\tInputFile", *rows])])
    close(ja.anova("InputFile ~ g", path)["g"].F.ravel(), F)


@pytest.mark.parametrize("mark", ["#DIV/0!", "#N/A", "#WERT!", "#NAME?", "Err:502", ".a", "._"])
def test_errors_of_spreadsheets_and_special_missing_values(mark, tmp_path):
    table = TABLE.assign(y=[mark, *Y[1:, 0]])
    table.to_csv(tmp_path / "t.csv", index=False)
    close(ja.anova("y ~ g", tmp_path / "t.csv")["g"].F, WITHOUT_FIRST[0])
    close(ja.anova("~ g", TABLE[["sample", "g"]], table[["sample", "y"]])["g"].F, WITHOUT_FIRST[:1])
    if mark[0] != ".":
        TABLE.assign(g=[mark, *TABLE["g"][1:]]).to_excel(tmp_path / "t.xlsx", index=False)
        close(ja.anova("y ~ g", tmp_path / "t.xlsx")["g"].F, WITHOUT_FIRST[0])
        close(ja.anova("y ~ g", table)["g"].F, WITHOUT_FIRST[0])


def test_spss_stata_and_sas(tmp_path):
    coded = TABLE.assign(g=[2.0, 1.0] * 6, y=[-9, *Y[1:, 0]], mood=[1.0, 2, 2, 3] * 3)
    labels = {"g": {1: "placebo", 2: "drug"}, "mood": {1: "low", 2: "fair", 3: "good"}}
    pyreadstat.write_sav(
        coded, tmp_path / "t.sav", variable_value_labels=labels, missing_ranges={"y": [-9]}
    )
    pyreadstat.write_dta(
        coded.assign(y=["a", *Y[1:, 0].tolist()]),
        tmp_path / "t.dta",
        variable_value_labels=labels,
        missing_user_values={"y": ["a"]},
    )
    mood = stats.f_oneway(coded["mood"][::2], coded["mood"][1::2]).statistic
    for table in tmp_path / "t.sav", tmp_path / "t.dta", ja.read_table(tmp_path / "t.sav"):
        fit = ja.anova("y ~ g", table)
        close(fit["g"].F, WITHOUT_FIRST[0])
        assert list(fit.cell_counts()["g"]) == ["placebo", "drug"]
        close(ja.anova("mood ~ g", table)["g"].F, mood)
    pyreadstat.write_xport(TABLE, tmp_path / "t.xpt")
    close(ja.anova("~ g", TABLE[["sample", "g"]][::-1], tmp_path / "t.xpt")["g"].F, F[:1])
    TABLE.to_feather(tmp_path / "t.feather")
    TABLE.to_stata(tmp_path / "old.dta", version=114)
    for name in "t.xpt", "t.feather", "old.dta":
        close(ja.anova("y ~ g", tmp_path / name)["g"].F, F[0])


def test_decimals_are_numbers_and_dates_are_spelled_as_in_a_csv(tmp_path):
    days = [datetime.datetime(2024, 3, 4), datetime.datetime(2024, 4, 3)] * 6
    table = TABLE.assign(day=days, x=[decimal.Decimal(str(value)) for value in Y[:, 1]])
    table.to_parquet(tmp_path / "t.parquet")
    table.to_excel(tmp_path / "t.xlsx", index=False)
    line = stats.linregress(Y[:, 1], Y[:, 0])
    close(ja.anova("y ~ x", tmp_path / "t.parquet")["x"].F, (line.slope / line.stderr) ** 2)
    for name in "t.parquet", "t.xlsx":
        fit = ja.anova("y ~ day", tmp_path / name)
        assert list(fit.cell_counts()["day"]) == ["2024-03-04", "2024-04-03"]
        assert any("holds dates" in note for note in fit.notes)


def test_design_files_of_fsl_and_freesurfer(tmp_path):
    rows = [f"1.000000e+00\t{i % 2:e}\t" for i in range(N)]
    head = ["/NumWaves\t2", f"/NumPoints\t{N}", "/PPheights\t\t1\t1", "", "/Matrix"]
    close(ja.anova("~ EV2", written(tmp_path, head + rows, "design.mat"), Y)["EV2"].F, F)
    with pytest.raises(ja.InputError, match="states /NumPoints 12 but has 11"):
        ja.anova("~ EV2", written(tmp_path, head + rows[1:], "design.mat"), Y)
    head = ["GroupDescriptorFile 1", "# A study", "Class T1 plus blue", "Class T2", "Variables y"]
    rows = [f"Input {' '.join(map(str, row))}" for row in TABLE.to_numpy()]
    close(ja.anova("y ~ Class", written(tmp_path, head + rows, "g.fsgd"))["Class"].F, F[0])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.rds", gzip.compress(b"X\n\0\0\0\3" + bytes(50)), "an R data file.*write.csv"),
        ("t.mat", b"MATLAB 5.0 MAT-file" + bytes(99), "MATLAB file.*writetable"),
        ("t.h5ad", b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        ("t.xls", b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted Excel"),
        ("t.json", b'[{"a": 1},\n{"a": 2}]', "JSON.*read_json"),
        ("t.csv.bz2", bz2.compress(b"a,b\n1,2\n"), "bzip2"),
        ("t.sav", b"$FL2@(#) SPSS".ljust(80), "as SPSS data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_formats_that_are_not_read_are_named(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    for arguments in ("y ~ g", tmp_path / name), ("~ g", TABLE, tmp_path / name):
        with pytest.raises(ja.InputError, match=message) as refusal:
            ja.anova(*arguments)
        assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("above", "header", "about", "sample", "below"),
    [
        (['# Program:featureCounts v2; Command:"featureCounts" "-a"'], "Geneid Chr Start Length",
         "1;1 10;90 102", "aligned/{}.bam", []),
        ([], "gene_id gene_name", "Actb", "{}", []),
        (['!Series_title\t"x"', "!Sample_title" + "\tt" * N, "", "!series_matrix_table_begin"],
         '"ID_REF"', "", '"{}"', ["!series_matrix_table_end"]),
        (["#1.2", f"4\t{N}"], "Name Description", "na", "{}", []),
        ([], "", "", "{}", []),
    ],
    ids=["featureCounts", "two names", "GEO", "GCT", "R"],
)  # fmt: skip
def test_gene_matrices(above, header, about, sample, below, tmp_path):
    names = "\t".join([*header.split(), *map(sample.format, TABLE["sample"][::-1])])
    rows = ["\t".join([f"G{i}", *about.split(), *map(str, y[::-1])]) for i, y in enumerate(Y.T)]
    fit = ja.anova("~ g", TABLE, written(tmp_path, [*above, names, *rows, *below]))
    close([fit.table(f"G{i}").loc["g", "F"] for i in range(4)], F)


@pytest.mark.parametrize("first", [1, 101])
def test_numeric_sample_ids_in_a_header(first, tmp_path):
    ids = np.arange(first, first + N)
    genes = pd.DataFrame(Y.T, pd.Index([7157, 672, 675, 1956], name="entrez"), ids)
    genes.to_csv(tmp_path / "genes.csv")
    table = TABLE.assign(sample=ids).sort_values("g")
    fit = ja.anova("~ g", table, tmp_path / "genes.csv")
    close(fit.table("672").loc["g", "F"], F[1])
    close(ja.anova("~ g", table, genes)["g"].F, F)


@pytest.mark.parametrize("name", ["Total", "__no_feature"])
def test_a_summary_among_the_genes_is_warned_of(name):
    genes = pd.DataFrame(Y.T, [*"pqr", name], TABLE["sample"])
    with pytest.warns(ja.AnovaWarning, match=f"'{name}' looks like a summary"):
        ja.anova("~ g", TABLE, genes)
    with pytest.warns(ja.AnovaWarning, match="last row is called 'Total'"):
        ja.anova("y ~ g", TABLE.replace("S11", "Total"))


def test_participants_without_ids_say_so():
    people = {"group": list("xy") * 6, "age": [20, 30] * 6}
    with pytest.raises(ja.InputError, match="no column of IDs.*participant_id"):
        ja.anova("y ~ group", TABLE, participants=people)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gaps_that_an_array_declares(tmp_path):
    y = Y.copy()
    y[0, 0] = np.nan
    filled, expected = np.nan_to_num(y, nan=-9999.9), [WITHOUT_FIRST[0], *F[1:]]
    arrays = [xr.DataArray(filled, attrs={"missing_value": -9999.9})]
    arrays += [arrays[0].chunk(), list(np.ma.masked_less(filled, 0))]
    encodings = {"_FillValue": -9999.0}, {"_FillValue": -1, "dtype": "i2", "scale_factor": 0.001}
    for version in 2, 3:
        for number, encoding in enumerate(encodings):
            path = tmp_path / f"{version}-{number}.zarr"
            dataset = xr.Dataset({"y": (("obs", "x"), y)})
            dataset.to_zarr(path, zarr_format=version, encoding={"y": encoding})
            arrays += [zarr.open(path, mode="r")["y"], path]
    with h5py.File(tmp_path / "y.h5", "w") as file:
        file["y"] = filled
        file["y"].attrs["_FillValue"] = [-9999.9]
        for array in *arrays, file["y"]:
            close(ja.anova("~ g", TABLE, array)["g"].F, expected)
    weights = np.ma.masked_less(filled[:, 0] * 0 + np.sign(filled[:, 0]), 0)
    close(ja.anova("y ~ g", TABLE, weights=weights)["g"].F, WITHOUT_FIRST[0])


def epochs_of(metadata):
    info = mne.create_info(["Cz", "Pz"], 100, "eeg")
    return mne.EpochsArray(Y.reshape(N, 2, 2), info, tmin=0.1, metadata=metadata, verbose=False)


def test_a_folder_of_evoked_files(tmp_path):
    epochs = epochs_of(None)
    for row, group in enumerate(TABLE["g"]):
        epochs[row].average().save(tmp_path / f"s{row:02}_{group}-ave.fif", verbose="error")
    fit = ja.anova("file ~ g", str(tmp_path / "s{number}_{g}-ave.fif"))
    close(fit["g"].F.ravel(), F, 1e-4)  # FIF files hold float32.
    mne.write_evokeds(
        tmp_path / f"s00_{TABLE['g'][0]}-ave.fif", [epochs.average()] * 2, overwrite=True
    )
    with pytest.raises(ja.InputError, match="each in a file of its own"):
        ja.anova("file ~ g", str(tmp_path / "s{number}_{g}-ave.fif"))


def test_missing_codes_of_a_column_that_is_stacked():
    sheet = {"id": ["a", "b"], "pre": [-99, 4], "post": [5, -99]}
    long = ja.read_table(sheet, repeated={"time": ["pre", "post"]}, missing={"post": -99})
    close(long["value"], [-99, 5, 4, np.nan])


def test_a_dropped_row_is_named_by_its_id():
    table = {"subject": np.repeat(["04", "05", "06"], 2), "age": [np.nan] * 2 + [1, 2, 4, 3]}
    notes = ja.anova("y ~ age", table | {"y": Y[:6, 0]}).notes
    assert "0 (subject 04), 1 (subject 04)" in notes[0]


def test_mne_keeps_channels_and_times():
    epochs = epochs_of(TABLE[["sample", "g"]])
    evoked = [epochs[i].average() for i in range(N)]
    evoked[3].reorder_channels(["Pz", "Cz"])
    for fit in (
        ja.anova("~ g", TABLE[::-1], epochs),
        ja.anova("~ g", TABLE, evoked),
        ja.anova("erp ~ g", TABLE.assign(erp=evoked)),
    ):
        found = fit.to_xarray()["F"].sel(term="g")
        assert found.dims == ("channel", "time") and list(found["channel"]) == ["Cz", "Pz"]
        close(found["time"], [0.1, 0.11])
        close(found.values.ravel(), F)
    evoked[5].info["bads"] = ["Pz"]
    with pytest.warns(ja.AnovaWarning, match=r"marked bad \(Pz\)"):
        ja.anova("~ g", TABLE, evoked)
    evoked[5].pick(["Cz"])
    with pytest.raises(ja.InputError, match=r"row 5 \(S5\) lack channel 'Pz'"):
        ja.anova("~ g", TABLE, evoked)


def test_epochs_are_averaged_into_evoked():
    trials = pd.DataFrame({"id": np.repeat(list("uvw"), 4), "g": TABLE["g"]})
    table, evoked = ja.average(trials, ["id", "g"], epochs_of(trials))
    means = Y.reshape(3, 2, 2, 4).mean(axis=1)
    assert evoked[0].ch_names == ["Cz", "Pz"] and evoked[0].times[0] == 0.1
    paired = stats.ttest_rel(means[:, 0], means[:, 1]).statistic ** 2
    close(ja.anova("~ g", table, evoked, subject="id")["g"].F.ravel(), paired)


def test_labels_that_mark_an_undeclared_gap_are_warned_of(tmp_path):
    table = TABLE.assign(
        y=[-8, *Y[1:, 0]], g=[9.0, 2, *[1, 2] * 5], rating=[1.0, 2, 3, 4, 5, 3] * 2
    )
    labels = {"y": {-8: "Lost"}, "g": {1: "a", 2: "b", 9: "Refused"}, "rating": {1: "no", 5: "yes"}}
    pyreadstat.write_dta(table, tmp_path / "t.dta", variable_value_labels=labels)
    with pytest.warns(ja.AnovaWarning) as warned:
        ja.anova("y ~ g + rating", tmp_path / "t.dta")
    said = [str(w.message).partition(", which")[0] for w in warned if "labelled" in str(w.message)]
    assert sorted(said, reverse=True) == [
        "'y' has the value -8, labelled 'Lost'",
        "'g' has the value 9, labelled 'Refused'",
    ]
    fit = ja.anova("y ~ g", ja.read_table(tmp_path / "t.dta", missing={"y": -8, "g": 9}))
    close(fit["g"].F, WITHOUT_FIRST[0])
    assert not any("labelled" in note for note in fit.notes)


def test_cells_merged_over_rows(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as book:
        TABLE.set_index(["g", "sample"]).sort_index().to_excel(book, startrow=1)
        book.sheets["Sheet1"]["A1"] = "My study"
        book.sheets["Sheet1"].merge_cells("A1:C1")
    close(ja.anova("y ~ g", tmp_path / "t.xlsx")["g"].F, F[0])
