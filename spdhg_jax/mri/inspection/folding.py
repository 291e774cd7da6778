"""Whether an object is wider than its field of view, so that it needs two sets of maps.

Where two parts of it overlap, ESPIRiT's matrix has two eigenvalues near 1 (Uecker et al., 2014).
This asks, on a coarse grid, how much of the image lies along the second eigenvector.
"""

import math

import numpy as np

from spdhg_jax.mri.calibration import subspace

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
    strongest = subspace.principal_coils(centre[None])[:, : _COILS[rank]]
    centre = np.tensordot(strongest.conj(), centre, (0, 0))

    rows, grid = _central_patches(centre), (_GRID[rank],) * rank
    spectrum = subspace.projection_spectrum(subspace.signal_subspace(rows, len(rows), noise / peak))
    matrices = subspace.at_pixels(spectrum, grid).reshape(len(centre), len(centre), -1)
    eigenvalues, maps = np.linalg.eigh(np.moveaxis(matrices, -1, 0))
    window = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in centre.shape[1:])))
    images = subspace.at_pixels(centre * window, grid).reshape(len(centre), -1).T
    second = np.abs(np.sum(maps[..., -2].conj() * images, axis=1)) ** 2
    return float(second[eigenvalues[:, -2] > _SECOND_EIGENVALUE].sum() / np.sum(abs(images) ** 2))


def _central_patches(centre: np.ndarray) -> np.ndarray:
    """They are the strongest, and hold nearly all of the signal."""
    rank = centre.ndim - 1
    patches = subspace.patches(centre[None], (_KERNEL[rank],) * rank)[0]
    places = patches.shape[:rank]
    offsets = np.indices(places).reshape(rank, -1).T - np.array(places) / 2
    chosen = np.argsort(np.sum(offsets**2, axis=1))[:_MOST_PATCHES]
    return patches[np.unravel_index(chosen, places)]
