"""From 120 compressed images to saved maps, as whole processes, beside nilearn."""

import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import FORMULA, brain, design_table, in_new_process, in_turn, record, seconds

MNI_ORIGIN = (-90, -126, -72)
PLANTED = ((30, 50, 50), (60, 60, 40), (45, 30, 45), (50, 75, 55))


def second_level(folder: str) -> None:
    from formulaic import model_matrix
    from nilearn.glm.second_level import SecondLevelModel

    table = pd.read_csv(Path(folder, "study.csv"))
    x = model_matrix("C(a, contr.sum) * C(b, contr.sum) + age", table)
    model = SecondLevelModel(mask_img=str(Path(folder, "mask.nii.gz")), n_jobs=2)
    model.fit(
        [str(Path(folder, name)) for name in table["file"]],
        design_matrix=pd.DataFrame(x.to_numpy()).add_prefix("x"),
    )
    for number, part in enumerate(list(x.model_spec.term_slices.values())[1:]):
        maps = model.compute_contrast(
            np.eye(x.shape[1])[part], second_level_stat_type="F", output_type="all"
        )
        for kind in ("stat", "p_value", "z_score"):
            maps[kind].to_filename(Path(folder, f"nilearn_{number}_{kind}.nii.gz"))


def second_level_from_memory(folder: str) -> None:
    """Skip SecondLevelModel, which masks the images again for each contrast."""
    from bench_fit import nilearn_f_and_p
    from nilearn.masking import apply_mask, unmask

    table, mask = pd.read_csv(Path(folder, "study.csv")), nib.load(Path(folder, "mask.nii.gz"))
    y = np.array([apply_mask(Path(folder, name), mask) for name in table["file"]])
    for number, maps in enumerate(nilearn_f_and_p(table, y)):
        for kind, values in zip("Fp", maps, strict=True):
            unmask(values, mask).to_filename(Path(folder, f"by_hand_{number}_{kind}.nii.gz"))


def write_study(folder: Path) -> np.ndarray:
    """Write images in MNI space, with an effect of every term for the report to draw."""
    (mask, affine, images), table = brain(120), design_table()
    affine[:3, 3] = MNI_ORIGIN
    a, b, age = (table[name].to_numpy() for name in ("a", "b", "age"))
    effects = np.column_stack([a == "x", b == "p", age / 20, 2.0 * (a == "y") * (b == "q")])
    places = np.moveaxis(np.indices(mask.shape), 0, -1)
    blobs = np.array([np.exp(-np.square(places - at).sum(axis=-1) / 60) * mask for at in PLANTED])
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), affine), folder / "mask.nii.gz")
    for number, (image, sizes) in enumerate(zip(images, effects, strict=True)):
        image += 0.3 * np.tensordot(sizes, blobs, 1)
        nib.save(nib.Nifti1Image(image, affine), folder / f"s{number}.nii.gz")
    table.assign(file=[f"s{i}.nii.gz" for i in range(120)]).to_csv(folder / "study.csv")
    return mask


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, os.environ["XDG_CACHE_HOME"] = Path(name), name
        mask = write_study(folder)
        # An installed package has its bytecode, as the peers do. A checkout may not.
        compileall.compile_dir(Path(__file__).parents[1] / "jaxanova", quiet=1)

        def run(*arguments: object, **settings: str) -> None:
            subprocess.run(
                [
                    sys.executable,
                    "-m",
                    "jaxanova",
                    *map(str, arguments),
                    "--out",
                    folder / "out",
                    "--overwrite",
                ],
                stdout=subprocess.DEVNULL,
                env=os.environ | settings,
                check=True,
            )

        command = ["fit", folder / "study.csv", f"file {FORMULA}", "--mask", folder / "mask.nii.gz"]
        run(*command)  # Fills the cache.
        ours, uncached, reported, by_hand = in_turn(
            lambda: run(*command, "--no-report"),
            lambda: run(*command, "--no-report", JAX_ENABLE_COMPILATION_CACHE="false"),
            lambda: run(*command),
            lambda: in_new_process(__file__, "second_level_from_memory", name),
        )
        theirs = seconds(lambda: in_new_process(__file__, "second_level", name))
        maps = [
            nib.load(folder / path).get_fdata()[mask]
            for path in ("out/contrast-a_stat-F_statmap.nii.gz", "nilearn_0_stat.nii.gz")
        ]
        np.testing.assert_allclose(*maps, 1e-4, 1e-6)
        record(
            "Files to maps: nilearn SecondLevelModel / ours",
            theirs / ours,
            "x",
            ">= 10",
            f"{theirs:.1f} s / {ours:.2f} s, with --no-report",
        )
        record(
            "The same, ours also drawing report.html",
            theirs / reported,
            "x",
            detail=f"ours {reported:.1f} s",
        )
        page = (folder / "out/report.html").read_text(encoding="utf-8")
        assert page.count("<canvas") == len(PLANTED) and 'class="fault"' not in page
        record(
            "The report's time / the rest of files to maps",
            (reported - ours) / ours,
            "x",
            "<= 1",
            f"{reported - ours:.2f} s, for four terms with maps, tables and viewers",
        )
        record(
            "Files to maps: nilearn apply_mask and run_glm / ours",
            by_hand / ours,
            "x",
            ">= 2.5",
            f"{by_hand:.1f} s",
        )
        record(
            "The same, without the compilation cache",
            by_hand / uncached,
            "x",
            detail=f"ours {uncached:.2f} s",
        )
        record("jaxanova demo", seconds(lambda: run("demo")), "s", "<= 60")


if __name__ == "__main__":
    main()
