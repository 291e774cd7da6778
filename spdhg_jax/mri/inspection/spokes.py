"""The straight readouts of a trajectory, on which gradient delays and the object's width show."""

from typing import NamedTuple, Self

import numpy as np

_MOST = 96  # spokes; more tell little more
_FEWEST_SAMPLES = 8
_STRAIGHT = 0.1  # samples; the most by which a spoke's points may leave an even row
_ON_ONE_PLANE = 0.1  # cycles
_FACTORS = (1.0, 1.25, 1.5, 2.0)
_REACH = 24  # cycles; further out there is little but noise
_FAINT = 1e-3  # of a projection's energy; less leaves no streak that shows
_WIDEST = 0.9  # the quantile of the spokes that must show an arm, so that a faulty one does not


class Spokes(NamedTuple):
    """Sample i of a spoke lies at `start + i · step`, in cycles per field of view."""

    kspace: np.ndarray
    """`(coil, spoke, sample)`."""
    start: np.ndarray
    step: np.ndarray
    axes: np.ndarray
    """Those of the image that the coordinates stand for: two, in a stack of stars."""

    @classmethod
    def of(cls, kspace: np.ndarray, points: np.ndarray) -> Self | None:
        """Some of `(coil, shot, sample)`, and of a stack only its middle plane. None if curved."""
        if points.shape[1] < _FEWEST_SAMPLES:
            return None
        start, step = points[:, 0], (points[:, -1] - points[:, 0]) / (points.shape[1] - 1)
        lengths, is_moving = np.linalg.norm(step, axis=1), readout_axes(points)
        height = np.abs(start[:, ~is_moving]).sum(1) + np.where(lengths > 0, 0, np.inf)
        shots = np.flatnonzero(np.isfinite(height) & (height <= height.min() + _ON_ONE_PLANE))
        # At random, since every so-manieth spoke of a regular order may lie in one plane.
        shots = np.sort(np.random.default_rng(0).permutation(shots)[:_MOST])
        rows = start[shots, None] + np.arange(points.shape[1])[:, None] * step[shots, None]
        is_straight = np.abs(points[shots] - rows).max((1, 2)) <= _STRAIGHT * lengths[shots]
        shots = shots[is_straight & kspace[:, shots].any((0, 2))]
        if not len(shots) or is_moving.sum() < 2:
            return None
        values, axes = kspace[:, shots].astype(complex), np.flatnonzero(is_moving)
        return cls(values, start[shots][:, axes], step[shots][:, axes], axes)

    @property
    def middle(self) -> np.ndarray:
        """The index, with its fraction, at which each is nearest to the centre of k-space."""
        return -np.sum(self.start * self.step, 1) / np.sum(self.step**2, 1)


def readout_axes(points: np.ndarray) -> np.ndarray:
    """For each axis, whether the shots `(…, sample, axis)` move along it."""
    travel = np.ptp(points, axis=-2).reshape(-1, points.shape[-1]).max(0)
    return travel > _ON_ONE_PLANE


def needed_factor(spokes: Spokes, noise: float) -> float:
    """The least of `_FACTORS` on the field of view that holds the object, or all that is seen.

    The Fourier transform of a spoke is the object's projection onto it, which must stay within the
    shadow of the field of view.
    """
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

    return next(filter(holds, _FACTORS), _FACTORS[-1])
