"""From bare arrays to a scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import READOUT, SPACE, STACK, UNNAMED, Frames, Scan
from spdhg_jax._core.text import axis_list, dimensions, printable
from spdhg_jax.io.arrays.axes import (
    bart_kspace_axes,
    coil_doubts,
    given_axes,
    infer_cartesian_axes,
    parse_axes,
)
from spdhg_jax.io.arrays.domain import centred
from spdhg_jax.io.arrays.layout import BART_COUNTERS, Stored, rearrange
from spdhg_jax.io.arrays.options import Options, completed, with_voxel_size
from spdhg_jax.io.arrays.shots import infer_readout_axes, with_one_shot_axis
from spdhg_jax.io.arrays.trajectory import aligned, as_points
from spdhg_jax.io.arrays.values import (
    as_complex,
    as_numbers,
    check_values,
    has_parts_axis,
    join_parts,
)


def as_scan(
    kspace: np.ndarray,
    *,
    maps: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    trajectory: np.ndarray | None = None,
    axes: str | Sequence[str] | None = None,
    shape: Sequence[int] | None = None,
    domain: str = "kspace",
    trajectory_units: str | None = None,
    spokes_per_frame: int | None = None,
    basis: np.ndarray | None = None,
    voxel_size: Sequence[float] | None = None,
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
        trajectory_units: "cycles", "normalized" or "radians". Inferred by default.
        spokes_per_frame: Cuts a non-Cartesian acquisition into frames, as in `read_scan`.
        basis: A subspace, `(frame, coefficient)`, in which frame t is Σ_k basis[t, k] x_k.
        voxel_size: In millimetres, as in `read_scan`.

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
    options = Options(
        axes, shape, domain, trajectory_units, spokes_per_frame, *companions, stored(basis, "basis")
    )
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
    return centred(scan, options.domain)
