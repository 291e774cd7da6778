"""The part of an image that the coils see, and so all that a transform has to work on."""

import math
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.vectors import AnyArray

_BOX_SIZES = 8  # along each axis, so that a new object seldom compiles anything


class Support(NamedTuple):
    start: AnyArray
    """The first pixel of a box that holds it."""
    inside: AnyArray
    """Boolean, over that box."""

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Support":
        return cls(np.zeros(len(shape), np.int32), np.ones(shape, bool))

    @classmethod
    def of(cls, seen: np.ndarray, crop: bool = True) -> "Support":
        """Without `crop` the box is the image, so that all supports have one shape."""
        box = [_span(seen, axis) if crop else slice(0, None) for axis in range(seen.ndim)]
        return cls(np.array([side.start for side in box], np.int32), seen[*box])


def _span(seen: np.ndarray, axis: int) -> slice:
    pixels = seen.shape[axis]
    used = np.flatnonzero(np.moveaxis(seen, axis, 0).reshape(pixels, -1).any(1))
    if not len(used):
        return slice(0, pixels)
    unit = math.ceil(pixels / _BOX_SIZES)
    length = min(math.ceil((used[-1] + 1 - used[0]) / unit) * unit, pixels)
    start = min(used[0], pixels - length)
    return slice(start, start + length)
