"""Keep compiled kernels between commands, in a home folder that many machines may share.

Machine code suits only the CPU that it was made for, so each kind of CPU has a folder. JAX writes
its entries in place, where another command could meet half of one. So it works on a private copy,
and new entries are moved in whole, under names that end in their checksums.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

# The oldest entries are dropped beyond this many bytes for one kind of CPU.
_MOST_BYTES = 20_000_000
# The fields of /proc/cpuinfo that tell kinds of CPU apart, on x86 and on Arm.
_CPU_FIELDS = ("model name", "cpu family", "model", "flags", "CPU part", "Features")


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Enter this before JAX is imported. A user's own settings for JAX's cache come first."""
    switch = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower()
    is_off = switch in ("0", "false", "f", "no", "n", "off")
    with contextlib.ExitStack() as stack:
        # The cache only saves time, so whatever is wrong with its folder is passed over.
        with contextlib.suppress(OSError):
            if not is_off and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
                stack.enter_context(_private_copy(_own_folder()))
        yield


def _own_folder() -> Path:
    kind = _digest(f"{platform.system()} {platform.machine()} {_cpu()}".encode())
    folder = platformdirs.user_cache_path("jaxanova", appauthor=False) / kind
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"Others can write to {folder}, whose entries are run as code.")
    return folder


def _cpu() -> str:
    """Describe the CPU; where the system does not, name the machine."""
    try:
        with open("/proc/cpuinfo", errors="replace") as lines:
            found = {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}
    except OSError:
        found = set()
    return "".join(sorted(found)) or platform.node()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@contextlib.contextmanager
def _private_copy(folder: Path) -> Iterator[None]:
    with tempfile.TemporaryDirectory(prefix="jaxanova-", ignore_cleanup_errors=True) as name:
        known = _copy_entries(folder, Path(name))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = name
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        # XLA's further caches would put this folder's name into every entry's key.
        os.environ.setdefault("JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES", "none")
        try:
            yield
        finally:
            del os.environ["JAX_COMPILATION_CACHE_DIR"]
            with contextlib.suppress(OSError):
                for entry in set(Path(name).glob("*-cache")) - known:
                    _keep(entry, folder)


def _copy_entries(folder: Path, copy: Path) -> set[Path]:
    """Copy the newest entries that are sound, and delete the rest."""
    room, copied = _MOST_BYTES, set()
    for entry in sorted(folder.glob("*-cache.*"), key=os.path.getmtime, reverse=True):
        content = entry.read_bytes()
        if len(content) <= room and entry.suffix == f".{_digest(content)}":
            (copy / entry.stem).write_bytes(content)
            copied.add(copy / entry.stem)
            room -= len(content)
        else:
            entry.unlink(missing_ok=True)
    return copied


def _keep(entry: Path, folder: Path) -> None:
    content = entry.read_bytes()
    handle, partial = tempfile.mkstemp(dir=folder)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(partial, folder / f"{entry.name}.{_digest(content)}")
    finally:
        Path(partial).unlink(missing_ok=True)
