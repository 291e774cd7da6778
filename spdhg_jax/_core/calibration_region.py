"""Finds the fully sampled centre of k-space."""

import numpy as np


def calibration_region(sampled: np.ndarray, limit: int | None = None) -> tuple[slice, ...]:
    """The fully sampled box around the centre of a mask, each side at most `limit`.

    The faces move outwards in turn until each meets a gap, so the box is as near a cube as the
    sampling allows. The slices are empty if the centre itself is not sampled.
    """
    centre = tuple(n // 2 for n in sampled.shape)
    if not sampled[centre]:
        return tuple(slice(c, c) for c in centre)

    box = [slice(c, c + 1) for c in centre]
    faces = [(axis, side) for side in (-1, 1) for axis in range(sampled.ndim)]
    while faces:
        axis, side = faces.pop(0)
        start, stop = box[axis].start, box[axis].stop
        layer = start - 1 if side < 0 else stop
        has_room = 0 <= layer < sampled.shape[axis] and (limit is None or stop - start < limit)
        if has_room and sampled[(*box[:axis], layer, *box[axis + 1 :])].all():
            box[axis] = slice(min(start, layer), max(stop, layer + 1))
            faces.append((axis, side))
    return tuple(box)


def central_box(grid: tuple[int, ...], sides: tuple[int, ...]) -> tuple[slice, ...]:
    starts = (n // 2 - side // 2 for n, side in zip(grid, sides, strict=True))
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def region_shape(sampled: np.ndarray) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in calibration_region(sampled))


def sampled_anywhere(coils: np.ndarray) -> np.ndarray:
    """Where any coil of `(coil, *grid)` is non-zero, without a temporary of that size."""
    sampled = coils[0] != 0
    for coil in coils[1:]:
        sampled |= coil != 0
    return sampled
