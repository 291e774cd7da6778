"""Readouts along a trajectory, the file's own or the user's. Arrays have a frame and a slice axis.

In both, the first coordinate runs along the readout direction. ±0.5 and ±π are the edge of the
encoded matrix. Cycles are per reconstructed field of view, or if they reach further, per encoded.
"""

from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import READOUT, STACK, Scan, furthest_reach
from spdhg_jax._core.text import counted, dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import check_values
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.arrays.trajectory import (
    EDGES,
    SLACK,
    aligned,
    as_points,
    from_metres,
    given_matrix,
    in_cycles,
    reach,
    settled_units,
)
from spdhg_jax.io.guards import check_size
from spdhg_jax.io.scanner.encoding import Encoding
from spdhg_jax.io.scanner.matrix import centre, needed_matrix
from spdhg_jax.io.scanner.readouts import (
    Readouts,
    Remarks,
    by_image,
    combined,
    kept_lengths,
    offsets,
    stack_shape,
)
from spdhg_jax.io.spool import stacked

READOUTS_PROBED = 8


def leaves_the_grid(readouts: Readouts, imaging: np.ndarray) -> bool:
    """Whether a stored trajectory has readouts that run along more than one axis."""
    if readouts.trajectory is None:
        return False
    probed = imaging[:: max(1, len(imaging) // READOUTS_PROBED)]
    lengths = [np.ptp(points[:2], axis=1) for points in readouts.kept_trajectory(probed)]
    longest = np.max([pair for pair in lengths if len(pair) == 2] or [(0, 0)], axis=0)
    return bool(longest.min() > longest.max() / 100)


def non_cartesian_scan(
    readouts: Readouts, imaging: np.ndarray, encoding: Encoding, options: Options, remarks: Remarks
) -> Scan:
    """Shots in the order of acquisition."""
    if readouts.trajectory is None and options.trajectory is None:
        raise InputError(
            "the scan is not Cartesian and stores no points; pass a trajectory (--traj)"
        )
    stack, images = stack_shape(imaging), by_image(imaging)
    if np.ptp(kept_lengths(imaging)):
        raise InputError(
            "the non-Cartesian readouts differ in length; export the k-space and the trajectory as "
            "arrays, with zeros after the short ones"
        )
    counts = np.reshape([len(images.get(i, ())) for i in np.ndindex(stack)], stack)
    check_size(
        (*stack, counts.max(), kept_lengths(imaging)[0]), 1, int(kept_lengths(imaging).sum())
    )
    # An image with fewer shots takes the places of others again, and has no data there.
    rows = [np.resize(images.get(i, 0), counts.max()) for i in np.ndindex(stack)]
    order = np.reshape(rows, (*stack, -1))

    def padded(index: tuple[int, ...]) -> np.ndarray:
        kspace = np.stack(list(readouts.kept_samples(imaging[order[index]])), 1)
        kspace[:, counts[index] :] = 0
        return kspace

    axes = (*STACK, "coil", *READOUT)
    scan = Scan(kspace=stacked(stack, padded), axes=axes, image_shape=(), kx_is_last=True)
    if np.ptp(counts):
        remarks.notes.append(f"the images have {counts.min()} to {counts.max()} shots")

    lines = combined(imaging["line"][:, 1])
    if options.trajectory is None:
        points = _stored_points(readouts, imaging, order, encoding.ndim)
    else:
        points = _given_points(options, scan, lines[order])
    view = options.field_of_view
    if view is None and options.trajectory_units == "1/m":
        view = encoding.reconstructed.field_of_view[::-1][: points.shape[-1]]
    points, given_units = from_metres(points, options.trajectory_units, view)
    points = points[..., ::-1]
    is_stack = points.shape[-1] == 2 and encoding.ndim == 3 and np.ptp(imaging["line"][:, 0]) > 0
    if points.shape[-1] > encoding.ndim:
        encoding = encoding.as_cube()
        remarks.guess("the trajectory is 3D in a 2D header, so z is taken to be as x (--shape)")
    elif points.shape[-1] < encoding.ndim and not is_stack:
        encoding = encoding.with_depth(1)

    scan, units = settled_units(
        scan, points, encoding.reconstructed.matrix[-points.shape[-1] :], given_units
    )
    resolution = _resolution(encoding, {1, int(lines.max()) + 1, order.shape[-1]}, remarks)
    points, grid = _on_matrix(points, units, encoding, resolution, options)
    oversampling = np.ones(3)
    if is_stack:
        centre(readouts, imaging, np.array(encoding.encoded.matrix), remarks, axes=1)
        oversampling[0] = encoding.oversampling[0]
        depth = round(encoding.reconstructed.matrix[0] * oversampling[0])
        grid = (max(depth, int(needed_matrix(imaging)[0])), *grid)
    if options.sides and _overrules(options, encoding):
        grid, geometry = given_matrix(options.sides, len(grid)), None
    else:
        geometry = encoding.geometry(grid, oversampling)
    if is_stack:
        points = _with_partitions(points, _shared(offsets(imaging)[order, 0]), units, grid[0])

    scan = in_cycles(replace(scan, trajectory=points, image_shape=grid, geometry=geometry), units)
    assert scan.trajectory is not None
    if options.trajectory is not None:
        return scan
    return replace(scan, trajectory=np.broadcast_to(scan.trajectory, (*stack, *points.shape[2:])))


def _overrules(options: Options, encoding: Encoding) -> bool:
    return options.sides not in (None, encoding.reconstructed.matrix[-encoding.ndim :])


def _stored_points(
    readouts: Readouts, imaging: np.ndarray, order: np.ndarray, ndim: int
) -> np.ndarray:
    """`(frame or 1, slice or 1, shot, sample, coordinate)`, with what repeats kept once."""
    distinct: dict[bytes, int] = {}
    which = np.zeros(order.shape[:2], int)
    for index in np.ndindex(which.shape):
        rows = list(readouts.kept_trajectory(imaging[order[index]]))
        if min(map(len, rows)) < 2:
            raise InputError(
                f"the stored trajectory has {counted(min(map(len, rows)), 'coordinate')} for some "
                "readouts; pass a whole trajectory (--traj)"
            )
        one = np.stack([row[:3].T for row in rows])
        which[index] = distinct.setdefault(one.tobytes(), len(distinct))
    points = np.frombuffer(b"".join(distinct), one.dtype).reshape(-1, *one.shape)[_shared(which)]
    check_values(points, "trajectory")
    # Writers also put density weights in the third place, and those are never negative.
    third = points[..., 2:]
    is_kz = third.size and np.ptp(third) > 0 and (ndim == 3 or third.min() < 0 < third.max())
    return points[..., : 3 if is_kz else 2].astype(float)


def _given_points(options: Options, scan: Scan, lines: np.ndarray) -> np.ndarray:
    """The user's points, for each shot; or for each line, if partitions or averages repeat it."""
    assert options.trajectory is not None
    points, count = as_points(options.trajectory, scan.kspace.shape), int(lines.max()) + 1
    sides, samples = list(points.coordinates.squeeze().shape[:-1]), scan.kspace.shape[-1]
    if count == lines.shape[-1] or sorted(sides) != sorted([count, samples]):
        return aligned(points, scan)
    one_each = replace(scan, kspace=np.empty((1, 1, 1, count, samples), bool))
    return aligned(points, one_each)[0, 0][_shared(lines)]


def _shared(array: np.ndarray) -> np.ndarray:
    """With a length of 1 along the frames or the slices, if they are all the same."""
    for axis in range(len(STACK)):
        first = array.take([0], axis)
        array = first if (array == first).all() else array
    return array


def _resolution(encoding: Encoding, shots: set[int], remarks: Remarks) -> np.ndarray:
    """The encoded matrix without its oversampling."""
    resolution = encoding.encoded.matrix / encoding.oversampling
    fineness = resolution / encoding.reconstructed.matrix
    if encoding.encoded.matrix[1] in shots and not np.isclose(fineness[1], fineness[2], rtol=0.05):
        # Some writers count shots and samples there. A wider field of view shows that x is meant.
        fineness[1:] = fineness[2] if encoding.oversampling[2] > SLACK else 1
        resolution[1:] = (fineness * encoding.reconstructed.matrix)[1:]
        sides = dimensions(np.rint(resolution[1:]).astype(int))
        remarks.guess(f"the encoded matrix counts shots, so it is taken as {sides} (--shape)")
    return resolution


def _on_matrix(
    points: np.ndarray, units: str, encoding: Encoding, resolution: np.ndarray, options: Options
) -> tuple[np.ndarray, tuple[int, ...]]:
    """A grid on the reconstructed field of view that holds the points, and them in its units."""
    ndim = points.shape[-1]
    resolution = resolution[-ndim:]
    if units not in EDGES:
        is_beyond = reach(points) > furthest_reach(resolution.tolist())
        factors = np.where(is_beyond, encoding.oversampling[-ndim:], 1)
        # A spoke is as oversampled in every direction as the header says of x.
        points = points / np.where(is_beyond & (factors <= SLACK), factors[-1], factors)
        resolution = np.minimum(resolution, 2 * reach(points))
    matrix = np.array(encoding.reconstructed.matrix[-ndim:])
    grid = np.where(resolution > SLACK * matrix, 2 * np.ceil(resolution / 2 / SLACK), matrix)
    if units in EDGES and not _overrules(options, encoding):
        points = points * (resolution / grid)
    return points, tuple(grid.astype(int).tolist())


def _with_partitions(
    points: np.ndarray, partitions: np.ndarray, units: str, depth: int
) -> np.ndarray:
    height = partitions * 2 * EDGES[units] / depth if units in EDGES else partitions
    height, *plane = np.broadcast_arrays(height[..., None], *np.moveaxis(points, -1, 0))
    return np.stack([height, *plane], axis=-1)
