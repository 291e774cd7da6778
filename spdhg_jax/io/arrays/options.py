"""Applies what the user gives beside the k-space, whichever format that came in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from spdhg_jax._core.scan import (
    SPACE,
    Frames,
    Geometry,
    Scan,
    is_mapped,
    kspace_of,
    sampled_anywhere,
    without_repeats,
)
from spdhg_jax._core.text import axis_list, counted, dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import parse_axes
from spdhg_jax.io.arrays.domain import DOMAINS, on_its_whole_grid
from spdhg_jax.io.arrays.layout import (
    ANY_LENGTH,
    BART_COEFFICIENTS,
    BART_ECHOES,
    Stored,
    as_complex,
    bart_axes,
    check_values,
    first_fit,
    has_parts_axis,
    image_order,
    is_mask,
    join_parts,
    long_sides,
    maps_order,
    namings,
    rearrange,
    volume_order,
)
from spdhg_jax.io.arrays.trajectory import (
    UNITS,
    from_metres,
    given_matrix,
    in_cycles,
    settled_units,
    with_matrix,
)
from spdhg_jax.io.guards import MAX_SIDE, check_size
from spdhg_jax.io.spool import stacked

# Matches coil maps and masks to the k-space that they go with.


def with_maps(scan: Scan, stored: Stored) -> Scan:
    """Adds coil maps. They set any side of `scan.image_shape` that is still `ANY_LENGTH`."""
    wanted = (*scan.stack_axes, "set", "coil", *scan.image_axes)
    sizes = dict(zip(wanted, (*scan.stack_shape, 2, scan.coils, *scan.image_shape), strict=True))
    coils_last = (*scan.image_axes, "coil", "set", *scan.stack_axes[::-1])
    orders = [maps_order(scan), wanted, coils_last, ("set", *image_order(scan)), wanted[::-1]]
    required = ("coil", *scan.image_axes)

    has_parts = has_parts_axis(stored.array.shape, stored.array.dtype)
    arrays = [join_parts(stored.array)] if has_parts else []
    for array in (*arrays, stored.array):
        readings = _readings(replace(stored, array=array), scan, orders)
        if (names := first_fit(array.shape, readings, sizes, required)) is not None:
            break
    else:
        grid = dimensions(scan.image_shape) if all(scan.image_shape) else "any"
        raise InputError(
            f"the maps are {dimensions(stored.array.shape)}, but this scan needs one or two sets "
            f"for {scan.coils} coils on a matrix of {grid}; pass this scan's own maps, or leave "
            "out maps (--maps) to have them estimated"
        )
    check_values(array, "maps")
    maps = rearrange(as_complex(array), names, wanted)
    return replace(
        scan,
        maps=maps,
        image_shape=maps.shape[-len(scan.image_shape) :],
        notes=(*scan.notes, f"maps of {dimensions(array.shape)} read as {axis_list(names)}"),
    )


def with_mask(scan: Scan, stored: Stored, centre_in_corner: bool) -> Scan:
    """Keeps only the samples that a mask marks."""
    if "sample" in scan.axes:
        raise InputError(
            "mask (--mask) is for Cartesian data; drop the samples from the scan instead"
        )
    check_values(stored.array, "mask")
    if not is_mask(stored.array):
        raise InputError("the mask has values other than 0 and 1; pass a binary sampling mask")
    sizes = dict(zip(scan.axes, scan.kspace.shape, strict=True))
    readings = list(_readings(stored, scan, [image_order(scan), scan.axes, scan.axes[::-1]]))
    if scan.volume_axes and scan.geometry and stored.array.ndim == 1:
        readings.insert(0, ("y",))  # a scanner skips phase-encoding lines, not readout samples
    names = first_fit(stored.array.shape, readings, sizes, ())
    if names is None:
        raise InputError(
            f"the mask is {dimensions(stored.array.shape)}, but the k-space grid is "
            f"{dimensions(scan.image_shape)}; pass a mask of that shape, or one value for each line"
        )

    coil_axis = len(scan.stack_axes)
    per_coil = rearrange(stored.array != 0, names, scan.axes)
    mask = np.asarray(per_coil.any(coil_axis))
    if (mask != per_coil.all(coil_axis)).any():
        raise InputError("the mask differs between coils; pass one mask for all of them")
    if centre_in_corner:
        mask = np.fft.fftshift(mask, tuple(range(coil_axis, mask.ndim)))
    if scan.mask is not None:
        mask = mask & scan.mask
    note = f"mask of {dimensions(stored.array.shape)} read as {axis_list(names)}"
    return _masked(replace(scan, notes=(*scan.notes, note)), mask)


def _readings(
    stored: Stored, scan: Scan, orders: Sequence[Sequence[str]]
) -> Iterator[tuple[str, ...]]:
    shape = stored.array.shape
    if not stored.is_bart:
        return namings(shape, orders)
    volume = volume_order(scan)
    return (bart_axes(first, shape) for first in namings(shape[:3], [volume, volume[::-1]]))


def _masked(scan: Scan, mask: np.ndarray) -> Scan:
    """Zeroes what the mask leaves out, copying the k-space only if that changes it."""
    marked = np.broadcast_to(mask, scan.stack_shape + scan.image_shape)
    kept = dropped = empty = 0
    for index in np.ndindex(scan.stack_shape):
        present = sampled_anywhere(kspace_of(scan, index))
        if present.any():
            kept += int(np.count_nonzero(present & marked[index]))
            dropped += int(np.count_nonzero(present & ~marked[index]))
            empty += int(np.count_nonzero(~present & marked[index]))
    if not kept:
        raise InputError("the mask leaves out every measured sample; pass this scan's own mask")
    if empty > kept / 20:
        warning = (
            f"the mask marks {empty} samples that are zero in every coil, and they count as "
            "measured; leave out mask (--mask) if they were not"
        )
        scan = replace(scan, warnings=(*scan.warnings, warning))
    kspace = scan.kspace
    if dropped and is_mapped(kspace):
        kspace = stacked(scan.stack_shape, lambda index: kspace_of(scan, index) * marked[index])
    elif dropped:
        kspace = kspace * np.expand_dims(mask, len(scan.stack_axes))
    return replace(scan, kspace=kspace, mask=mask)


# What the user says of a scan's frames: how to cut them, and the subspace that they lie in.


SPOKES_FLAG = "spokes_per_frame (--spokes-per-frame)"
SAME_HEIGHT = 1e-4  # of a trajectory's reach; above rounding, and far below a partition's step
UNEVEN = 0.25  # of the time between frames; a heart's rate varies by less, and a pause by more


def cut_into_frames(scan: Scan, spokes: int, times: np.ndarray | None = None) -> Scan:
    """Frames of `spokes` consecutive spokes. `times` holds each shot's, in seconds."""
    assert scan.trajectory is not None
    if scan.frame_counters:
        raise InputError(
            f"{SPOKES_FLAG} cuts one continuous acquisition, but this scan has "
            f"{scan.stack_shape[0]} frames already; leave it out"
        )
    kspace, points, axes = scan.kspace, without_repeats(scan.trajectory), scan.axes
    points = np.broadcast_to(points, (*points.shape[:-3], *scan.trajectory.shape[-3:]))
    if "frame" in axes:
        kspace, points, axes = kspace[0], points[0], axes[1:]
    spoke, partitions = _spoke_numbers(points)
    total = len(spoke) // partitions
    frames, rest = divmod(total, spokes)
    if not frames:
        raise InputError(
            f"{SPOKES_FLAG} is {spokes}, but the scan has {counted(total, 'spoke')}; "
            "give a smaller number"
        )
    kept = np.argsort(spoke // spokes, kind="stable")[: frames * spokes * partitions]
    shots = kept.reshape(frames, -1)

    note = f"{counted(total, 'spoke')} cut into {counted(frames, 'frame')} of {spokes}"
    note += f", each with its {partitions} partitions" * (partitions > 1)
    note += f"; the last {counted(rest, 'spoke')} left out" * (rest > 0)
    seconds = None if times is None else even_step(times[shots].mean(axis=1))
    return replace(
        scan,
        kspace=_regrouped(replace(scan, kspace=kspace, axes=axes), shots),
        axes=("frame", *axes),
        trajectory=np.moveaxis(points[..., shots, :, :], -4, 0),
        frames=Frames((("repetition", frames),) * (frames > 1), seconds=seconds),
        input_axes=scan.input_axes and _with_frame_axis(scan.input_axes),
        notes=(*scan.notes, note),
    )


def even_step(times: np.ndarray) -> float | None:
    """The time from each frame to the next, if it is about the same throughout."""
    steps = np.diff(times)
    is_even = len(steps) and (np.abs(steps - steps.mean()) < UNEVEN * steps.mean()).all()
    return float(steps.mean()) if is_even else None


def with_basis(scan: Scan, stored: Stored) -> Scan:
    """Adds a basis as `(frame, coefficient)`. One that is the other way round is not conjugated."""
    if not scan.frame_counters:
        raise InputError(
            "basis (--basis) describes frames, but this scan is read as a single frame; name its "
            f"frame axis in axes (--axes), cut it with {SPOKES_FLAG}, or leave the basis out"
        )
    check_values(stored.array, "basis")
    frames, shape = scan.stack_shape[0], stored.array.shape
    sides = long_sides(shape)
    if not 1 <= len(sides) <= 2:
        raise InputError(
            f"the basis is {dimensions(shape)}; give basis (--basis) one row for each of the "
            f"{frames} frames, and one column for each coefficient"
        )
    in_bart = (*shape, *[1] * BART_COEFFICIENTS)[BART_ECHOES : BART_COEFFICIENTS + 1]
    is_labelled = stored.is_bart and long_sides(in_bart) == sides
    basis = as_complex(stored.array).reshape(in_bart if is_labelled else (sides[0], -1))
    if not is_labelled and frames not in basis.shape[:1] and frames in basis.shape[1:]:
        basis = basis.T
    if len(basis) != frames:
        held = counted(len(basis), "frame") if is_labelled else dimensions(sides)
        raise InputError(
            f"basis (--basis) is {'for ' * is_labelled}{held}, but the scan has {frames} frames; "
            "pass this scan's own basis"
        )
    if basis.shape[1] > frames:
        raise InputError(
            f"basis (--basis) has {basis.shape[1]} coefficients, more than the scan's {frames} "
            "frames; keep only its first few"
        )
    note = f"basis of {dimensions(sides)} read as {counted(basis.shape[1], 'coefficient')}"
    if basis.shape[1] == frames and not is_labelled:
        note += ", with a row for each frame"
        scan = replace(scan, guesses=(*scan.guesses, note))
    basis = np.array(basis if basis.imag.any() else basis.real, order="C")
    return replace(scan, basis=basis, notes=(*scan.notes, note))


def _spoke_numbers(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Each shot's spoke, and the shots to a spoke: in a stack of stars, its partitions."""
    shots = points.reshape(-1, *points.shape[-3:])[0]
    tolerance = SAME_HEIGHT * np.abs(shots).max()
    is_level = np.ptp(shots, axis=1).max(axis=0) <= tolerance
    if shots.shape[-1] == 3 and is_level.sum() == 1:
        heights = shots[:, 0, is_level.argmax()]
        rising = np.argsort(heights)
        partitions = np.split(rising, np.flatnonzero(np.diff(heights[rising]) > tolerance) + 1)
        counts = list(map(len, partitions))
        # A scan that was stopped may lack some partitions of its last spoke.
        if min(counts) > 1 and max(counts) - min(counts) <= 1:
            spoke = np.empty(len(shots), int)
            for own in partitions:
                spoke[np.sort(own)] = np.arange(len(own))
            return spoke, len(partitions)
    return np.arange(len(shots)), 1


def _regrouped(scan: Scan, shots: np.ndarray) -> np.ndarray:
    """The k-space with a first axis of frames, each of which has one row of `shots`."""
    if not is_mapped(scan.kspace):
        return np.moveaxis(scan.kspace[..., shots, :], -3, 0)
    stack = (len(shots), *scan.stack_shape)
    return stacked(stack, lambda index: kspace_of(scan, index[1:])[:, shots[index[0]]])


def _with_frame_axis(names: tuple[str, ...]) -> tuple[str, ...]:
    """Frames vary slowest: first in NumPy's order, and last in that of MATLAB and BART."""
    if "frame" in names:
        return names
    is_column_major = "shot" in names[names.index("sample") :]
    return (*names, "frame") if is_column_major else ("frame", *names)


# Applies what the user gives beside the k-space, whichever format that came in.


@dataclass(frozen=True)
class Options:
    """What the user gives beside the k-space. What can be checked without it is checked here."""

    axes: str | Sequence[str] | None
    shape: Sequence[int] | None
    domain: str | None
    trajectory_units: str | None
    spokes_per_frame: int | None = None
    field_of_view: float | Sequence[float] | None = None
    maps: Stored | None = None
    mask: Stored | None = None
    trajectory: Stored | None = None
    basis: Stored | None = None

    def __post_init__(self) -> None:
        if self.axes is not None:
            parse_axes(self.axes)
        for name, value, known in (
            ("domain (--domain)", self.domain or "kspace", DOMAINS),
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
        scan = with_companions(scan, options)
        return on_its_whole_grid(scan) if options.domain is None else scan
    points, given_units = from_metres(
        scan.trajectory, options.trajectory_units, options.field_of_view
    )
    scan = replace(scan, trajectory=points)
    ndim = points.shape[-1]
    shape = given_matrix(options.sides, ndim) if options.sides else (ANY_LENGTH,) * ndim
    if options.spokes_per_frame is not None:
        scan = cut_into_frames(scan, options.spokes_per_frame)
    scan = with_companions(replace(scan, image_shape=shape), options)
    scan, units = settled_units(scan, points, scan.image_shape, given_units)
    scan = in_cycles(with_matrix(scan, points, units), units)
    check_size((scan.coils, *scan.image_shape), scan.kspace.itemsize)
    return scan


@np.errstate(all="ignore")
def with_companions(scan: Scan, options: Options) -> Scan:
    if options.maps is not None:
        scan = with_maps(scan, options.maps)
    if options.mask is not None:
        scan = with_mask(scan, options.mask, DOMAINS[options.domain or "kspace"].centre_in_corner)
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
    if options.axes is not None or options.domain not in (None, "kspace"):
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
    for name, value in (
        ("trajectory_units (--traj-units)", options.trajectory_units),
        ("field_of_view (--fov)", options.field_of_view),
    ):
        if value is not None:
            raise InputError(
                f"{name} is given without a trajectory (--traj); pass one, or leave it out"
            )


def check_own_grid(scan: Scan, options: Options) -> None:
    """An array of Cartesian k-space is its own matrix."""
    check_cartesian(options)
    if options.sides not in (None, tuple(n for n in scan.image_shape if n != 1)):
        raise InputError(
            "shape (--shape) is for scanner files and non-Cartesian data, and this is a "
            f"{dimensions(scan.image_shape)} grid; pass a trajectory (--traj), or leave it out"
        )
