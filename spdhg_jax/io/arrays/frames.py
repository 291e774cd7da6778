"""What the user says of a scan's frames: how to cut them, and the subspace that they lie in."""

from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import Frames, Scan, is_mapped, kspace_of, without_repeats
from spdhg_jax._core.text import counted, dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import BART_COEFFICIENTS, BART_ECHOES, Stored, long_sides
from spdhg_jax.io.arrays.values import as_complex, check_values
from spdhg_jax.io.spool import stacked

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
