"""Gathers and scatter-adds of complex numbers whose indices repeat."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.devices import by_platform


def by_parts(linear: Callable[[Array], Array], values: Array) -> Array:
    """linear(values), for a real linear map that scatters, or whose transpose does.

    A GPU has an atomic add for real numbers alone. For complex ones it retries a compare-and-swap
    until no other thread has interfered. A CPU is faster in one pass than in two.
    """
    if not jnp.iscomplexobj(values):
        return linear(values)
    return by_platform(
        lambda: linear(values), lambda: lax.complex(linear(values.real), linear(values.imag))
    )
