"""The straight readouts of a trajectory, on which gradient delays and the object's width show."""

from typing import NamedTuple, Self

import numpy as np

_MOST = 96  # spokes; more tell little more
_FEWEST_SAMPLES = 8
_STRAIGHT = 0.1  # samples; the most by which a spoke's points may leave an even row
_ON_ONE_PLANE = 0.1  # cycles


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
