"""How bright a scan's zero-filled image is."""

import math

import numpy as np
from jax import Array

from spdhg_jax._core.batching import map_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.mri.fourier import Fourier


def mean_brightness(power: np.ndarray) -> float:
    """The mean of √power, weighted by itself: empty background and bright spots hardly move it."""
    return float(power.sum(dtype=float) / np.sqrt(power).sum(dtype=float))


@program
def zero_filled_power(fourier: Fourier, kspace: Array) -> Array:
    """The coils' sum of squares. Off the grid, the density of the samples is compensated."""

    def power(coil: Array) -> Array:
        return abs_squared(fourier.adjoint(fourier.pack(coil)))

    return map_over(power, kspace, math.prod(fourier.shape)).sum(0)
