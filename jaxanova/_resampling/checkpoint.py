"""The state of a permutation run, in a file that is replaced whole."""

from __future__ import annotations

import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxanova._messages import InputError
from jaxanova._typing import Array

_FORMAT = "jaxanova checkpoint 1"
_SECONDS_BETWEEN_SAVES = 5.0
# Numbers near 1 that agree so far differ only by the rounding of other tiles or machines.
_SAME = 1e-9


class Checkpoint:
    """Holds named arrays. Without a path, it holds them in memory only."""

    def __init__(self, path: str | os.PathLike[str] | None, options: dict[str, Any]) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.arrays: dict[str, Array] = {}
        self._options, self._saved = json.loads(json.dumps(options)), -np.inf
        if self.path is None:
            return
        if not os.access(self.path.parent, os.W_OK):
            raise InputError(f"Cannot write the checkpoint {self.path}. Create its folder first.")
        if self.path.exists():
            self._read(self.path)

    def _read(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as file:
                self.arrays = dict(file)
            stored = json.loads(str(self.arrays.pop(_FORMAT)))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is not a checkpoint. Choose another path.") from None
        for name, value in self._options.items():
            if stored.get(name) != value:
                raise self._foreign(f"another value of {name}")

    def _foreign(self, what: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} comes from a run with {what}. Repeat that run exactly, "
            "or delete the file to start afresh."
        )

    def vouch(self, name: str, observed: Array, checksums: Array) -> None:
        """Record numbers that identify the data and design, or compare them with the record.

        A checksum's sign is that of a basis, which is arbitrary.
        """
        stored, stored_checksums = self.arrays.setdefault(name, np.stack([observed, checksums]))
        pairs = (stored, observed), (np.abs(stored_checksums), np.abs(checksums))
        if not all(a.shape == b.shape and np.allclose(a, b, _SAME, _SAME) for a, b in pairs):
            raise self._foreign("other data or another design")

    def save(self, now: bool = False) -> None:
        is_due = now or time.monotonic() > self._saved + _SECONDS_BETWEEN_SAVES
        if self.path is None or not is_due:
            return
        partial = self.path.with_name(f".{self.path.name}.partial")
        contents: dict[str, Any] = {_FORMAT: json.dumps(self._options), **self.arrays}
        try:
            with partial.open("wb") as file:
                np.savez(file, **contents)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)
        self._saved = time.monotonic()
