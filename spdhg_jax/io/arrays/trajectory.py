"""Non-Cartesian trajectories: their layout, their units and the matrix that they imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spdhg_jax._core.scan import READOUT, Scan, furthest_reach, with_guess
from spdhg_jax._core.text import dimensions, printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import (
    Stored,
    bart_axes,
    check_values,
    first_fit,
    long_sides,
    namings,
    rearrange,
    spread,
)
from spdhg_jax.io.guards import MAX_SIDE

EDGES = {"normalized": 0.5, "radians": math.pi}  # the edge of k-space in the matrix-free units
UNITS = ("cycles", *EDGES, "1/m")
SLACK = 1.001  # rounding may carry a point this far past the edge
CORRECTED = 1.05  # and a correction of gradient delays this far
MOST_GRID_POINTS = 2**31 - 1  # the transform indexes a grid twice as fine with 32 bits
LONGEST_STEP = 1.5  # cycles; along a readout, no scanner samples below the Nyquist rate of 1
MOST_PIXELS_A_SAMPLE = 1000  # one spoke of a large 2D image has about this many
LONGEST_ARC = 1 / 8  # of k-space; points that usually lie further apart follow no curve
SPIRAL_PIXELS_A_SAMPLE = 5  # turns that crowd the centre imply no more than this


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
            axes = bart_axes(("", "sample", "shot"), array.shape)[1:]
        array = np.moveaxis(array.real, end, -1)
    used = [axis for axis in range(array.shape[-1]) if array[..., axis].any()]
    return Points((array[..., used] if len(used) == 2 else array).astype(float), axes)


def aligned(points: Points, scan: Scan) -> np.ndarray:
    """The coordinates as `(*stack or 1s, shot, sample, ndim)`."""
    wanted = (*scan.stack_axes, *READOUT)
    shape = points.coordinates.shape[:-1]
    orders = [[name for name in scan.input_axes or () if name in wanted], wanted, wanted[::-1]]
    readings = [points.axes] if points.axes else list(namings(shape, orders))
    if not points.axes and len(long_sides(shape)) == 2 and len(set(long_sides(shape))) == 1:
        readings.insert(0, spread(readout_names(points), shape))
    sizes = dict(zip(scan.axes, scan.kspace.shape, strict=True))
    names = first_fit(shape, readings, {name: sizes[name] for name in wanted}, READOUT)
    if names is None:
        raise InputError(
            f"the trajectory has {dimensions(long_sides(shape))} points, but the k-space has "
            f"{sizes['shot']} shots of {sizes['sample']} samples; pass this scan's own trajectory"
        )
    return rearrange(points.coordinates, (*names, "coordinate"), (*wanted, "coordinate"))


def given_matrix(sides: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    if len(sides) != ndim:
        raise InputError(
            f"shape (--shape) {dimensions(sides)} does not suit a {ndim}D trajectory; "
            f"give {ndim} sides"
        )
    return sides


def from_metres(
    points: np.ndarray, units: str | None, field_of_view: float | Sequence[float] | None
) -> tuple[np.ndarray, str | None]:
    """Points in 1/m as cycles over a field of view in mm, and others as they are; and the units."""
    if field_of_view is None and units != "1/m":
        return points, units
    if units not in (None, "1/m"):
        raise InputError(
            f"field_of_view (--fov) is for a trajectory in 1/m, not {units}; leave it out"
        )
    if field_of_view is None:
        raise InputError("the trajectory is in 1/m; give field_of_view (--fov) in mm, such as 240")
    ndim = points.shape[-1]
    try:
        lengths = np.broadcast_to(np.array(field_of_view, float), ndim)
    except (TypeError, ValueError):
        lengths = np.zeros(1)
    if not (np.isfinite(lengths) & (lengths >= 1)).all():
        raise InputError(
            f"field_of_view (--fov) is {printable(field_of_view)}; give one length or {ndim} in "
            "millimetres, such as 240"
        )
    return points * lengths / 1000, "cycles"


def settled_units(
    scan: Scan, points: np.ndarray, shape: Sequence[int], units: str | None
) -> tuple[Scan, str]:
    """The user's units; or else those that the points suggest, with the scan saying so."""
    if units is not None:
        return scan, units
    units = _infer_units(points, shape)
    scan = with_guess(scan, f"trajectory units taken as {units} (--traj-units)")
    if units == "cycles" and not all(shape) and (step := _step(points)) > LONGEST_STEP:
        raise InputError(
            f"the trajectory moves {step:.3g} a sample, too far for cycles; if it is in 1/m, give "
            "field_of_view (--fov), and otherwise trajectory_units (--traj-units)"
        )
    return scan, units


def with_matrix(scan: Scan, points: np.ndarray, units: str) -> Scan:
    """The scan with the matrix that `points` imply, unless it has one."""
    if all(scan.image_shape):
        return scan
    if units in EDGES:
        shape = _nyquist_matrix(points / (2 * EDGES[units]))
    else:
        shape = _resolved_matrix(points)
    # A subspace draws on the samples of all the frames.
    _check_sampled(shape, math.prod(points.shape[-3 if scan.basis is None else 0 : -1]))
    guess = f"matrix of {dimensions(shape)} derived from the trajectory (--shape)"
    return with_guess(replace(scan, image_shape=shape), guess)


