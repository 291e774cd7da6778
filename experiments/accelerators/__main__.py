"""Compile the solvers for an H100 or a TPU v5e, and print what each program holds.

It needs `jax[cuda13]` or `jax[tpu]`, but no device. `.ci/gpu` and `.ci/tpu` install those.
"""

import argparse
import collections
import re
import sys
from typing import Any

import jax

from experiments.accelerators.cases import CASES, LARGE_CASES, Case
from experiments.accelerators.counts import Program
from experiments.accelerators.targets import TARGETS, Target

COLUMNS = (
    *("Case", "Kernels", "Open loops", "MiB a device"),
    *("Kernels a step", "Copies a step", "MB a step", "Least µs a step", "Collectives"),
)


def measured(case: Case, target: Target) -> tuple[bool, list[str]]:
    """Whether the case is as it should be, and its row of the table."""
    try:
        compiled = jax.jit(case.function).lower(*case.arguments).compile()
    except jax.errors.JaxRuntimeError as error:
        shortage = re.search(r"Ran out of memory on HBM, (.*)", str(error))
        if shortage is None:
            return False, [f"refused: {error}"]
        return not case.must_fit, [f"does not fit: {shortage[1]}"]
    memory: Any = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    program = Program(compiled.as_text() or "")
    # A TPU runs its loops itself.
    loops = program.open_loops if target.backend == "gpu" else 0
    row = [f"{program.kernels:,}", str(loops), f"{size / 2**20:,.0f}"]
    if step := program.step(case.x_bytes):
        least = 1e6 * step.bytes / target.bandwidth
        row += [str(step.kernels), str(step.copies), f"{step.bytes / 1e6:,.1f}", f"{least:,.1f}"]
    else:
        row += [""] * 4

    kinds = collections.Counter(each.kind.removesuffix("-start") for each in program.collectives)
    largest = max((max(each.sizes) for each in program.collectives), default=0)
    listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    row.append(listed and f"{listed}; at most {largest / 2**20:.2g} MiB")
    copies = step.copies if step and target.backend == "gpu" else 0
    return case.may_talk(kinds, largest) and copies <= case.copies, row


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
    print(f"JAX {jax.__version__}, compiling for the {target.name}\n")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    failed = []
    for name in names:
        passed, row = measured(cases[name](target), target)
        print(f"| {name} | {' | '.join(row)} |", flush=True)
        if not passed:
            failed.append(name)
    sys.exit(f"Not as expected: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
