"""Non-Cartesian trajectories: their layout, their units and the matrix that they imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spdhg_jax._core.scan import READOUT, Scan
from spdhg_jax._core.text import dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import long_sides, spread, with_single_coil
from spdhg_jax.io.arrays.layout import Stored, bart_axes, rearrange
from spdhg_jax.io.arrays.matching import first_fit, namings
from spdhg_jax.io.arrays.values import check_values
from spdhg_jax.io.guards import MAX_SIDE

EDGES = {"normalized": 0.5, "radians": math.pi}  # the edge of k-space in the matrix-free units
UNITS = ("cycles", *EDGES)
SLACK = 1.001  # rounding may carry a point this far past the edge


@dataclass(frozen=True)
class Points:
    """Real coordinates along the last axis, and the other axes' names where a format fixes them."""

    coordinates: np.ndarray
    axes: tuple[str, ...] | None = None


def as_points(stored: Stored, kspace_shape: Sequence[int]) -> Points:
    array, axes = stored.array, None
    check_values(array, "trajectory")
    if np.iscomplexobj(array) and array.imag.any():
        array = np.stack([array.real, array.imag], axis=-1)
    else:
        ends = [0] if stored.is_bart else [-1, 0]
        ends = [end for end in ends if array.ndim > 1 and array.shape[end] in (2, 3)]
        if not ends:
            raise InputError(
                f"the trajectory is {dimensions(array.shape)}, with no axis of coordinates; make "
                "its first or last axis 2 or 3 long, or store it as complex kx + i·ky"
            )
        # Where both ends could be the coordinates, the other is also an axis of the k-space.
        end = min(ends, key=lambda end: array.shape[end] in kspace_shape)
        if stored.is_bart:
            axes = bart_axes(("", "sample", "shot"), array.ndim)[1:]
        array = np.moveaxis(array.real, end, -1)
    used = [axis for axis in range(array.shape[-1]) if array[..., axis].any()]
    return Points((array[..., used] if len(used) == 2 else array).astype(float), axes)


def infer_readout_axes(shape: tuple[int, ...], points: Points) -> tuple[str, ...]:
    """The one reading of the k-space's axes in which all but the coils are the trajectory's."""
    sides = long_sides(shape)
    point_sides = long_sides(points.coordinates.shape[:-1])
    if 1 <= len(point_sides) <= 2:
        point_names = _readout_names(points)
        sizes = dict(zip(point_names, point_sides, strict=True))
        for order in (point_names, point_names[::-1]):
            readings = [(*order[:at], "coil", *order[at:]) for at in range(len(order) + 1)]
            fits = [
                names
                for names in (order, *readings)
                if len(names) == len(sides)
                and all(sizes.get(name, n) == n for name, n in zip(names, sides, strict=True))
            ]
            if len(fits) == 1:
                return with_single_coil(spread(fits[0], shape))
            if fits:
                break
    raise InputError(
        f"cannot match the {dimensions(shape)} k-space to a trajectory of "
        f"{dimensions(point_sides)} points; check the trajectory (--traj), or pass the "
        "k-space's axes (--axes), such as coil,shot,sample"
    )


def aligned(points: Points, scan: Scan) -> np.ndarray:
    """The coordinates as `(*stack or 1s, shot, sample, ndim)`."""
    wanted = (*scan.stack_axes, *READOUT)
    shape = points.coordinates.shape[:-1]
    orders = [[name for name in scan.input_axes or () if name in wanted], wanted, wanted[::-1]]
    readings = [points.axes] if points.axes else list(namings(shape, orders))
    if not points.axes and len(long_sides(shape)) == 2 and len(set(long_sides(shape))) == 1:
        readings.insert(0, spread(_readout_names(points), shape))
    sizes = dict(zip(scan.axes, scan.kspace.shape, strict=True))
    names = first_fit(shape, readings, {name: sizes[name] for name in wanted}, READOUT)
    if names is None:
        raise InputError(
            f"the trajectory has {dimensions(long_sides(shape))} points, but the k-space has "
            f"{sizes['shot']} shots of {sizes['sample']} samples; pass this scan's own trajectory"
        )
    return rearrange(points.coordinates, (*names, "coordinate"), (*wanted, "coordinate"))


