"""The resampling kernels lower for accelerators, and the z table is accurate."""

import re

import jax
import numpy as np
import pytest
from scipy import stats
from support import close
from test_own_designs import HOLED, TABLE, VISITS, WHOLE, Y

import jaxanova as ja
from jaxanova._analysis.fit import results_of
from jaxanova._engine.spill import Shelf
from jaxanova._engine.tiles import put
from jaxanova._kernels import z_scale
from jaxanova._kernels.arrangements import spell_out
from jaxanova._resampling.blocks import structure_of
from jaxanova._resampling.planning import check_before_fitting, plan_tests
from jaxanova._resampling.reading import Block
from jaxanova._resampling.scales import ZTables
from jaxanova._resampling.settings import Settings
from jaxanova._resampling.waves import tile_program

SETTINGS = Settings(100, 0, None, False, False, False)
SMITH = Settings(100, 0, None, False, False, False, "smith")


@pytest.fixture(scope="module")
def kernels():
    """Every kind of statistic, with its draws, constants and operands."""
    plain, holed = (ja.anova("~ a + age", TABLE, y) for y in (WHOLE, Y))
    weighted = ja.anova("~ a + age", TABLE, Y, weights=WHOLE)
    within = ja.anova("~ b * time", VISITS, HOLED.reshape(-1, 8), subject="id")
    known = ja.anova("~ a + age", TABLE, Y, variances=WHOLE / 1000)
    cases = [(fit, "a", groups, SETTINGS) for fit in (plain, weighted) for groups in (None, "a")]
    cases += [(plain, "a", "a", SMITH), (holed, "a", None, SMITH), (weighted, "a", None, SMITH)]
    found = []
    for fit, term, groups, settings in [
        *cases,
        (holed, "a", None, SETTINGS),
        (within, "time", None, SETTINGS),
        (known, "a", None, SETTINGS),
    ]:
        results = results_of(fit)
        data, given = results.observations, structure_of(results.plan, None, False, groups)
        (test,) = plan_tests(results, term, settings, data.machine, given, None, None).tests
        statistic, responses = test.method.problem.portions[-1]
        draws = spell_out(statistic.draws(*test.method.problem.scheme.arrangements(0, 4, 0)))
        block = Block(data.blocks.read(0), 0, data.beside)
        operands, _ = statistic.prepare(data.machine, block, responses[:4])
        found.append(
            (statistic.kernel, (draws, np.ones(4), statistic.constants, operands, np.ones(4)))
        )
    return found


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float64"), ("tpu", "float32")])
def test_they_lower_at_highest_precision(kernels, platform, dtype):
    with jax.enable_x64(dtype == "float64"):
        for kernel, arguments in kernels:
            arguments = put(arguments, dtype, jax.devices()[0])
            traced = tile_program("cpu").trace(
                *arguments, kernel=kernel, sides=0, keep=True, chunk=2
            )
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            products = re.findall(r"stablehlo\.dot.*", text)
            assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
            assert "callback" not in text and "custom_call" not in text
            assert ("f64" in text) == (dtype == "float64")


@pytest.mark.parametrize("is_t", [False, True])
def test_z_is_within_its_stated_error(is_t):
    rng = np.random.default_rng(0)
    df, df_den = np.array([4, 4, 12, 200]), np.array([4, 80, 400, 4e6])
    df, df_den = (0 * df + 1, df_den / 4) if is_t else (df, df_den)
    epsilon = np.ones((2000, 4)) if is_t else rng.uniform(1 / 4, 1, (2000, 4))
    z = rng.uniform(0 if is_t else -4, 7, epsilon.shape)
    f = stats.f.isf(stats.norm.sf(z) * (1 + is_t), df * epsilon, df_den * epsilon)
    z = stats.norm.isf(stats.f.sf(f, df * epsilon, df_den * epsilon) / (1 + is_t))
    tables = ZTables.of(df, df_den, is_t, 1 if is_t else 1 / 4)
    reference, ratio = (
        tables.reference(df, df_den, df > 0),
        z_scale.Ratio(f, f, None if is_t else epsilon),
    )
    with jax.enable_x64(True):
        found = jax.jit(z_scale.z_of, static_argnums=3)(ratio, tables.table, reference, is_t)
    ordinary = (f > 1e-6) & (f < 1e5)
    close(np.asarray(found)[ordinary], z[ordinary], 0, 1e-4)


def test_a_shelf_gives_back_what_it_was_given():
    shelf, rng = Shelf(), np.random.default_rng(0)
    trees = [(rng.normal(size=(3, n)).T, {"count": np.arange(n, dtype="i4")}) for n in (5, 9)]
    for tree, shelved in reversed([(tree, shelf.put(tree)) for tree in trees]):
        assert jax.tree.all(jax.tree.map(np.array_equal, tree, shelved.load()))


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"random": "site"}, {}, "not exchangeable"),
        ({}, {"blocks": "a"}, "constant within blocks"),
        ({}, {"variance_groups": "age"}, "one residual df"),
        ({}, {"neighbours": 6}, "only with"),
        ({}, {"checkpoint": "no/such/folder/run.npz"}, "Create its folder"),
    ],
)
def test_refusals_that_need_no_responses(design, options, message):
    plan = ja.Design("~ a + site", TABLE, **design)._plan
    with pytest.raises(ja.InputError, match=message):
        check_before_fitting(plan, ["a"], SETTINGS, **options)
