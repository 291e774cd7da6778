"""The `Scan` record that every format becomes, and where it is sampled."""

import hashlib
import mmap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

# The record that every format becomes.


STACK = ("frame", "slice")
SPACE = ("z", "y", "x")
READOUT = ("shot", "sample")
UNNAMED = ""  # an axis of length 1 that means nothing, such as BART's unused dimensions
_PAST_THE_EDGE = 3  # cycles


@dataclass(frozen=True)
class Geometry:
    """How the solver's grid becomes the image that a scanner's header asks for.

    The grid is interpolated to `interpolated`, then cropped about its centre to `matrix`.
    """

    interpolated: tuple[int, ...]
    matrix: tuple[int, ...]
    voxel_size: tuple[float, ...] | None = None  # mm along z (or across slices), y and x
    affine: np.ndarray | None = None  # from (x, y, z) indices to RAS millimetres
    slice_affines: np.ndarray | None = None  # each slice's or slab's own, also in an uneven stack
    corner: tuple[int, ...] | None = None  # of the crop, if that does not keep the centre at N // 2


@dataclass(frozen=True)
class Frames:
    """What a scan's one axis of frames counts.

    Attributes:
        counters: The names and lengths into which the axis factors, the last varying fastest. Each
            is longer than 1. "repetition" is a series in time, "contrast" counts echoes, "phase" is
            cardiac, "set" counts preparations such as flow encodings, and "frame" is anything else.
        is_cine: Whether "phase" covers a heartbeat, so that its last entry leads to its first.
        seconds: The time from each frame to the next, if it is known and the same for all.
    """

    counters: tuple[tuple[str, int], ...]
    is_cine: bool = False
    seconds: float | None = None


@dataclass(frozen=True)
class Acquisition:
    """What a scanner's header says of the sequence. Times are in ms, and 0 if it gives none."""

    description: str = ""
    repetition_time: float = 0.0
    echo_times: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Scan:
    """One scan's k-space, and whatever else is known about it.

    Only `read_scan` and `as_scan` make one. `guesses`, `format`, `input_axes`, `volume_axes`,
    `geometry`, `frames`, `frame_counters`, `kx_is_last`, `acquisition` and `sources` are
    internal, and may change in any release.

    Attributes:
        kspace: Complex. Cartesian data are `(*stack, coil, *grid)`, centred at `N // 2` and zero
            where not sampled. Other data are `(*stack, coil, shot, sample)`, and zeros at the
            end of a shot, or all along it, are padding. It may be a read-only view of a file.
        axes: The names of the axes of `kspace`. The stack is "frame", "slice", both or neither.
        image_shape: The grid that the solver works on.
        mask: Boolean, broadcastable to `(*stack, *grid)`. None means sampled wherever any coil
            is non-zero.
        maps: Coil maps, broadcastable to `(*stack, set, coil, *image_shape)`.
        calibration: Calibration k-space other than `kspace` itself, broadcastable to its shape.
        noise: A noise scan, `(coil, sample)`, as it would be at the imaging bandwidth.
        trajectory: Broadcastable to `(*stack, shot, sample, ndim)`, in cycles per field of view,
            with the coordinates in the order of the image's axes.
        basis: `(frame, coefficient)`, real or complex. The unknowns are then the coefficient
            images x_k, and frame t is Σ_k basis[t, k] x_k.
        notes: How the input was read.
        guesses: The notes on what was inferred, each with the flag that overrules it.
        warnings: Signs that it was read wrongly, each with its remedy.
        format: The name of the input's format.
        input_axes: The input's axes in its own order, where that differs from `axes`.
        volume_axes: The axes that BART's and NIfTI's first three dimensions hold, where those
            are not the spatial axes in the input's order.
        geometry: The reconstructed matrix and its place in the scanner, where the input has them.
        frames: What the frames count, where the input says.
        kx_is_last: Whether the input stores the trajectory's coordinates the other way round.
        acquisition: The protocol's name and timing, for a DICOM output.
        sources: The files that it was read from.

    Examples:
        >>> scan = sj.io.as_scan(np.ones((3, 4, 32, 24), complex), axes="slice,coil,y,x")
        >>> scan.stack_shape, scan.coils, scan.image_shape
        ((3,), 4, (32, 24))
    """

    kspace: np.ndarray
    axes: tuple[str, ...]
    image_shape: tuple[int, ...]
    mask: np.ndarray | None = None
    maps: np.ndarray | None = None
    calibration: np.ndarray | None = None
    noise: np.ndarray | None = None
    trajectory: np.ndarray | None = None
    basis: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    format: str = "array"
    input_axes: tuple[str, ...] | None = None
    volume_axes: tuple[str, ...] | None = None
    geometry: Geometry | None = None
    frames: Frames | None = None
    kx_is_last: bool = False
    acquisition: Acquisition = Acquisition()
    sources: tuple[Path, ...] = ()

    @property
    def stack_axes(self) -> tuple[str, ...]:
        return self.axes[: self.axes.index("coil")]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return self.kspace.shape[: len(self.stack_axes)]

    @property
    def frame_counters(self) -> tuple[tuple[str, int], ...]:
        """The counters of `frames`, also where the input names none. One frame has none."""
        if self.frames is not None:
            return self.frames.counters
        has_frames = self.axes[0] == "frame" and len(self.kspace) > 1
        return (("frame", len(self.kspace)),) if has_frames else ()

    @property
    def coils(self) -> int:
        return self.kspace.shape[len(self.stack_axes)]

    @property
    def image_axes(self) -> tuple[str, ...]:
        return SPACE[-len(self.image_shape) :]


