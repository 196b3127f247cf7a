"""Timing, memory and the workloads that the benchmarks share."""

import json
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

RESPONSES = 228_483
FORMULA = "~ a * b + age"


def record(what: str, value: float, unit: str, target: str = "", detail: str = "") -> None:
    """Report a figure to run.py. A target is such as '>= 2.5' or '<= 300'."""
    met = target and ("met" if (value >= float(target[2:])) == (target[0] == ">") else "MISSED")
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    row = [
        what,
        f"{shown} {unit}".replace(" x", "x"),
        target,
        met,
        detail,
    ]
    print("ROW", json.dumps(row), flush=True)


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_turn(*functions: Callable[[], object], rounds: int = 5) -> list[float]:
    """Give each function's best time. They take turns, so that a slow spell hits them all."""
    times = np.empty((rounds, len(functions)))
    for row in times:
        for column, function in enumerate(functions):
            time.sleep(0.15)  # BLAS threads spin for a while after their work.
            row[column] = seconds(function)
    return list(times.min(axis=0))


def own_memory() -> int:
    """Give the resident bytes that are not pages of mapped files."""
    info = psutil.Process().memory_info()
    return int(info.rss - getattr(info, "shared", 0))


def peak_memory(function: Callable[[], Any]) -> tuple[float, Any]:
    """Give the process's peak memory in MB during a call, sampled each 2 ms, and the result."""
    peak, done = [own_memory()], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            peak[0] = max(peak[0], own_memory())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = function()
    finally:
        done.set()
        watcher.join()
    return peak[0] / 1e6, result


def in_new_process(script: str, function: str, *arguments: object) -> Any:
    """Call a benchmark file's function in a fresh interpreter, and give what it returns."""
    code = f"import json, {Path(script).stem} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    run = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        cwd=Path(script).parent,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(run.stdout.splitlines()[-1])


def design_table(n: int = 120) -> pd.DataFrame:
    """Give unbalanced 3 x 4 levels and a covariate."""
    rng = np.random.default_rng(0)
    a, b = rng.choice(list("xyz"), n, p=[0.25, 0.33, 0.42]), rng.choice(list("pqrs"), n)
    return pd.DataFrame({"a": a, "b": b, "age": rng.normal(40, 10, n)})


def noise(n: int = 120, responses: int = RESPONSES) -> Any:
    return np.random.default_rng(1).standard_normal((n, responses), np.float32)


def f_and_p(*arguments: Any, **options: Any) -> Any:
    """Do what the timings cover: design set-up, the fit, and F and p for every term."""
    import jaxanova as ja

    fit = ja.anova(*arguments, **options)
    for term in fit.terms:
        _ = fit[term].F, fit[term].p
    return fit


def brain(count: int) -> tuple[Any, Any, Any]:
    """Give an ellipsoid of 228,483 voxels in the 2 mm MNI grid, its affine, and smooth images."""
    from scipy import ndimage

    shape, rng = (91, 109, 91), np.random.default_rng(2)
    radius = sum(
        np.square((x - size / 2) / r)
        for x, size, r in zip(np.indices(shape), shape, (35, 44, 35.5), strict=True)
    )
    mask = np.zeros(shape, bool)
    mask.flat[np.argsort(radius, axis=None)[:RESPONSES]] = True
    images = (
        ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 1.3) * mask
        for _ in range(count)
    )
    return mask, np.diag([2.0, 2, 2, 1]), images
