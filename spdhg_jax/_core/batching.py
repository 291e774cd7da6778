"""Whether the rows of a stack are worked on in turn or all at once.

On a CPU one row at a time stays in the cache. On an accelerator each turn of a loop launches its
kernels again, and one row seldom fills the device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.devices import by_platform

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
