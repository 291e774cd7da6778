"""From bare arrays to a scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spdhg_jax._scan import READOUT, SPACE, STACK, UNNAMED, Scan
from spdhg_jax.errors import InputError
from spdhg_jax.io.axes import bart_kspace_axes, given_axes, infer_cartesian_axes, parse_axes
from spdhg_jax.io.companions import ANY_LENGTH, with_maps, with_mask
from spdhg_jax.io.domain import centred
from spdhg_jax.io.guards import MAX_SIDE, check_size
from spdhg_jax.io.layout import Stored, rearrange
from spdhg_jax.io.text import axis_list, dimensions, printable
from spdhg_jax.io.trajectory import aligned, as_points, in_cycles, infer_readout_axes
from spdhg_jax.io.values import as_complex, as_numbers, check_values, has_parts_axis, join_parts


@dataclass(frozen=True)
class Options:
    """What the user gives beside the k-space."""

    maps: Stored | None
    mask: Stored | None
    trajectory: Stored | None
    axes: str | Sequence[str] | None
    shape: Sequence[int] | None
    domain: str
    trajectory_units: str | None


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
) -> Scan:
    """A scan from arrays in memory, which are never changed. See `read_scan` for the arguments."""

    def stored(array: np.ndarray | None, role: str) -> Stored | None:
        return None if array is None else Stored(as_numbers(array, role))

    companions = stored(maps, "maps"), stored(mask, "mask"), stored(trajectory, "trajectory")
    options = Options(*companions, axes, shape, domain, trajectory_units)
    return completed(labelled(Stored(as_numbers(kspace, "k-space")), options), options)


@np.errstate(all="ignore")  # the checks may overflow on absurd values, and must not print
def labelled(stored: Stored, options: Options) -> Scan:
    """Names the axes of a k-space array, and makes it centred k-space in the scan's order."""
    array, cartesian = stored.array, options.trajectory is None
    given = None if options.axes is None else parse_axes(options.axes)
    notes = [f"k-space is the variable {printable(stored.name)}"] if stored.name else []
    if has_parts_axis(array) and (given is None or len(given) < array.ndim):
        array = join_parts(array)
        notes.append("last axis read as real and imaginary parts")
    array = as_complex(array)
    check_values(array, "k-space")

    volume_axes = None
    if given is not None:
        names = given_axes(array.shape, given, cartesian)
    elif stored.is_bart:
        names = bart_kspace_axes(array.shape, cartesian)
        volume_axes = names[:3] if cartesian else None
        notes.append(f"BART's dimensions {dimensions(array.shape)} read as {axis_list(names)}")
    else:
        if options.trajectory is None:
            names = infer_cartesian_axes(array)
        else:
            names = infer_readout_axes(array.shape, as_points(options.trajectory, array.shape))
        notes.append(f"axes of {dimensions(array.shape)} inferred as {axis_list(names)} (--axes)")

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
        notes=tuple(notes),
        format=stored.format,
        input_axes=names,
        volume_axes=volume_axes,
    )
    return centred(scan, options.domain)


@np.errstate(all="ignore")
def completed(scan: Scan, options: Options) -> Scan:
    """Adds the user's trajectory, maps and mask to what the k-space file holds."""
    cartesian = "sample" not in scan.axes
    scan = _check_cartesian(scan, options) if cartesian else _with_points(scan, options)
    if options.maps is not None:
        scan = with_maps(scan, options.maps)
    if options.mask is not None:
        scan = with_mask(scan, options.mask, centre_in_corner=options.domain == "corner")
    if not cartesian:
        scan = in_cycles(scan, options.trajectory_units)
        check_size((scan.coils, *scan.image_shape), scan.kspace.itemsize)
    return scan


def _check_cartesian(scan: Scan, options: Options) -> Scan:
    if options.trajectory_units is not None:
        raise InputError("--traj-units is given without a trajectory; pass --traj, or leave it out")
    if options.shape is not None and tuple(options.shape) != scan.image_shape:
        raise InputError(
            f"--shape is for non-Cartesian data, and this is a {dimensions(scan.image_shape)} "
            "grid; pass --traj, or leave --shape out"
        )
    return scan


def _with_points(scan: Scan, options: Options) -> Scan:
    """Settles the trajectory's layout and the matrix, where it is known. Units come later."""
    trajectory = scan.trajectory
    if options.trajectory is not None:
        trajectory = aligned(as_points(options.trajectory, scan.kspace.shape), scan)
    if trajectory is None:
        raise InputError("the scan is not Cartesian and stores no trajectory; pass one with --traj")

    ndim = trajectory.shape[-1]
    shape = scan.image_shape if len(scan.image_shape) == ndim else (ANY_LENGTH,) * ndim
    if options.shape is not None:
        shape = tuple(int(n) for n in options.shape if n != 1)
        if len(shape) != ndim or not all(1 < n <= MAX_SIDE for n in shape):
            raise InputError(
                f"--shape {','.join(map(str, options.shape))} does not suit a {ndim}D trajectory; "
                f"give {ndim} sides from 2 to {MAX_SIDE}"
            )
    geometry = scan.geometry if shape == scan.image_shape else None
    return replace(scan, trajectory=trajectory, image_shape=shape, geometry=geometry)
