"""Hashes in JAX: fixed noise to start an estimate from, and the digest of a pytree."""

import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.indexing import flat_indices
from spdhg_jax._core.kernels import sum_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import exportable
from spdhg_jax._core.vectors import Vector

_ODD = 2654435761  # multiplying by it spreads the bits, and loses none
_LONGEST_ROW = 2**13
_ROUNDINGS = 32  # summed in another order, the density of a 3D radial scan differs by 3


def noise_like(seed: ArrayLike, v: Vector) -> Vector:
    """Standard normal entries, by the method of Box and Muller. Each whole `seed` gives others.

    A hash compiles to one kernel, and threefry to dozens.
    """
    leaves, structure = jax.tree.flatten(v)

    def normal(number: int, leaf: Array) -> Array:
        stream = _hashed(jnp.asarray(seed).astype(jnp.uint32) * len(leaves) + number + 1)
        bits = _hashed(stream + flat_indices(leaf.shape))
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


@exportable
class Digest(NamedTuple):
    """Tells whether two pytrees are the same, without keeping either."""

    checksums: Array
    """Of all but the floats, and then of every bit of those too. Integer sums are exact."""
    lengths: Array
    projections: Array
    """Of each array of floats: its norm, and the sum of its entries with random signs."""

    def is_same(self, other: "Digest") -> Array:
        return (self.checksums == other.checksums).all()

    def is_near(self, other: "Digest") -> Array:
        """Whether the floats differ by rounding at most, as two atomic sums on a GPU do."""
        if self.lengths.shape != other.lengths.shape:
            return jnp.asarray(False)
        limit = _ROUNDINGS * jnp.finfo(self.lengths.dtype).eps * self.lengths
        changes = self.lengths - other.lengths, self.projections - other.projections
        are_near = (jnp.abs(jnp.stack(changes)) <= limit).all()
        return self.is_same(other) | ((self.checksums[0] == other.checksums[0]) & are_near)


def digest(tree: Any, dtype: DTypeLike) -> Digest:
    """Of the structure, the static fields and the leaves, whose rounding is that of `dtype`.

    A function counts by its identity, since one that is defined again may close over other values.
    """
    leaves, structure = jax.tree.flatten(tree)
    checksum = np.uint32(zlib.crc32(str(structure).encode()))
    return _with_leaves(checksum, leaves, jnp.finfo(dtype).dtype)


@program(static_argnames="real", runs_long=True)
def _with_leaves(checksum: Array, leaves: list[Array], real: DTypeLike) -> Digest:
    floats: list[tuple] = []
    others: list[tuple] = []
    for leaf in lax.stop_gradient(leaves):
        (floats if jnp.issubdtype(leaf.dtype, jnp.inexact) else others).append(_sums(leaf, real))
    checksums = []
    for group in (others, floats):
        for words, _, _ in group:
            checksum = _scrambled(checksum) + words
        checksums.append(checksum)
    squares, projections = (jnp.array([sums[k] for sums in floats], real) for k in (1, 2))
    return Digest(jnp.stack(checksums), jnp.sqrt(squares), projections)


def _parts(array: Array) -> tuple[Array, ...]:
    return (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)


def _sums(array: Array, real: DTypeLike) -> tuple[Array, Array, Array]:
    """The checksum, the squared norm and the projection."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):  # as a network's dropout holds one
        array = jax.random.key_data(array)
    width = _row_length(array.size)
    # With several devices the rows may be divided among them, and a loop would move each.
    if not 16 * width < array.size < width * 2**16 or jax.device_count() > 1:
        terms = _terms(array, flat_indices(array.shape), real)
    else:
        rows = array.reshape(-1, width)

        def of_row(k: Array) -> tuple[Array, Array, Array]:
            return _terms(rows[k], k * width + flat_indices((width,)), real)

        terms = sum_over(of_row, jnp.arange(len(rows), dtype=jnp.uint32), width)
    return terms[0].sum(dtype=jnp.uint32), terms[1].sum(), terms[2].sum()


def _terms(array: Array, positions: Array, real: DTypeLike) -> tuple[Array, Array, Array]:
    # Each word is mixed with its position, so that moving one changes the sum too.
    mixed, signs = positions * jnp.uint32(_ODD), _hashed(positions)
    squares = signed = jnp.zeros(array.shape, real)
    for bit, part in enumerate(_parts(array if array.dtype.itemsize >= 4 else array.astype(real))):
        words = lax.bitcast_convert_type(part, jnp.uint32)
        for word in jnp.unstack(words, axis=-1) if words.ndim > part.ndim else [words]:
            mixed = _scrambled(_scrambled(mixed + word))
        part = jnp.where(jnp.isinf(part), jnp.sign(part), part).astype(real)  # as in a box's bounds
        squares += part**2
        signed += part * (1 - 2 * ((signs >> bit) & 1).astype(jnp.int32)).astype(real)
    return mixed, squares, signed


def _row_length(size: int) -> int:
    """The largest divisor for which a row's sums stay in the cache."""
    return next(n for n in range(min(max(size, 1), _LONGEST_ROW), 0, -1) if size % n == 0)


def _scrambled(words: Array) -> Array:
    return (words ^ (words >> 15)) * jnp.uint32(_ODD)
