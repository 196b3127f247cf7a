"""`jaxanova check`: verify and time each device, in a block that suits a bug report."""

from __future__ import annotations

import argparse
import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxanova._cli.terminal import Terminal
from jaxanova._cli.trials import TRIALS, Trial
from jaxanova._engine.limits import available_memory, usable_cores
from jaxanova._engine.machine import Machine, make_machine
from jaxanova._messages import InputError
from jaxanova._results.display import table_text
from jaxanova._version import __version__

_PACKAGES = re.compile(r"jax(lib|[-_]cuda.*plugin)?|libtpu|numpy|scipy|pandas|numba|distributed")
# Only settings that hold no path or address are shown.
_SETTINGS = (
    "JAX_PLATFORMS",
    "JAX_ENABLE_X64",
    "CUDA_VISIBLE_DEVICES",
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
)
_COLUMNS = ("device", "dtype", "job", "error", "limit", "first (s)", "again (s)", "result")


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    devices = _devices(arguments.device, terminal)
    terminal.say("\n".join(["```", *_system(), *map(_described, devices)]))
    rows, errors = [], list[str]()
    for trial in (make() for make in TRIALS):
        for device in devices:
            rows += [_row(trial, device, dtype, errors) for dtype in trial.dtypes(device.platform)]
    terminal.say("\n".join([table_text(pd.DataFrame(rows, columns=_COLUMNS)), *errors, "```"]))
    return int(any(row[-1] != "ok" for row in rows))


def _devices(name: str | None, terminal: Terminal) -> list[Any]:
    if name:
        return list(make_machine(None, name, None, False).devices)
    found, absent = list[Any](), []
    _ = Machine().devices  # If JAX cannot start at all, that is the one thing to say.
    for kind in ("cpu", "gpu", "tpu"):
        try:
            found += Machine(kind).devices
        except InputError:
            absent.append(kind.upper())
    if absent:
        terminal.say(
            f"JAX finds no {' and no '.join(absent)} here. If there is one, jaxanova check "
            f"--device {absent[0].lower()} says what to do."
        )
    return found


def _system() -> Iterator[str]:
    yield f"jaxanova {__version__}, Python {platform.python_version()}, {platform.platform()}"
    installed = {str(one.name).lower(): one for one in importlib.metadata.distributions()}
    names = sorted(filter(_PACKAGES.fullmatch, installed))
    yield ", ".join(f"{name} {installed[name].version}" for name in names)
    yield f"{usable_cores()} of {os.cpu_count()} cores, {available_memory() / 1e9:.0f} GB free"
    yield from (f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ)


def _described(device: Any) -> str:
    memory = make_machine(None, device, None, False).device_memory
    free = f", {memory / 1e9:.0f} GB free" if memory else ""
    return f"{device.platform}:{device.id} is {device.device_kind}{free}"


def _row(trial: Trial, device: Any, dtype: str, errors: list[str]) -> list[Any]:
    """Run a trial twice, since the first run compiles. An exception is a result to report."""
    name, limit, seconds = f"{device.platform}:{device.id}", trial.limits[dtype], [np.nan] * 2
    try:
        for attempt in range(2):
            start = time.perf_counter()
            found = trial.run(device=device, dtype=dtype, progress=False)
            seconds[attempt] = round(time.perf_counter() - start, 3)
        error = float(np.abs(found / trial.expected - 1).max())
    except Exception as failure:
        error = np.nan
        errors.append(f"{name}, {dtype}, {trial.name}: {failure!r:.500}")
    verdict = "ok" if error < limit else "FAILED"
    return [name, dtype, trial.name, f"{error:.0e}", f"{limit:.0e}", *seconds, verdict]
