import os

# Test processes run side by side, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Hastily compiled kernels also do without XLA's own threads, and the source lines of their steps.
if "optimization_level=0" in os.environ.get("XLA_FLAGS", ""):
    os.environ.setdefault("PJRT_NPROC", "1")
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Commands would otherwise fill the cache in the home folder.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")

import gc

import hypothesis
import pytest
from support import two_way, write_images

hypothesis.settings.register_profile(
    "quick", max_examples=12, derandomize=True, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Start with the files that compile most, so that no process is left alone with one."""
    first = ("models", "resampling", "advice", "cli", "saving", "studies", "analysis", "engine")
    rank = {folder: place for place, folder in enumerate(first)}
    items.sort(key=lambda item: rank.get(item.path.parent.name, len(first)))


def pytest_collection_finish():
    """The garbage collector would search the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture
def study(tmp_path):
    """A table file of 40 images of shape (4, 5, 3), with the table and the values."""
    table, y = two_way(responses=60)
    values = y.reshape(40, 4, 5, 3).astype("float32")
    table["file"] = write_images(tmp_path, values)
    table.to_csv(tmp_path / "study.csv", index=False)
    return tmp_path / "study.csv", table, values


@pytest.fixture
def command(capsys):
    """Run the command line in this process; give its exit code, output and errors."""
    from jaxanova._cli.main import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
