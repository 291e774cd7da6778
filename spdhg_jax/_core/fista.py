"""FISTA (Beck and Teboulle, 2009), with the restarts of O'Donoghue and Candès (2015)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import Vector, add, dtype_of, inner, scale, subtract


def extrapolated(before: Vector, now: Vector, k: Array) -> Vector:
    """Where FISTA takes its next gradient, k steps after it started."""
    return add(now, scale(k / (k + 3), subtract(now, before)))


def restarted_fista(
    descend: Callable[[Vector, Vector, Any], tuple[Vector, Array, Any]],
    start: Vector,
    result: Any,
    most_steps: int | Array,
) -> Any:
    """The last `result` of a descent from `start`.

    `descend(ahead, now, result)` takes a proximal gradient step from `ahead`. It gives the point
    that follows `now`, whether to stop, and the next result.
    """

    def step(carry: tuple) -> tuple:
        count, k, before, now, _, result = carry
        ahead = extrapolated(before, now, k)
        new, is_done, result = descend(ahead, now, result)
        is_uphill = inner(subtract(ahead, new), subtract(new, now)) > 0
        return count + 1, jnp.where(is_uphill, 0, k + 1), now, new, is_done, result

    first = 0, jnp.zeros((), jnp.finfo(dtype_of(start)).dtype), start, start, False, result
    return lax.while_loop(lambda carry: (carry[0] < most_steps) & ~carry[-2], step, first)[-1]
