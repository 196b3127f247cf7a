"""Run the benchmarks, each in a process of its own, and print one table.

Arguments choose some of them: python benchmarks/run.py fit repeated
"""

import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

NAMES = ("fit", "repeated", "files", "permutations", "resampling", "mixed", "variances", "scale")


def main() -> int:
    rows, failed = [["Measure", "Result", "Target", "", "Detail"], ["---"] * 5], False
    for name in sys.argv[1:] or NAMES:
        print(f"Running {name}", file=sys.stderr, flush=True)
        script = Path(__file__).with_name(f"bench_{name}.py")
        run = subprocess.run(
            [sys.executable, "-W", "ignore", script], stdout=subprocess.PIPE, text=True, check=False
        )
        failed |= run.returncode != 0
        for line in run.stdout.splitlines():
            if line.startswith("ROW "):
                rows.append(json.loads(line[4:]))
            else:
                print(line, file=sys.stderr)
    versions = ", ".join(
        f"{p} {importlib.metadata.version(p)}"
        for p in ("jax", "nilearn", "mne", "statsmodels", "tfce")
    )
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{versions}\n"
    )
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
