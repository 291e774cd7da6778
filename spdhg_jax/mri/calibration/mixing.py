"""Mixing the coils into virtual ones: noise whitening and coil compression."""

from collections.abc import Iterable, Iterator

import numpy as np

from spdhg_jax.errors import InputError

_PEAK = 4  # samples to each side of the centre of k-space hold most of a coil's signal


def whitening(noise: np.ndarray) -> np.ndarray | None:
    """The matrix that makes `(coil, sample)` noise white, at the same mean power.

    None if the noise scan is silent or too short to give a covariance.
    """
    coils, samples = noise.shape
    if samples < 2 * coils or not noise.any():
        return None
    power, directions = np.linalg.eigh(_covariance([noise / np.abs(noise).max()]))
    # A dead coil has no noise, and must not be raised to the level of the others.
    gains = np.where(power > 1e-6 * power[-1], np.sqrt(power.mean() / np.maximum(power, 1e-30)), 0)
    return (directions * gains) @ directions.conj().T


def compression(samples: Iterable[np.ndarray], count: int, before: np.ndarray | None) -> np.ndarray:
    """The `count` principal components of some `(coil, sample)` arrays, after the mix `before`."""
    covariance = _covariance(samples)
    coils = len(covariance)
    if count > coils:
        raise InputError(
            f"virtual_coils (--virtual-coils) is {count}, but the scan has {coils}; ask for fewer"
        )
    before = np.eye(coils) if before is None else before
    _, directions = np.linalg.eigh(before @ covariance @ before.conj().T)
    return directions[:, ::-1][:, :count].conj().T @ before


def mixed(matrix: np.ndarray | None, coils: np.ndarray) -> Iterator[np.ndarray]:
    """The virtual coils of `(coil, …)`, one at a time, so that a volume is never copied whole."""
    if matrix is None:
        return iter(coils)
    return (np.einsum("c,c...->...", row, coils) for row in matrix.astype(coils.dtype))


def mixed_maps(matrix: np.ndarray | None, maps: np.ndarray) -> np.ndarray:
    """The maps `(set, coil, …)` of the virtual coils."""
    return maps if matrix is None else np.einsum("vc,sc...->sv...", matrix.astype(maps.dtype), maps)


def intensity_correction(
    maps: np.ndarray, mix: np.ndarray, gains: np.ndarray, calibration_images: np.ndarray
) -> np.ndarray:
    """The factor on maps `([set,] virtual coil, …)` that leaves the image as bright as unweighted.

    Turning a coil down would darken the image near it. Its own map makes up for that, unless its
    noise drowns even the middle of the centred calibration data `(image, coil, …)`.
    """
    rank = calibration_images.ndim - 2
    middle = calibration_images[0][
        :, *(slice(max(n // 2 - _PEAK, 0), n // 2 + _PEAK) for n in calibration_images.shape[2:])
    ]
    energy = np.sum(np.abs(middle.reshape(len(middle), -1)) ** 2, axis=1)
    trust = energy[gains == 1].max() / np.maximum(energy, energy[gains == 1].max())
    unmix = (trust[:, None] * np.linalg.pinv(mix)).astype(maps.dtype)
    length = np.sqrt(sum(np.abs(own) ** 2 for own in mixed(unmix, np.moveaxis(maps, -rank - 1, 0))))
    return np.expand_dims(1 / np.where(length > 0, length, 1), -rank - 1)


def _covariance(samples: Iterable[np.ndarray]) -> np.ndarray:
    precise = (part.astype(np.complex128) for part in samples)
    return np.asarray(sum(part @ part.conj().T for part in precise))
