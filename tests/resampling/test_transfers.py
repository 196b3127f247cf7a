"""What an accelerator would be sent and waited for, counted on a CPU that stands in for one."""

import dataclasses
import threading
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from support import close, two_way

import jaxanova as ja
from jaxanova._analysis.fit import results_of
from jaxanova._engine.machine import Machine
from jaxanova._resampling import checkpoint, job, sizes, waves
from jaxanova._resampling.blocks import structure_of
from jaxanova._resampling.planning import plan_tests
from jaxanova._resampling.settings import Settings
from jaxanova._resampling.statistic import Portion

TABLE, Y = two_way(responses=8000)
COUNT, GB = 200, 10**9
# The residuals and thresholds take 2.6 MB, so this card holds them in three waves.
SMALL_CARD = 1_500_000


@pytest.fixture(scope="module")
def fit():
    return ja.anova("~ b + age", TABLE, Y)


@pytest.fixture(scope="module")
def expected(fit):
    return fit.permute("b", n_permutations=COUNT, cluster_threshold=0.05)["b"]


def same(result, expected):
    close(result.null, expected.null[list(result.null)], 1e-11)
    assert np.array_equal(result.p, expected.p)


def pretend(monkeypatch, memory):
    """Make the default device look like a GPU with this much memory."""
    monkeypatch.setattr(Machine, "kind", property(lambda self: self.platform or "gpu"))
    monkeypatch.setattr(Machine, "device_memory", property(lambda _: memory))


