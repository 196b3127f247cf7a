"""From 120 compressed images to saved maps, as whole processes, beside nilearn."""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import FORMULA, brain, design_table, in_new_process, in_turn, record, seconds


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


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, (mask, affine, images) = Path(name), brain(120)
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), affine), folder / "mask.nii.gz")
        for number, image in enumerate(images):
            nib.save(nib.Nifti1Image(image, affine), folder / f"s{number}.nii.gz")
        design_table().assign(file=[f"s{i}.nii.gz" for i in range(120)]).to_csv(
            folder / "study.csv"
        )

        def run(*arguments: object) -> None:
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
                check=True,
            )

        command = ["fit", folder / "study.csv", f"file {FORMULA}", "--mask", folder / "mask.nii.gz"]
        ours, by_hand = in_turn(
            lambda: run(*command, "--no-report"),
            lambda: in_new_process(__file__, "second_level_from_memory", name),
            rounds=3,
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
        reported = in_turn(lambda: run(*command), rounds=2)[0]
        record(
            "The same, ours also drawing report.html",
            theirs / reported,
            "x",
            detail=f"ours {reported:.1f} s",
        )
        record(
            "Files to maps: nilearn apply_mask and run_glm / ours",
            by_hand / ours,
            "x",
            detail=f"{by_hand:.1f} s",
        )
        record("jaxanova demo", seconds(lambda: run("demo")), "s", "<= 60")


if __name__ == "__main__":
    main()
