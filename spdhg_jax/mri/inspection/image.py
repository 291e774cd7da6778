"""An image's brightness and structure, read from its k-space before it is reconstructed."""

import math

import numpy as np
from jax import Array

from spdhg_jax._core.batching import map_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.mri.inspection.samples import Samples

_PLACES = 8192
_BAND = (0.4, 0.8)  # of the highest sampled frequency; further out, a filter may have dimmed it
_COARSE_SIDE = 48  # twice a usual calibration region, so that differences follow the slope
_OBJECT = 0.3  # of the brightness


def mean_brightness(power: np.ndarray) -> float:
    """The mean of √power, weighted by itself: empty background and bright spots hardly move it."""
    return float(power.sum(dtype=float) / np.sqrt(power).sum(dtype=float))


@program
def zero_filled_power(fourier: Fourier, kspace: Array) -> Array:
    """The coils' sum of squares. Off the grid, the density of the samples is compensated."""

    def power(coil: Array) -> Array:
        return abs_squared(fourier.adjoint(fourier.pack(coil)))

    return map_over(power, kspace, math.prod(fourier.shape)).sum(0)


def fine_detail(samples: Samples, mix: np.ndarray | None, noise: float) -> float:
    """The size of the signal at a high frequency, over all coils after `mix`, less their noise."""
    places = samples.some(_PLACES)
    values = samples.values(places)
    power = np.sum(np.abs(values if mix is None else mix @ values) ** 2, axis=0)
    positions, power = np.abs(samples.positions(places))[power > 0], power[power > 0]
    if not len(power):
        return 0.0
    radii = np.linalg.norm(positions / np.maximum(positions.max(axis=0), 1e-30), axis=1)
    band = (radii >= _BAND[0]) & (radii <= _BAND[1])
    coils = len(values if mix is None else mix)
    return max(np.mean(power[band] if band.any() else power) - coils * noise**2, 0) ** 0.5


def coarse_slope(centre: np.ndarray) -> float:
    """The lower quartile of the gradient inside the object, over its brightness.

    It is taken in the blurred image of `centre`, `(coil, *grid)`, and is small for an object
    that is made of flat regions.
    """
    axes = tuple(range(1, centre.ndim))
    windowed = centre.astype(complex)
    for axis in axes:
        window = np.hanning(centre.shape[axis] + 2)[1:-1]
        windowed = windowed * np.expand_dims(window, tuple(range(1, centre.ndim - axis)))
    sides = [_COARSE_SIDE] * len(axes)
    image = np.sqrt(
        sum(np.abs(np.fft.ifftn(coil, sides, range(len(axes)))) ** 2 for coil in windowed)
    )
    if not image.any():
        return 0.0
    image = np.fft.fftshift(image) * image.sum() / np.sum(image**2)
    slopes = np.linalg.norm(np.atleast_2d(np.gradient(image)), axis=0)
    return float(np.quantile(slopes[image > _OBJECT], 0.25))
