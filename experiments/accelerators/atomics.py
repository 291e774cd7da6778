"""Finds compare-and-swap loops in the machine code (PTX) for a GPU.

A scatter becomes such a loop where the GPU has no atomic instruction for it. Each thread then
retries until no other has written to the same entry, which can be hundreds of times slower.
"""

import re
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from experiments.accelerators.cases import placed
from experiments.accelerators.targets import TARGETS


def compiled_with_loops(lowered: Any, options: dict[str, Any]) -> tuple[Any, list[str]]:
    """The compiled program, and the names of its kernels that hold such a loop."""
    with tempfile.TemporaryDirectory() as folder:
        dump = {"xla_dump_to": folder, "xla_dump_emitter_re": "llvm|ptx"}
        compiled = lowered.compile(options | dump)
        code = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
    kernels = code.split(".entry ")[1:]
    looping = [kernel for kernel in kernels if re.search(r"\batom\.\S*\bcas\b", kernel)]
    return compiled, sorted({kernel.partition("(")[0] for kernel in looping})


def scatter_add_loops(dtype: Any) -> bool:
    """Whether a plain scatter-add of this type becomes such a loop."""

    def scatter_add(index: jax.Array, values: jax.Array) -> jax.Array:
        return jnp.zeros(8, dtype).at[index].add(values)

    shapes = jax.ShapeDtypeStruct((64,), jnp.int32), jax.ShapeDtypeStruct((64,), dtype)
    lowered = jax.jit(scatter_add).lower(*placed(shapes, TARGETS["gpu"]))
    return bool(compiled_with_loops(lowered, {})[1])
