"""Predicts the few samples that a calibration region lacks, as GRAPPA does."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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

    def rows(places: np.ndarray) -> np.ndarray:
        return np.moveaxis(windows[:, places], 0, 1).reshape(np.count_nonzero(places), -1)

    examples, size = rows(np.asarray(known.all(-1))), math.prod(patch)
    gram = examples.conj().T @ examples
    gram += _RIDGE * np.trace(gram).real / len(gram) * np.eye(len(gram))
    middles, result = size // 2 + size * np.arange(len(centre)), centre.copy()
    for pattern in np.unique(known[holes], axis=0):
        places, sources = holes & (known == pattern).all(-1), np.tile(pattern, len(centre))
        kernel = np.linalg.solve(gram[np.ix_(sources, sources)], gram[np.ix_(sources, middles)])
        result[:, places] = (rows(places)[:, sources] @ kernel).T
    return result, sampled | holes
