"""Gathers and scatter-adds of complex numbers whose indices repeat."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.devices import by_platform


def by_parts(linear: Callable[[Array], Array], values: Array) -> Array:
    """linear(values), for a real linear map that scatters, or whose transpose does.

    A GPU has an atomic add for real numbers alone. For complex ones it retries a compare-and-swap
    until no other thread has interfered. A CPU is faster in one pass than in two.
    """
    if not jnp.iscomplexobj(values):
        return linear(values)

    def of_parts() -> Array:
        real, imaginary = jax.vmap(linear)(jnp.stack([values.real, values.imag]))
        return lax.complex(real, imaginary)

    return by_platform(lambda: linear(values), of_parts)


def row_of(stack: Array, i: ArrayLike) -> Array:
    """stack[i]. Under `vmap` that is a gather, whose reverse derivative is a scatter-add."""
    return _complex_row(stack, i) if jnp.iscomplexobj(stack) else _row(stack, i)


def _row(stack: Array, i: ArrayLike) -> Array:
    return lax.dynamic_index_in_dim(stack, i, keepdims=False)


_complex_row = jax.custom_jvp(_row)


@_complex_row.defjvp
def _complex_row_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    stack, i = primals
    return _complex_row(stack, i), by_parts(lambda part: _row(part, i), tangents[0])
