"""Find one null distribution, here or on Dask workers, in smaller pieces if memory runs out."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxanova._clusters.clusters import Features
from jaxanova._engine.blocks import active_client
from jaxanova._engine.threads import blas_limit, progress_bar
from jaxanova._engine.tiles import out_of_memory
from jaxanova._models.observations import Observations
from jaxanova._resampling.checkpoint import Checkpoint
from jaxanova._resampling.job import Job, Maxima
from jaxanova._resampling.run_here import run_here
from jaxanova._resampling.run_on_workers import run_on_workers
from jaxanova._resampling.scales import Seen
from jaxanova._resampling.tally import Tally
from jaxanova._typing import Array

# A stretch is saved only when it is whole, so with a checkpoint it is no longer than this.
_LONGEST_UNSAVED = 1024


class Null(NamedTuple):
    """The observed map of the tested responses, in rising order, and its null distributions.

    `reached` counts the arrangements at or above each response's statistic. `rounded` says that
    they were run in float32.
    """

    seen: Seen
    features: Features | None
    reached: Array
    maxima: Maxima
    rounded: bool


def run_null(
    job: Job, observations: Observations, count: int, checkpoint: Checkpoint, label: str
) -> Null:
    """Find the null distributions over `count` arrangements, of which the first is observed."""
    tally, sizes = Tally(checkpoint, label, count, len(job.tested)), job.sizes
    if checkpoint.path:
        sizes = sizes._replace(stretch=min(sizes.stretch, _LONGEST_UNSAVED))
    while True:
        try:
            _run(dataclasses.replace(job, sizes=sizes), observations, tally)
            return _null_of(job, tally)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not out_of_memory(error) or (smaller := sizes.halved()) is None:
                raise
            sizes = smaller


def _run(job: Job, observations: Observations, tally: Tally) -> None:
    work, shown = tally.work_done, job.machine.progress
    with progress_bar(shown, tally.count, tally.label, "permutations", work // tally.size) as bar:

        def ran(more: int) -> None:
            """Show work, in arrangements times responses, as whole arrangements."""
            nonlocal work
            bar((work + more) // tally.size - work // tally.size)
            work += more

        try:
            if client := active_client():
                run_on_workers(client, job, observations, tally, ran)
            else:
                # BLAS's own threads would compete with ours, and spin after each call.
                with blas_limit(1):
                    run_here(job, observations, tally, ran)
        finally:
            tally.checkpoint.save(now=True)


def _null_of(job: Job, tally: Tally) -> Null:
    """Put the observed arrangement's own maxima first."""
    scale, seen = job.problem.scale, tally.seen
    features = job.sweep(seen.exact, scale.quick_size) if job.sweep else None
    sizes = np.abs(seen.exact) if scale.sides == 2 else seen.exact
    peak = int(np.argmax(np.nan_to_num(sizes, nan=-np.inf)))
    own = np.array([sizes[peak], *(features.maxima() if features else [0, 0, 0])])[:, None]
    maxima = np.hstack([own, tally.maxima[:, 1:]])

    # An arrangement whose largest statistic ties with the observed one nearly always has the same
    # map, but for rounding. So its clusters and TFCE count as ties too, which can only raise a p.
    top = abs(seen.height[peak]) if scale.sides == 2 else seen.height[peak]
    tied = np.abs(Maxima(*maxima).statistic - top) <= top - seen.threshold[peak]
    untied = Maxima(*np.where(tied, np.maximum(maxima, own), maxima))
    return Null(seen, features, tally.reached, untied, tally.rounded)