def in_cycles(scan: Scan, units: str) -> Scan:
    """Converts the trajectory to cycles per field of view."""
    assert scan.trajectory is not None
    trajectory, shape, peak = scan.trajectory, scan.image_shape, np.abs(scan.trajectory).max()
    if units in EDGES:
        trajectory = trajectory / (2 * EDGES[units]) * shape

    if math.prod(shape) * 2 ** len(shape) > MOST_GRID_POINTS:
        raise InputError(
            f"a matrix of {dimensions(shape)} is beyond the limit for non-Cartesian data; "
            "pass a smaller shape (--shape)"
        )
    frames = len(scan.kspace) if scan.axes[0] == "frame" else 1
    _check_sampled(shape, frames * math.prod(scan.kspace.shape[-2:]))
    if (reach(trajectory) > furthest_reach(shape)).any():
        remedy = (
            "a larger shape (--shape), or for 1/m --fov" if units == "cycles" else "other units"
        )
        raise InputError(
            f"the trajectory reaches {peak:.4g} ({units}), past the edge "
            f"of a {dimensions(shape)} matrix; check trajectory_units (--traj-units), "
            f"or give {remedy}"
        )
    edge = np.array(shape) / 2
    is_rounding = (reach(trajectory) <= SLACK * edge).all()
    return replace(scan, trajectory=np.clip(trajectory, -edge, edge) if is_rounding else trajectory)


def _check_sampled(shape: tuple[int, ...], samples: int) -> None:
    if math.prod(shape) > MOST_PIXELS_A_SAMPLE * samples:
        raise InputError(
            f"a matrix of {dimensions(shape)} is far more than {samples} samples can fill, past "
            f"the limit of {MOST_PIXELS_A_SAMPLE} pixels each; check trajectory_units "
            "(--traj-units), and pass a smaller shape (--shape)"
        )


def _step(points: np.ndarray) -> float:
    """The usual distance between a shot's samples. It is 0 for a plain list of points."""
    shots = points.reshape(-1, *points.shape[-3:])[0]
    if min(shots.shape[:2]) < 2:
        return 0.0
    return float(np.median(np.linalg.norm(np.diff(shots, axis=1), axis=-1)))


def _infer_units(trajectory: np.ndarray, shape: Sequence[int]) -> str:
    peak = np.abs(trajectory).max()
    for units, edge in EDGES.items():
        if 0.7 * edge <= peak <= CORRECTED * edge:
            return units
    if peak > max(CORRECTED * math.pi, max(shape) / 8):
        return "cycles"
    raise InputError(
        f"cannot tell the units of a trajectory that reaches {peak:.4g}; set trajectory_units "
        "(--traj-units) to cycles (±N/2), normalized (±0.5) or radians (±π), rescaling it if it "
        "is in none of them"
    )


def reach(trajectory: np.ndarray) -> np.ndarray:
    """The largest magnitude of each coordinate."""
    return np.abs(trajectory).max(tuple(range(trajectory.ndim - 1)))


def readout_names(points: Points) -> tuple[str, ...]:
    """Names the long axes. The distance from the centre varies most within a shot."""
    radius = np.linalg.norm(points.coordinates, axis=-1).squeeze()
    spreads = [radius.std(axis).mean() for axis in range(radius.ndim)]
    along = 0 if points.axes else radius.ndim - 1 - int(np.argmax(spreads[::-1]))
    return tuple("sample" if axis == along else "shot" for axis in range(radius.ndim))


def _resolved_matrix(cycles: np.ndarray) -> tuple[int, ...]:
    """The smallest even matrix that holds every point, square where it nearly is."""
    extent = reach(cycles)
    extent[extent > 0.8 * extent.max()] = extent.max()
    return _even_matrix(2 * extent / SLACK)


def _nyquist_matrix(normalized: np.ndarray) -> tuple[int, ...]:
    """The largest field of view that the spacing of the samples, or of spiral turns, supports."""
    shots = normalized.reshape(-1, *normalized.shape[-3:])[0]
    steps = np.linalg.norm(np.diff(shots, axis=1), axis=-1)
    # Not the median, since a spiral of variable density spends most of its samples going slowly.
    side = 1 / np.quantile(steps[steps > 0], 0.9) if steps.any() else 0.0
    if shots.shape[-1] == 2 and steps.any() and np.median(steps) < LONGEST_ARC:
        plane = shots[..., 0] + 1j * shots[..., 1]
        turning = np.angle(plane[:, 1:] * plane[:, :-1].conj())
        turning[np.abs(turning) > 1] = 0  # a spoke that crosses the centre does not turn
        turns = np.abs(turning.sum(axis=1)).sum() / (2 * np.pi)
        filled = math.sqrt(SPIRAL_PIXELS_A_SAMPLE * plane.size)
        side = max(side, min(turns / np.abs(plane).max(), filled))
    if side < 8:
        raise InputError(
            "the matrix cannot be derived from this trajectory; "
            "pass shape (--shape), such as 256,256"
        )
    return _even_matrix(np.full(shots.shape[-1], side / SLACK))


def _even_matrix(sides: np.ndarray) -> tuple[int, ...]:
    if sides.max() > MAX_SIDE:
        raise InputError(
            f"the trajectory implies a matrix beyond the limit of {MAX_SIDE} a side; "
            "check trajectory_units (--traj-units), and pass shape (--shape)"
        )
    return tuple(max(2, 2 * math.ceil(side / 2)) for side in sides)
