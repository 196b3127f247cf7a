"""Compile every kernel for an A100 and a TPU v5e, without either. `make accelerators` runs this.

Arguments choose targets: python accelerators/run.py cuda
"""

import os
import subprocess
import sys
from pathlib import Path

import psutil

# Left to itself, libtpu asks a cloud's metadata server what machine this is.
SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
    # Autotuning runs candidates on the card.
    "XLA_FLAGS": "--xla_gpu_autotune_level=0",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "OPENBLAS_NUM_THREADS": "1",
}


def has_network() -> bool:
    return any(stats.isup for name, stats in psutil.net_if_stats().items() if name != "lo")


def main() -> int:
    if has_network():
        sys.exit("This runs only without a network. Use make accelerators.")
    code = "import sys, compiling; sys.exit(compiling.main(sys.argv[1]))"
    runs = [
        subprocess.Popen(
            [sys.executable, "-W", "ignore", "-c", code, target],
            cwd=Path(__file__).parent,
            env=os.environ | SETTINGS,
        )
        for target in sys.argv[1:] or ("cuda", "tpu")
    ]
    return int(any([run.wait() for run in runs]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
