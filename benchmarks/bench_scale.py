"""Data beyond the memory budget, and Dask. Needs 7 GB of temporary disk and 10 GB of memory."""

import os
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import (
    FORMULA,
    RESPONSES,
    brain,
    design_table,
    f_and_p,
    in_new_process,
    in_turn,
    noise,
    peak_memory,
    record,
    seconds,
)


def mapped_memory(path: str) -> float:
    return peak_memory(lambda: f_and_p(FORMULA, design_table(2000), np.load(path, mmap_mode="r")))[
        0
    ]


def images_cost(folder: str) -> list[float]:
    table = design_table(2000).assign(file=[f"{folder}/s{i}.nii.gz" for i in range(2000)])
    return list(
        peak_memory(lambda: seconds(lambda: f_and_p(f"file {FORMULA}", table, memory="1GB")))
    )


def on_workers(folder: str, count: int) -> list[float]:
    """Time a fit and a TFCE run, with each worker held to a core of its own."""
    from distributed import Client

    table = design_table(400).assign(file=[f"{folder}/s{i}.nii.gz" for i in range(400)])
    with Client(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    ) as client:
        for core, pid in zip(
            sorted(os.sched_getaffinity(0)), client.run(os.getpid).values(), strict=False
        ):
            for thread in Path(f"/proc/{pid}/task").iterdir():
                os.sched_setaffinity(int(thread.name), {core})
        fit = f_and_p(f"file {FORMULA}", table)
        fit.permute("age", n_permutations=64, tfce=True)
        return [
            seconds(lambda: f_and_p(f"file {FORMULA}", table)),
            seconds(lambda: fit.permute("age", n_permutations=500, tfce=True)),
        ]


def memory_maps(folder: Path) -> None:
    table, block = design_table(2000), noise(2000, 50_000)
    np.save(folder / "small.npy", block)
    np.save(folder / "large.npy", large := np.tile(block, 10))
    os.sync()
    small, mapped, held = in_turn(
        *(
            lambda name=name: f_and_p(FORMULA, table, np.load(folder / name, mmap_mode="r"))
            for name in ("small.npy", "large.npy")
        ),
        lambda: f_and_p(FORMULA, table, large),
        rounds=3,
    )
    record(
        "4 GB memory map: own memory",
        in_new_process(__file__, "mapped_memory", str(folder / "large.npy")),
        "MB",
        "<= 1000",
    )
    record(
        "4 GB memory map / a tenth of it",
        mapped / small,
        "x",
        "<= 12",
        f"{mapped:.2f} s / {small:.2f} s",
    )
    record(
        "4 GB memory map, cached / in memory",
        mapped / held,
        "x",
        "<= 1.5",
        f"{2000 * 500_000 / held / 1e6:.0f} million values a second in memory",
    )
    (folder / "large.npy").unlink()


def many_subjects() -> None:
    """Measure the rates behind the estimate for large studies."""
    table, y = design_table(40_000), noise(40_000, 8192)
    fitting = in_turn(lambda: f_and_p(FORMULA, table, y), rounds=3)[0]
    record("Fit of 40,000 x 8,192", fitting, "s")
    fit = f_and_p("~ a + age", table, y)
    took = seconds(lambda: fit.permute("age", n_permutations=1024))
    record("1,024 permutations of those, one slope beside 3 groups", took, "s")
    confounds = pd.DataFrame(np.random.default_rng(2).normal(size=(40_000, 30))).add_prefix("c")
    fit = f_and_p(f"~ age + {' + '.join(confounds)}", table.join(confounds), y)
    short, long = (
        seconds(lambda n=n: fit.permute("age", method="smith", n_permutations=n))
        for n in (1024, 5120)
    )
    detail = f"1,024 take {short:.1f} s"
    record("5,120 by Smith's scheme, one slope beside 30 confounds", long, "s", detail=detail)


def main() -> None:
    many_subjects()
    with tempfile.TemporaryDirectory() as name:
        folder, (_, affine, images) = Path(name), brain(50)
        memory_maps(folder)
        for number, image in enumerate(images):
            nib.save(nib.Nifti1Image(image, affine), folder / f"s{number}.nii.gz")
        for number in range(50, 2000):
            (folder / f"s{number}.nii.gz").write_bytes(
                (folder / f"s{number % 50}.nii.gz").read_bytes()
            )
        os.sync()
        peak, took = in_new_process(__file__, "images_cost", name)
        record(
            "2,000 .nii.gz under a 1 GB budget: own memory",
            peak,
            "MB",
            "<= 1000",
            f"{2000 * RESPONSES * 4 / 1e9:.1f} GB in the mask",
        )
        record("2,000 .nii.gz under a 1 GB budget: time", took, "s", detail="files cached")
        one, two = (in_new_process(__file__, "on_workers", name, count) for count in (1, 2))
        for what, slow, fast in zip(
            ("fit of 400 images", "500 TFCE permutations"), one, two, strict=True
        ):
            record(
                f"Dask, one worker / two: {what}",
                slow / fast,
                "x",
                detail=f"{slow:.1f} s / {fast:.1f} s",
            )


if __name__ == "__main__":
    main()