def with_guess(scan: Scan, guess: str) -> Scan:
    return replace(scan, notes=(*scan.notes, guess), guesses=(*scan.guesses, guess))


def of_slice(array: np.ndarray, index: tuple[int, ...], rank: int) -> np.ndarray:
    """One slice's part, with `rank` axes, of an array that broadcasts over the stack."""
    if index:
        release_pages(array)  # of the slices before, so that memory does not grow with the stack
    array = np.expand_dims(array, tuple(range(len(index) + rank - array.ndim)))
    return array[tuple(min(i, n - 1) for i, n in zip(index, array.shape, strict=False))]


def kspace_of(scan: Scan, index: tuple[int, ...]) -> np.ndarray:
    """One slice's k-space."""
    return of_slice(scan.kspace, index, scan.kspace.ndim - len(index))


def trajectory_of(scan: Scan, index: tuple[int, ...]) -> np.ndarray:
    """One slice's points, `(shot, sample, axis)`."""
    assert scan.trajectory is not None
    return of_slice(scan.trajectory, index, 3)


def sampling_mask(scan: Scan, index: tuple[int, ...]) -> np.ndarray:
    """Where one slice is sampled."""
    if scan.mask is None:
        return sampled_anywhere(kspace_of(scan, index))
    return np.broadcast_to(of_slice(scan.mask, index, len(scan.image_shape)), scan.image_shape)


def calibration_mask(scan: Scan, index: tuple[int, ...], sampled: np.ndarray) -> np.ndarray:
    """Where one slice has calibration data. `sampled`, its `sampling_mask`, saves a second pass."""
    if scan.calibration is None:
        return sampled
    return sampled_anywhere(of_slice(scan.calibration, index, len(scan.image_shape) + 1))


def without_repeats(array: np.ndarray) -> np.ndarray:
    """A broadcast array, with a length of 1 along each axis on which it only repeats."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def furthest_reach(shape: Sequence[int]) -> np.ndarray:
    """In cycles. A corrected trajectory goes a little past the edge, where the DFT repeats."""
    edge = np.array(shape) / 2
    return edge + np.minimum(_PAST_THE_EDGE, edge / 8)


def is_mapped(array: np.ndarray) -> bool:
    return _mapping(array) is not None


def hash_arrays(scan: Scan, preamble: str) -> str:
    """A digest of the text and the scan's arrays. Checkpoints store it, so it must not change."""
    digest = hashlib.sha256(preamble.encode())
    arrays = [scan.kspace, scan.mask, scan.maps, scan.calibration, scan.noise, scan.trajectory]
    if scan.basis is not None:
        arrays.append(scan.basis)
    for array in arrays:
        digest.update(repr(None if array is None else (array.shape, array.dtype.str)).encode())
        if array is not None:
            for plane in np.ndindex(array.shape[:-2]):
                digest.update(np.ascontiguousarray(array[plane]).tobytes())
                release_pages(array)
    return digest.hexdigest()


def release_pages(array: np.ndarray) -> None:
    """Hand back the memory of an array that maps a file. It is read again if it is used again."""
    if (mapping := _mapping(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def _mapping(array: object) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        if isinstance(array.base, mmap.mmap):
            # A writable mapping may hold changes that are nowhere else.
            return array.base if isinstance(array, np.memmap) and array.mode == "r" else None
        array = array.base
    return None


# Finds the fully sampled centre of k-space.


def calibration_region(sampled: np.ndarray, limit: int | None = None) -> tuple[slice, ...]:
    """The fully sampled box around the centre of a mask, each side at most `limit`.

    The faces move outwards in turn until each meets a gap, so the box is as near a cube as the
    sampling allows. The slices are empty if the centre itself is not sampled.
    """
    centre = tuple(n // 2 for n in sampled.shape)
    if not sampled[centre]:
        return tuple(slice(c, c) for c in centre)

    box = [slice(c, c + 1) for c in centre]
    faces = [(axis, side) for side in (-1, 1) for axis in range(sampled.ndim)]
    while faces:
        axis, side = faces.pop(0)
        start, stop = box[axis].start, box[axis].stop
        layer = start - 1 if side < 0 else stop
        has_room = 0 <= layer < sampled.shape[axis] and (limit is None or stop - start < limit)
        if has_room and sampled[(*box[:axis], layer, *box[axis + 1 :])].all():
            box[axis] = slice(min(start, layer), max(stop, layer + 1))
            faces.append((axis, side))
    return tuple(box)


def central_box(grid: tuple[int, ...], sides: tuple[int, ...]) -> tuple[slice, ...]:
    starts = (n // 2 - side // 2 for n, side in zip(grid, sides, strict=True))
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def region_shape(sampled: np.ndarray) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in calibration_region(sampled))


def sampled_anywhere(coils: np.ndarray) -> np.ndarray:
    """Where any coil of `(coil, *grid)` is non-zero, without a temporary of that size."""
    sampled = coils[0] != 0
    for coil in coils[1:]:
        sampled |= coil != 0
    return sampled
