"""Where and how kernels run: devices, precision, threads and the memory budget."""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxanova._engine.limits import available_memory, usable_cores
from jaxanova._messages import InputError, choose, install_hint

_SMALLEST_BUDGET = 1_000_000
# An accelerator that does not tell its memory, or that only workers can see, is taken to have this.
_ASSUMED_DEVICE_BYTES = 8 << 30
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
    max_threads: int | None = None

    @property
    def devices(self) -> tuple[Any, ...]:
        platform = self.platform
        if platform is None and (default := jax.default_device.value) is not None:
            if not isinstance(default, str):
                return (default,)
            platform = default
        found = _local_devices(platform)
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
        return self.max_threads or usable_cores()

    @property
    def device_count(self) -> int:
        try:
            return len(self.ordinals or self.devices)
        except InputError:  # Only workers have the devices.
            return 1

    @property
    def device_memory(self) -> int | None:
        """The bytes that are free on each accelerator; None for the host."""
        if self.kind == "cpu":
            return None
        try:
            stats = [device.memory_stats() or {} for device in self.devices]
        except InputError:
            return _ASSUMED_DEVICE_BYTES
        return min(
            int(one.get("bytes_limit", _ASSUMED_DEVICE_BYTES) - one.get("bytes_in_use", 0))
            for one in stats
        )

    def in_float64(self) -> Machine:
        """Give the nearest machine that has float64."""
        return self.host() if self.kind == "tpu" else replace(self, precision="float64")

    def host(self) -> Machine:
        """Give the CPU, in float64; or a GPU itself, if JAX was started without the CPU."""
        if self.kind == "cpu" or (self.kind == "gpu" and not _is_started("cpu")):
            return replace(self, precision="float64")
        return replace(self, platform="cpu", ordinals=(0,), precision="float64")

    def alone(self) -> Machine:
        """Give the machine for work that is itself one task among many."""
        return replace(self, max_threads=1, progress=False)


def make_machine(
    dtype: Any, device: Any, memory: Any, progress: bool | None, threads: int | None = None
) -> Machine:
    choose("progress", progress, (None, True, False))
    is_count = isinstance(threads, numbers.Integral) and not isinstance(threads, bool)
    if threads is not None and not (is_count and threads > 0):
        raise InputError(
            f"threads must be a whole number, 1 or more, not {threads!r}. Leave it out to use "
            "every core."
        )
    threads = threads and int(threads)
    return Machine(*_place(device), precision_name(dtype), _bytes(memory), progress, threads)


def _is_started(platform: str) -> bool:
    try:
        return bool(jax.local_devices(backend=platform))
    except RuntimeError:
        return False


def _local_devices(platform: str | None) -> list[Any]:
    try:
        return list(jax.local_devices(backend=platform))
    except (RuntimeError, AssertionError) as error:  # JAX asserts that some platform has started.
        listed = jax.config.values["jax_platforms"]
        if listed and not (listed == "cpu" and platform in _EXTRAS):
            wanted = f"a {platform.upper()}" if platform else "any device"
            raise InputError(
                f"JAX_PLATFORMS is {listed}, and with that JAX cannot use {wanted} here. Unset "
                "it, or name only platforms that this machine has, and cpu last, as in cuda,cpu."
            ) from error
        if platform not in _EXTRAS:
            raise
        extra, other = _EXTRAS[platform]
        raise InputError(
            f"JAX finds no {platform.upper()} here. If this machine has one, run "
            f"{install_hint(extra)}{other}{', and unset JAX_PLATFORMS' if listed else ''}; "
            "otherwise pass device='cpu'."
        ) from None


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
