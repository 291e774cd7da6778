"""The shape of x: a tuple of lengths, or for several unknowns a pytree of such tuples."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from spdhg_jax._core.vectors import Vector
from spdhg_jax.errors import InputError

Shape = Any


def is_shape(node: Any) -> bool:
    """Whether this is the shape of one array."""
    return isinstance(node, tuple | list) and all(isinstance(n, numbers.Number) for n in node)


def shape_of(v: Vector) -> Shape:
    return jax.tree.map(jnp.shape, v)


def zeros(shape: Shape, dtype: DTypeLike) -> Vector:
    return jax.tree.map(lambda lengths: jnp.zeros(lengths, dtype), shape, is_leaf=is_shape)


def placeholders(shape: Shape, dtype: DTypeLike) -> Vector:
    return jax.tree.map(lambda s: jax.ShapeDtypeStruct(s, dtype), shape, is_leaf=is_shape)


def size_of(shape: Shape) -> int:
    return sum(map(math.prod, jax.tree.leaves(shape, is_shape)))


def flattened(v: Vector) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(v)])


def unflattened(flat: jax.Array, shape: Shape) -> Vector:
    shapes, structure = jax.tree.flatten(shape, is_shape)
    parts = jax.lax.split(flat, [math.prod(lengths) for lengths in shapes])
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, shapes))


def checked_shape(shape: Any) -> Shape:
    def checked(leaf: Any) -> tuple[int, ...]:
        is_template = isinstance(leaf, jax.ShapeDtypeStruct)
        lengths = whole_numbers("shape", leaf.shape if is_template else leaf)
        if min(lengths, default=1) < 1:
            raise InputError(f"shape is {lengths}; every length must be 1 or more")
        return lengths

    return jax.tree.map(checked, shape, is_leaf=lambda node: node is None or is_shape(node))


def whole_numbers(name: str, values: int | Iterable[int]) -> tuple[int, ...]:
    """A shape or a list of axes as a tuple. As in NumPy, one number stands for a tuple of one."""
    listed = tuple(values) if isinstance(values, Iterable) else (values,)
    if not all(isinstance(value, numbers.Integral) for value in listed):
        raise InputError(f"{name} must be a tuple of whole numbers, not {values!r}")
    return tuple(map(int, listed))


def chosen_axes(axes: tuple[int, ...] | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """`axes` counted from the front; all of them for None."""
    rank = len(shape)
    if axes is None:
        return tuple(range(rank))
    axes = whole_numbers("axes", axes)
    chosen = tuple(axis % rank for axis in axes if -rank <= axis < rank)
    if not axes or len(set(chosen)) != len(axes):
        raise InputError(f"axes {axes} do not fit x of shape {shape}; name each axis at most once")
    return chosen
