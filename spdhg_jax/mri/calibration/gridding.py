"""The centre of a non-Cartesian scan on a grid, where ESPIRiT can calibrate on it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spdhg_jax._core.centred import centred_fft
from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import scale
from spdhg_jax.errors import InputError
from spdhg_jax.mri.nonuniform.transform import NonUniformFourier, density

# Wider than the region that ESPIRiT takes, since the fit is poor at the edge.
_GRID = 32
_WIDTHS = (24, 20, 16, 12)
_ENOUGH_COVER = 0.92
_KERNEL_WIDTH = 6


def gridded_centre(
    kspace: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Cartesian k-space fitted to the samples near the centre, as far out as they are dense."""
    grid = tuple(min(_GRID, n) for n in shape)
    points = trajectory.reshape(-1, len(shape))
    reach = np.max(np.abs(points) / np.array(grid), axis=1)
    # A power of two of samples, so that the frames of a scan compile once.
    count = 2 ** math.ceil(math.log2(max(int(np.sum(reach < 0.5)), 1)))
    nearest = np.argsort(reach, kind="stable")[:count]
    samples = kspace.reshape(len(kspace), -1)[:, nearest].astype(np.complex64)
    points, reach = points[nearest].astype(np.float32), reach[nearest]
    if not np.any(reach < 2 / _GRID) or not samples.any():
        raise InputError(
            "no calibration region: the trajectory has no data at the centre of k-space; "
            "pass maps (--maps FILE)"
        )
    centre, crowding = map(np.asarray, _fit_grid(samples, points, reach < 0.5, grid))

    def is_dense(width: int) -> bool:
        # A sample among d neighbours counts as 1 / d of a grid point.
        covered = np.sum(1 / crowding[reach < width / _GRID / 2])
        return covered >= _ENOUGH_COVER * math.prod(n * width / _GRID for n in grid)

    width = next(filter(is_dense, _WIDTHS), _WIDTHS[-1])
    return centre[:, *(slice(max(n // 2 - width // 2, 0), n // 2 + width // 2) for n in grid)]


@program(static_argnames="grid")
def _fit_grid(
    samples: Array, points: Array, inside: Array, grid: tuple[int, ...]
) -> tuple[Array, Array]:
    # Samples outside the grid would wrap around, so they are put on its corner and get no weight.
    points = jnp.where(inside[:, None], points, np.array(grid, points.dtype) / 2)
    crowding = density(points, grid)
    weights = inside / crowding
    fourier = NonUniformFourier.of(points, grid, _KERNEL_WIDTH)
    # The normal operator is a convolution (a Toeplitz matrix), so no step needs the samples.
    doubled = tuple(2 * n for n in grid)
    wide = NonUniformFourier.of(2 * points, doubled, _KERNEL_WIDTH)
    response = jnp.fft.fftn(jnp.fft.ifftshift(wide.adjoint(weights.astype(samples.dtype)))).real
    response *= math.sqrt(math.prod(doubled)) / math.prod(grid)

    def normal(x: Array) -> Array:
        # An axis at a time, so that the rows of padding are never transformed.
        spectrum = x
        for axis in range(x.ndim):
            spectrum = jnp.fft.fft(spectrum, doubled[axis], axis)
        blurred = scale(response, spectrum)
        for axis in reversed(range(x.ndim)):
            blurred = lax.slice_in_dim(jnp.fft.ifft(blurred, axis=axis), 0, grid[axis], axis=axis)
        return blurred + 1e-3 * x

    def fit(coil: Array) -> Array:
        image, _ = jax.scipy.sparse.linalg.cg(normal, fourier.adjoint(weights * coil), maxiter=20)
        return centred_fft(image, tuple(range(len(grid))))

    return map_over(fit, samples / jnp.abs(samples).max(), math.prod(doubled)), crowding
