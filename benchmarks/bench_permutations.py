"""Two-sided permutation tests of one regressor beside two nuisance columns, on a whole brain."""

from collections.abc import Callable
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from harness import RESPONSES, brain, in_new_process, in_turn, noise, peak_memory, record, seconds

import jaxanova as ja

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 3)), columns=["x", "u", "v"])
CONFOUNDED = TABLE.join(
    pd.DataFrame(np.random.default_rng(1).normal(size=(120, 28))).add_prefix("c")
)


def ours(fit: ja.Fit, count: int, **options: Any) -> ja.Permutations:
    return fit.permute(fit.contrast("x"), n_permutations=count, **options)


def marginal(run: Callable[[int], object], few: int, many: int) -> float:
    """Give a peer's seconds for each further permutation, which leaves its set-up out."""
    short, long = in_turn(lambda: run(few), lambda: run(many), rounds=2)
    return (long - short) / (many - few)


def memory() -> float:
    fit = ja.anova("~ x + u + v", TABLE, noise())
    return peak_memory(lambda: ours(fit, 10_000))[0]


def main() -> None:
    import tfce
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols
    from tfce.glm import PermutedGLM

    mask, affine, images = brain(120)
    volumes = [nib.Nifti1Image(image, affine) for image in images]
    fit = ja.anova("~ x + u + v", TABLE, volumes, mask=mask)
    y = np.array([np.asarray(volume.dataobj)[mask] for volume in volumes])
    masker = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), affine)).fit()

    def nilearn(count: int, **options: Any) -> object:
        return permuted_ols(
            TABLE[["x"]].to_numpy(),
            y,
            TABLE[["u", "v"]].to_numpy(),
            n_perm=count,
            n_jobs=2,
            random_state=0,
            **options,
        )

    many = ja.anova(f"~ {' + '.join(CONFOUNDED)}", CONFOUNDED, volumes, mask=mask)
    *times, short, long = in_turn(
        lambda: ours(fit, 5000),
        lambda: ours(fit, 5000, method="smith"),
        lambda: ours(many, 5000, method="smith"),
        lambda: nilearn(10),
        lambda: nilearn(210),
        rounds=3,
    )
    (each, smith, confounded), theirs = np.array(times) / 5000, (long - short) / 200
    for name, own, target in (("default", each, ">= 28"), ("Smith", smith, ">= 60")):
        detail = f"{theirs * 1e3:.0f} ms / {own * 1e3:.2f} ms a permutation"
        record(f"Largest statistic, {name}: nilearn / ours", theirs / own, "x", target, detail)
    detail = f"{confounded * 1e3:.2f} ms a permutation"
    record("Smith: 30 confounds / 2", confounded / smith, "x", "<= 1.5", detail)
    confounded = seconds(lambda: ours(many, 1024)) / 1024
    detail = f"{confounded * 1e3:.1f} ms a permutation, over 1,024"
    record("Default: 30 confounds / 2", confounded / each, "x", detail=detail)
    square = noise(4096, 4096)
    rate, reached = (
        2 * 4096**3 / in_turn(lambda: square @ square)[0],
        2 * 3 * 120 * RESPONSES / each,
    )
    record(
        "The default's share of the float32 product rate",
        100 * reached / rate,
        "%",
        detail=f"{reached / 1e9:.0f} of {rate / 1e9:.0f} GFLOP/s",
    )

    ours(fit, 64, tfce=True)
    each = seconds(lambda: ours(fit, 1000, tfce=True)) / 1000
    theirs = marginal(lambda count: nilearn(count, tfce=True, masker=masker), 2, 10)
    record(
        "TFCE: nilearn / ours",
        theirs / each,
        "x",
        ">= 20",
        f"{theirs * 1e3:.0f} ms / {each * 1e3:.1f} ms a permutation",
    )

    model, rng = (
        PermutedGLM(np.ascontiguousarray(y.T), TABLE.assign(one=1).to_numpy(), [1, 0, 0, 0]),
        np.random.default_rng(0),
    )
    box = mask[np.ix_(*(mask.any(axis=other) for other in ((1, 2), (0, 2), (0, 1))))]

    def package(count: int) -> object:
        maps = np.zeros((*box.shape, count), np.float32, order="F")
        for number in range(count):
            maps[box, number] = model.fit(rng.permutation(120))
        return np.abs(tfce.tfce(maps, connectivity=6, n_jobs=2)).max(axis=(0, 1, 2))

    theirs = marginal(package, 4, 36)
    record(
        "TFCE: the tfce package / ours",
        theirs / each,
        "x",
        ">= 6",
        f"{theirs * 1e3:.0f} ms a permutation",
    )
    record(
        "Peak memory at 10,000 permutations", in_new_process(__file__, "memory"), "MB", "<= 1500"
    )


if __name__ == "__main__":
    main()
