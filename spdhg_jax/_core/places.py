"""Some places along one axis of an array. A place past its end is padding."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import Vector


def taken(tree: Vector, axis: int, places: Array) -> Vector:
    """The axis counts from the end. An array that broadcasts along it stays as it is."""

    def take(leaf: Array) -> Array:
        return jnp.take(leaf, places, axis, mode="clip") if _has(leaf, axis) else leaf

    return jax.tree.map(take, tree)


def replaced(tree: Vector, axis: int, places: Array, parts: Vector) -> Vector:
    """The inverse of `taken`."""

    def put(leaf: Array, part: Array) -> Array:
        if not _has(leaf, axis):
            return leaf
        indices = with_unique_padding(places, leaf.shape[axis])
        index = ..., indices, *[slice(None)] * (-axis - 1)
        return leaf.at[index].set(part, mode="drop", unique_indices=True)

    return jax.tree.map(put, tree, parts)


def with_unique_padding(indices: Array, length: int) -> Array:
    """Makes the indices past `length` differ from each other, as `unique_indices` promises.

    A GPU then scatters without atomics.
    """
    padding = length + jnp.arange(len(indices), dtype=indices.dtype)
    return jnp.where(indices < length, indices, padding)


def resized(shape: tuple[int, ...], axis: int, places: Array) -> tuple[int, ...]:
    return (*shape[:axis], len(places), *shape[axis:][1:])


def follow_on(places: Array, length: int) -> Array:
    """Whether each place comes next after the one listed before it. Both lists wrap around."""
    before = jnp.roll(places, 1)
    return (places == (before + 1) % length) & (before < length)


def along(axis: int, values: Array) -> Array:
    """A value for each place, shaped to broadcast along the axis."""
    return values.reshape(-1, *[1] * (-axis - 1))


def flat_places(shape: tuple[int, ...]) -> Array:
    """Each entry's place in `ravel`. A device can count its own part of them."""
    places = jnp.zeros(shape, jnp.uint32)
    for axis in range(len(shape)):
        stride = jnp.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        places += stride * lax.broadcasted_iota(jnp.uint32, shape, axis)
    return places


def _has(leaf: Array, axis: int) -> bool:
    return jnp.ndim(leaf) >= -axis and leaf.shape[axis] > 1
