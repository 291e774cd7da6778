"""Coil maps as smooth functions that are fitted to the data, given an image.

This is the maps' half of JSENSE (Ying and Sheng, 2007), with the Sobolev weights of NLINV (Uecker
et al., 2008). It needs less calibration than ESPIRiT, and is less exact.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import EXACT, abs_squared, ratio, scale
from spdhg_jax.mri.fourier import Fourier

_COSINES = 24  # an axis; unlike Fourier's waves, they do not join opposite edges
_CORNER = 1.5  # cycles, from which a wave's weight falls as the third power
_DAMPING = 1e-3  # of the image's energy
_CONJUGATE_GRADIENT_STEPS = 8
_MOMENTUM = 0.7  # alternating is slow; much more makes the maps drift


def blurred_maps(centre: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
    """The coil images of the `box` of centred k-space `(coil, *grid)`, over their norm."""
    axes = tuple(range(1, centre.ndim))
    hann = (np.hanning(side.stop - side.start + 2)[1:-1] for side in box)
    windowed = np.zeros_like(centre)
    windowed[:, *box] = centre[:, *box] * functools.reduce(np.multiply.outer, hann)
    images = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(windowed, axes), axes=axes), axes)
    return images / np.maximum(np.linalg.norm(images, axis=0), np.finfo(np.float32).tiny)


@program(runs_long=True)
def refitted(
    maps: Array, last_fit: Array, image: Array, data: Array, fourier: Fourier
) -> tuple[Array, Array, Array]:
    """The maps to try next, the unit maps that fit `data` better, and the image on those."""
    counts = [min(n, _COSINES) for n in image.shape]
    cycles = np.linalg.norm(np.indices(counts), axis=0) / 2
    weights = ((1 + (cycles / _CORNER) ** 2) ** -1.5).astype(np.float32)

    def smooth(coefficients: Array) -> Array:
        field = scale(weights, coefficients)
        for n, count in zip(image.shape, counts, strict=True):
            waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(n) + 0.5) / n)
            field = jnp.tensordot(field, waves.astype(np.float32), (0, 0), precision=EXACT)
        return field

    def smooth_adjoint(field: Array) -> Array:
        # `smooth` is real, so its transpose is its adjoint.
        return jax.linear_transpose(smooth, jnp.zeros(counts, field.dtype))(field)[0]

    def pulled_back(samples: Array) -> Array:
        return smooth_adjoint(image.conj() * fourier.adjoint(samples))

    def normal(c: Array) -> Array:
        return pulled_back(fourier(image * smooth(c))) + _DAMPING * abs_squared(image).sum() * c

    def corrected(one_map: Array, samples: Array) -> Array:
        gradient = pulled_back(samples - fourier(image * one_map))
        step, _ = jax.scipy.sparse.linalg.cg(normal, gradient, maxiter=_CONJUGATE_GRADIENT_STEPS)
        return one_map + smooth(step)

    fit, length = _normalised(jax.vmap(corrected)(maps, data))
    return _normalised(fit + _MOMENTUM * (fit - last_fit))[0], fit, scale(length, image)


def _normalised(maps: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(abs_squared(maps).sum(0))
    return scale(ratio(1, length[None]), maps), length
