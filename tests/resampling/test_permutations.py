"""Permutation tests against plain enumeration, SciPy and the tfce package."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tfce
from scipy import ndimage, sparse, stats
from scipy.linalg import orth
from statsmodels.stats.oneway import anova_oneway
from support import AFFINE, close, projector, repeated, two_way

import jaxanova as ja
from jaxanova._clusters.clusters import Sweep
from jaxanova._clusters.neighbours import adjacency
from jaxanova._resampling.schemes import Scheme

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import calibrate_permutations

RNG = np.random.default_rng(0)
TINY = pd.DataFrame({"a": list("xxxyyyy"), "b": list("uuvuvvv"), "age": [1.0, 5, 2, 9, 4, 7, 3]})
TINY["w"], TINY["site"] = [1.0, 2, 1, 3, 1, 2, 1], list("ppqpqqp")
TINY_Y = RNG.normal(size=(7, 5)) + 20 * TINY[["age"]].to_numpy()


def refitted(y, full, null, moves, weights=1.0):
    """Give Freedman-Lane's F for each of `moves`, by a fit of every rearranged data set."""
    root = np.sqrt(weights * np.ones(len(y)))[:, None]
    full, null = (q @ q.T for q in (orth(root * full, 1e-9), orth(root * null, 1e-9)))
    y = (root[..., None] * y.reshape(len(y), -1, y.shape[-1])).transpose(2, 0, 1)
    data = np.array([null @ y + move(y - null @ y) for move in moves])
    return np.square((full - null) @ data).sum((2, 3)) / np.square(data - full @ data).sum((2, 3))


def orders(n, allowed=lambda order: True):
    return [
        lambda e, o=list(o): e[:, o] for o in itertools.permutations(range(n)) if allowed(list(o))
    ]


def flips(n, blocks=slice(None)):
    return [
        lambda e, s=s: e * np.array(s)[blocks, None] for s in itertools.product((1, -1), repeat=n)
    ]


