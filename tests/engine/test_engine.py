"""Input kinds, precision, compilation and the pure functions."""

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import close, projector, repeated, two_way

import jaxanova as ja
from jaxanova._engine import spill, tiles

TABLE, Y = two_way(responses=5000)
FORMULA = "~ a * b + age"
GRID = Y[:, :60].reshape(40, 3, 4, 5)


def explicit_f(y):
    full, less = projector(TABLE, ["a:b", "age"]), projector(TABLE, ["a", "b", "age"])
    y = np.asarray(y, float) - np.asarray(y, float).mean(axis=0)
    ss, error = (
        np.square(np.tensordot(p, y, 1)).sum(axis=0) for p in (full - less, np.eye(40) - full)
    )
    return ss / 2 / (error / 33)


@pytest.mark.parametrize(
    "y",
    [
        Y,
        GRID,
        np.asfortranarray(GRID),
        GRID.transpose(0, 3, 1, 2),
        GRID[:, ::-1, ::2, 1:],
        np.moveaxis(GRID.T.copy(), -1, 0),
        GRID.astype(">f4"),
        GRID.astype("f2"),
        (GRID * 100).astype("i2"),
        (GRID * 1e9).astype("i8"),
        GRID > 0,
        GRID.tolist(),
        Y[:, 0],
    ],
    ids=lambda y: f"{np.shape(y)}{np.asarray(y).dtype}",
)
def test_any_shape_dtype_and_order(y):
    f = ja.anova(FORMULA, TABLE, y)["a:b"].F
    assert f.shape == np.shape(y)[1:] and f.dtype == np.float64
    close(f, explicit_f(y))
    assert not jax.config.jax_enable_x64


def test_jax_arrays_stay_on_their_device(monkeypatch):
    y = jnp.asarray(Y, jnp.float32)
    monkeypatch.setattr(tiles, "aligned_empty", None)  # The host's staging buffer.
    close(ja.anova(FORMULA, TABLE, y)["a:b"].F, explicit_f(y))
    with jax.enable_x64(True):
        wide = jnp.asarray(GRID)
    close(
        ja.anova(FORMULA, TABLE, wide, mask=GRID[0] > 0)["a:b"].F,
        np.where(GRID[0] > 0, explicit_f(GRID), np.nan),
    )


def test_names_and_coordinates_are_kept():
    frame = pd.DataFrame(Y[:, :3], columns=["Actb", "Gapdh", "Xist"])
    fit = ja.anova(FORMULA, TABLE, frame)
    close(fit.table("Xist")["F"]["a:b"], explicit_f(Y[:, 2]))
    close(fit.to_frame().set_index(["response", "term"])["F"]["Gapdh", "a:b"], explicit_f(Y[:, 1]))
    table = TABLE.assign(trial=np.arange(40) + 100)
    coordinates = {
        "trial": table["trial"],
        "channel": ["Fz", "Cz", "Pz"],
        "time": np.arange(4) / 10,
    }
    array = xr.DataArray(GRID[..., 0], coordinates, ["trial", "channel", "time"])
    found = ja.anova(FORMULA, table, array[::-1].transpose("channel", "trial", "time")).to_xarray()
    assert found["F"].dims == ("term", "channel", "time")
    close(found["F"].sel(term="a:b", channel="Cz", time=0.2), explicit_f(GRID[:, 1, 2, 0]))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_responses_that_cannot_be_tested(dtype):
    y = Y[:, :9].copy()
    y[:, 1], y[3, 2], y[:, 3], y[:, 4] = 0.1, np.inf, np.nan, (TABLE["a"] == "x") * 0.3 + 7
    y[:, 5:] *= [1e200, 1e30, 1e-30, 1]
    with pytest.warns(ja.AnovaWarning):
        fit = ja.anova(FORMULA, TABLE, y, dtype=dtype)
    assert np.isnan(fit["a:b"].p[1:6]).all()
    close(
        fit["a:b"].F[[0, 6, 7, 8]],
        explicit_f(Y[:, [0, 6, 7, 8]]),
        1e-4 if dtype == "float32" else 1e-9,
    )
    for reason in (
        "constant",
        "has an infinite value",
        "no observations",
        "fitted exactly",
        "too large",
    ):
        assert any(f"1 response: {reason}" in note for note in fit.notes), reason


