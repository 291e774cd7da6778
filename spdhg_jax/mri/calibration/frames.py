"""One calibration from all the frames of a slice.

Every function takes the middle of each frame's k-space, `(frame, coil, *samples)`, and where that
is sampled, `(frame, *samples)`.
"""

import numpy as np

from spdhg_jax._core.calibration_region import region_shape
from spdhg_jax.mri.calibration.filling import filled

_LOOKS = 3  # of the frames' principal components; later ones are too faint to change the maps
_AMPLE_SIDE = 16  # a larger region gives little better maps
_LEAST_SIDE = 6
# Neighbouring frames of a beating heart differ by a tenth, and echoes whose phase turns by half.
_LARGEST_CHANGE = 0.25


def are_alike(centres: np.ndarray, sampled: np.ndarray) -> bool:
    """Whether each sample is close to the one before it at the same place in k-space."""
    latest, is_known = np.zeros_like(centres[0]), np.zeros_like(sampled[0])
    change = size = 0.0
    for frame, mask in zip(centres / (np.abs(centres).max() or 1), sampled, strict=True):
        old, new = latest[:, mask & is_known], frame[:, mask & is_known]
        change += np.linalg.norm(new - old) ** 2
        size += (np.linalg.norm(new) ** 2 + np.linalg.norm(old) ** 2) / 2
        latest, is_known = np.where(mask, frame, latest), is_known | mask
    return bool(change <= _LARGEST_CHANGE**2 * size)


def shared_centre(
    centres: np.ndarray, sampled: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Calibration data `(look, coil, *grid)`, and where there are any.

    An average has the most samples, but frames whose phase turns cancel in it. `weights` say how
    much of the averaged image each frame holds, as the first column of a basis does.
    """
    common, union = np.asarray(sampled.all(0)), np.asarray(sampled.any(0))
    side = min(region_shape(common))
    suffices = side >= _AMPLE_SIDE or region_shape(common) == region_shape(union)
    if side >= _LEAST_SIDE and (suffices or not are_alike(centres, sampled)):
        return principal_looks(centres * common), common
    average, known = filled(*averaged(centres, sampled, weights))
    return average[None], known


def averaged(
    centres: np.ndarray, sampled: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each place's samples, and where there are any."""
    weights = np.ones(len(centres)) if weights is None else weights
    visits = np.tensordot(np.abs(weights) ** 2, sampled, 1)
    total = np.tensordot(weights.conj(), centres * sampled[:, None], 1)
    return total / np.where(visits > 0, visits, 1), visits > 0


def principal_looks(centres: np.ndarray) -> np.ndarray:
    """The few mixtures of the frames that hold the most of them."""
    rows = centres.reshape(len(centres), -1).astype(complex)
    mixtures = np.linalg.svd(rows, full_matrices=False)[0][:, :_LOOKS]
    return np.tensordot(mixtures.conj().T, centres, 1)
