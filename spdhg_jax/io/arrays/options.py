"""Applies what the user gives beside the k-space, whichever format that came in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from spdhg_jax._core.scan import SPACE, Geometry, Scan
from spdhg_jax._core.text import dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import parse_axes
from spdhg_jax.io.arrays.companions import with_maps, with_mask
from spdhg_jax.io.arrays.domain import DOMAINS
from spdhg_jax.io.arrays.frames import SPOKES_FLAG, cut_into_frames, with_basis
from spdhg_jax.io.arrays.layout import ANY_LENGTH, Stored, volume_order
from spdhg_jax.io.arrays.trajectory import (
    UNITS,
    given_matrix,
    in_cycles,
    settled_units,
    with_matrix,
)
from spdhg_jax.io.guards import MAX_SIDE, check_size


@dataclass(frozen=True)
class Options:
    """What the user gives beside the k-space. What can be checked without it is checked here."""

    axes: str | Sequence[str] | None
    shape: Sequence[int] | None
    domain: str
    trajectory_units: str | None
    spokes_per_frame: int | None = None
    maps: Stored | None = None
    mask: Stored | None = None
    trajectory: Stored | None = None
    basis: Stored | None = None

    def __post_init__(self) -> None:
        if self.axes is not None:
            parse_axes(self.axes)
        for name, value, known in (
            ("domain (--domain)", self.domain, DOMAINS),
            ("trajectory_units (--traj-units)", self.trajectory_units or UNITS[0], UNITS),
        ):
            if value not in known:
                raise InputError(f"{name} {printable(value)} is unknown; use {', '.join(known)}")
        spokes = self.spokes_per_frame
        is_whole = isinstance(spokes, Integral) and not isinstance(spokes, bool)
        if spokes is not None and not (is_whole and spokes >= 1):
            raise InputError(
                f"{SPOKES_FLAG} is {printable(spokes)}; give a whole number of at least 1"
            )
        sides = self.sides
        if sides is not None and not (
            len(sides) in (2, 3) and 1 < min(sides) <= max(sides) <= MAX_SIDE
        ):
            raise InputError(
                f"shape (--shape) {dimensions(sides)} is not a matrix; "
                f"give two or three sides from 2 to {MAX_SIDE}"
            )

    @property
    def sides(self) -> tuple[int, ...] | None:
        """The shape, less its sides of 1."""
        return None if self.shape is None else tuple(int(n) for n in self.shape if n != 1)


@np.errstate(all="ignore")  # the checks may overflow on absurd values, and must not print
def completed(scan: Scan, options: Options) -> Scan:
    """Adds what the user gives to a scan of bare arrays, and settles a trajectory's units."""
    if scan.trajectory is None:
        check_own_grid(scan, options)
        return with_companions(scan, options)
    points = scan.trajectory
    ndim = points.shape[-1]
    shape = given_matrix(options.sides, ndim) if options.sides else (ANY_LENGTH,) * ndim
    if options.spokes_per_frame is not None:
        scan = cut_into_frames(scan, options.spokes_per_frame)
    scan = with_companions(replace(scan, image_shape=shape), options)
    scan, units = settled_units(scan, points, scan.image_shape, options.trajectory_units)
    scan = in_cycles(with_matrix(scan, points, units), units)
    check_size((scan.coils, *scan.image_shape), scan.kspace.itemsize)
    return scan


@np.errstate(all="ignore")
def with_companions(scan: Scan, options: Options) -> Scan:
    if options.maps is not None:
        scan = with_maps(scan, options.maps)
    if options.mask is not None:
        scan = with_mask(scan, options.mask, DOMAINS[options.domain].centre_in_corner)
    if options.basis is not None:
        scan = with_basis(scan, options.basis)
    return scan


def with_voxel_size(scan: Scan, sizes: Sequence[float] | None) -> Scan:
    """`sizes` run along the input's spatial axes in its own order, and then across slices."""
    if sizes is None:
        return scan
    if scan.geometry and scan.geometry.voxel_size:
        raise InputError("the file states its own voxel size; leave out voxel_size (--voxel-size)")
    try:
        sides = np.array(sizes, float)
    except (TypeError, ValueError):
        sides = np.zeros(0)
    if sides.shape != (3,) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(
            f"voxel_size (--voxel-size) is {printable(sizes)}; give three lengths above 0 in "
            "millimetres, such as 1,1,3, the last of a 2D scan being the slice's thickness"
        )
    names = [*(name for name in volume_order(scan) if name in SPACE), "z"][:3]
    along = dict(zip(names, sides.tolist(), strict=True))
    geometry = scan.geometry or Geometry(scan.image_shape, scan.image_shape)
    return replace(scan, geometry=replace(geometry, voxel_size=tuple(along[n] for n in SPACE)))


def check_own_layout(options: Options) -> None:
    if options.axes is not None or options.domain != "kspace":
        raise InputError(
            "the file describes its own layout; leave out axes (--axes) and domain (--domain)"
        )


def check_cartesian(options: Options) -> None:
    """Refuses the options that only a trajectory gives a meaning."""
    if options.spokes_per_frame is not None:
        raise InputError(
            f"{SPOKES_FLAG} is for non-Cartesian data, and this scan is read as Cartesian; "
            "pass a trajectory (--traj), or leave it out"
        )
    if options.trajectory_units is not None:
        raise InputError(
            "trajectory_units (--traj-units) is given without a trajectory (--traj); "
            "pass one, or leave the units out"
        )


def check_own_grid(scan: Scan, options: Options) -> None:
    """An array of Cartesian k-space is its own matrix."""
    check_cartesian(options)
    if options.sides not in (None, tuple(n for n in scan.image_shape if n != 1)):
        raise InputError(
            "shape (--shape) is for scanner files and non-Cartesian data, and this is a "
            f"{dimensions(scan.image_shape)} grid; pass a trajectory (--traj), or leave it out"
        )
