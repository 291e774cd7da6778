"""Says what a scan holds and how it was read."""

import math

import numpy as np

from spdhg_jax._core.scan import Frames, Scan, calibration_mask, region_shape, sampling_mask
from spdhg_jax._core.text import axis_list, counted, dimensions


def describe(scan: Scan) -> str:
    """A table of the scan's axes, matrix, coils, sampling and notes. It leaves out the warnings.

    Args:
        scan: What `read_scan` or `as_scan` gives.

    Examples:
        >>> print(sj.io.describe(sj.io.as_scan(np.ones((4, 32, 24), complex), axes="coil,y,x")))
        format              array
        axes                coil,y,x (4×32×24)
        matrix              32×24
        coils               4
        acceleration        1.00 (100.0% sampled)
        calibration region  32×24
    """
    rows = [
        ("format", scan.format),
        ("axes", f"{axis_list(scan.axes)} ({dimensions(scan.kspace.shape)})"),
        ("matrix", _matrix(scan)),
        ("coils", str(scan.coils)),
        *([("frames", _frames(scan.frames))] if scan.frames and scan.frames.counters else []),
        *(_cartesian_rows(scan) if scan.trajectory is None else _trajectory_rows(scan)),
    ]
    if scan.geometry and scan.geometry.voxel_size:
        sides = "×".join(f"{side:.3g}" for side in scan.geometry.voxel_size)
        rows.append(("voxel size", f"{sides} mm (z,y,x)"))
    if scan.noise is not None:
        rows.append(("noise scan", counted(scan.noise.shape[1], "sample")))
    if scan.maps is not None:
        rows.append(("maps", counted(scan.maps.shape[len(scan.stack_axes)], "set")))
    rows += [("note", note) for note in scan.notes]
    return "\n".join(f"{label:<20}{text}" for label, text in rows)


def _matrix(scan: Scan) -> str:
    grid = dimensions(scan.image_shape)
    if scan.geometry is None or scan.geometry.matrix == scan.image_shape:
        return grid
    return f"{dimensions(scan.geometry.matrix)}, solved on {grid}"


def _frames(frames: Frames) -> str:
    text = " × ".join(counted(length, name) for name, length in frames.counters)
    text += ", a cine" * frames.is_cine
    return text if frames.seconds is None else f"{text}, {frames.seconds:.3g} s apart"


def _cartesian_rows(scan: Scan) -> list[tuple[str, str]]:
    """A slice's calibration region is that of all its frames together."""
    counts: list[int] = []
    regions, has_frames = [], bool(scan.frame_counters)
    for place in np.ndindex(scan.stack_shape[has_frames:]):
        union, before = np.zeros(scan.image_shape, bool), len(counts)
        for frame in np.ndindex(scan.stack_shape[:has_frames]):
            sampled = sampling_mask(scan, frame + place)
            if sampled.any():
                counts.append(int(np.count_nonzero(sampled)))
                union |= calibration_mask(scan, frame + place, sampled)
        if len(counts) > before:
            regions.append(region_shape(_bridged(union) if has_frames else union))
    share = np.mean(counts) / math.prod(scan.image_shape)
    smallest = min(regions, key=math.prod)
    region = dimensions(smallest) if all(smallest) else "none"
    region += " at the smallest" * (len(set(regions)) > 1)
    return [
        ("acceleration", f"{1 / share:.2f} ({share:.1%} sampled)"),
        ("calibration region", region + ", in the frames together" * has_frames),
    ]


def _bridged(sampled: np.ndarray) -> np.ndarray:
    """With the lone gaps filled that frames drawn at random leave, and calibration bears."""
    bridged = sampled.copy()
    for axis in range(sampled.ndim):
        bridged |= np.all([np.roll(sampled, shift, axis) for shift in (-2, -1, 1, 2)], axis=0)
    return bridged


def _trajectory_rows(scan: Scan) -> list[tuple[str, str]]:
    shots, samples = scan.kspace.shape[-2:]
    pixels_per_sample = math.prod(scan.image_shape) / (shots * samples)
    return [
        ("trajectory", f"{counted(shots, 'shot')} of {counted(samples, 'sample')}"),
        ("acceleration", f"{pixels_per_sample:.2f} (pixels per sample)"),
        ("calibration region", "the centre of the trajectory"),
    ]
