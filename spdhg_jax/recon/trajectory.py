"""A non-Cartesian scan as it was really acquired: with its delays, and all that it saw."""

from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import (
    Scan,
    central_box,
    kspace_of,
    sampled_anywhere,
    trajectory_of,
    without_repeats,
)
from spdhg_jax.errors import InputError
from spdhg_jax.mri.inspection.noise import estimate_noise
from spdhg_jax.mri.inspection.spokes import (
    Spokes,
    delayed,
    estimate_delays,
    estimate_spiral_delays,
    needed_factor,
    readout_axes,
)
from spdhg_jax.recon.choices import Decisions

_ENTRIES = (0, 1, 0, 2, 0, 1), (0, 1, 1, 2, 2, 2)  # X, Y, XY, Z, XZ and YZ in their matrix
_ENOUGH_SHOTS = 24  # a frame with fewer is joined by the next
_HOLE = 1.2  # cycles; the neighbours predict a smaller one


def as_acquired(scan: Scan, decisions: Decisions) -> Scan:
    settings = decisions.settings
    if scan.trajectory is None:
        for name, plain in ("delays", (None, "auto", "none")), ("fov_factor", (None, 1)):
            if getattr(settings, name) not in plain:
                flag = f"{name} (--{name.replace('_', '-')})"
                raise InputError(f"{flag} is for scans with a trajectory; leave it out")
        return scan
    kspace, points = _some_shots(scan)
    axes = np.flatnonzero(readout_axes(points))
    _notice_a_hole(kspace, points, decisions)
    spokes = Spokes.of(kspace, points)
    if settings.delays in (None, "auto"):
        matrix = estimate_delays(spokes) if spokes else estimate_spiral_delays(kspace, points)
        _choose_delays(scan, matrix, decisions)
    if spokes:
        _choose_field_of_view(scan, spokes, decisions)
    if isinstance(delays := decisions.settings.delays, tuple):
        scan = _with_delays(scan, _as_stored(scan, axes), delays)
    return _widened(scan, axes, decisions.settings.fov_factor or 1)


def cropped(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """An array whose last axes are those of a widened image, on the scan's own field of view."""
    box: tuple = (..., *central_box(array.shape[-len(shape) :], shape))
    return array[box]


def _some_shots(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The k-space and the points of one slice, from the middle of the stack if it has data."""
    every = sorted(np.ndindex(scan.stack_shape), key=lambda index: index[::-1])
    parts: list[tuple[np.ndarray, np.ndarray]] = []
    for index in every[len(every) // 2 :] + every[: len(every) // 2]:
        if (kspace := kspace_of(scan, index)).any():
            parts.append((kspace, trajectory_of(scan, index)))
            if not scan.frame_counters or len(parts) * kspace.shape[1] >= _ENOUGH_SHOTS:
                break
    if len(parts) < 2:
        return parts[0] if parts else (kspace, trajectory_of(scan, index))
    return np.concatenate([k for k, _ in parts], 1), np.concatenate([p for _, p in parts])


def _notice_a_hole(kspace: np.ndarray, points: np.ndarray, decisions: Decisions) -> None:
    radii = np.linalg.norm(points, axis=-1)[sampled_anywhere(kspace)]
    if len(radii) and radii.min() > _HOLE:
        decisions.warnings.append(
            f"no sample lies within {radii.min():.2g} cycles of the centre of k-space, so the "
            "image's coarse contrast may be wrong; add samples there, as PETRA and WASPI do"
        )


def _choose_delays(scan: Scan, matrix: np.ndarray | None, decisions: Decisions) -> None:
    if matrix is not None:
        order, count = _as_stored(scan, np.arange(len(matrix))), 3 * (len(matrix) - 1)
        entries = matrix[np.ix_(order, order)][_ENTRIES[0][:count], _ENTRIES[1][:count]]
        delays = tuple(round(float(entry), 2) + 0.0 for entry in entries)
        finding = f"gradient delays of {','.join(f'{d:g}' for d in delays)} samples"
        flags = "--delays auto", "--delays none"
        decisions.propose("delays", delays, finding, "the trajectory is corrected", flags)


def _choose_field_of_view(scan: Scan, spokes: Spokes, decisions: Decisions) -> None:
    # Noise only adds to what seems to lie outside, so most scans need no estimate of it.
    if decisions.settings.fov_factor is not None or needed_factor(spokes, 0) == 1:
        return
    points = (
        spokes.start[:, None] + np.arange(spokes.kspace.shape[2])[:, None] * spokes.step[:, None]
    )
    factor = needed_factor(spokes, estimate_noise(spokes.kspace, trajectory=points))
    finding = "the readout sees anatomy outside the field of view"
    if factor > 1 and scan.maps is not None:
        decisions.warnings.append(f"{finding}, where the maps end; leave out maps (--maps)")
    elif factor > 1:
        action = f"one {factor:g} times as wide is solved and cropped"
        flags = f"--fov-factor {factor:g}", "--fov-factor 1"
        decisions.propose("fov_factor", factor, finding, action, flags)


def _as_stored(scan: Scan, axes: np.ndarray) -> np.ndarray:
    return axes[::-1] if scan.kx_is_last else axes


def _with_delays(scan: Scan, axes: np.ndarray, delays: tuple[float, ...]) -> Scan:
    if len(axes) < (2 if len(delays) == 3 else 3):
        raise InputError(
            f"delays (--delays) has {len(delays)} values, but the readouts move along only "
            f"{len(axes)} of the axes; give X,Y,XY for a plane"
        )
    matrix = np.zeros((len(scan.image_shape),) * 2)
    rows, columns = (axes[list(positions[: len(delays)])] for positions in _ENTRIES)
    matrix[rows, columns] = matrix[columns, rows] = delays
    return _moved(scan, delayed(_distinct_points(scan), matrix))


def _widened(scan: Scan, axes: np.ndarray, factor: float) -> Scan:
    if factor == 1:
        return scan
    if scan.maps is not None:
        raise InputError("fov_factor (--fov-factor) needs maps beyond maps (--maps); give only one")
    shape = np.array(scan.image_shape)
    wide = shape.copy()
    wide[axes] += 2 * np.ceil(shape[axes] * (factor - 1) / 2).astype(int)
    scan = _moved(scan, _distinct_points(scan) * (wide / shape))
    return replace(scan, image_shape=tuple(wide.tolist()))


def _distinct_points(scan: Scan) -> np.ndarray:
    every = np.asarray(scan.trajectory)
    distinct = without_repeats(every)
    return np.broadcast_to(distinct, (*distinct.shape[:-3], *every.shape[-3:]))


def _moved(scan: Scan, points: np.ndarray) -> Scan:
    return replace(scan, trajectory=np.broadcast_to(points, np.asarray(scan.trajectory).shape))
