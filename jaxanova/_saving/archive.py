"""A fit as a JSON record and plain arrays, and back. docs/files.md describes the format.

Opening rebuilds the design from the saved columns. Linear algebra libraries differ in the basis
that they choose, so each stratum's basis is saved too, and the rebuilt design takes it over.
"""

from __future__ import annotations

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxanova._design.build import build_plan, needed_columns
from jaxanova._design.formula import parse_formula
from jaxanova._design.options import make_options
from jaxanova._design.plan import Plan
from jaxanova._design.variables import is_numeric, make_factor
from jaxanova._images.layout import Layout
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, Note
from jaxanova._models.choice import error_model
from jaxanova._models.interface import ErrorModel
from jaxanova._questions.margins import Means
from jaxanova._questions.parameters import Coefficients
from jaxanova._questions.question import Question, StoredRows, Subject
from jaxanova._results.estimates import Estimates, rows_of
from jaxanova._results.permutations import Permutations, PermutationTest, arrays_of, record_of
from jaxanova._results.results import Results
from jaxanova._results.t_tests import Rows
from jaxanova._saving.folder import MANIFEST, finish_pending
from jaxanova._saving.migrations import migrate
from jaxanova._typing import Array, PathLike

FORMAT_VERSION = 2
ARRAYS = "fit.npz"


def _plain(values: Any) -> Array:
    """Give an array that needs no pickle."""
    array = np.asarray(values)
    return (
        np.array(list(map(str, array.ravel())), str).reshape(array.shape)
        if array.dtype.kind in "OT"
        else array
    )


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}/{name}": values for name, values in arrays.items()}


