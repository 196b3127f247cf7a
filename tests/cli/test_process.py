"""What the command does with its own process: the cache of compiled kernels, and threads."""

import importlib
import os
import subprocess
import sys

import pytest
from support import two_way

from jaxanova._cli import cache, process


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty cache folder, in an environment that is put back afterwards."""
    kept = {name: v for name, v in os.environ.items() if "CACHE" not in name and "PJRT" not in name}
    monkeypatch.setattr(os, "environ", kept | {"XDG_CACHE_HOME": str(tmp_path / "cache")})
    return tmp_path / "cache" / "jaxanova"


def compiled(name="kernel"):
    """Stand in for a command. Gives the entries that it found."""
    with cache.compilation_cache():
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
        if folder is None:
            return None
        found = sorted(os.listdir(folder))
        with open(os.path.join(folder, f"{name}-cache"), "w") as file:
            file.write("machine code")
    assert not os.path.exists(folder)
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is elsewhere")
def test_a_second_command_compiles_nothing(home, tmp_path):
    two_way()[0].to_csv(tmp_path / "data.csv")
    arguments = [sys.executable, "-m", "jaxanova", "fit", tmp_path / "data.csv", "y ~ a * b"]
    printed, entries = [], []
    for _ in range(2):
        run = subprocess.run(arguments, env=os.environ, capture_output=True, check=True)
        printed.append((run.stdout, run.stderr))
        entries.append({entry: entry.stat().st_mtime_ns for entry in home.glob("*/*")})
    assert entries[0] and entries[1] == entries[0] and printed[1] == printed[0]


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is elsewhere")
def test_only_sound_entries_of_the_same_cpu_are_used(home, monkeypatch):
    assert (compiled(), compiled("other")) == ([], ["kernel-cache"])
    (entry,) = home.glob("*/kernel-cache.*")
    entry.write_text("machine")
    assert compiled("other") == ["other-cache"] and not entry.exists()
    monkeypatch.setattr(cache, "_MOST_BYTES", 1)
    assert compiled() == []
    monkeypatch.setattr(cache, "_MOST_BYTES", 100)
    entry.parent.chmod(0o777)
    assert compiled() is None
    monkeypatch.setattr(cache, "_cpu", lambda: "another kind")
    assert compiled() == []


def test_the_cache_can_be_turned_off_and_never_stops_a_command(home):
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    assert compiled() is None and not home.exists()
    del os.environ["JAX_ENABLE_COMPILATION_CACHE"]
    home.parent.write_text("not a folder")
    assert sys.platform != "linux" or compiled() is None


def test_threads_reach_the_libraries(home, monkeypatch, command):
    importlib.import_module("jax")
    with process.own_process(3):
        assert "PJRT_NPROC" not in os.environ
    with monkeypatch.context() as fresh:
        fresh.delitem(sys.modules, "jax")
        with process.own_process(3):
            assert os.environ["PJRT_NPROC"] == os.environ["OPENBLAS_NUM_THREADS"] == "3"
    with pytest.raises(SystemExit):
        command("fit", "data.csv", "y ~ a", "--threads", 0)
