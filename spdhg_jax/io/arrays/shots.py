"""Names the axes of non-Cartesian k-space by matching them to its trajectory's."""

from itertools import permutations

import numpy as np

from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import with_single_coil
from spdhg_jax.io.arrays.layout import long_sides, spread
from spdhg_jax.io.arrays.trajectory import Points, readout_names

MOST_POINT_AXES = 3


def infer_readout_axes(shape: tuple[int, ...], points: Points) -> tuple[str, ...]:
    """The one reading of the k-space's axes in which all but the coils are the trajectory's.

    Of several, one that keeps the trajectory's order wins, and then one that reverses it.
    """
    sides, point_sides = long_sides(shape), long_sides(points.coordinates.shape[:-1])
    if 1 <= len(point_sides) <= MOST_POINT_AXES and len(sides) - len(point_sides) in (0, 1):
        point_names = _point_names(points)
        fits = [
            places
            for places in permutations(range(len(sides)), len(point_sides))
            if tuple(sides[place] for place in places) == point_sides
        ]
        in_order = [places for places in fits if list(places) == sorted(places)]
        reversed_order = [places for places in fits if list(places[::-1]) == sorted(places)]
        # Two axes of shots are joined in their order, so they cannot have changed places.
        fits = in_order or (reversed_order or fits) * (point_names.count("shot") < 2)
        if len(fits) == 1:
            named = dict(zip(fits[0], point_names, strict=True))
            names = [named.get(axis, "coil") for axis in range(len(sides))]
            return with_single_coil(spread(names, shape))
    raise InputError(
        f"cannot match the {dimensions(shape)} k-space to a trajectory of "
        f"{dimensions(point_sides)} points; check the trajectory (--traj), or pass the "
        "k-space's axes (--axes), such as coil,shot,sample"
    )


def with_one_shot_axis(
    kspace: np.ndarray, names: tuple[str, ...], points: Points
) -> tuple[np.ndarray, tuple[str, ...], Points]:
    """Joins the two axes of shots that a volume may have, such as partitions and spokes."""
    point_names, coordinates = _point_names(points), points.coordinates.squeeze()
    if names.count("shot") == 2:
        kspace, names = _joined(kspace, names)
        coordinates, point_names = _joined(coordinates, point_names)
    return kspace, names, Points(coordinates, point_names)


def _point_names(points: Points) -> tuple[str, ...]:
    """A 2D trajectory's third axis is time: the one that is furthest from the samples."""
    names = readout_names(points)
    if len(names) < MOST_POINT_AXES or points.coordinates.shape[-1] == 3:
        return names
    frame = 2 if names[0] == "sample" else 0
    return (*names[:frame], "frame", *names[frame + 1 :])


def _joined(array: np.ndarray, names: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
    first, second = (axis for axis, name in enumerate(names) if name == "shot")
    array = np.moveaxis(array, second, first + 1)
    shape = (*array.shape[:first], -1, *array.shape[first + 2 :])
    return array.reshape(shape), (*names[:second], *names[second + 1 :])
