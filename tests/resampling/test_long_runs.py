"""Checkpoints, interruptions, and a real Dask cluster of worker processes on this machine."""

import os
import signal
import subprocess
import sys
import threading
import time

import dask.array as da
import numpy as np
import pytest
import threadpoolctl
from distributed import Client, LocalCluster
from support import close, two_way

import jaxanova as ja

TABLE, Y = two_way(responses=600)
OPTIONS = {"n_permutations": 300, "cluster_threshold": 0.05, "tfce": True}
CLUSTER = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "silence_logs": 50,
}


def same_null(left, right):
    close(left.null, right.null, 1e-11)
    assert np.array_equal(left.p, right.p, equal_nan=True)
    assert np.array_equal(left.p_tfce, right.p_tfce, equal_nan=True)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_resumes(how, study, tmp_path):
    checkpoint, count = tmp_path / "state.npz", 60_000
    arguments = [
        "fit",
        study[0],
        "file ~ b + age",
        "--out",
        tmp_path / "out",
        "--permute",
        "b",
        "--checkpoint",
        checkpoint,
        "--n-permutations",
        str(count),
    ]
    start = (
        "import signal, sys, jaxanova._cli.main as m; signal.signal(2, "
        "signal.default_int_handler); sys.exit(m.main())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", start, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while not checkpoint.exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(how)
        errors = process.communicate(timeout=60)[1]
    if how != signal.SIGKILL:
        assert (process.returncode, errors) == (128 + how, "jaxanova: interrupted.\n")
    assert 1 < np.load(checkpoint)["tally b"][0] < count and not (tmp_path / "out").exists()
    fit = ja.anova("file ~ b + age", study[0])
    resumed, whole = (
        fit.permute("b", n_permutations=count, checkpoint=c)["b"] for c in (checkpoint, None)
    )
    assert np.array_equal(resumed.p, whole.p)
    close(resumed.null, whole.null, 1e-12)


def test_a_foreign_checkpoint_is_refused(tmp_path):
    path, fit = tmp_path / "state.npz", ja.anova("~ b + age", TABLE, Y)
    fit.permute("b", n_permutations=20, checkpoint=path)
    fit.permute("b", n_permutations=np.int64(20), checkpoint=path, seed=np.int32(0))
    with pytest.raises(ja.InputError, match="another value of seed"):
        fit.permute("b", n_permutations=20, checkpoint=path, seed=1)
    for other in (ja.anova("~ b + age", TABLE, Y**2), ja.anova("~ b + age", TABLE[::-1], Y[::-1])):
        with pytest.raises(ja.InputError, match="other data"):
            other.permute("b", n_permutations=20, checkpoint=path)
    path.write_text("my thesis")
    with pytest.raises(ja.InputError, match="not a checkpoint"):
        fit.permute("b", checkpoint=path)
    assert path.read_text() == "my thesis"


def test_an_interruption_leaves_no_threads_and_no_limits(monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    fit = ja.anova("~ b + age", TABLE, np.tile(Y, 50), memory="4MB", threads=2)
    monkeypatch.setattr("jaxanova._resampling.waves.Wave.run", stop)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with pytest.raises(KeyboardInterrupt) as kept:
            fit.permute("b", n_permutations=20)
        assert kept.traceback and threadpoolctl.threadpool_info() == before
    assert not [thread for thread in threading.enumerate() if "jaxanova" in thread.name]


def test_one_response_prints_its_p():
    null = ja.anova("y ~ b + age", TABLE).permute("b", n_permutations=100)
    assert (
        f"{null['b'].p:g}" in str(null).splitlines()[3] and "0.05" not in str(null).splitlines()[0]
    )


def test_a_checkpoint_may_lie_in_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    ja.anova("~ b + age", TABLE, Y).permute("b", n_permutations=20, checkpoint="~/run.npz")
    assert (tmp_path / "run.npz").exists()


def test_a_task_does_its_own_work():
    """The one worker is busy with the task, so any task that it waited for would never start."""

    def analyse(responses):
        given = da.from_array(Y, (40, 300)) if responses == "dask" else Y
        return ja.anova("~ b + age", TABLE, given).permute("b", n_permutations=20)["b"].p

    expected = analyse("numpy")
    with (
        LocalCluster(n_workers=1, processes=False, **CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        for responses in ("numpy", "dask"):
            assert np.array_equal(client.submit(analyse, responses).result(timeout=100), expected)


def dying(block, marker, block_id=None):
    """Pass a block through, but kill the first worker that gets to one in the middle."""
    if block_id[1] == 2 and not os.path.exists(marker):
        open(marker, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def test_a_cluster_gives_the_local_results(study, tmp_path, command, monkeypatch):
    grid = Y.reshape(40, 20, 30)
    gaps = np.where(grid > 3.5, np.nan, grid)
    local, holed, images = (
        ja.anova("~ a * b", TABLE, grid),
        ja.anova("~ a * b", TABLE, gaps),
        ja.anova("file ~ a", study[0]),
    )
    null, image_null = local.permute("b", **OPTIONS)["b"], images.permute(**OPTIONS)["a"]
    close(ja.anova("~ a * b", TABLE, da.from_array(grid, (7, 8, 30)))["b"].F, local["b"].F, 1e-12)

    # Only the workers have a second device, as when a login node has no GPU.
    with LocalCluster(n_workers=2, env={"JAX_NUM_CPU_DEVICES": "2"}, **CLUSTER) as cluster:
        with Client(cluster) as client:
            with monkeypatch.context() as here:
                here.setattr("jaxanova._engine.tiles.tile_program", None)
                here.setattr("jaxanova._images.images.Store", None)
                here.setattr("jaxanova._resampling.waves.tile_program", None)
                close(
                    ja.anova("~ a * b", TABLE, da.from_array(gaps, (1, 20, 30)))["b"].F,
                    holed["b"].F,
                    1e-12,
                )
                array = da.from_array(grid, (40, 5, 30)).map_blocks(
                    dying, str(tmp_path / "died"), meta=grid[:0]
                )
                fit = ja.anova("~ a * b", TABLE, array.rechunk((13, 5, 17)), device="cpu:1")
                close(fit["a:b"].F, local["a:b"].F, 1e-12)
                assert (tmp_path / "died").exists()

                def kill_once(_, done=[]):  # noqa: B006
                    if not done:
                        done.append(client.run(os.getpid))
                        os.kill(min(done[0].values()), signal.SIGKILL)

                here.setattr("jaxanova._engine.threads.ignore", kill_once)
                same_null(fit.permute("b", **OPTIONS)["b"], null)
            same_null(local.permute("b", **OPTIONS)["b"], null)
        flags = ["--n-permutations", 300, "--cluster-threshold", 0.05, "--tfce", "--no-report"]
        monkeypatch.setattr("jaxanova._images.images.Store", None)
        code, _, err = command(
            "fit",
            study[0],
            "file ~ a",
            "--out",
            tmp_path / "out",
            "--scheduler",
            cluster.scheduler_address,
            *flags,
        )
    assert code == 0, err
    close(ja.load(tmp_path / "out")["a"].F, images["a"].F, 1e-12)
    same_null(ja.load(tmp_path / "out").included["permutations"]["a"], image_null)