def _within(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {
        k.removeprefix(f"{prefix}/"): v for k, v in arrays.items() if k.startswith(f"{prefix}/")
    }


def _pack_plan(plan: Plan) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = {"rows": plan.rows, "weights": plan.weights, "index": _plain(plan.table.index)}
    arrays |= {f"basis {s}": stratum.basis for s, stratum in enumerate(plan.strata)}
    names = needed_columns(plan.formula, plan.options)
    labels = {*plan.model.factors, *plan.options.subject, *plan.options.variance_groups}
    labels |= {*plan.formula.factors, *plan.options.factors}
    covariates = {covariate.symbol.column for covariate in plan.model.covariates.values()}
    for number, name in enumerate(names):
        column = plan.table[name]
        if is_numeric(column) and (name in covariates or name not in labels):
            arrays[f"values {number}"] = column.to_numpy(float, na_value=np.nan)
            continue
        factor, codes = make_factor(column.iloc[plan.rows.ravel()]), np.full(len(column), -1)
        codes[plan.rows.ravel()] = factor.codes
        arrays |= {f"codes {number}": codes, f"levels {number}": np.array(factor.levels, str)}
    options = dataclasses.asdict(plan.options) | {"factors": list(plan.model.factors)}
    record = {"formula": plan.formula.text, "options": options, "columns": names}
    return record | {"terms": plan.terms, "within": plan.within, "n": plan.rows.size}, arrays


def _unpack_plan(record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Plan:
    columns = {
        name: arrays[f"values {number}"]
        if f"values {number}" in arrays
        else pd.Categorical.from_codes(arrays[f"codes {number}"], arrays[f"levels {number}"])
        for number, name in enumerate(record["columns"])
    }
    table, options = pd.DataFrame(columns, arrays["index"]), make_options(**record["options"])
    unused = ~np.isin(np.arange(len(table)), arrays["rows"])
    plan = build_plan(parse_formula(record["formula"]), table, options, arrays["weights"], unused)
    if not np.array_equal(plan.rows, arrays["rows"]):
        raise ValueError("its rows do not match its design")
    return plan.in_bases([arrays[f"basis {s}"] for s in range(len(plan.strata))])


def _pack_layout(layout: Layout) -> tuple[dict[str, Any], dict[str, Array]]:
    record: dict[str, Any] = {"shape": layout.shape, "axes": layout.names, "space": None}
    record["coordinates"] = {name: axes for name, (axes, _) in layout.coordinates.items()}
    arrays = {
        f"coordinate {i}": _plain(values)
        for i, (_, values) in enumerate(layout.coordinates.values())
    }
    if layout.space:
        record["space"], more = layout.space.to_saved()
        arrays |= more
    return record, arrays | ({} if layout.index is None else {"index": layout.index})


def _unpack_layout(record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Layout:
    shape = tuple(record["shape"])
    coordinates = {
        name: (tuple(axes), arrays[f"coordinate {i}"])
        for i, (name, axes) in enumerate(record["coordinates"].items())
    }
    space = record["space"] and Space.from_saved(shape, record["space"], arrays)
    return Layout(shape, arrays.get("index"), tuple(record["axes"]), coordinates, space)


def _pack_subject(subject: Subject) -> dict[str, Any]:
    if isinstance(subject, Means):
        return {"kind": "means", **dataclasses.asdict(subject)}
    return {"kind": "stored" if isinstance(subject, StoredRows) else "coefficients"}


def _unpack_subject(record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Subject:
    if record["kind"] == "means":
        return Means(record["factors"], record["points"], record["weights"], record["slope"])
    return StoredRows(arrays["functionals"]) if record["kind"] == "stored" else Coefficients()


def _pack_rows(rows: Rows) -> tuple[dict[str, Any], dict[str, Array]]:
    weights, subjects = rows.question.weights.tocoo(), rows.question.subjects
    record = {
        "kind": "estimates",
        "labels": rows.labels.to_dict("list"),
        "description": rows.description,
        "by": rows.by,
        "adjust": rows.adjust,
        "alternative": rows.alternative,
        "notes": rows.notes,
        "subjects": list(map(_pack_subject, subjects)),
        "shape": weights.shape,
    }
    arrays = {"entries": np.stack([weights.row, weights.col]), "weights": weights.data}
    if isinstance(subjects[0], StoredRows):
        arrays["functionals"] = subjects[0].values
    return record, arrays


def _unpack_rows(
    model: ErrorModel, layout: Layout, record: Mapping[str, Any], arrays: Mapping[str, Array]
) -> Rows:
    subjects = tuple(_unpack_subject(subject, arrays) for subject in record["subjects"])
    weights = sparse.csr_array(
        (arrays["weights"], tuple(arrays["entries"])), tuple(record["shape"])
    )
    return Rows(
        model,
        layout,
        pd.DataFrame(record["labels"]),
        Question(subjects, weights),
        record["description"],
        tuple(record["by"]),
        record["adjust"],
        record["alternative"],
    )


def _pack_included(item: Estimates | Permutations) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(item, Estimates):
        return _pack_rows(rows_of(item))
    parts = [_under(str(i), arrays_of(test)) for i, test in enumerate(item.values())]
    record = {"kind": "permutations", "tests": [dict(record_of(test)) for test in item.values()]}
    return record, {name: values for part in parts for name, values in part.items()}


def _unpack_included(
    model: ErrorModel, layout: Layout, record: Mapping[str, Any], arrays: Mapping[str, Array]
) -> Estimates | Permutations:
    if record["kind"] == "estimates":
        return Estimates(_unpack_rows(model, layout, record, arrays))
    tests = {
        test["name"]: PermutationTest(layout, test, _within(str(i), arrays))
        for i, test in enumerate(record["tests"])
    }
    return Permutations(model, tests)


def pack(results: Results) -> tuple[dict[str, Any], dict[str, Array]]:
    record: dict[str, Any] = {"notes": [note._asdict() for note in results.notes], "included": {}}
    record["record"] = dict(results.record)
    record["model"], design = _pack_plan(results.plan)
    record["responses"], layout = _pack_layout(results.layout)
    arrays = _under("model", design) | _under("responses", layout)
    arrays |= _under("fit", results.model.to_arrays())
    if (outliers := results.saved_outliers) is not None:
        columns = outliers.reset_index(names="position").items()
        arrays |= _under("outliers", {str(name): _plain(values) for name, values in columns})
    for number, (name, item) in enumerate(results.included.items()):
        record["included"][name], more = _pack_included(item)
        arrays |= _under(f"included/{number}", more)
    return record, arrays


def _results(record: Mapping[str, Any], arrays: Mapping[str, Array]) -> Results:
    plan = _unpack_plan(record["model"], _within("model", arrays))
    model = error_model(plan).from_arrays(plan, _within("fit", arrays))
    layout = _unpack_layout(record["responses"], _within("responses", arrays))
    included = {
        name: _unpack_included(model, layout, item, _within(f"included/{number}", arrays))
        for number, (name, item) in enumerate(record["included"].items())
    }
    outliers = None
    if columns := _within("outliers", arrays):
        outliers = pd.DataFrame(columns).set_index("position").rename_axis(None)
    notes = tuple(Note(**note) for note in record["notes"])
    return Results(model, layout, notes, None, included, record["record"], saved_outliers=outliers)


def unpack(path: PathLike) -> Results:
    folder = Path(path).expanduser()
    folder = folder.parent if folder.name == MANIFEST else folder
    finish_pending(folder)
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(f"{folder} holds no saved results: it has no {MANIFEST}.")
    try:
        record = json.loads((folder / MANIFEST).read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} was saved by a newer jaxanova. Upgrade to open it.")
        with np.load(folder / ARRAYS, allow_pickle=False) as file:
            arrays = dict(file)
        migrate(record, arrays)
        return _results(record, arrays)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The results in {folder} are damaged ({error!r}).") from None
