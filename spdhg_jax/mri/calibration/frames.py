"""One calibration from all the frames of a slice.

Every function takes the middle of each frame's k-space, `(frame, coil, *samples)`, and where that
is sampled, `(frame, *samples)`.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spdhg_jax._core.scan import region_shape
from spdhg_jax.errors import InputError

# Predicts the few samples that a calibration region lacks, as GRAPPA does.


_WIDTHS = {2: (5, 3), 3: (3,)}  # of a patch; the first of which enough are complete
_FEWEST_PATCHES = 48
_LEAST_KNOWN = 0.6  # of a patch, for its middle to be predicted
_RIDGE = 1e-5  # of the patches' mean power


def filled(centre: np.ndarray, sampled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(coil, *grid)` with its small holes filled, and where it is now known."""
    rank, axes = sampled.ndim, tuple(range(-sampled.ndim, 0))
    for width in _WIDTHS[rank]:
        patch, margin = (width,) * rank, [(width // 2, width // 2)] * rank
        known = sliding_window_view(np.pad(sampled, margin), patch).reshape(*sampled.shape, -1)
        if np.count_nonzero(known.all(-1)) >= _FEWEST_PATCHES:
            break
    else:
        return centre, sampled
    holes = ~sampled & (known.mean(-1) >= _LEAST_KNOWN)
    if not holes.any():
        return centre, sampled
    windows = sliding_window_view(np.pad(centre.astype(complex), [(0, 0), *margin]), patch, axes)

    def rows(positions: np.ndarray) -> np.ndarray:
        return np.moveaxis(windows[:, positions], 0, 1).reshape(np.count_nonzero(positions), -1)

    examples, size = rows(np.asarray(known.all(-1))), math.prod(patch)
    gram = examples.conj().T @ examples
    gram += _RIDGE * np.trace(gram).real / len(gram) * np.eye(len(gram))
    middles, result = size // 2 + size * np.arange(len(centre)), centre.copy()
    for pattern in np.unique(known[holes], axis=0):
        positions, sources = holes & (known == pattern).all(-1), np.tile(pattern, len(centre))
        kernel = np.linalg.solve(gram[np.ix_(sources, sources)], gram[np.ix_(sources, middles)])
        result[:, positions] = (rows(positions)[:, sources] @ kernel).T
    return result, sampled | holes


# One calibration from all the frames of a slice.


_LOOKS = 3  # of the frames' principal components; later ones are too faint to change the maps
_AMPLE_SIDE = 16  # a larger region gives little better maps
_LEAST_SIDE = 6
# Neighbouring frames of a beating heart differ by a tenth, and echoes whose phase turns by half.
_HARMLESS_CHANGE, _LARGEST_CHANGE = 0.15, 0.25
_STRONGEST_SHARE = 0.02


def are_alike(centres: np.ndarray, sampled: np.ndarray) -> bool:
    return _change(centres, sampled) <= _LARGEST_CHANGE


def _change(centres: np.ndarray, sampled: np.ndarray) -> float:
    """The relative difference of each sample from the one before it at the same position."""
    latest, is_known = np.zeros_like(centres[0]), np.zeros_like(sampled[0])
    change = size = 0.0
    for frame, mask in zip(centres / (np.abs(centres).max() or 1), sampled, strict=True):
        old, new = latest[:, mask & is_known], frame[:, mask & is_known]
        change += np.linalg.norm(new - old) ** 2
        size += (np.linalg.norm(new) ** 2 + np.linalg.norm(old) ** 2) / 2
        latest, is_known = np.where(mask, frame, latest), is_known | mask
    return math.sqrt(change / size) if size else 0.0


def _steadiest(centres: np.ndarray, sampled: np.ndarray) -> slice:
    """The frames to average. Interleaved lines of unlike frames would give the maps ghosts."""
    side = min(*region_shape(np.asarray(sampled.any(0))), _AMPLE_SIDE)
    unions = np.logical_or.accumulate(sampled)
    turn = next(n for n, union in enumerate(unions, 1) if min(region_shape(union)) >= side)

    # The strongest samples alone, in which noise does not pass for a change.
    strength = np.abs(centres).max((0, 1))
    strongest = strength >= np.quantile(strength, 1 - _STRONGEST_SHARE)
    centres, sampled = centres[:, :, strongest], sampled[:, strongest]
    # In two turns each position is seen twice, and so shows its change.
    runs = [slice(start, start + 2 * turn) for start in range(len(centres) - 2 * turn + 1)]
    changes = [_change(centres[run], sampled[run]) for run in runs]
    of_all = _change(centres, sampled)
    if min([of_all, *changes]) > _LARGEST_CHANGE:
        raise InputError(
            "no calibration region: the frames fill the centre of k-space only together, and "
            "their contrast or phase changes too much to average them; pass maps (--maps FILE)"
        )
    if of_all <= _HARMLESS_CHANGE or min(changes, default=of_all) >= of_all:
        return slice(None)
    return runs[int(np.argmin(changes))]


def shared_centre(
    centres: np.ndarray, sampled: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Calibration data `(image, coil, *grid)`, and where there are any.

    An average has the most samples, but frames whose phase turns cancel in it. `weights` say how
    much of the averaged image each frame holds, as the first column of a basis does.
    """
    common, union = np.asarray(sampled.all(0)), np.asarray(sampled.any(0))
    side = min(region_shape(common))
    suffices = side >= _AMPLE_SIDE or region_shape(common) == region_shape(union)
    if side >= _LEAST_SIDE and (suffices or not are_alike(centres, sampled)):
        return principal_images(centres * common), common
    if weights is None and min(region_shape(union)):
        run = _steadiest(centres, sampled)
        centres, sampled = centres[run], sampled[run]
    average, known = filled(*averaged(centres, sampled, weights))
    return average[None], known


def averaged(
    centres: np.ndarray, sampled: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each position's samples, and where there are any."""
    weights = np.ones(len(centres)) if weights is None else weights
    visits = np.tensordot(np.abs(weights) ** 2, sampled, 1)
    total = np.tensordot(weights.conj(), centres * sampled[:, None], 1)
    return total / np.where(visits > 0, visits, 1), visits > 0


def principal_images(centres: np.ndarray) -> np.ndarray:
    """The few mixtures of the frames that hold the most of them."""
    rows = centres.reshape(len(centres), -1).astype(complex)
    mixtures = np.linalg.svd(rows, full_matrices=False)[0][:, :_LOOKS]
    return np.tensordot(mixtures.conj().T, centres, 1)