def in_cycles(scan: Scan, units: str | None) -> Scan:
    """Converts the trajectory to cycles per field of view, choosing a matrix if there is none."""
    assert scan.trajectory is not None
    trajectory, shape, guesses = scan.trajectory, scan.image_shape, []
    if units is None:
        units = infer_units(trajectory, shape)
        guesses.append(f"trajectory units taken as {units} (--traj-units)")
    elif units not in UNITS:
        raise InputError(
            f"trajectory_units (--traj-units) {printable(units)} is unknown; use {', '.join(UNITS)}"
        )
    if units in EDGES:
        trajectory = trajectory / (2 * EDGES[units])
    if not all(shape):
        shape = _resolved_matrix(trajectory) if units == "cycles" else _nyquist_matrix(trajectory)
        guesses.append(f"matrix of {dimensions(shape)} derived from the trajectory (--shape)")
    if units in EDGES:
        trajectory = trajectory * shape

    edge = np.array(shape) / 2
    if (reach(trajectory) > SLACK * edge).any():
        remedy = "a larger shape (--shape)" if units == "cycles" else "other units"
        raise InputError(
            f"the trajectory reaches {np.abs(scan.trajectory).max():.4g} ({units}), past the edge "
            f"of a {dimensions(shape)} matrix; check trajectory_units (--traj-units), "
            f"or give {remedy}"
        )
    trajectory = np.clip(trajectory, -edge, edge)
    return replace(
        scan,
        trajectory=trajectory,
        image_shape=shape,
        notes=(*scan.notes, *guesses),
        guesses=(*scan.guesses, *guesses),
    )


def infer_units(trajectory: np.ndarray, shape: Sequence[int]) -> str:
    peak = np.abs(trajectory).max()
    for units, edge in EDGES.items():
        if 0.7 * edge <= peak <= SLACK * edge:
            return units
    if peak > max(1.05 * math.pi, max(shape) / 8):
        return "cycles"
    raise InputError(
        f"cannot tell the units of a trajectory that reaches {peak:.4g}; set trajectory_units "
        "(--traj-units) to cycles (±N/2), normalized (±0.5) or radians (±π), rescaling it if it "
        "is in none of them"
    )


def reach(trajectory: np.ndarray) -> np.ndarray:
    """The largest magnitude of each coordinate."""
    return np.abs(trajectory).max(tuple(range(trajectory.ndim - 1)))


def _readout_names(points: Points) -> tuple[str, ...]:
    """Names one or two long axes. The distance from the centre varies most within a shot."""
    radius = np.linalg.norm(points.coordinates, axis=-1).squeeze()
    if radius.ndim == 1:
        return ("sample",)
    samples_first = points.axes or radius.std(0).mean() > radius.std(1).mean()
    return READOUT[::-1] if samples_first else READOUT


def _resolved_matrix(cycles: np.ndarray) -> tuple[int, ...]:
    """The smallest even matrix that holds every point, square where it nearly is."""
    extent = reach(cycles)
    extent[extent > 0.8 * extent.max()] = extent.max()
    return _even_matrix(2 * extent / SLACK)


def _nyquist_matrix(normalized: np.ndarray) -> tuple[int, ...]:
    """The largest field of view that the spacing of the samples, or of spiral turns, supports."""
    shots = normalized.reshape(-1, *normalized.shape[-3:])[0]
    steps = np.linalg.norm(np.diff(shots, axis=1), axis=-1)
    side = 1 / np.median(steps[steps > 0]) if steps.any() else 0.0
    if side < 8:
        raise InputError(
            "the matrix cannot be derived from this trajectory; "
            "pass shape (--shape), such as 256,256"
        )
    if shots.shape[-1] == 2:
        plane = shots[..., 0] + 1j * shots[..., 1]
        turning = np.angle(plane[:, 1:] * plane[:, :-1].conj())
        turning[np.abs(turning) > 1] = 0  # a spoke that crosses the centre does not turn
        turns = np.abs(turning.sum(axis=1)).sum() / (2 * np.pi)
        side = max(side, turns / np.abs(plane).max())
    return _even_matrix(np.full(shots.shape[-1], side / SLACK))


def _even_matrix(sides: np.ndarray) -> tuple[int, ...]:
    if sides.max() > MAX_SIDE:
        raise InputError(
            f"the trajectory implies a matrix beyond the limit of {MAX_SIDE} a side; "
            "check trajectory_units (--traj-units), and pass shape (--shape)"
        )
    return tuple(max(2, 2 * math.ceil(side / 2)) for side in sides)
