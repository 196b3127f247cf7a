"""Compile the programs for one target, and compare their memory with their budgets.

Only run.py may start this: it makes the settings that keep the compilers to themselves.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding
from programs import Card, Program, programs_of, pure_functions
from run import SETTINGS, has_network
from workloads import workloads

import jaxanova

KERNELS = Path(jaxanova.__file__).with_name("_kernels")
# JAX takes three quarters of a GPU, and all but a little of a TPU.
CARDS = {"cuda": Card("gpu", free=30 * 10**9), "tpu": Card("tpu", free=15 * 10**9)}
A100 = {
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 << 20,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 65_536,
    "registers_per_core_limit": 65_536,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "cuda_compute_capability": "{ major: 8 }",
}


def absent_device(target: str) -> Any:
    assert not has_network() and SETTINGS.items() <= os.environ.items()
    jax.devices()
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA"'
    found = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=config)
    return found.devices[0]


def compiled_bytes(program: Program, device: Any, traced_files: set[str]) -> int:
    """Give the memory of a program's arguments, temporaries and results."""

    def placed(shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=SingleDeviceSharding(device))

    with jax.enable_x64(program.dtype == np.float64):
        arguments = jax.tree.map(placed, program.arguments)
        sys.setprofile(lambda frame, *_: traced_files.add(frame.f_code.co_filename))
        try:
            traced = program.function.trace(*arguments, **program.static)
        finally:
            sys.setprofile(None)
        memory = traced.lower().compile().memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes


def all_programs(target: str) -> Iterator[tuple[str, Program]]:
    card, seen = CARDS[target], set()
    for workload in workloads():
        if target == "tpu" and workload.float64:
            continue
        for program in programs_of(workload, card):
            key = program.function, repr((program.arguments, program.static))
            if key not in seen:
                seen.add(key)
                yield workload.name, program
    yield from (("pure", program) for program in pure_functions(card))


def main(target: str) -> int:
    device, traced_files, shares = absent_device(target), set[str](), []
    for name, program in all_programs(target):
        start = time.perf_counter()
        needed = compiled_bytes(program, device, traced_files)
        shares.append(needed / program.budget)
        print(
            f"{target:5}{name:20}{program.name:34}{program.dtype.name:8}{program.size:>14}"
            f"{needed / 1e6:7,.0f} of{program.budget / 1e6:7,.0f} MB"
            f"{time.perf_counter() - start:5.0f} s{'  TOO LARGE' if shares[-1] > 1 else ''}",
            flush=True,
        )
    print(f"{target}: {len(shares)} programs; the fullest takes {max(shares):.0%} of its budget.")
    # What needs float64 runs on a TPU's host, so only CUDA gets every kernel.
    untraced = [path.name for path in KERNELS.glob("[a-z]*.py") if str(path) not in traced_files]
    if target == "cuda" and untraced:
        sys.exit(f"No workload reaches {', '.join(untraced)}. Add one to workloads.py.")
    return int(max(shares) > 1)
