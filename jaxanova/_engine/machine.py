"""Where and how kernels run: devices, precision, threads and the memory budget."""

from __future__ import annotations

import numbers
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from jaxanova._messages import InputError, choose, install_hint

_SMALLEST_BUDGET = 1_000_000
_EXTRAS = {"gpu": ("cuda13", " (or cuda12, for older drivers)"), "tpu": ("tpu", "")}


@dataclass(frozen=True)
class Machine:
    """The options that change speed and rounding alone. Plain data, so workers can receive it.

    Devices are looked up where the kernels run. No platform means JAX's default, and no
    `ordinals` all local devices of the platform.
    """

    platform: str | None = None
    ordinals: tuple[int, ...] = ()
    precision: str | None = None
    budget: int | None = None
    progress: bool | None = None
    max_threads: int = 8

    @property
    def devices(self) -> tuple[Any, ...]:
        platform = self.platform
        if platform is None and (default := jax.default_device.value) is not None:
            if not isinstance(default, str):
                return (default,)
            platform = default
        try:
            found = jax.local_devices(backend=platform)
        except RuntimeError:
            if platform not in _EXTRAS:
                raise
            extra, other = _EXTRAS[platform]
            raise InputError(
                f"JAX finds no {platform.upper()} here. If this machine has one, run "
                f"{install_hint(extra)}{other}; otherwise pass device='cpu'."
            ) from None
        if self.ordinals and max(self.ordinals) >= len(found):
            raise InputError(
                f"There is no device {platform}:{max(self.ordinals)}; they are numbered 0 to "
                f"{len(found) - 1}. `jaxanova check` lists them."
            )
        return tuple(found[i] for i in self.ordinals) or tuple(found)

    @property
    def kind(self) -> str:
        """The platform's name. One that was named is not looked up: only workers may have it."""
        return self.platform or str(self.devices[0].platform)

    @property
    def dtype(self) -> np.dtype[Any]:
        if self.kind != "tpu":
            return np.dtype(self.precision or "float64")
        if self.precision == "float64":
            raise InputError("A TPU has no float64. Leave dtype out, or pass device='cpu'.")
        return np.dtype("float32")

    @property
    def memory(self) -> int:
        """The bytes that may be spent on holding data: by default half of those available."""
        return self.budget or max(available_memory() // 2, 64 * _SMALLEST_BUDGET)

    @property
    def threads(self) -> int:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return min(self.max_threads, len(usable) if usable else os.cpu_count() or 1)

    def in_float64(self) -> Machine:
        """Give the nearest machine that has float64."""
        if self.kind == "tpu":
            return replace(self, platform="cpu", ordinals=(0,), precision="float64")
        return replace(self, precision="float64")

    def alone(self) -> Machine:
        """Give the machine for work that is itself one task among many."""
        return replace(self, max_threads=1, progress=False)


def make_machine(dtype: Any, device: Any, memory: Any, progress: bool | None) -> Machine:
    choose("progress", progress, (None, True, False))
    return Machine(*_place(device), precision_name(dtype), _bytes(memory), progress)


def precision_name(dtype: Any) -> str | None:
    if dtype is None:
        return None
    try:
        name = str(np.dtype(dtype).name)
    except TypeError:
        name = str(dtype)
    choose("dtype", name, ("float64", "float32"))
    return name


def _place(device: Any) -> tuple[str | None, tuple[int, ...]]:
    if device is None:
        return None, ()
    given = list(device) if isinstance(device, list | tuple | set) else [device]
    if given and all(isinstance(item, jax.Device) for item in given):
        local = jax.local_devices(backend=given[0].platform)
        if all(item in local for item in given):
            return given[0].platform, tuple(sorted({local.index(item) for item in given}))
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+))?", str(device).lower())
    if not match:
        raise InputError(
            "device must be 'cpu', 'gpu' or 'tpu', one of them with a number such as 'gpu:1', or "
            f"local JAX devices of one kind, not {device!r}."
        )
    return match[1].replace("cuda", "gpu"), (int(match[2]),) if match[2] else ()


def _bytes(memory: Any) -> int | None:
    if memory is None:
        return None
    size = float(memory) if isinstance(memory, numbers.Real) else 0.0
    if match := re.fullmatch(r"(\d+\.?\d*)\s*(?:([kmgt])(i?)b?)?", str(memory).strip().lower()):
        size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    if not _SMALLEST_BUDGET <= size < np.inf:
        raise InputError(f"memory must be at least 1 MB, in bytes or like '4GB', not {memory!r}.")
    return int(size)


def available_memory() -> int:
    """Give the bytes that this process can still use, heeding a container's or a job's limit."""
    available, root = int(psutil.virtual_memory().available), Path("/sys/fs/cgroup")
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().split()]
    except OSError:
        return available
    for _, controllers, *rest in entries:
        if controllers not in ("", "memory"):
            continue
        group = Path(rest[0].lstrip("/"))
        for folder in (group, *group.parents):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            try:
                limit = int((root / controllers / folder / name).read_text())
            except (OSError, ValueError):
                continue
            available = min(available, limit - psutil.Process().memory_info().rss)
    return available
