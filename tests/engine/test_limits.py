"""Threads and memory: the user's limits, and those of a container, a job or a Dask worker."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from support import two_way

import jaxanova as ja
from jaxanova._engine import limits
from jaxanova._engine.machine import Machine


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Give a function that writes control groups, on a machine of 64 cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUP_FOLDERS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        limits._cpu_quotas.cache_clear()
        limits._memory_quotas.cache_clear()

    write({})
    yield write
    write({})


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"own": "0::/job/step\n", "job/step/cpu.max": "max 100000\n"}, 64),
        ({"own": "0::/job/step\n", "job/cpu.max": "250000 100000\n"}, 3),
        (
            {
                "own": "4:cpu,cpuacct:/outside\n3:memory:/outside\n",
                "cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
                "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            },
            1,
        ),
        ({"own": "4:cpu:/\n", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cpu_quotas(files, cores, groups):
    groups(files)
    assert Machine().threads == cores


def test_jobs_and_workers(groups, monkeypatch):
    groups({"own": "0::/job\n", "job/memory.max": "0\n"})
    assert limits.available_memory() < 0
    groups({"job/memory.max": "max\n"})
    assert limits.available_memory() > 0
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "12")
    assert (Machine().threads, Machine(max_threads=20).threads) == (12, 20)
    worker = SimpleNamespace(
        state=SimpleNamespace(nthreads=8, executing_count=2),
        memory_manager=SimpleNamespace(memory_limit=1),
    )
    monkeypatch.setattr(limits, "current_worker", lambda: worker)
    assert Machine().threads == 4 and limits.available_memory() < 0


def test_one_thread_starts_no_other(groups, monkeypatch, tmp_path):
    table, y = two_way(responses=70_000)
    expected = ja.anova("~ a + age", table, y, threads=3).permute("a", n_permutations=100)["a"]
    monkeypatch.setattr(threading.Thread, "start", lambda thread: pytest.fail(thread.name))
    fit = ja.anova("~ a + age", table, y, threads=1)
    pairs = fit.means("a").contrast(adjust="tukey")
    assert all(np.isfinite(x).all() for x in (fit["a"].p, fit["age"].z, pairs.p, pairs.z))
    assert np.array_equal(fit.permute("a", n_permutations=100)["a"].p, expected.p)


@pytest.mark.parametrize("threads", [0, -1, 1.5, True, "4"])
def test_bad_threads(threads):
    with pytest.raises(ja.InputError, match="threads must be a whole number"):
        ja.anova("y ~ a", two_way()[0], threads=threads)


@pytest.mark.parametrize(("listed", "kind"), [("cuda", "gpu"), ("tpu", "tpu")])
def test_jax_without_a_cpu(listed, kind, monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [SimpleNamespace(platform=kind)]

    config = SimpleNamespace(values={"jax_platforms": listed})
    alone = SimpleNamespace(local_devices=local_devices, config=config)
    monkeypatch.setattr("jaxanova._engine.machine.jax", alone)
    if kind == "gpu":
        assert Machine(kind).host().devices[0].platform == "gpu"
    else:
        with pytest.raises(ja.InputError, match="JAX_PLATFORMS is tpu.* a CPU.* cpu last"):
            _ = Machine(kind).in_float64().devices


def test_a_platform_that_is_not_there_is_explained():
    run = subprocess.run(
        [sys.executable, "-m", "jaxanova", "check"],
        env=os.environ | {"JAX_PLATFORMS": "absent"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 2 and "JAX_PLATFORMS is absent" in run.stderr
