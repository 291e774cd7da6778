"""Gathers and scatters along one axis of an array. An index past its end is padding."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.devices import by_platform
from spdhg_jax._core.vectors import Vector

IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def taken(tree: Vector, axis: int, indices: Array) -> Vector:
    """The axis counts from the end. An array that broadcasts along it stays as it is."""

    def take(leaf: Array) -> Array:
        return jnp.take(leaf, indices, axis, mode="clip") if _has(leaf, axis) else leaf

    return jax.tree.map(take, tree)


def replaced(tree: Vector, axis: int, indices: Array, parts: Vector) -> Vector:
    """The inverse of `taken`."""

    def put(leaf: Array, part: Array) -> Array:
        if not _has(leaf, axis):
            return leaf
        unique = with_unique_padding(indices, leaf.shape[axis])
        index = ..., unique, *[slice(None)] * (-axis - 1)
        return leaf.at[index].set(part, mode="drop", unique_indices=True)

    return jax.tree.map(put, tree, parts)


def with_unique_padding(indices: Array, length: int) -> Array:
    """Makes the indices past `length` differ from each other, as `unique_indices` promises.

    A GPU then scatters without atomics.
    """
    padding = length + jnp.arange(len(indices), dtype=indices.dtype)
    return jnp.where(indices < length, indices, padding)


def resized(shape: tuple[int, ...], axis: int, indices: Array) -> tuple[int, ...]:
    return (*shape[:axis], len(indices), *shape[axis:][1:])


def follow_on(indices: Array, length: int) -> Array:
    """Whether each index comes next after the one listed before it. Both lists wrap around."""
    before = jnp.roll(indices, 1)
    return (indices == (before + 1) % length) & (before < length)


def along(axis: int, values: Array) -> Array:
    """A value for each index, shaped to broadcast along the axis."""
    return values.reshape(-1, *[1] * (-axis - 1))


def flat_indices(shape: tuple[int, ...]) -> Array:
    """Each entry's index in `ravel`. A device can count its own part of them."""
    indices = jnp.zeros(shape, jnp.uint32)
    for axis in range(len(shape)):
        stride = jnp.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        indices += stride * lax.broadcasted_iota(jnp.uint32, shape, axis)
    return indices


def _has(leaf: Array, axis: int) -> bool:
    return jnp.ndim(leaf) >= -axis and leaf.shape[axis] > 1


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