def test_a_nearly_perfect_fit_keeps_its_residual():
    y = Y[:, :50] + 1e6 * (TABLE["a"] == "x").to_numpy()[:, None]
    close(
        ja.anova(FORMULA, TABLE, y)["Residual"].ss,
        ja.anova(FORMULA, TABLE, Y[:, :50])["Residual"].ss,
        1e-8,
    )


def test_float32_values_give_the_float64_answer():
    y = (Y + 10_000).astype("f4")
    close(ja.anova(FORMULA, TABLE, y)["a:b"].F, explicit_f(y))


@pytest.mark.parametrize("stored", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["fixed", "weighted", "subject", "long", "no intercept"])
def test_float32_is_within_its_promise(kind, stored):
    table, y = two_way(n=20_000, responses=100) if kind == "long" else (TABLE, Y)
    formula, options = FORMULA, {"weights": "w"} if kind == "weighted" else {}
    if kind == "subject":
        (table, y), formula, options = repeated(responses=5000), "~ group * time", {"subject": "id"}
    effects = np.geomspace(0.01, 1000, y.shape[1]) * (table["age"].to_numpy()[:, None] / 10 - 4)
    y = (y + effects + 10_000).astype(stored)
    formula = "~ 0 + age + w" if kind == "no intercept" else formula
    narrow, wide = (ja.anova(formula, table, y, dtype=d, **options) for d in ("float32", None))
    for term in wide.terms:
        large = wide[term].F > 0.1
        close(narrow[term].F[large], wide[term].F[large], 1e-4)
    assert kind == "no intercept" or not np.array_equal(narrow[term].F, wide[term].F)


def test_float32_stays_float32_in_a_large_study(monkeypatch):
    table, y = two_way(n=20_000, responses=300)
    age, group = (table["age"].to_numpy() - 40) / 10, np.where(table["b"] == "u", 1, -1)
    sizes = np.linspace(0, 1, 100)
    effects = [np.outer(age, sizes), np.outer(group, sizes), np.outer(age + group, 0.7 * sizes)]
    y = (y - (table["a"] == "x").to_numpy()[:, None] + np.hstack(effects) + 100).astype("f4")
    wide = ja.anova(FORMULA, table, y)
    monkeypatch.setattr("jaxanova._models.first_pass._second_look", None)
    narrow = ja.anova(FORMULA, table, y, dtype="float32")
    for term in wide.terms:
        large = wide[term].F > 0.1
        close(narrow[term].F[large], wide[term].F[large], 1e-4)


