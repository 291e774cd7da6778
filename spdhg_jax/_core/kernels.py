"""Steering which kernels XLA makes on each device: batching, and fusion."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.devices import by_platform
from spdhg_jax._core.vectors import zeros_like

# Whether the rows of a stack are worked on in turn or all at once.
#
# On a CPU one row at a time stays in the cache. On an accelerator each turn of a loop launches its
# kernels again, and one row seldom fills the device.


MOST_AT_ONCE = 2**24
"""Entries of all the rows together: 128 MiB in complex64, and enough to fill any device."""


def map_over(function: Callable[[Any], Any], rows: Any, entries: int) -> Any:
    """`lax.map`. `entries` is the size of the arrays that one row needs."""
    count = len(jax.tree.leaves(rows)[0])
    at_once = min(count, MOST_AT_ONCE // max(entries, 1))
    if at_once < 2:
        return lax.map(function, rows)
    function = jax.jit(function, inline=True)  # traced once, for both platforms

    def in_batches() -> Any:
        if at_once == count:
            return jax.vmap(function)(rows)
        return lax.map(function, rows, batch_size=at_once)

    return by_platform(lambda: lax.map(function, rows), in_batches)


def sum_over(term: Callable[[Array], Any], rows: Array, entries: int) -> Any:
    """Σ term(row), of a pytree of arrays."""
    return _reduce_over(jnp.add, term, rows, entries)


def max_over(term: Callable[[Array], Any], rows: Array, entries: int) -> Any:
    """The largest term(row), entry by entry. No term may be negative."""
    return _reduce_over(jnp.maximum, term, rows, entries)


def _reduce_over(join: Any, term: Callable[[Array], Any], rows: Array, entries: int) -> Any:
    term = jax.jit(term, inline=True)

    def in_turn() -> Any:
        def add_row(total: Any, row: Array) -> tuple[Any, None]:
            return jax.tree.map(join, total, term(row)), None

        zero = jax.tree.map(jnp.zeros_like, term.eval_shape(rows[0]))
        return lax.scan(add_row, zero, rows)[0]

    def at_once() -> Any:
        terms = jax.vmap(term)(rows)
        return jax.tree.map(lambda stack: join.reduce(stack).astype(stack.dtype), terms)

    if len(rows) == 1 or len(rows) * entries > MOST_AT_ONCE:
        return in_turn()
    return by_platform(in_turn, at_once)


# Ways to keep XLA from fusing two stages into one kernel.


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


def compiled_once(method: Any) -> Any:
    """Outside `jit`, a method that uses `unfused` or a loop would compile again at every call."""
    return jax.jit(method, inline=True)


def unfused_on_gpu(arrays: Any) -> Any:
    """The arrays, which an accelerator writes out before the next kernel reads them.

    Fused into a kernel that reads neighbouring entries, they are computed once for each neighbour,
    and the arrays that they replace in a loop are copied.
    """
    return lax.optimization_barrier(arrays)
