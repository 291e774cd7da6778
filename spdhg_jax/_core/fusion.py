"""Ways to keep XLA from fusing two stages into one kernel."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from spdhg_jax._core.vectors import zeros_like


def unfused(stage: Callable[..., Any], *arrays: Any) -> Any:
    """stage(*arrays), with the arguments and the result written out to memory.

    Fused, a chain of filters computes each input again for every tap that reads it, and is not
    vectorised. XLA drops an `optimization_barrier` before it fuses for the CPU, but it never
    fuses across a `cond`, and the barrier lasts long enough to hide that this one is always true.
    """
    stage = jax.jit(stage)  # traced once, for all three uses

    def never(*arrays: Any) -> Any:
        return zeros_like(jax.eval_shape(stage, *arrays))

    def on_cpu(*arrays: Any) -> Any:
        return lax.cond(lax.optimization_barrier(True), stage, never, *arrays)

    return lax.platform_dependent(*arrays, cpu=on_cpu, default=stage)


def unfused_on_gpu(arrays: Any) -> Any:
    """The arrays, which an accelerator writes out before the next kernel reads them.

    Fused into a kernel that reads neighbouring entries, they are computed once for each neighbour,
    and the arrays that they replace in a loop are copied.
    """
    return lax.optimization_barrier(arrays)
