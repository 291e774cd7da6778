"""The centre of a non-Cartesian scan on a grid, where ESPIRiT can calibrate on it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax.mri.fourier import centred_fft
from spdhg_jax.mri.nonuniform import NonUniformFourier, angles, density

# Wider than the region that ESPIRiT takes, since the fit is poor at the edge.
_GRID = 32


def gridded_centre(kspace: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]) -> Array:
    """Cartesian k-space `(coil, 32, 32, …)` fitted to the samples near the centre, to calibrate."""
    grid = tuple(min(_GRID, n) for n in shape)
    points = trajectory.reshape(-1, len(shape))
    reach = np.max(np.abs(points) / np.array(grid), axis=1)
    # A power of two of samples, so that the frames of a scan compile once.
    count = 2 ** math.ceil(math.log2(max(np.count_nonzero(reach < 0.5), 1)))
    nearest = np.argsort(reach, kind="stable")[:count]
    samples = kspace.reshape(len(kspace), -1)[:, nearest]
    return _fit_grid(
        samples, points[nearest].astype(samples.real.dtype), reach[nearest] < 0.5, grid
    )


@jax.jit(static_argnums=3)
def _fit_grid(samples: Array, points: Array, inside: Array, grid: tuple[int, ...]) -> Array:
    # Samples outside the grid would wrap around, so they are put on its corner and get no weight.
    points = jnp.where(inside[:, None], points, np.array(grid, points.dtype) / 2)
    weights = inside * lax.rsqrt(density(points, grid))
    fourier = NonUniformFourier(angles(points, grid), weights, None, grid)

    def fit(coil: Array) -> Array:
        def normal(x: Array) -> Array:
            return fourier.adjoint(fourier(x)) + 1e-3 * x

        image, _ = jax.scipy.sparse.linalg.cg(normal, fourier.adjoint(weights * coil), maxiter=20)
        return centred_fft(image, tuple(range(len(grid))))

    return lax.map(fit, samples / jnp.abs(samples).max())
