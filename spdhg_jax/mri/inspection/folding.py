"""Whether an object is wider than its field of view, so that it needs two sets of maps.

Where two parts of it overlap, ESPIRiT's matrix has two eigenvalues near 1 (Uecker et al., 2014).
This is a small ESPIRiT that asks how much of the image lies along the second eigenvector.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_COILS = {2: 6, 3: 4}  # the strongest virtual ones
_KERNEL = {2: 5, 3: 4}
_GRID = {2: 24, 3: 12}
_MOST_PATCHES = 1024
_SMALLEST_SIDE = 12  # a smaller region blurs the two ends of a tight field of view into each other
_SIGNAL_POWER = 1e-3  # as in `espirit`
_SECOND_EIGENVALUE = 0.9
_FOLDED_SHARE = 0.005


def is_folded(centre: np.ndarray, noise: float = 0.0) -> bool:
    """`centre` is a fully sampled `(coil, *box)`, and `noise` the deviation of its samples."""
    if len(centre) < 2 or min(centre.shape[1:]) < _SMALLEST_SIDE or not centre.any():
        return False
    return _second_share(centre, noise) > _FOLDED_SHARE


def _second_share(centre: np.ndarray, noise: float) -> float:
    """The share of the coil images' energy that only a second set of maps can explain."""
    rank, peak = centre.ndim - 1, float(np.abs(centre).max())
    flat = (centre / peak).reshape(len(centre), -1).astype(np.complex64)
    strongest = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_COILS[rank] :]
    centre = (strongest.conj().T @ flat).reshape(-1, *centre.shape[1:])

    kernels = _on_grid(_signal_kernels(centre, noise / peak), rank)
    matrices = kernels.swapaxes(1, 2) @ kernels.conj() / _KERNEL[rank] ** rank
    eigenvalues, maps = np.linalg.eigh(matrices)
    window = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in centre.shape[1:])))
    images = _on_grid(centre * window, rank)
    second = np.abs(np.sum(maps[..., -2].conj() * images, axis=1)) ** 2
    return float(second[eigenvalues[:, -2] > _SECOND_EIGENVALUE].sum() / np.sum(abs(images) ** 2))


def _signal_kernels(centre: np.ndarray, noise: float) -> np.ndarray:
    """An orthonormal basis `(vector, coil, *kernel)` of the patches."""
    rank = centre.ndim - 1
    shape = (len(centre), *[_KERNEL[rank]] * rank)
    windows = sliding_window_view(centre, shape)[0]
    count = math.prod(windows.shape[:rank])
    # The strongest patches hold nearly all of the signal, and they are the central ones.
    offsets = (
        np.indices(windows.shape[:rank]).reshape(rank, -1).T - np.array(windows.shape[:rank]) / 2
    )
    chosen = np.argsort(np.sum(offsets**2, axis=1))[: min(count, _MOST_PATCHES)]
    rows = windows[np.unravel_index(chosen, windows.shape[:rank])].reshape(len(chosen), -1)
    power, vectors = np.linalg.eigh(rows.T @ rows.conj())
    noise_edge = (noise * np.sum(np.sqrt(rows.shape))) ** 2
    return vectors.T[power > max(_SIGNAL_POWER * power[-1], noise_edge)].reshape(-1, *shape)


def _on_grid(kspace: np.ndarray, rank: int) -> np.ndarray:
    """The inverse transform of the last axes at a coarse grid of pixels, as `(pixel, …)`."""
    pixels = np.arange(_GRID[rank]) / _GRID[rank]
    for _ in range(rank):
        waves = np.exp(2j * np.pi * np.outer(pixels, np.arange(kspace.shape[-1])))
        kspace = np.tensordot(waves.astype(np.complex64), kspace, (1, -1))
    return kspace.reshape(_GRID[rank] ** rank, *kspace.shape[rank:])
