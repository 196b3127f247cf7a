"""`jaxanova check`: compare each device with a float64 reference, and time it."""

from __future__ import annotations

import argparse
import itertools
import time
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxanova._analysis.design import Design
from jaxanova._cli.terminal import Terminal
from jaxanova._engine.machine import make_machine
from jaxanova._messages import InputError
from jaxanova._results.display import table_text
from jaxanova._typing import Array

_TOLERANCES = {"float64": 1e-9, "float32": 1e-4}
_ROWS, _RESPONSES, _COMPARED = 120, 50_000, 500


def _reference(table: pd.DataFrame, y: Array) -> Array:
    """Give the F of group by two NumPy least-squares fits."""
    full = np.column_stack([table["age"], pd.get_dummies(table["group"])]).astype(float)
    reduced, y = np.column_stack([table["age"], np.ones(len(y))]), y - y.mean(axis=0, dtype=float)
    small, large = (np.linalg.lstsq(x, y)[1] for x in (reduced, full))
    return np.asarray((small - large) / 2 / (large / (len(y) - 4)))


def _devices(name: str | None, terminal: Terminal) -> list[Any]:
    if name:
        return list(make_machine(None, name, None, False).devices)
    found: list[Any] = []
    for platform in ("cpu", "gpu", "tpu"):
        try:
            found += make_machine(None, platform, None, False).devices
        except InputError as absent:
            terminal.say(terminal.reword(str(absent)))
    return found


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"group": rng.choice(list("abc"), _ROWS), "age": rng.normal(0, 9, _ROWS)})
    y = rng.standard_normal((_ROWS, _RESPONSES), np.float32) + np.float32(10_000)
    design, expected = Design("~ group + age", table), _reference(table, y[:, :_COMPARED])
    print(f"JAX {jax.__version__}; {_ROWS} x {_RESPONSES:,} simulated responses, mean 10,000, SD 1")

    def largest_z(**options: Any) -> Array:
        fit = design.fit(y[:, :_COMPARED], progress=False, **options)
        return np.asarray(fit.permute("group", n_permutations=200)["group"].null["z"])

    rows, null = [], largest_z(device="cpu:0", dtype="float64")
    for device, (dtype, tolerance) in itertools.product(
        _devices(arguments.device, terminal), _TOLERANCES.items()
    ):
        if (device.platform, dtype) == ("tpu", "float64"):
            continue
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            f = design.fit(y, device=device, dtype=dtype, progress=False)["group"].F
            seconds.append(round(time.perf_counter() - start, 3))
        errors = [
            np.abs(f[:_COMPARED] / expected - 1)[expected > 0.1].max(),
            np.abs(largest_z(device=device, dtype=dtype) / null - 1).max(),
        ]
        verdict = "ok" if all(error < tolerance for error in errors) else "FAILED"
        shown = [f"{error:.0e}" for error in (*errors, tolerance)]
        rows.append(
            [f"{device.platform}:{device.id}", device.device_kind, dtype, *shown, *seconds, verdict]
        )
    columns = [
        "device",
        "kind",
        "dtype",
        "F error",
        "null error",
        "limit",
        "first (s)",
        "again (s)",
        "result",
    ]
    print(table_text(pd.DataFrame(rows, columns=columns)))
    return int(any(row[-1] != "ok" for row in rows))
