"""Files that are not tables that we read: what each is, and how to convert it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from jaxanova._messages import InputError

MAX_TABLE_BYTES = 2_000_000_000


class _Format(NamedTuple):
    """`start` is a pattern for the first bytes, once unzipped, and `suffixes` one for the name."""

    name: str
    start: bytes | None
    suffixes: str | None
    remedy: str


_EXPORT = "Export its table as .csv or .xlsx."
_NOT_READ = (
    _Format(
        "an old or encrypted Excel file", rb"\xd0\xcf\x11\xe0", None, "Save it as .xlsx or .csv."
    ),
    _Format("a binary Excel workbook", None, "xlsb", "Save it as .xlsx or .csv."),
    _Format("an OpenDocument spreadsheet", rb"PK.{28}mimetype.*opendocument", "ods", _EXPORT),
    _Format("an Apple Numbers file", None, "numbers", _EXPORT),
    _Format("a JASP, jamovi, JMP or Prism file", None, "jasp|omv|jmp|pzfx|prism", _EXPORT),
    _Format("a document", rb"%PDF|\{\\rtf", "docx|pptx", _EXPORT),
    _Format("a web page or XML", rb"(?i)\s*<(!doctype|html|table|\?xml)", None, _EXPORT),
    _Format("a zip archive", None, "zip", "Unpack it, and give the table inside."),
    _Format(
        "an R data file",
        rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]",
        "rds|rda|rdata",
        'In R, load it and run write.csv(x, "table.csv").',
    ),
    _Format("a MATLAB file", rb"MATLAB \d", None, "In MATLAB, run writetable(x, 'table.csv')."),
    _Format(
        "an HDF5 or netCDF file",
        rb"\x89HDF|CDF[\x01\x02\x05]",
        None,
        "Open it in Python, with h5py, xarray or anndata, and pass the array or the DataFrame.",
    ),
    _Format("a NumPy file", rb"\x93NUMPY", "npz", "Load it with numpy.load, and pass the array."),
    _Format(
        "a Python pickle", rb"\x80[\x02-\x05]", None, "Load it yourself, and pass what it holds."
    ),
    _Format("JSON", None, "json|jsonl", "Read it with pandas.read_json, and pass the DataFrame."),
    _Format("an SQLite database", rb"SQLite format", None, _EXPORT),
    _Format(
        "a sparse Matrix Market file",
        rb"%%MatrixMarket",
        None,
        "Read it with scipy.io.mmread, and pass its .toarray().",
    ),
    _Format(
        "an EEG or MEG recording",
        None,
        "fif|edf|bdf|set|vhdr",
        "Read it with MNE, and pass Epochs or a list of Evoked as the responses.",
    ),
    _Format("a VTK file", rb"# vtk DataFile", "vtk|vtp", "Convert it to GIFTI, with mris_convert."),
    _Format(
        "an AFNI surface dataset",
        rb"\s*<AFNI_dataset",
        "dset",
        "Convert it to GIFTI, with ConvertDset -o_gii.",
    ),
    _Format(
        "an image",
        None,
        "nii|mgh|mgz|gii|hdr|img|head|brik",
        "Give a table that lists the images, or a pattern such as 'sub-{subject}.nii.gz'.",
    ),
    _Format(
        "compressed with bzip2, xz or Zstandard",
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd",
        None,
        "Unpack it, or compress it with gzip.",
    ),
)


def check_readable(path: Path, raw: bytes) -> None:
    """Refuse, by its name, a format that is known and not read."""
    suffix = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    for known in _NOT_READ:
        by_start = known.start is not None and re.match(known.start, raw[:200], re.DOTALL)
        if by_start or (known.suffixes is not None and re.fullmatch(known.suffixes, suffix)):
            raise InputError(
                f"{path} is {known.name}, which is not read as a table. {known.remedy}"
            )


def too_large(path: Path) -> InputError:
    return InputError(f"{path} unpacks to more than {MAX_TABLE_BYTES:,} bytes. Use Parquet.")
