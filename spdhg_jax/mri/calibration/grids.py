"""Two operations on periodic image grids: resampling, and filling holes."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.vectors import EXACT


def resample(image: Array, shape: tuple[int, ...]) -> Array:
    """Cubic interpolation of the last axes to `shape`, keeping the centre at index N // 2."""
    if jnp.iscomplexobj(image):
        # The weights are real, and two real products cost much less than a complex one.
        return lax.complex(*resample(jnp.stack([image.real, image.imag]), shape))
    first = image.ndim - len(shape)
    for old, new in zip(image.shape[first:], shape, strict=True):
        weights = _cubic_weights(old, new).astype(image.dtype)
        image = jnp.tensordot(image, weights, (first, 1), precision=EXACT)
    return image


def _cubic_weights(old: int, new: int) -> np.ndarray:
    """Keys' kernel, as a `(new, old)` matrix."""
    offsets = np.subtract.outer((np.arange(new) - new // 2) * old / new, np.arange(old) - old // 2)
    d = np.abs((offsets + old / 2) % old - old / 2)
    return np.select([d < 1, d < 2], [(1.5 * d - 2.5) * d**2 + 1, -0.5 * (d - 1) * (d - 2) ** 2])


def without_holes(inside: Array) -> Array:
    """Add the pixels that the object encloses, such as dark tissue."""
    looks = itertools.product(range(inside.ndim), (False, True))
    in_sight_of_edge = (lax.cummax(inside.astype(jnp.int8), *look) == 0 for look in looks)

    def flood(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        outside = carry[0]
        around = (jnp.roll(outside, shift, a) for a in range(inside.ndim) for shift in (-1, 1))
        grown = functools.reduce(jnp.logical_or, around, outside) & ~inside
        return grown, jnp.any(grown != outside)

    start = functools.reduce(jnp.logical_or, in_sight_of_edge), jnp.asarray(True)
    return ~lax.while_loop(lambda carry: carry[1], flood, start)[0]
