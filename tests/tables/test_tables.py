"""Table files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from support import close, repeated, two_way

import jaxanova as ja

TABLE, Y = two_way()
TABLE = TABLE.round(4).replace({"x": "Zürich", "y": "Genève", "z": "St. Gallen, Ost"})
TABLE.insert(0, "id", [f"{i:03}" for i in range(40)])
CLEAN = TABLE.to_csv(index=False)
SEMICOLONS = TABLE.to_csv(index=False, sep=";", decimal=",")
FORMULA = "y ~ a * b + age"
FORMS = {
    "plain": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode(),
    "declared": f"sep=;\n{SEMICOLONS}".encode(),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",").encode(),
    "spaces": SEMICOLONS.replace(";", " ;  ").encode(),
    "whitespace": TABLE.to_csv(index=False, sep=" ").encode(),
    "empty rows": ("\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n")).encode(),
    "title": f"My study\nExported 3 May, by the lab\n\n{CLEAN}".encode(),
    "padded title": f"My study,,,,,\n,,,,,\n{CLEAN}".encode(),
    "empty columns": CLEAN.replace("\n", ",,\n").encode(),
    "row names": TABLE.to_csv().encode(),
    "row names without a header": TABLE.to_csv(sep="\t", index_label=False).encode(),
    "minus signs": CLEAN.replace("-", "\u2212").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def same_as_clean(path):
    fit, clean = ja.anova(FORMULA, path), ja.anova(FORMULA, TABLE)
    pd.testing.assert_frame_equal(fit.table(), clean.table())
    pd.testing.assert_frame_equal(fit.cell_counts(), clean.cell_counts())


def written(tmp_path, content, name="table.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize("name", FORMS)
def test_text_forms(name, tmp_path):
    same_as_clean(written(tmp_path, FORMS[name]))


def test_workbooks_and_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "table.xlsx") as book:
        pd.DataFrame({"Read me": ["notes"]}).to_excel(book, sheet_name="About")
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "My study"
    TABLE.to_parquet(tmp_path / "table.parquet")
    same_as_clean(tmp_path / "table.xlsx")
    same_as_clean(tmp_path / "table.parquet")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace(str(TABLE["age"][4]), "unknown"),
            "'age' holds numbers, but row 6 has 'unknown'",
        ),
        (CLEAN.replace(str(TABLE["y"][4]), "<0.1"), "'y' holds numbers, but row 6 has '<0.1'"),
        (CLEAN.replace(str(TABLE["age"][4]), '"41,5"'), "mixes decimal points and commas"),
        (CLEAN.replace(str(TABLE["age"][4]), "41,5"), "Line 6 .* has 7 cells"),
        (TABLE.assign(age=TABLE["age"].astype(str) + " y").to_csv(), "'age' holds numbers with"),
        (CLEAN + CLEAN, "Line 42 .* repeats the header"),
        (CLEAN.replace(",w,", ",age,"), "more than one column named 'age'"),
        ("a;b;age;y\nx;u;1.234;1\nz;v;2.345;2\n", "'1.234' in row 2, where the mark could be"),
        (CLEAN + "Total,,,1600,40,12\n", "Line 42 .* looks like a summary"),
        (CLEAN.replace("Genève", "Gen\0ève", 1), "control characters"),
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not a table"),
        (b"PK\x03\x04 broken", "xlsx"),
        (gzip.compress(CLEAN.encode())[:-40], "truncated"),
    ],
    ids=lambda value: value[:24] if len(value) < 70 else "",
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(ja.InputError, match=message):
        ja.anova(FORMULA, written(tmp_path, content))


def test_levels_and_ids_stay_as_written(tmp_path):
    table = TABLE.assign(a=["NA", "None", "null", "n/a"] * 10, b=["007", "7", "07", "70", "1"] * 8)
    table["c"] = ["1.1", "1.10"] * 20
    path = written(tmp_path, table.to_csv(index=False))
    fit = ja.anova("y ~ a + b + C(c)", path)
    assert fit.n == 40 and fit["c"].df == 0 and len(fit.cell_counts("c")) == 2
    assert list(fit.cell_counts("a")["a"]) == ["NA", "None", "n/a", "null"]
    assert list(fit.cell_counts("b")["b"]) == ["007", "07", "1", "7", "70"]
    assert any("is analysed as a level" in note for note in fit.notes)


def test_missing_numbers_are_reported(tmp_path):
    path = written(
        tmp_path, CLEAN.replace(str(TABLE["age"][4]), "NA").replace(str(TABLE["y"][7]), "")
    )
    with pytest.warns(ja.AnovaWarning, match="missing 'age': 6"):
        assert ja.anova(FORMULA, path).n == 38


@pytest.mark.parametrize("slip", ["U", "u.", "u ", "\uff55"])
def test_levels_that_look_alike_are_reported(slip):
    with pytest.warns(ja.AnovaWarning, match=f"{slip!r}.* of 'b' differ only in letter case"):
        ja.anova("y ~ b", TABLE.assign(b=TABLE["b"].mask(TABLE.index == 0, slip)))


def test_a_word_among_the_numbers_of_an_unused_participant_is_named(tmp_path):
    people = TABLE[["id", "age"]].to_csv(sep="\t", index=False) + "099\t89+\n"
    with pytest.raises(ja.InputError, match=r"row 42 has '89\+'.* participants table"):
        ja.anova("y ~ age", TABLE[["id", "y"]], participants=written(tmp_path, people, "p.tsv"))


def test_participants_are_joined(study):
    path, table, values = study
    people = table[["a", "age"]].assign(participant_id=[f"sub-{i:02}" for i in range(40)])
    people = people.astype(object)
    people.loc[3, "a"] = people.loc[4, "age"] = "n/a"
    listed = written(path.parent, people[::-1].to_csv(sep="\t", index=False), "participants.tsv")
    expected = ja.anova("~ a + age", table.drop([3, 4]), np.delete(values, [3, 4], 0))["a"].F
    files = [
        (path.parent / name).rename(path.parent / f"sub-{i:02}_cope.nii.gz")
        for i, name in enumerate(table["file"])
    ]
    for images in ({"file": files}, {"file": files, "subject": range(40)}):
        close(ja.anova("file ~ a + age", images, participants=listed)["a"].F, expected)
    with pytest.raises(ja.InputError, match="participants table lacks '40'"):
        ja.anova("file ~ a", {"file": files, "subject": range(1, 41)}, participants=listed)


@pytest.mark.parametrize("form", ["by row", "by column", "semicolons", "frame", "parquet"])
def test_wide_responses_are_matched_by_id(form, tmp_path):
    genes = pd.DataFrame(Y, TABLE["id"], [f"gene{i}" for i in range(6)]).sample(
        frac=1, random_state=0
    )
    given = {
        "by row": lambda: written(tmp_path, genes.to_csv(), "genes.csv"),
        "by column": lambda: written(tmp_path, genes.T.to_csv(sep="\t"), "genes.tsv"),
        "semicolons": lambda: written(tmp_path, genes.to_csv(sep=";", decimal=","), "genes.csv"),
        "frame": lambda: genes,
        "parquet": lambda: (
            genes.to_parquet(tmp_path / "genes.parquet") or tmp_path / "genes.parquet"
        ),
    }[form]()
    fit = ja.anova("~ a", written(tmp_path, CLEAN), given)
    close(fit["a"].F, ja.anova("~ a", TABLE, Y)["a"].F)
    close(fit.table("gene4")["F"]["a"], fit["a"].F[4])


@pytest.mark.parametrize("numbered", [False, True])
def test_wide_responses_are_matched_by_subject_and_condition(numbered, tmp_path):
    table, y = repeated()
    if numbered:
        table = table.assign(id=pd.factorize(table["id"])[0], time=pd.factorize(table["time"])[0])
    wide = table[["id", "time", "age"]].join(pd.DataFrame(y).add_prefix("gene"))[::-1]
    options = {"subject": "id", "factors": "time"}
    fit = ja.anova("~ group * time", table, written(tmp_path, wide.to_csv(index=False)), **options)
    close(fit["group:time"].F, ja.anova("~ group * time", table, y, **options)["group:time"].F)
    partly = wide.drop(columns=["time", "age"]).reset_index(drop=True)
    with pytest.raises(ja.InputError, match="disagree on 'id' in row 0"):
        ja.anova("~ group * time", table, partly, **options)
    in_order = ja.anova("~ group * time", table, partly[::-1].set_axis(table.index), **options)
    close(in_order["group:time"].F, fit["group:time"].F)


@pytest.mark.parametrize("columns", [["y", "w"], ["count", "y"], ["id", "y", "w"], ["y"]])
def test_responses_cut_from_the_table_stay_responses(columns):
    table = TABLE.assign(count=np.arange(40) * 7 % 40)
    numbers = table[columns].drop(columns="id", errors="ignore").to_numpy()
    close(ja.anova("~ a", table, table[columns])["a"].F, ja.anova("~ a", table, numbers)["a"].F)


def test_a_series_in_another_order_is_refused(study):
    files = study[1]["file"].map(study[0].parent.joinpath)
    for call in (
        lambda: ja.anova("y ~ a", TABLE, weights=TABLE["w"][::-1]),
        lambda: ja.anova("~ a", TABLE, files[::-1]),
        lambda: ja.anova("y ~ a", TABLE).permute(blocks=TABLE["b"][::-1]),
        lambda: ja.anova("y ~ a", TABLE).permute(variance_groups=TABLE["a"][::-1]),
    ):
        with pytest.raises(ja.InputError, match="same index in different orders"):
            call()


def test_wide_responses_that_do_not_match(tmp_path):
    genes = pd.DataFrame(Y, TABLE["id"]).add_prefix("gene").astype(object)
    with pytest.raises(ja.InputError, match="lack id '000'"):
        ja.anova("~ a", TABLE, genes[1:])
    with pytest.raises(ja.InputError, match="same index in different orders"):
        ja.anova("~ a", TABLE[::-1], pd.DataFrame(Y))
    genes.iloc[2, 3] = "low"
    with pytest.raises(ja.InputError, match="'gene3' has 'low' in row 4"):
        ja.anova("~ a", TABLE, written(tmp_path, genes.to_csv()))
