"""Whether the rows of a stack are worked on in turn or all at once.

On a CPU one row at a time stays in the cache. On an accelerator each turn of a loop launches its
kernels again, and one row seldom fills the device.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

MOST_AT_ONCE = 2**24
"""Entries of all the rows together: 128 MiB in complex64, and enough to fill any device."""


def is_one_cpu() -> bool:
    """If so, no array is divided among devices, and a loop over its planes moves none."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def go_at_once(entries: int) -> bool:
    return jax.default_backend() != "cpu" and entries <= MOST_AT_ONCE


def map_over(function: Callable[[Any], Any], rows: Any, entries: int) -> Any:
    """`lax.map`, where the work on one row holds so many `entries`."""
    count = len(jax.tree.leaves(rows)[0])
    return jax.vmap(function)(rows) if go_at_once(count * entries) else lax.map(function, rows)
