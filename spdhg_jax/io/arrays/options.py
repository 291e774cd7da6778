"""Applies what the user gives beside the k-space, whichever format that came in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.companions import with_maps, with_mask
from spdhg_jax.io.arrays.layout import Stored
from spdhg_jax.io.arrays.matching import ANY_LENGTH
from spdhg_jax.io.arrays.trajectory import aligned, as_points, in_cycles
from spdhg_jax.io.guards import MAX_SIDE, check_size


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


@np.errstate(all="ignore")  # the checks may overflow on absurd values, and must not print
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
        raise InputError(
            "trajectory_units (--traj-units) is given without a trajectory (--traj); "
            "pass one, or leave the units out"
        )
    if options.shape is not None and tuple(options.shape) != scan.image_shape:
        raise InputError(
            "shape (--shape) is for non-Cartesian data, and this is a "
            f"{dimensions(scan.image_shape)} grid; pass a trajectory (--traj), or leave it out"
        )
    return scan


def _with_points(scan: Scan, options: Options) -> Scan:
    """Settles the trajectory's layout and the matrix, where it is known. Units come later."""
    trajectory = scan.trajectory
    if options.trajectory is not None:
        trajectory = aligned(as_points(options.trajectory, scan.kspace.shape), scan)
    if trajectory is None:
        raise InputError(
            "the scan is not Cartesian and stores no points; pass a trajectory (--traj)"
        )

    ndim = trajectory.shape[-1]
    shape = scan.image_shape if len(scan.image_shape) == ndim else (ANY_LENGTH,) * ndim
    if options.shape is not None:
        shape = tuple(int(n) for n in options.shape if n != 1)
        if len(shape) != ndim or not all(1 < n <= MAX_SIDE for n in shape):
            raise InputError(
                f"shape (--shape) {','.join(map(str, options.shape))} does not suit a {ndim}D "
                f"trajectory; give {ndim} sides from 2 to {MAX_SIDE}"
            )
    geometry = scan.geometry if shape == scan.image_shape else None
    return replace(scan, trajectory=trajectory, image_shape=shape, geometry=geometry)
