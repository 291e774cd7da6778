"""What k-space shows of an image before it is reconstructed."""

import math

import numpy as np
from jax import Array

from spdhg_jax._core.kernels import map_over
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.mri.calibration import espirit
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.mri.inspection.samples import ImageSamples

# An image's brightness and structure, read from its k-space before it is reconstructed.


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


def fine_detail(samples: ImageSamples, mix: np.ndarray | None, noise: float) -> float:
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


# Whether an object is wider than its field of view, so that it needs two sets of maps.
#
# Where two parts of it overlap, ESPIRiT's matrix has two eigenvalues near 1 (Uecker et al., 2014).
# This asks, on a coarse grid, how much of the image lies along the second eigenvector.


_COILS = {2: 6, 3: 4}  # the strongest virtual ones
_KERNEL = {2: 5, 3: 4}
_GRID = {2: 24, 3: 12}
_MOST_PATCHES = 1024
SMALLEST_SIDE = 12  # a smaller region blurs the two ends of a tight field of view into each other
_SECOND_EIGENVALUE = 0.9
_FOLDED_SHARE = 0.005
_BRIGHT_EDGE = 0.2  # of the whole image; real heads had at most 0.03, and folded ones at least 0.6


def is_folded(centre: np.ndarray, noise: float = 0.0) -> bool:
    """`centre` is a fully sampled `(coil, *box)`, and `noise` the deviation of its samples."""
    if len(centre) < 2 or min(centre.shape[1:]) < SMALLEST_SIDE or not centre.any():
        return False
    return _second_share(centre, noise) > _FOLDED_SHARE


def reaches_both_edges(images: np.ndarray, axis: int) -> bool:
    """The sign of an overlap that is left where the calibration region is too small."""
    edges = (np.linalg.norm(np.take(images, end, axis).astype(complex)) for end in (0, -1))
    whole = np.linalg.norm(images.astype(complex)) / images.shape[axis] ** 0.5
    return bool(min(edges) > _BRIGHT_EDGE * whole)


def _second_share(centre: np.ndarray, noise: float) -> float:
    """The share of the coil images' energy that only a second set of maps can explain."""
    rank, peak = centre.ndim - 1, float(np.abs(centre).max())
    centre = (centre / peak).astype(np.complex64)
    strongest = espirit.principal_coils(centre[None])[:, : _COILS[rank]]
    centre = np.tensordot(strongest.conj(), centre, (0, 0))

    rows, grid = _central_patches(centre), (_GRID[rank],) * rank
    spectrum = espirit.projection_spectrum(espirit.signal_subspace(rows, len(rows), noise / peak))
    matrices = espirit.at_pixels(spectrum, grid).reshape(len(centre), len(centre), -1)
    eigenvalues, maps = np.linalg.eigh(np.moveaxis(matrices, -1, 0))
    window = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in centre.shape[1:])))
    images = espirit.at_pixels(centre * window, grid).reshape(len(centre), -1).T
    second = np.abs(np.sum(maps[..., -2].conj() * images, axis=1)) ** 2
    return float(second[eigenvalues[:, -2] > _SECOND_EIGENVALUE].sum() / np.sum(abs(images) ** 2))


def _central_patches(centre: np.ndarray) -> np.ndarray:
    """They are the strongest, and hold nearly all of the signal."""
    rank = centre.ndim - 1
    patches = espirit.patches_of(centre[None], (_KERNEL[rank],) * rank)[0]
    places = patches.shape[:rank]
    offsets = np.indices(places).reshape(rank, -1).T - np.array(places) / 2
    chosen = np.argsort(np.sum(offsets**2, axis=1))[:_MOST_PATCHES]
    return patches[np.unravel_index(chosen, places)]
