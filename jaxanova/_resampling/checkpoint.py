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
# The options that version 0.1 did not have, with the values that it used.
_UNSTATED = {"method": "'freedman-lane'"}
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
            if stored.get(name, _UNSTATED.get(name)) != value:
                raise self._foreign(f"another value of {name}")

    def _foreign(self, what: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} comes from a run with {what}. Repeat that run exactly, "
            "or delete the file to start afresh."
        )

    def check_size(self, stored: int, responses: int) -> None:
        if stored != responses:
            raise self._foreign("other data or another design")

    def vouch(self, name: str, size: int, places: Array, identity: Array) -> None:
        """Record numbers that identify some of `size` responses, or compare them with the record.

        `identity` has their statistic and their checksum, whose sign is a basis's, and arbitrary.
        """
        if self.path is None:
            return
        if name not in self.arrays:
            self.arrays[name] = np.full((2, size), np.nan)
        stored = self.arrays[name][:, places]
        known = ~np.isnan(stored[1])
        pairs = (stored[0], identity[0]), (np.abs(stored[1]), np.abs(identity[1]))
        if not all(np.allclose(a[known], b[known], _SAME, _SAME) for a, b in pairs):
            raise self._foreign("other data or another design")
        self.arrays[name][:, places] = identity

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() > self._saved + _SECONDS_BETWEEN_SAVES

    def save(self, now: bool = False) -> None:
        if self.path is None or not (now or self.is_due):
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