def agrees(result, f):
    assert result.exhaustive
    close(result.p, (f >= f[0] * (1 - 1e-9)).mean(axis=0), 1e-12)
    close(result.p_fwe, (f.max(axis=1)[:, None] >= f[0] * (1 - 1e-9)).mean(axis=0), 1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_strong_nuisance_covariate(weights, dtype):
    fit = ja.anova("~ a + age", TINY, TINY_Y, weights=weights)
    models = projector(TINY, ["a", "age"]), projector(TINY, ["1", "age"])
    f = refitted(TINY_Y, *models, orders(7), TINY["w"].to_numpy() if weights else 1.0)
    agrees(fit.permute("a", n_permutations=6000, dtype=dtype)["a"], f)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_unbalanced_type_three(dtype):
    a, b = (2.0 * (TINY[name] == level).to_numpy() - 1 for name, level in ("ax", "bu"))
    columns = {"Intercept": np.ones(7), "a": a, "b": b, "a:b": a * b}
    null = ja.anova("~ a * b", TINY, TINY_Y).permute(list(columns), dtype=dtype)
    for term in columns:
        rest = np.column_stack([x for name, x in columns.items() if name != term])
        moves = flips(7) if term == "Intercept" else orders(7)
        agrees(null[term], refitted(TINY_Y, np.c_[rest, columns[term]], rest, moves))
    assert null["b:a"].n_permutations == 420 and "flipping" in null["Intercept"].scheme


def test_type_one_keeps_later_terms_in_the_model():
    full, tested = projector(TINY, ["a", "age"]), projector(TINY, ["a"]) - projector(TINY, ["1"])
    null = ja.anova("~ a + age", TINY, TINY_Y, ss_type=1).permute("a", n_permutations=5040)
    agrees(null["a"], refitted(TINY_Y, full, full - tested, orders(7)))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_contrasts_equal_scipys_exact_test(alternative):
    y = np.round(TINY_Y / 30)  # With many ties.
    fit = ja.anova("~ a", TINY, y)
    contrast = fit.contrast("a[x] - a[y]", alternative=alternative)
    result = fit.permute({"difference": contrast})["difference"]

    def statistic(x, z, axis):
        difference = x.mean(axis) - z.mean(axis)
        return np.abs(difference) if alternative == "two-sided" else difference

    side = "less" if alternative == "less" else "greater"
    close(result.p, stats.permutation_test((y[:3], y[3:]), statistic, alternative=side).pvalue)
    close(result.z, contrast.z[0])


def test_subjects_move_as_wholes():
    table, y = repeated(groups=(3, 4))
    fit = ja.anova("~ group * time", table, y, subject="id", sphericity="none")
    simple = fit.contrast("group[g0]:time[t1] - group[g1]:time[t1]")
    null = fit.permute([*fit.terms, {"simple": simple}])
    cells, one, group = y.reshape(7, 3, -1), np.ones((7, 1)), np.repeat([[1.0], [-1]], [3, 4], 0)
    within, full = cells - cells.mean(axis=1, keepdims=True), np.c_[one, group]
    agrees(null["group"], refitted(cells.mean(axis=1), full, one, orders(7)))
    agrees(null["group:time"], refitted(within, full, one, orders(7)))
    agrees(null["time"], refitted(within, full, group, flips(7)))
    agrees(null["simple"], refitted(cells[:, 1], full, one, orders(7)))
    assert null["time"].scheme == "Freedman-Lane, flipping the signs of whole subjects"


def test_blocks():
    site, models = (
        TINY["site"].to_numpy(),
        (projector(TINY, ["a", "age"]), projector(TINY, ["1", "age"])),
    )
    within = ja.anova("~ a + age", TINY, TINY_Y).permute("a", blocks="site")["a"]
    agrees(within, refitted(TINY_Y, *models, orders(7, lambda o: (site[o] == site).all())))

    table, y = (
        pd.DataFrame({"family": [*"pqrst"] * 2, "a": [*"xxyyy"] * 2}),
        RNG.normal(size=(10, 5)),
    )
    fit = ja.anova("~ a", table, y)
    whole = fit.permute(["a", "Intercept"], blocks="family", whole_blocks=True)
    moves = [lambda e, o=o: e[:, np.r_[o, np.add(o, 5)]] for o in itertools.permutations(range(5))]
    full, sign = projector(table, ["a"]), np.where(table[["a"]] == "x", 1.0, -1)
    agrees(whole["a"], refitted(y, full, np.ones((10, 1)), moves))
    agrees(whole["Intercept"], refitted(y, full, sign, flips(5, np.arange(10) % 5)))
    with pytest.raises(ja.InputError, match="constant within blocks.*whole_blocks=True"):
        fit.permute("a", blocks="family")
    with pytest.raises(ja.InputError, match="flipping signs"):
        fit.permute("Intercept", blocks="family")
    with pytest.raises(ja.InputError, match="same in all blocks"):
        fit.permute("a", blocks=np.arange(10) // 5, whole_blocks=True)


@pytest.mark.parametrize("whole", [False, True])
def test_draws_respect_blocks_and_are_uniform(whole):
    blocks = np.array([0, 1, 2, 0, 1, 2, 3, 4])
    rows = Scheme.of(False, np.arange(8), blocks, whole).arrangements(0, 6000, seed=1)[0]
    assert (np.sort(rows) == np.arange(8)).all() and (rows[0] == np.arange(8)).all()
    assert (blocks[rows[:, :3]] == blocks[rows[:, 3:6]]).all()
    counts = np.unique(rows, axis=0, return_counts=True)[1]
    assert len(counts) == (12 if whole else 8) and stats.chisquare(counts).pvalue > 0.01


def test_variance_groups_give_welchs_statistic():
    table, y = pd.DataFrame({"a": list("xxxyyzzzz")}), RNG.normal(size=(9, 3))
    result = ja.anova("~ a", table, y).permute("a", variance_groups="a")["a"]
    residuals = (y - y.mean(axis=0)).T[..., None]
    f = np.array(
        [
            [anova_oneway(np.split(v[:, 0], [3, 5])).statistic for v in move(residuals)]
            for move in flips(9)
        ]
    )
    agrees(result, f)
    close(result.z, stats.norm.isf(stats.f.sf(f[0], 2, 6)), 1e-8)


def smooth_study(shape, n=24, effect=1.5):
    rng = np.random.default_rng(1)
    y = ndimage.gaussian_filter(rng.normal(size=(n, *shape)), (0, *[1] * len(shape)), mode="wrap")
    y /= y.std()
    y[: n // 2, :3] += effect
    y[: n // 2, -3:] -= effect
    return pd.DataFrame({"a": np.repeat(["x", "y"], n // 2)}), y


@pytest.mark.parametrize(("neighbours", "reach"), [(None, 1), (18, 2), (26, 3)])
def test_clusters_and_tfce_of_a_volume(neighbours, reach):
    table, y = smooth_study((12, 9, 8))
    y[:, 5, 4, 4], y[2, 1, 1, 1] = 3, np.inf
    fit = ja.anova("~ a", table, y)
    options = {
        "n_permutations": 60,
        "cluster_threshold": 0.1,
        "tfce": True,
        "neighbours": neighbours,
    }
    null = fit.permute(["a", {"t": fit.contrast("a[x] - a[y]")}], **options)
    structure = ndimage.generate_binary_structure(3, reach)
    for name, threshold in (("a", stats.norm.isf(0.1)), ("t", stats.norm.isf(0.05))):
        result, z = null[name], np.nan_to_num(null[name].z)
        assert np.isnan(result.p_tfce).sum() == 2
        expected = tfce.tfce(z, connectivity=neighbours or 6, H=2, E=0.5, two_sided=name == "t")
        close(np.nan_to_num(result.tfce), expected, 1e-5, 1e-5)
        labels, count = ndimage.label(z > threshold, structure)
        if name == "t":
            below = ndimage.label(z < -threshold, structure)[0]
            labels += np.where(below, below + count, 0)
        pairs = set(zip(labels.ravel(), result.cluster.ravel(), strict=True))
        assert len(pairs) == labels.max() + 1 == result.cluster.max() + 1
        clusters = result.clusters()
        close(
            clusters["mass"],
            sorted(ndimage.sum(np.abs(z), labels, range(1, labels.max() + 1)))[::-1],
        )
        close(
            clusters["p_cluster_size"],
            [(result.null["size"] >= s).mean() for s in clusters["size"]],
        )
        assert max(clusters["p_cluster_mass"][0], np.nanmin(result.p_tfce)) < 0.05


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_null_maxima_equal_those_of_refitted_data(dtype):
    table, y = smooth_study((8, 5, 4), n=8)
    result = ja.anova("~ a", table, y).permute(
        "a", cluster_threshold=0.05, tfce=(1.5, 1), dtype=dtype
    )["a"]
    rows = []
    for chosen in itertools.combinations(range(8), 4):
        z = stats.norm.isf(stats.f_oneway(y[list(chosen)], np.delete(y, chosen, 0)).pvalue)
        labels, count = ndimage.label(z > stats.norm.isf(0.05))
        sums = [ndimage.sum(v, labels, range(1, count + 2)).max() for v in (z * 0 + 1, z)]
        rows.append(
            [z.max(), *sums, tfce.tfce(z, connectivity=6, H=1.5, E=1, two_sided=False).max()]
        )
    close(np.sort(result.null, axis=0), np.sort(rows, axis=0), 2e-5)
    # The first split is the observed one, and its mirror image ties with it.
    found = [result.p_fwe, result.p_cluster_size, result.p_cluster_mass, result.p_tfce]
    close([p.min() for p in found], (np.array(rows) >= np.array(rows[0]) * (1 - 1e-6)).mean(axis=0))


def test_meshes_and_adjacencies():
    table, y = smooth_study((10, 7))
    corner = np.arange(70).reshape(10, 7)[:-1, :-1].ravel()
    faces = np.r_[np.c_[corner, corner + 1, corner + 8], np.c_[corner, corner + 7, corner + 8]]
    on_mesh = ja.anova("~ a", table, y.reshape(24, 70)).permute(
        "a", n_permutations=9, tfce=True, neighbours=faces
    )["a"]
    close(
        on_mesh.tfce,
        tfce.tfce(
            on_mesh.z, adjacency=tfce.adjacency_from_faces(faces + 1, 70), H=2, E=1, two_sided=False
        ),
        1e-5,
        1e-5,
    )

    fit = ja.anova("~ a", table, y)
    chain = [sparse.eye_array(n, k=1) for n in (10, 7)]
    whole = sparse.kron(chain[0], np.eye(7)) + sparse.kron(np.eye(10), chain[1])
    for neighbours in (None, *chain, sparse.csr_array(whole)):
        result = fit.permute("a", n_permutations=9, cluster_threshold=0.2, neighbours=neighbours)[
            "a"
        ]
        labels = ndimage.label(result.z > stats.norm.isf(0.2))[0]
        assert sorted(result.clusters()["size"]) == sorted(np.bincount(labels.ravel())[1:])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("edges", [0, 150, 400, 2000])
def test_the_sweep_of_any_graph_with_ties_equals_labelling_each_height(edges, dtype):
    rng = np.random.default_rng(edges)
    pairs, values = rng.integers(200, size=(2, edges)), rng.normal(size=200).round(1).astype(dtype)
    graph = sparse.csr_array((np.ones(edges), pairs), (200, 200))
    sweep = Sweep(*adjacency(pairs, np.arange(200), 200), 0, 0.55, True, (2.0, 0.5))
    found, expected = sweep(values, np.float64), np.zeros(200)
    for side in (values, -values):
        for low, high in itertools.pairwise(np.unique(np.maximum(side, 0)).astype(float)):
            inside = np.flatnonzero(side >= high)
            labels = sparse.csgraph.connected_components(graph[inside][:, inside], False)[1]
            expected[inside] += np.sqrt(np.bincount(labels)[labels]) * (high**3 - low**3) / 3
    close(found.spread(found.tfce, 200, 0), expected)


def test_peaks_are_in_millimetres(study):
    result = ja.anova("file ~ a", study[0]).permute(n_permutations=9, cluster_threshold=0.01)["a"]
    peak = np.unravel_index(result.z.argmax(), result.z.shape)
    top = result.clusters().sort_values("peak_z").iloc[-1]
    close(top[["x_mm", "y_mm", "z_mm", "i", "j", "k"]], [*(AFFINE @ [*peak, 1])[:3], *peak])


def test_a_seed_fixes_the_draws_whatever_the_tiles_and_threads(monkeypatch):
    table, y = two_way(responses=5000)

    def run(seed=3, count=300, **options):
        fit = ja.anova("~ a + age", table, y, **options)
        return fit.permute("age", n_permutations=count, seed=seed, cluster_threshold=0.05)["age"]

    first = run()
    monkeypatch.setattr("jaxanova._engine.machine.Machine.threads", 1)
    second = run(memory="1MB")
    close(second.null, first.null, 1e-11)
    assert (first.p == second.p).all() and first.p.min() >= 1 / 300 and first.seed == 3
    close(run(count=100).null, first.null[:100], 1e-11)
    assert not np.allclose(run(seed=4).null, first.null)


@pytest.mark.parametrize("groups", [None, "b"])
def test_reducing_in_chunks_equals_reducing_whole_maps(groups):
    table, y = two_way(responses=5000)
    fit, options = ja.anova("~ a + age", table, y), {"variance_groups": groups}
    chunked = fit.permute("age", n_permutations=150, **options)["age"]
    whole = fit.permute("age", n_permutations=150, cluster_threshold=0.05, **options)["age"]
    close(chunked.null["z"], whole.null["z"], 1e-11)
    assert (chunked.p == whole.p).all()


def test_correction_across_terms():
    fit = ja.anova("~ a * b", *two_way())
    apart, together = (fit.permute(n_permutations=200, across_terms=flag) for flag in (False, True))
    largest = np.max([test.null["z"] for test in apart.values()], axis=0)
    for term in fit.terms:
        close(together[term].p_fwe, (largest[:, None] >= apart[term].z - 1e-9).mean(axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_permutations": 0}, "whole number"),
        ({"cluster_threshold": 3.1}, "uncorrected p"),
        ({"tfce": True, "neighbours": 26}, "for volumes"),
        ({"tfce": True, "neighbours": sparse.eye_array(4)}, "does not fit"),
        ({"neighbours": 6}, "only with"),
        ({"whole_blocks": True}, "needs blocks"),
        ({"blocks": "nowhere"}, "no column"),
        ({"variance_groups": "age"}, "at least one residual df"),
        ({"terms": ["a", "a"]}, "once"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.anova("~ a", TINY, TINY_Y).permute(**options)


def test_family_wise_error_is_held():
    count = 60
    rejections = calibrate_permutations.simulated(count, n_permutations=20, shape=(6, 6, 4))
    assert len(rejections) == 12
    assert max(rejections.values()) <= stats.binom.ppf(0.999, count, 0.05)
    assert 0.02 < sum(rejections.values()) / (12 * count) < 0.08
