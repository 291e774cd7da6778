"""A checksum of a pytree, by which `solve` tells whether a state is of the problem at hand."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.places import flat_places
from spdhg_jax._core.programs import program

_ODD = 2654435761  # multiplying by it spreads the bits, and loses none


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