class Watched:
    """Stands for `jax` in the one module that talks to devices, and counts what passes."""

    def __init__(self, monkeypatch):
        self.counts, self.lock, launch = Counter(), threading.Lock(), waves.tile_program("gpu")

        def counted_launch(*arguments, **options):
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))
            self.add(launches=1)
            return launch(*arguments, **options)

        monkeypatch.setattr(waves, "jax", self)
        monkeypatch.setattr(waves, "tile_program", lambda _: counted_launch)

    def __getattr__(self, name):
        return getattr(jax, name)

    def add(self, **counts):
        with self.lock:
            self.counts.update(counts)

    def device_put(self, tree, device):
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
        is_tile = type(tree) is tuple and isinstance(tree[0], np.ndarray)
        self.add(uploaded=size, tiles=int(is_tile), responses=len(tree[1]) if is_tile else 0)
        return jax.device_put(tree, device)

    def device_get(self, tree):
        self.add(waits=1, downloaded=sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return jax.device_get(tree)


def test_data_that_fit_take_one_upload_and_one_launch(fit, expected, monkeypatch):
    pretend(monkeypatch, 80 * GB)
    seen = Watched(monkeypatch).counts
    same(fit.permute("b", n_permutations=COUNT)["b"], expected)
    assert (seen["tiles"], seen["launches"], seen["waits"]) == (1, 1, 2)
    assert seen["uploaded"] < 1.1 * Y.nbytes


def test_without_maps_each_response_is_uploaded_once(fit, expected, monkeypatch):
    pretend(monkeypatch, SMALL_CARD)
    seen = Watched(monkeypatch).counts
    same(fit.permute("b", n_permutations=COUNT)["b"], expected)
    batches = seen["launches"] // seen["tiles"]
    assert seen["responses"] == 8000 and batches > 10
    # Each wave waits for every batch's maxima, and once for the counts.
    assert seen["waits"] == 3 * (batches + 1)
    assert seen["downloaded"] < 8000 * 4 + 3 * 2 * COUNT * 8


@pytest.mark.parametrize(("memory", "uploads"), [("1GB", 1), ("13MB", 2)])
def test_with_maps_as_seldom_as_the_host_allows(memory, uploads, expected, monkeypatch):
    """The maps of 199 arrangements take 12.7 MB, and may have half of the budget."""
    fit = ja.anova("~ b + age", TABLE, Y, memory=memory)
    pretend(monkeypatch, 2 * SMALL_CARD)
    seen = Watched(monkeypatch).counts
    same(fit.permute("b", n_permutations=COUNT, cluster_threshold=0.05)["b"], expected)
    assert 8000 * uploads <= seen["responses"] < 8200 * uploads


def test_the_next_batch_is_launched_while_the_host_sweeps(expected, monkeypatch):
    fit, finish = ja.anova("~ b + age", TABLE, Y, threads=1), job.Job.finish
    pretend(monkeypatch, 80 * GB)
    two_swept = threading.Barrier(2, timeout=60)

    def finish_in_pairs(*arguments):
        two_swept.wait()  # So a second batch has run on the device before the first is swept.
        return finish(*arguments)

    monkeypatch.setattr(job.Job, "finish", finish_in_pairs)
    same(fit.permute("b", n_permutations=COUNT, cluster_threshold=0.05)["b"], expected)


@pytest.mark.parametrize("options", [{}, {"cluster_threshold": 0.05}])
def test_running_out_of_memory_halves_the_work(options, fit, expected, monkeypatch):
    pretend(monkeypatch, 80 * GB)
    real, asked = waves.tile_program("gpu"), []

    def scarce(draws, counted, *rest, **static):
        asked.append((len(counted), len(rest[-1])))
        if len(rest[-1]) > 2048:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(draws, counted, *rest, **static)

    monkeypatch.setattr(waves, "tile_program", lambda _: scarce)
    same(fit.permute("b", n_permutations=COUNT, **options)["b"], expected)
    batch = asked[0][0]
    assert list(dict.fromkeys(asked)) == [(batch, 8192), (batch // 2, 4096), (batch // 4, 2048)]


@pytest.mark.parametrize("options", [{}, {"cluster_threshold": 0.05}])
def test_a_run_stopped_in_its_second_wave_resumes_elsewhere(
    options, fit, expected, monkeypatch, tmp_path
):
    options = options | {"n_permutations": COUNT, "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as card:
        pretend(card, 2 * SMALL_CARD)
        card.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0.2)
        real = waves.Wave.run

        def stopping(wave, span):
            if wave.places[0] > 0 and span.start > COUNT // 2:
                raise KeyboardInterrupt
            return real(wave, span)

        card.setattr(waves.Wave, "run", stopping)
        with pytest.raises(KeyboardInterrupt):
            fit.permute("b", **options)
    ahead = np.load(options["checkpoint"])["ahead b"]
    assert "cluster_threshold" in options or ahead[0] > ahead[-1] == 0
    same(fit.permute("b", **options)["b"], expected)


@pytest.mark.parametrize("method", ["freedman-lane", "smith"])
@pytest.mark.parametrize("rank", [4, 30])
def test_the_plan_for_a_biobank(rank, method, monkeypatch):
    """40,000 x 230,000 values and 5,000 arrangements, on cards that take one wave or several."""
    rng, responses, count = np.random.default_rng(0), 230_000, 5000
    table = pd.DataFrame(rng.normal(size=(40_000, rank - 1))).add_prefix("x")
    results = results_of(ja.anova(f"~ {' + '.join(table)}", table, rng.normal(size=40_000)))
    machine = Machine(precision="float32", budget=64 * GB, max_threads=16)
    settings = Settings(count, 0, None, False, False, False, method)
    given = structure_of(results.plan, None, False, None)
    (test,) = plan_tests(results, "x0", settings, machine, given, None, None).tests
    statistic = test.method.problem.portions[0].statistic
    portions = (Portion(statistic, np.arange(responses)),)
    problem = dataclasses.replace(test.method.problem, portions=portions)
    few = waves.cast(statistic.draws(*problem.scheme.arrangements(0, 32, 0)), np.float32)
    draw_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(few)) / 32

    monkeypatch.setattr(jax, "device_put", lambda tree, device: tree)
    for memory, most_waves in ((60 * GB, 1), (30 * GB, 2), (15 * GB, 4)):
        pretend(monkeypatch, memory)
        chosen = sizes.choose_sizes(machine, problem, None, count, [responses])
        width = chosen.shapes[0].width
        tile = job.Tile(0, None, np.arange(width), 4 * 40_001 * width)
        tiles = [tile] * -(-responses // width)
        planned = job.Job(problem, machine, 0, None, chosen)
        held = [len(wave.tiles) * tile.nbytes for wave in waves.in_waves(planned, tiles)]
        batches = len(planned.batches(range(1, count)))
        uploaded = sum(held) + len(held) * batches * chosen.batch * draw_bytes
        assert len(held) <= most_waves and max(held) < 0.7 * memory
        assert uploaded < 1.2 * (4 * 40_000 * responses)
        assert len(held) > 1 or len(tiles) * batches < (5000 if rank == 30 else 600)
