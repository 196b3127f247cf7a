"""What a run has found so far, kept in its checkpoint."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxanova._resampling.checkpoint import Checkpoint
from jaxanova._resampling.job import Maxima, Observed
from jaxanova._resampling.scales import Seen
from jaxanova._typing import Array


class Tally:
    """The maxima of `count` arrangements, and the counts of `size` tested responses.

    Responses are run in waves, so each has its own number of arrangements `done`. A maximum is
    over those that have had the arrangement. The observed arrangement, 0, is never run.

    The checkpoint's `tally` is the least number done, then the counts; `ahead` is how many more
    each response has done.
    """

    def __init__(self, checkpoint: Checkpoint, label: str, count: int, size: int) -> None:
        self.checkpoint, self.label, self.count, self.size = checkpoint, label, count, size
        self.seen, self.rounded = Seen(*np.empty((len(Seen._fields), size))), False
        arrays = checkpoint.arrays
        tally = arrays.setdefault(f"tally {label}", np.ones(size + 1, np.int64))
        checkpoint.check_size(len(tally) - 1, size)
        self.maxima = arrays.setdefault(f"maxima {label}", np.zeros((len(Maxima._fields), count)))
        if f"ahead {label}" not in arrays:
            self.maxima[:, tally[0] :] = -np.inf
            arrays[f"ahead {label}"] = np.zeros(size, np.int64)

    def observe(self, observed: Observed) -> None:
        """Take in some responses' observed statistic, and refuse a checkpoint of other data."""
        identity = np.stack([observed.seen.height, observed.checksum])
        self.checkpoint.vouch(f"data {self.label}", self.size, observed.places, identity)
        for whole, part in zip(self.seen, observed.seen, strict=True):
            whole[observed.places] = part
        self.rounded |= observed.rounded

    @property
    def reached(self) -> Array:
        """For each response, the arrangements at or above its statistic."""
        return self.checkpoint.arrays[f"tally {self.label}"][1:]

    def _done(self, places: Array | slice) -> Array:
        arrays = self.checkpoint.arrays
        return np.asarray(arrays[f"tally {self.label}"][0] + arrays[f"ahead {self.label}"][places])

    @property
    def work_done(self) -> int:
        """Arrangements times responses."""
        return int(self._done(slice(None)).sum())

    def align(self, places: Array) -> int:
        """Bring responses to one number of arrangements done, and give it.

        Counts cannot be taken back, so responses that differ all start again.
        """
        done = self._done(places)
        if done.min() == done.max():
            return int(done[0])
        self.record(places, np.ones_like(places), 1)
        return 1

    def raise_maxima(self, span: range, maxima: Sequence[Array]) -> None:
        known = self.maxima[:, span.start : span.stop]
        np.maximum(known, maxima, out=known)

    def record(self, places: Array, reached: Array, done: int) -> None:
        """Set counts and the number done in one step, so that no interruption can part them."""
        all_reached, all_done = self.reached.copy(), self._done(slice(None))
        all_reached[places], all_done[places] = reached, done
        self.checkpoint.arrays.update(
            {
                f"tally {self.label}": np.r_[all_done.min(), all_reached],
                f"ahead {self.label}": all_done - all_done.min(),
            }
        )
