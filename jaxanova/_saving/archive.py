"""A fit as a JSON record and plain arrays, and back. docs/files.md describes the format.

Opening rebuilds the design from the saved columns. Linear algebra libraries differ in the basis
that they choose, so each stratum's basis is saved too, and coordinates are turned to the new one.
"""

from __future__ import annotations

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxanova._design.build import build_plan
from jaxanova._design.formula import parse_formula
from jaxanova._design.options import make_options
from jaxanova._design.plan import Plan
from jaxanova._design.variables import is_numeric, make_factor
from jaxanova._images.layout import Layout
from jaxanova._images.spaces import Space
from jaxanova._messages import InputError, Note
from jaxanova._models.evidence import Evidence
from jaxanova._results.estimates import Estimates
from jaxanova._results.permutations import Permutations, PermutationTest
from jaxanova._saving.folder import MANIFEST, finish_pending
from jaxanova._typing import Array

FORMAT_VERSION = 1
ARRAYS = "fit.npz"
Included = Mapping[str, Estimates | Permutations]


class Contents(NamedTuple):
    evidence: Evidence
    notes: tuple[Note, ...]
    included: Included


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
    names = list(dict.fromkeys([*plan.formula.columns, *plan.options.subject]))
    for number, name in enumerate(names):
        column = plan.table[name]
        if is_numeric(column) and name in {c.symbol.column for c in plan.model.covariates.values()}:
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
    return plan


def _turn(plan: Plan, arrays: Mapping[str, Array], coordinates: Array) -> Array:
    """Express coordinates, along axis 0, in the rebuilt bases."""
    turned = coordinates.copy()
    for s, (stratum, part) in enumerate(zip(plan.strata, plan.coordinate_slices, strict=True)):
        if stratum.rank and not np.array_equal(stratum.basis, saved := arrays[f"basis {s}"]):
            block = stratum.basis.T @ saved @ coordinates[part].reshape(stratum.rank, -1)
            turned[part] = block.reshape(turned[part].shape)
    return turned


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


def _pack_included(item: Estimates | Permutations) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(item, Permutations):
        parts = [_under(str(i), test._arrays) for i, test in enumerate(item.values())]
        record = {"kind": "permutations", "tests": [dict(test._record) for test in item.values()]}
        return record, {name: values for part in parts for name, values in part.items()}
    return {
        "kind": "estimates",
        "labels": item._labels.to_dict("list"),
        "description": item._description,
        "by": item._by,
        "adjust": item._adjust,
        "alternative": item._alternative,
    }, {"functionals": item._functionals}


def _unpack_included(
    evidence: Evidence,
    record: Mapping[str, Any],
    arrays: Mapping[str, Array],
    bases: Mapping[str, Array],
) -> Estimates | Permutations:
    if record["kind"] == "permutations":
        tests = {
            test["name"]: PermutationTest(evidence.layout, test, _within(str(i), arrays))
            for i, test in enumerate(record["tests"])
        }
        return Permutations(evidence, tests)
    return Estimates(
        evidence,
        pd.DataFrame(record["labels"]),
        _turn(evidence.plan, bases, arrays["functionals"].T).T,
        record["description"],
        tuple(record["by"]),
        record["adjust"],
        record["alternative"],
    )


def pack(contents: Contents) -> tuple[dict[str, Any], dict[str, Array]]:
    evidence = contents.evidence
    record: dict[str, Any] = {"notes": [note._asdict() for note in contents.notes], "included": {}}
    record["model"], design = _pack_plan(evidence.plan)
    record["responses"], layout = _pack_layout(evidence.layout)
    arrays = _under("model", design) | _under("responses", layout) | _under("fit", evidence.arrays)
    for number, (name, item) in enumerate(contents.included.items()):
        record["included"][name], more = _pack_included(item)
        arrays |= _under(f"included/{number}", more)
    return record, arrays


def unpack(path: Any) -> Contents:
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
        design, fit = _within("model", arrays), _within("fit", arrays)
        plan = _unpack_plan(record["model"], design)
        fit["coordinates"] = _turn(plan, design, fit["coordinates"])
        evidence = Evidence(
            plan, _unpack_layout(record["responses"], _within("responses", arrays)), fit
        )
        included = {
            name: _unpack_included(evidence, item, _within(f"included/{number}", arrays), design)
            for number, (name, item) in enumerate(record["included"].items())
        }
        return Contents(evidence, tuple(Note(**note) for note in record["notes"]), included)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The results in {folder} are damaged ({error!r}).") from None
