"""Fixed noise, to start an estimate from. A hash compiles to one kernel, and threefry to dozens."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.places import flat_places
from spdhg_jax._core.vectors import Vector


def noise_like(seed: ArrayLike, v: Vector) -> Vector:
    """Standard normal entries, by the method of Box and Muller. Each whole `seed` gives others."""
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