def test_other_responses_and_designs_compile_nothing():
    traces = []

    def count(event, *_, **__):
        traces.extend([event] * event.endswith("jaxpr_trace_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    ja.anova(FORMULA, *two_way(n=43))
    assert traces
    traces.clear()
    for seed, responses in enumerate((1, 77, 9000)):
        table, y = two_way(seed, 43, responses)
        ja.anova("~ w + b * a", table, y, ss_type=seed + 1)
    assert not traces


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_device_memory_halves_the_tile(error, monkeypatch):
    real, widths = tiles.tile_program, []

    def scarce(kernel, chunk, platform):
        def program(shared, count, tile):
            widths.append(tile.shape[-1])
            if widths[-1] > 1500:
                raise error("RESOURCE_EXHAUSTED: Out of memory")
            return real(kernel, chunk)(shared, count, tile)

        return program

    monkeypatch.setattr(tiles, "tile_program", scarce)
    close(ja.anova(FORMULA, TABLE, Y)["a:b"].F, explicit_f(Y))
    assert widths[:4] == [8320, 4096, 2048, 1024]


class Counting:
    """A chunked array that counts how often each value is read."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.reads = values, chunks, np.zeros(values.shape, int)
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key):
        self.reads[key] += 1
        return self.values[key]


@pytest.mark.parametrize("chunks", [(40, 7, 100), (8, 16, 16), (1, 50, 100)])
def test_stored_arrays_under_a_small_budget(chunks, tmp_path):
    y = Y.reshape(40, 50, 100).copy()
    y[3, 40, 7] = np.nan
    expected = ja.anova(FORMULA, TABLE, y)["a:b"].F
    zarr.create_array(tmp_path / "y.zarr", data=y, chunks=chunks)
    np.save(tmp_path / "y.npy", np.asfortranarray(y))
    counting = Counting(y, chunks)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        stored = [
            file.create_dataset(name, data=y, chunks=c) for name, c in (("a", chunks), ("b", None))
        ]
        for source in (*stored, tmp_path / "y.zarr", tmp_path / "y.npy", counting):
            close(ja.anova(FORMULA, TABLE, source, memory="1MB")["a:b"].F, expected, 1e-12)
        masked = ja.anova(FORMULA, TABLE, stored[0], memory="1MB", mask=y[0] > 1)
    close(masked["a:b"].F, np.where(y[0] > 1, expected, np.nan), 1e-12)
    assert counting.reads.mean() < 1.2


def test_a_spill_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(spill.tempfile, "tempdir", str(tmp_path))
    store = spill.Store(Y.shape, float, budget=1000)
    store.write(10, Y[10:])
    store.write(0, Y[:10])
    assert not list(tmp_path.iterdir())
    assert isinstance(values := store.finish(), np.memmap) and (values == Y).all()


def test_sums_of_squares_under_transformations():
    design, y = ja.Design(FORMULA, TABLE), Y[:, :4]
    fit = design.fit(y)
    expected = np.array([fit[term].ss for term in (*design.terms, "Residual")])
    close(ja.sums_of_squares(design, y), expected, 1e-12)
    assert ja.sums_of_squares(design, GRID).shape == (5, 3, 4, 5)
    narrow = jax.jit(ja.sums_of_squares)(design, y)
    assert narrow.dtype == np.float32
    close(narrow, expected, 1e-4)
    with jax.enable_x64(True):
        close(jax.vmap(ja.sums_of_squares, (None, 1), 1)(design, jnp.asarray(y)), expected, 1e-12)
        gradient = jax.grad(lambda v: ja.sums_of_squares(design, v)[-1])(jnp.asarray(y[:, 0]))
    close(gradient, 2 * fit.residuals()[:, 0])
    close(jax.jit(lambda scale: scale * ja.sums_of_squares(design, y))(2.0), 2 * expected, 1e-6)
    with pytest.raises(ja.InputError, match="table has 40 rows"):
        ja.sums_of_squares(design, y[1:])


def test_designs_are_pytrees():
    tables = [two_way(seed)[0] for seed in range(3)]
    designs, traces = [ja.Design(FORMULA, table) for table in tables], []

    @jax.jit
    def same(design):
        traces.append(1)
        return design

    returned = [same(design) for design in designs]
    assert len(traces) == 1
    with pytest.raises(ja.InputError, match="transformation"):
        returned[1].fit(Y)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *designs)
    mapped = jax.vmap(ja.sums_of_squares, (0, None))(stacked, Y[:, 0])
    close(mapped, [ja.sums_of_squares(design, Y[:, 0]) for design in designs], 1e-4)


def test_yates_is_the_table_of_signs():
    signs = np.array([[1, 1], [-1, 1]])
    signs = np.kron(signs, np.kron(signs, signs))
    close(ja.yates(GRID[:8]), np.tensordot(signs, GRID[:8], 1))
    close(jax.jit(jax.jacobian(ja.yates))(jnp.zeros(8)), signs)
    with pytest.raises(ja.InputError, match="not 6"):
        ja.yates(Y[:6])
