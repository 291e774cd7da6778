"""Vectors, which are pytrees of arrays: their arithmetic and their shapes."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.devices import by_platform
from spdhg_jax.errors import InputError

# Vector arithmetic on pytrees of arrays. Complex space counts as real space.


AnyArray = Array | np.ndarray

Vector = Any
"""An array, or any pytree of arrays."""

# Accelerators multiply in bfloat16 or TF32 unless told, and an adjoint is then only roughly true.
EXACT = lax.Precision.HIGHEST
_SMALL = 2**12  # entries; a copy of so few takes no time to speak of
_LARGE = 2**18  # entries; a few copies of so many leave the cache


def scale(factor: ArrayLike, v: Vector) -> Vector:
    """factor · v, for a real factor."""

    def multiply(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            # `factor * leaf` would make the factor complex, and double the multiplications.
            return lax.complex(factor * jnp.real(leaf), factor * jnp.imag(leaf))
        return jnp.multiply(factor, leaf)

    return jax.tree.map(multiply, v)


def add(*vectors: Vector) -> Vector:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *vectors)


def subtract(u: Vector, v: Vector) -> Vector:
    return jax.tree.map(jnp.subtract, u, v)


def where(condition: ArrayLike, u: Vector, v: Vector) -> Vector:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), u, v)


def conjugated(v: Vector) -> Vector:
    return jax.tree.map(jnp.conj, v)


def dtype_of(v: Vector) -> jnp.dtype:
    return jnp.result_type(*jax.tree.leaves(v))


def with_precision(tree: Any, dtype: DTypeLike) -> Any:
    """Every leaf as an array, and every float, real or complex, in the precision of `dtype`."""
    real = jnp.finfo(dtype).dtype

    def cast(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if jnp.iscomplexobj(leaf):
            return leaf.astype(jnp.result_type(real, jnp.complex64))
        return leaf.astype(real) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(cast, tree)


def largest(v: Vector) -> Array:
    return jnp.max(jnp.stack([jnp.max(jnp.asarray(leaf)) for leaf in jax.tree.leaves(v)]))


def zeros_like(v: Vector) -> Vector:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), v)


def first_entry(array: Array) -> Array:
    """Without `ravel`, which would gather an array that is divided among devices."""
    return jnp.asarray(array)[(0,) * jnp.ndim(array)]


def total(v: Vector) -> Array:
    """The sum of every entry."""
    return jnp.asarray(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(v)))


def totals(terms: Callable[..., dict[str, Array]], *arrays: Vector) -> dict[str, Array]:
    """The sum of each of `terms(*arrays)`, which work entry by entry and have one shape.

    Small ones share a kernel, to compile less. On a CPU large ones go a plane at a time, since
    XLA writes out what it sums.
    """
    shape = max(map(jnp.shape, jax.tree.leaves(arrays)), key=np.prod)

    def of_plane(k: Array) -> dict[str, Array]:
        def plane(leaf: Array) -> Array:
            return leaf[k % len(leaf)] if jnp.ndim(leaf) == len(shape) else leaf

        return totals(terms, *jax.tree.map(plane, arrays))

    # With several devices the planes may be divided among them, and a loop would move each.
    if len(shape) > 2 and np.prod(shape) > _LARGE and jax.device_count() == 1:
        return by_platform(
            lambda: jax.tree.map(jnp.sum, lax.map(of_plane, jnp.arange(shape[0]))),
            lambda: jax.tree.map(jnp.sum, terms(*arrays)),
        )
    found = terms(*arrays)
    if np.prod(shape) > _SMALL:
        return jax.tree.map(jnp.sum, found)
    sums = jnp.stack([array.ravel() for array in found.values()]).sum(1)
    return dict(zip(found, sums, strict=True))


def real_product(a: ArrayLike, b: ArrayLike) -> Array:
    """Re(conj(a) · b), entry by entry."""
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        return jnp.real(a) * jnp.real(b) + jnp.imag(a) * jnp.imag(b)
    return jnp.real(a) * jnp.real(b)


def abs_squared(a: ArrayLike) -> Array:
    return real_product(a, a)


def inner(u: Vector, v: Vector) -> Array:
    # Given the parts, as in `real_product`, XLA would write each of them out before it sums.
    return total(jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), u, v))


def norm_squared(v: Vector) -> Array:
    return inner(v, v)


def norm(v: Vector) -> Array:
    return safe_sqrt(norm_squared(v))


def absolute_sum(v: Vector) -> Array:
    return total(jax.tree.map(jnp.abs, v))


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at 0 is 0."""
    zero = square == 0
    # The inner `where` keeps the infinite derivative out of the branch that is not taken.
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def ratio(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """numerator / denominator where the denominator is not 0, with finite derivatives."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def vanishing(like: Vector) -> Array:
    """A step too short to matter, whose square and inverse still fit the precision of `like`."""
    limits = jnp.finfo(dtype_of(like))
    return jnp.asarray(float(limits.tiny) ** 0.45, limits.dtype)


# The shape of x: a tuple of lengths, or for several unknowns a pytree of such tuples.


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
