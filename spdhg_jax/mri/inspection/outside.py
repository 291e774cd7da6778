"""Whether an oversampled readout sees anatomy outside the field of view.

The Fourier transform of a spoke is the object's projection onto it, which must stay within the
shadow of the field of view.
"""

import numpy as np

from spdhg_jax.mri.inspection.spokes import Spokes

FACTORS = (1.0, 1.25, 1.5, 2.0)
_REACH = 24  # cycles; further out there is little but noise
_FAINT = 1e-3  # of a projection's energy; less leaves no streak that shows
_WIDEST = 0.9  # the quantile of the spokes that must show an arm, so that a faulty one does not


def needed_factor(spokes: Spokes, noise: float) -> float:
    """The least of `FACTORS` on the field of view that holds the object, or all that is seen."""
    length, shadow = spokes.kspace.shape[-1], np.abs(spokes.step).sum(1, keepdims=True) / 2
    spacing = np.linalg.norm(spokes.step, axis=1, keepdims=True)
    first, last = (
        (spokes.middle[:, None] + side * _REACH / spacing).clip(-1, length) for side in (-1, 1)
    )
    span = np.maximum(last - first, 1)
    window = np.sin(np.pi * ((np.arange(length) - first) / span).clip(0, 1)) ** 2
    power = np.sum(np.abs(np.fft.fft(spokes.kspace * window)) ** 2, 0)
    total = np.maximum(power.sum(1), np.finfo(float).tiny)
    power -= len(spokes.kspace) * noise**2 * np.sum(window**2, 1, keepdims=True)
    places = np.abs(np.fft.fftfreq(length)) - 1 / span  # less the window's blur

    def holds(factor: float) -> bool:
        outside = np.sum(power * (places > factor * shadow), 1) / total
        return bool(np.quantile(outside, _WIDEST if factor == 1 else 1) < _FAINT)

    return next(filter(holds, FACTORS), FACTORS[-1])
