"""Hashes in JAX: fixed noise to start an estimate from, and the checksum of a pytree."""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.places import flat_places
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector

_ODD = 2654435761  # multiplying by it spreads the bits, and loses none


def noise_like(seed: ArrayLike, v: Vector) -> Vector:
    """Standard normal entries, by the method of Box and Muller. Each whole `seed` gives others.

    A hash compiles to one kernel, and threefry to dozens.
    """
    leaves, structure = jax.tree.flatten(v)

    def normal(number: int, leaf: Array) -> Array:
        stream = _hashed(jnp.asarray(seed).astype(jnp.uint32) * len(leaves) + number + 1)
        bits = _hashed(stream + flat_places(leaf.shape))
        u, w = (
            (b.astype(jnp.finfo(leaf.dtype).dtype) + 1) / 2.0**32 for b in (bits, _hashed(bits))
        )
        radius, angle = jnp.sqrt(jnp.abs(jnp.log(u))), 2 * jnp.pi * w
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            return lax.complex(radius * jnp.cos(angle), radius * jnp.sin(angle))
        return math.sqrt(2) * radius * jnp.cos(angle)

    return jax.tree.unflatten(structure, [normal(*numbered) for numbered in enumerate(leaves)])


def _hashed(words: Array) -> Array:
    """The constants are MurmurHash3's, with which each bit flips half of the others."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * jnp.uint32(factor)
    return words ^ (words >> 16)


def digest(tree: Any) -> Array:
    """Of the structure, the static fields and every bit of the leaves. Integer sums are exact.

    A function counts by its identity, since one that is defined again may close over other values.
    """
    leaves, structure = jax.tree.flatten(tree)
    return _with_leaves(np.uint32(zlib.crc32(str(structure).encode())), leaves)


@program
def _with_leaves(total: Array, leaves: list[Array]) -> Array:
    for leaf in lax.stop_gradient(leaves):
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            total = _scrambled(total) + _checksum(part)
    return total


def _checksum(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):  # as a network's dropout holds one
        array = jax.random.key_data(array)
    wide = array if array.dtype.itemsize >= 4 else array.astype(jnp.float32)
    words = lax.bitcast_convert_type(wide, jnp.uint32)
    # Each word is mixed with its place, so that moving one changes the sum too.
    mixed = words + flat_places(words.shape) * jnp.uint32(_ODD)
    return _scrambled(_scrambled(mixed)).sum(dtype=jnp.uint32)


def _scrambled(words: Array) -> Array:
    return (words ^ (words >> 15)) * jnp.uint32(_ODD)
