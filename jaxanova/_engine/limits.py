"""The cores and memory that this process may use, in a container, a job or a Dask worker."""

from __future__ import annotations

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

_OWN_GROUPS, _GROUP_FOLDERS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """Count the cores that affinity, a CPU quota, SLURM and a Dask worker's threads all allow."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    limits = [len(usable) if usable else os.cpu_count() or 1, *_cpu_quotas()]
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        limits.append(int(granted))
    if worker := current_worker():
        limits.append(worker.state.nthreads // max(worker.state.executing_count, 1))
    return max(min(limits), 1)


def available_memory() -> int:
    """Give the bytes that this process can still use."""
    limits = list(_memory_quotas())
    if (worker := current_worker()) and worker.memory_manager.memory_limit:
        limits.append(worker.memory_manager.memory_limit)
    used = psutil.Process().memory_info().rss if limits else 0
    return int(min([psutil.virtual_memory().available, *(limit - used for limit in limits)]))


def current_worker() -> Any:
    """Give the Dask worker whose task this thread is running, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except ValueError:
        return None


@functools.cache
def _memory_quotas() -> tuple[int, ...]:
    return tuple(
        int(words[0])
        for folder in _control_groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        if (words := _words(folder / name)) and words[0].isdecimal()
    )


@functools.cache
def _cpu_quotas() -> tuple[int, ...]:
    """Give each control group's CPU time per period, in cores. No quota is "max" or -1."""
    quotas = []
    for folder in _control_groups("cpu"):
        words = _words(folder / "cpu.max")
        words = words or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() for word in words):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return tuple(quotas)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of Linux's control groups, of either version, that hold this process."""
    for line in _words(_OWN_GROUPS):
        fields = line.split(":", 2)
        if len(fields) == 3 and (not fields[1] or controller in fields[1].split(",")):
            group = Path(fields[2].lstrip("/"))
            yield from (_GROUP_FOLDERS / fields[1] / folder for folder in (group, *group.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
