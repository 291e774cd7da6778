"""ESPIRiT's steps from the calibration region to its matrix at each pixel.

They take NumPy or JAX arrays, and return the same kind. The maps are compiled; the check for a
folded object is small, and runs in NumPy in less time than it would take to compile.
"""

import math
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.vectors import EXACT

_SIGNAL_POWER = 1e-3  # of the strongest patch direction; weaker ones are noise
_STRONG_COIL = 0.6  # of the strongest; the coils of a ring are nearly equal, and must not tie

Sizes = tuple[int, ...]
Values = TypeVar("Values", np.ndarray, Array)


def principal_coils(centre: Values) -> Values:
    """The principal components `(coil, component)` of `(look, coil, *box)`, strongest first."""
    flat = centre.swapaxes(0, 1).reshape(centre.shape[1], -1)
    return _library(flat).linalg.eigh(_contract(flat, flat.conj().T))[1][:, ::-1]


def reference_coil(mixtures: Values) -> Any:
    """The first coil that is strong in all of `(mixture, coil)`."""
    weakest = abs(mixtures).min(0)
    return (weakest >= _STRONG_COIL * weakest.max()).argmax()


def patches(centre: Values, kernel: Sizes) -> Values:
    """The calibration matrix `(look, *place, coil, *kernel)` of `(look, coil, *box)`."""
    xp = _library(centre)
    windows: Any = centre
    for axis, width in enumerate(kernel, 2):
        before: list[slice] = [slice(None)] * axis
        count = centre.shape[axis] - width + 1
        windows = xp.stack([windows[*before, s : s + count] for s in range(width)], -1)
    return xp.moveaxis(windows, 1, 1 + len(kernel))


def signal_subspace(rows: Values, count: Any, noise: Any) -> Values:
    """An orthonormal basis of the patches `(patch, coil, *kernel)`, padded with zero vectors.

    Only `count` of the patches are data, with `noise` as its deviation. The rest are zero.
    """
    xp, patch = _library(rows), rows.shape[1:]
    rows = rows.reshape(len(rows), -1)
    # The smaller of the two Gram matrices has the same spectrum, and decomposes much sooner.
    if rows.shape[0] >= rows.shape[1]:
        return principal_patches(_contract(rows.T, rows.conj()), count, noise).reshape(-1, *patch)
    power, vectors = xp.linalg.eigh(_contract(rows, rows.conj().T))
    is_signal = _is_signal(power, count, rows.shape[1], noise)
    gains = xp.where(is_signal, 1 / xp.sqrt(xp.where(is_signal, power, 1)), 0)
    return (_contract(vectors.conj().T, rows) * gains[:, None]).reshape(-1, *patch)


def principal_patches(gram: Values, count: Any, noise: Any) -> Values:
    """`signal_subspace` as rows, from the sum of the products of each patch with itself."""
    power, vectors = _library(gram).linalg.eigh(gram)
    return vectors.T * _is_signal(power, count, len(gram), noise)[:, None]


def _is_signal(power: Values, count: Any, entries: int, noise: Any) -> Values:
    # Noise alone reaches σ² (√rows + √columns)², the edge of Marchenko and Pastur's law.
    noise_edge = (noise * (count**0.5 + entries**0.5)) ** 2
    return power > _library(power).maximum(_SIGNAL_POWER * power[-1], noise_edge)


def projection_spectrum(basis: Values) -> Values:
    """The Fourier coefficients `(coil, coil, *(2 · kernel − 1))` of the matrix at each pixel."""
    coils, *kernel = basis.shape[1:]
    flat = basis.reshape(len(basis), -1)
    projection = _contract(flat.T, flat.conj()) / math.prod(kernel)
    spectrum = projection.reshape(coils, *kernel, coils, *kernel)
    for done, width in enumerate(kernel):
        # Sum the pairs of positions (p, q) along this axis that share the difference p − q.
        difference = np.subtract.outer(np.arange(width), np.arange(width))
        pairs = (difference[..., None] == np.arange(1 - width, width)).astype(basis.dtype)
        spectrum = _contract(spectrum, pairs, ((1, len(kernel) - done + 2), (0, 1)))
    return spectrum


def at_pixels(spectrum: Values, grid: Sizes) -> Values:
    """The centred inverse DFT of the last axes, from a few frequencies to the pixels of `grid`."""
    first = spectrum.ndim - len(grid)
    for pixels in grid:
        matrix = waves(pixels, spectrum.shape[first], spectrum.dtype)
        spectrum = _contract(spectrum, matrix, (first, 1))
    return spectrum


def waves(pixels: int, frequencies: int, dtype: np.dtype) -> np.ndarray:
    """`at_pixels` along one axis, as a matrix."""
    turns = np.outer(np.arange(pixels) - pixels // 2, np.arange(frequencies) - frequencies // 2)
    return np.exp(2j * np.pi * turns / pixels).astype(dtype)


def _library(array: Values) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _contract(a: Values, b: Any, axes: Any = 1) -> Values:
    if isinstance(a, np.ndarray):
        return np.tensordot(a, b, axes)
    return jnp.tensordot(a, b, axes, precision=EXACT)
