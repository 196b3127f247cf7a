"""What can be shown about accelerators without one: lowering, and sharding over CPU devices."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import FIXTURES, repeated, two_way

import jaxanova as ja
from jaxanova._cli.trials import Trial
from jaxanova._design.sample import Sample
from jaxanova._engine import tiles
from jaxanova._kernels import projection
from jaxanova._models import operands, own_systems


def programs(dtype):
    """Yield every kernel with arguments."""
    fixed = ja.Design("~ a * b + age", two_way()[0], weights="w")._plan
    within = ja.Design("~ group * time", repeated(time=10)[0], subject="id")._plan
    mixed = ja.Design("~ group * time + group:id", repeated()[0], random="id")._plan

    def zeros(*shape):
        return np.zeros(shape, dtype)

    def tiled(kernel, shared, *arrays):
        shared = tiles.put(shared, dtype, jax.devices()[0])
        return tiles.tile_program(kernel, None), (shared, np.int32(8), *arrays)

    for plan in (fixed, within, mixed):
        n, shape = plan.rows.size, plan.rows.shape
        yield tiled(
            projection.project, operands.projection(plan, plan.rows, n), zeros(n, 8), zeros(8)
        )
        system = operands.system(Sample.complete(plan), np.arange(shape[0]))
        for kernel in own_systems.KERNELS.values():
            yield tiled(kernel, system, zeros(*shape, 8), zeros(shape[0], 8), zeros(0, shape[0], 8))
    yield tiled(
        projection.project_quickly, operands.projection(fixed, fixed.rows, 40), zeros(40, 8)
    )
    design = ja.Design("~ a", two_way()[0])
    yield jax.jit(lambda y: ja.yates(ja.sums_of_squares(design, y))), (zeros(40, 8),)


@pytest.mark.parametrize(
    ("platform", "dtype"), [("cuda", "float64"), ("cuda", "float32"), ("tpu", "float32")]
)
def test_every_kernel_lowers_at_highest_precision(platform, dtype):
    with jax.enable_x64(dtype == "float64"):
        for program, arguments in programs(dtype):
            text = program.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
            products = re.findall(r"stablehlo\.dot.*", text)
            assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
            assert "callback" not in text and "custom_call" not in text
            assert ("f64" in text) == (dtype == "float64")


@pytest.mark.parametrize(("device", "extra"), [("gpu", "cuda13"), ("tpu", "tpu")])
def test_an_absent_device_is_an_error(device, extra):
    if jax.default_backend() == device:
        pytest.skip(f"this machine has a {device}")
    with pytest.raises(ja.InputError, match=rf'pip install ".\[{extra}\]"'):
        ja.anova("y ~ a", two_way()[0], device=device)


SHARDED = """
import jax, numpy as np, jaxanova as ja
from jaxanova._engine import tiles
from jaxanova._resampling import waves
from support import close, two_way

spread, real_tiles, real_batch = [], tiles.tile_program, waves.tile_program
def watched(program, position):
    def run(*arguments, **options):
        shards = getattr(jax.tree.leaves(arguments[position])[0], "addressable_shards", [])
        spread.append({shard.data.shape for shard in shards})
        return program(*arguments, **options)
    return run
tiles.tile_program = lambda *key: watched(real_tiles(*key), 2)
launches = []
def launch(*arguments, **options):
    launches.append((arguments[-1].device.id, len(arguments[-1])))
    return real_batch("cpu")(*arguments, **options)
waves.tile_program = lambda _: launch

table, y = two_way(responses=1001)
four = ja.anova("~ a + age", table, y, device="cpu")
assert spread == [{(40, 256)}], spread
null = four.permute("a", n_permutations=203)["a"]
assert set(launches) == {(device, 256) for device in range(4)}, launches
maps = four.permute("a", n_permutations=50, tfce=True)["a"]
one = ja.anova("~ a + age", table, y, device="cpu:2")
close(four["a"].F, one["a"].F, 1e-12)
alone = one.permute("a", n_permutations=203)["a"]
close(null.null, alone.null, 1e-12)
assert (null.p == alone.p).all()
close(maps.null, one.permute("a", n_permutations=50, tfce=True)["a"].null, 1e-12)
y[5, 7] = np.nan
y = jax.device_put(y[:, :1000].astype("f4"), tiles.placement(jax.devices("cpu"), 1))
one = ja.anova("~ a", table, np.asarray(y), device="cpu:0")
close(ja.anova("~ a", table, y)["a"].F, one["a"].F)
"""


def test_four_devices_give_the_results_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": str(FIXTURES.parent)}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == 0, run.stderr


def test_check(command, monkeypatch):
    monkeypatch.setattr("jaxanova._cli.trials._RESPONSES", 1000)
    code, out, _ = command("check")
    block = out.split("```")[1]
    assert code == 0 and f"jaxanova {ja.__version__}" in block and f"jax {jax.__version__}" in block
    for row in ("float64 +fit", "float32 +fit", "float32 +1,000 perm", "float64 +mixed model"):
        assert re.search(f"cpu:0 +{row}.* ok", block), row


def test_check_reports_what_is_wrong(command, monkeypatch):
    wrong = Trial("wrong", lambda **_: np.array([1.001]), np.ones(1), {"float32": 1e-4})
    broken = wrong._replace(name="broken", run=lambda **_: 1 / 0)
    monkeypatch.setattr("jaxanova._cli.check.TRIALS", (lambda: wrong, lambda: broken))
    code, out, _ = command("check", "--device", "cpu:0")
    assert code == 1 and out.count("FAILED") == 2 and "broken: ZeroDivisionError" in out
