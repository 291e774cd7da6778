"""Compile the solvers for an H100 or a TPU v5e, and print what each program holds.

It needs `jax[cuda13]` or `jax[tpu]`, but no device. `.ci/gpu` and `.ci/tpu` install those.
It fails if a kernel has a compare-and-swap loop, or if a case copies, communicates or waits more
than it allows.

A kernel counts once, however often it runs. An open loop has no known length, so each turn is a
round trip to the host, as a branch is. A step's bytes count each kernel's operands and results
once. The least time is those bytes over the device's bandwidth, with no caches and no launches.
"""

import argparse
import collections
import os
import re
import sys
from typing import Any

# Before JAX loads: without these, the TPU library looks for a cloud metadata server.
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp

from experiments.accelerators.atomics import compiled_with_loops, scatter_add_loops
from experiments.accelerators.cases import CASES, LARGE_CASES, Case
from experiments.accelerators.counts import Program
from experiments.accelerators.targets import TARGETS, Target

COLUMNS = (
    *("Case", "Kernels", "Open loops", "MiB a device"),
    *("Kernels a step", "Copies a step", "Round trips a step"),
    *("MB a step", "Least µs a step", "Collectives"),
)


def measured(case: Case, target: Target, options: dict[str, Any]) -> tuple[bool, list[str]]:
    """Whether the case is as it should be, and its row of the table."""
    is_gpu = target.backend == "gpu"
    try:
        lowered = jax.jit(case.function).lower(*case.arguments)
        compiled, looping = (
            compiled_with_loops(lowered, options) if is_gpu else (lowered.compile(), [])
        )
    except jax.errors.JaxRuntimeError as error:
        shortage = re.search(r"Ran out of memory on HBM, (.*)", str(error))
        if shortage is None:
            return False, [f"refused: {error}"]
        return not case.must_fit, [f"does not fit: {shortage[1]}"]
    if looping:
        return False, [f"compare-and-swap in {', '.join(looping)}"]
    memory: Any = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    program = Program(compiled.as_text() or "")
    # A TPU runs its loops itself.
    loops = program.open_loops if is_gpu else 0
    row = [f"{program.kernels:,}", str(loops), f"{size / 2**20:,.0f}"]
    if step := program.step(case.x_bytes):
        least = 1e6 * step.bytes / target.bandwidth
        row += [str(step.kernels), str(step.copies), str(step.round_trips if is_gpu else 0)]
        row += [f"{step.bytes / 1e6:,.1f}", f"{least:,.1f}"]
    else:
        row += [""] * 5

    kinds = collections.Counter(each.kind.removesuffix("-start") for each in program.collectives)
    largest = max((max(each.sizes) for each in program.collectives), default=0)
    listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    row.append(listed and f"{listed}; at most {largest / 2**20:.2g} MiB")
    passed = case.may_talk(kinds, largest)
    if step and is_gpu:
        passed &= step.copies <= case.copies and step.round_trips <= case.round_trips
    return passed, row


def gpu_options() -> dict[str, Any]:
    """Those that this JAX needs for native atomics. Also shows that a loop would be found."""
    if not scatter_add_loops(jnp.complex64):
        sys.exit("No compare-and-swap was found in a complex scatter-add, so the search is broken.")
    if not scatter_add_loops(jnp.float32):
        return {}
    print("This JAX has a native atomic add only with xla_gpu_ftz, so that is set.")
    return {"xla_gpu_ftz": True}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument(
        "part", nargs="?", default="", help="only cases whose names match this pattern"
    )
    parser.add_argument("--large", action="store_true", help="the 256³ cases, which are slow")
    options = parser.parse_intermixed_args()
    target, cases = TARGETS[options.target], LARGE_CASES if options.large else CASES
    names = [name for name in cases if re.search(options.part, name)]
    if not names:
        parser.error(f"no case has {options.part!r} in its name; the cases are {list(cases)}")
    flags = gpu_options() if target.backend == "gpu" else {}
    print(f"JAX {jax.__version__}, compiling for the {target.name}\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    failed = []
    for name in names:
        passed, row = measured(cases[name](target), target, flags)
        print(f"| {name} | {' | '.join(row)} |", flush=True)
        if not passed:
            failed.append(name)
    sys.exit(f"Not as expected: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
