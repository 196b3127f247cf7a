"""Bring results of an earlier format to the present one, a version at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxanova._typing import Array

Record = dict[str, Any]


def migrate(record: Record, arrays: dict[str, Array]) -> None:
    """Change a manifest and its arrays in place."""
    if record["format_version"] == 1:
        _from_format_1(record, arrays)


def _from_format_1(record: Record, arrays: dict[str, Array]) -> None:
    """Format 1 kept the functionals of a follow-up, and not its question.

    It has no cohorts either, so responses with designs of their own answer no new question.
    """
    record["format_version"], record["record"] = 2, {}
    record["model"]["options"]["centres_all_powers"] = True
    for number, item in enumerate(record["included"].values()):
        if item["kind"] == "estimates":
            rows = np.arange(len(arrays[f"included/{number}/functionals"]))
            item["subjects"] = [{"kind": "stored"}]
            arrays[f"included/{number}/entries"] = np.stack([rows, rows])
            arrays[f"included/{number}/weights"] = np.ones(len(rows))
            item["shape"] = [len(rows), len(rows)]
