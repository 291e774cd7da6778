"""From bare arrays to a scan."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from spdhg_jax._core.scan import READOUT, SPACE, STACK, UNNAMED, Frames, Scan
from spdhg_jax._core.text import axis_list, dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import (
    bart_kspace_axes,
    coil_doubts,
    given_axes,
    infer_cartesian_axes,
    parse_axes,
    with_single_coil,
)
from spdhg_jax.io.arrays.domain import centred
from spdhg_jax.io.arrays.layout import (
    BART_COUNTERS,
    Stored,
    as_complex,
    as_numbers,
    check_values,
    has_parts_axis,
    join_parts,
    long_sides,
    rearrange,
    spread,
)
from spdhg_jax.io.arrays.options import Options, completed, with_voxel_size
from spdhg_jax.io.arrays.trajectory import Points, aligned, as_points, readout_names

# Names the axes of non-Cartesian k-space by matching them to its trajectory's.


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


# From bare arrays to a scan.


def as_scan(
    kspace: np.ndarray,
    *,
    maps: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    trajectory: np.ndarray | None = None,
    axes: str | Sequence[str] | None = None,
    shape: Sequence[int] | None = None,
    domain: str | None = None,
    trajectory_units: str | None = None,
    spokes_per_frame: int | None = None,
    basis: np.ndarray | None = None,
    voxel_size: Sequence[float] | None = None,
    field_of_view: float | Sequence[float] | None = None,
) -> Scan:
    """A scan from arrays in memory, which are never changed.

    Args:
        kspace: The samples, with any order of axes.
        maps: One or two sets of coil maps.
        mask: The samples to keep.
        trajectory: The positions of non-Cartesian samples.
        axes: The names of the axes of `kspace`, such as "coil,y,x". Inferred by default.
        shape: The matrix of a non-Cartesian image. Derived from the trajectory by default.
        domain: What the array holds, as in `read_scan`.
        trajectory_units: "cycles", "normalized", "radians" or "1/m". Inferred by default.
        spokes_per_frame: Cuts a non-Cartesian acquisition into frames, as in `read_scan`.
        basis: A subspace, `(frame, coefficient)`, in which frame t is Σ_k basis[t, k] x_k.
        voxel_size: In millimetres, as in `read_scan`.
        field_of_view: In millimetres, for a trajectory in 1/m, as in `read_scan`.

    Raises:
        InputError: If the input cannot be used.

    Examples:
        >>> scan = sj.io.as_scan(np.ones((32, 24, 4), complex), axes="y,x,coil")
        >>> scan.axes, scan.kspace.shape
        (('coil', 'y', 'x'), (4, 32, 24))
    """

    def stored(array: np.ndarray | None, role: str) -> Stored | None:
        return None if array is None else Stored(as_numbers(array, role))

    companions = stored(maps, "maps"), stored(mask, "mask"), stored(trajectory, "trajectory")
    layout = axes, shape, domain, trajectory_units, spokes_per_frame, field_of_view
    options = Options(*layout, *companions, stored(basis, "basis"))
    scan = completed(labelled(Stored(as_numbers(kspace, "k-space")), options), options)
    return with_voxel_size(scan, voxel_size)


@np.errstate(all="ignore")  # the checks may overflow on absurd values, and must not print
def labelled(stored: Stored, options: Options) -> Scan:
    """Names the axes of a k-space array, and makes it centred k-space in the scan's order."""
    array, cartesian = stored.array, options.trajectory is None
    given = None if options.axes is None else parse_axes(options.axes)
    notes = [f"k-space is the variable {printable(stored.name)}"] if stored.name else []
    if has_parts_axis(array.shape, array.dtype) and (given is None or len(given) < array.ndim):
        array = join_parts(array)
        notes.append("last axis read as real and imaginary parts")
    array = as_complex(array)
    check_values(array, "k-space")

    points = None if options.trajectory is None else as_points(options.trajectory, array.shape)
    volume_axes, frames, guesses, stored_shape = None, None, [], array.shape
    if given is not None:
        names = given_axes(array.shape, given, cartesian)
        if stored.is_bart and cartesian and set(SPACE).isdisjoint(names[3:]):
            volume_axes = tuple(name if name in SPACE else UNNAMED for name in names[:3])
    elif stored.is_bart:
        names = bart_kspace_axes(array.shape, cartesian)
        volume_axes = names[:3] if cartesian else None
        if "frame" in names:
            place = names.index("frame")
            frames = Frames(((BART_COUNTERS[place], array.shape[place]),))
        notes.append(f"BART's dimensions {dimensions(array.shape)} read as {axis_list(names)}")
    else:
        if points is None:
            names = meaning = infer_cartesian_axes(array)
        else:
            meaning = infer_readout_axes(array.shape, points)
            array, names, points = with_one_shot_axis(array, meaning, points)
        guesses.append(
            f"axes of {dimensions(stored_shape)} inferred as {axis_list(meaning)} (--axes)"
        )

    # A volume of one partition is a 2D scan.
    if "z" in names and array.shape[names.index("z")] == 1:
        names = tuple(UNNAMED if name == "z" else name for name in names)
    grid = [name for name in SPACE if name in names] if cartesian else READOUT
    axes = (*(name for name in STACK if name in names), "coil", *grid)
    kspace = rearrange(array, names, axes)
    scan = Scan(
        kspace=kspace,
        axes=axes,
        image_shape=kspace.shape[-len(grid) :] if cartesian else (),
        notes=(*notes, *guesses),
        guesses=tuple(guesses),
        format=stored.format,
        input_axes=names,
        volume_axes=volume_axes,
        frames=frames,
    )
    if points is not None:
        scan = replace(scan, trajectory=aligned(points, scan))
    if given is not None:
        scan = replace(scan, warnings=tuple(coil_doubts(scan)))
    return centred(scan, options.domain, has_mask=options.mask is not None)
