"""Sorts a scanner's readouts into a scan."""

from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import STACK, Geometry, Scan
from spdhg_jax._core.text import counted
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.domain import shot_doubts
from spdhg_jax.io.arrays.layout import check_values
from spdhg_jax.io.arrays.options import Options, check_cartesian, check_own_layout, cut_into_frames
from spdhg_jax.io.guards import COPY_AGAIN
from spdhg_jax.io.scanner import counters, unlabelled
from spdhg_jax.io.scanner.averages import align_averages
from spdhg_jax.io.scanner.cartesian import cartesian_scan
from spdhg_jax.io.scanner.counters import frames_of
from spdhg_jax.io.scanner.encoding import Encoding, affine, slice_order
from spdhg_jax.io.scanner.matrix import reconciled
from spdhg_jax.io.scanner.non_cartesian import leaves_the_grid, non_cartesian_scan
from spdhg_jax.io.scanner.readouts import (
    IMAGING,
    Kind,
    Readouts,
    Remarks,
    combined,
    kept_lengths,
    occurrences,
    offsets,
    unsupported,
)

# Frames may differ by this much, as motion correction makes them, and still share an orientation.
LARGEST_DRIFT, LARGEST_TURN = 5, 0.1  # mm, radians
# Over a stretch of samples, noise has this many times its median power once in millions.
STRETCH, LOUD = 16, 3


def assemble(
    readouts: Readouts, encoding: Encoding, options: Options, remarks: Remarks, format: str
) -> Scan:
    check_own_layout(options)
    headers = readouts.headers
    is_imaging = np.isin(headers["kind"], IMAGING) & (kept_lengths(headers) > 0)
    if not is_imaging.any():
        raise InputError("there are no imaging readouts; pass the scan itself, not its adjustments")
    coils = int(np.bincount(headers["coils"][is_imaging]).argmax())
    is_usable = (headers["coils"] == coils) & (kept_lengths(headers) > 0)
    is_usable[_trailing(headers, np.flatnonzero(is_imaging & is_usable))] = False
    noise = headers[is_usable & (headers["kind"] == Kind.NOISE)]
    lines = headers[is_usable & (headers["kind"] < Kind.NOISE)]
    if left_out := len(headers) - len(noise) - len(lines):
        remarks.notes.append(
            f"{counted(left_out, 'readout')} left out (not imaging, or of another size)"
        )

    encoding = _settle_trajectory(readouts, lines, encoding, options, remarks)
    encoding = counters.settle_partitions(
        readouts, lines, encoding, len(options.sides or ()), remarks
    )
    imaging, calibration = _split_calibration(lines, readouts.separate_calibration)
    counters.refuse_multiband(lines)
    if encoding.cartesian:
        check_cartesian(options)
        if _is_echo_planar(imaging, headers):
            raise unsupported("an echo-planar (EPI)")
        counters.number_lines(imaging, remarks)
        counters.separate_repeats(readouts, imaging, remarks)
        if len(calibration):
            counters.separate_repeats(readouts, calibration, Remarks())
        disorder = unlabelled.sort_segments(readouts, imaging, encoding.encoded.matrix[1], remarks)
        _name_disorder(disorder, options, remarks)
        encoding = reconciled(readouts, imaging, encoding, options.sides, remarks)
        _name_disorder(unlabelled.alternation(readouts, imaging), options, remarks)
        unlabelled.turn_echoes(readouts, imaging, remarks)
    align_averages(readouts, imaging, remarks, is_on_grid=encoding.cartesian)
    align_averages(readouts, calibration, Remarks(), is_on_grid=encoding.cartesian)
    calibration = _sort_images(imaging, calibration, remarks)

    if encoding.cartesian:
        scan = cartesian_scan(readouts, imaging, calibration, encoding, remarks)
    else:
        scan = non_cartesian_scan(readouts, imaging, encoding, options, remarks)
    check_values(scan.kspace, "k-space")
    if encoding.cartesian:
        remarks.warnings += shot_doubts(scan)
    scan = replace(
        scan,
        noise=_noise(readouts, noise, imaging["dwell"][0], remarks),
        geometry=scan.geometry and _in_the_patient(scan.geometry, imaging, remarks),
        frames=frames_of(imaging, remarks),
        notes=(*remarks.notes, *scan.notes),
        guesses=(*remarks.guesses, *scan.guesses),
        warnings=(*remarks.warnings, *scan.warnings),
        format=format,
        volume_axes=scan.image_axes[::-1],
    )
    scan = _without_single_stack_axes(scan)
    if options.spokes_per_frame is None:
        return scan
    return cut_into_frames(scan, options.spokes_per_frame, imaging["time"][imaging["slice"] == 0])


def _trailing(headers: np.ndarray, imaging: np.ndarray) -> np.ndarray:
    """Those at the file's end that have another length than the rest, and make no image."""
    lengths = headers["samples"][imaging]
    is_usual = lengths == np.bincount(lengths).argmax()
    end = np.flatnonzero(is_usual)[-1] + 1
    trailing = imaging[end:][~np.isin(lengths[end:], lengths[:end])]
    usual_lines, own_lines = (
        len(np.unique(headers["line"][of], axis=0)) for of in (imaging[is_usual], trailing)
    )
    return trailing if 2 * own_lines < usual_lines or len(trailing) == 1 else trailing[:0]


def _settle_trajectory(
    readouts: Readouts, lines: np.ndarray, encoding: Encoding, options: Options, remarks: Remarks
) -> Encoding:
    """Custom sequences leave the header Cartesian, and often its matrix as it was."""
    if not encoding.cartesian or not (options.trajectory or leaves_the_grid(readouts, lines)):
        return encoding
    remarks.notes.append("read along the trajectory, though the header says Cartesian")
    if options.shape is None and lines["samples"][0] != encoding.encoded.matrix[2]:
        remarks.warnings.append(
            f"the header expects Cartesian readouts of {encoding.encoded.matrix[2]} samples, so "
            "its matrix may be a placeholder; if the image is cropped, give shape (--shape)"
        )
    return replace(encoding, cartesian=False)


def _name_disorder(seen: str | None, options: Options, remarks: Remarks) -> None:
    """The data only suggest it, so a user who gives the matrix gets a warning and the image."""
    if seen is None:
        return
    message = f"{seen}; label them in the sequence (LIN, REV), or pass the trajectory (--traj)"
    if options.shape is None:
        raise InputError(f"{message}, or give shape (--shape) to read them as they are")
    remarks.warnings.append(message)


def _sort_images(imaging: np.ndarray, calibration: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Numbers frames and slices from 0. Returns the calibration readouts of the imaged slices."""
    slices, first = np.unique(imaging["slice"], return_index=True)
    order = slice_order(imaging["position"][first], imaging["directions"][0, 2])
    if (np.diff(order) < 0).any():
        remarks.notes.append("slices sorted by position")
    calibration = calibration[np.isin(calibration["slice"], slices)]
    for group in (imaging, calibration):
        group["slice"] = np.argsort(order)[np.searchsorted(slices, group["slice"])]
    imaging["frame"] = combined(imaging["frame"])
    return calibration


def _in_the_patient(geometry: Geometry, imaging: np.ndarray, remarks: Remarks) -> Geometry:
    images = imaging[occurrences(imaging["frame"], imaging["slice"]) == 0]
    slices = images[np.unique(images["slice"], return_index=True)[1]]
    for key, limit in (("position", LARGEST_DRIFT), ("directions", LARGEST_TURN)):
        if np.abs(images[key] - slices[key][images["slice"]]).max() > limit:
            remarks.notes.append("the frames lie in different planes, so they get no orientation")
            return geometry
    places = slices["position"], slices["directions"]
    each = [affine(geometry, *(of[[i]] for of in places)) for i in range(len(slices))]
    known = [one for one in each if one is not None]
    return replace(
        geometry,
        affine=affine(geometry, *places),
        slice_affines=np.stack(known) if len(known) == len(each) else None,
    )


def _split_calibration(headers: np.ndarray, separate: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """The readouts that make the image, and those of a separate calibration scan."""
    imaging = headers[np.isin(headers["kind"], IMAGING)]
    only_calibration = headers[headers["kind"] == Kind.CALIBRATION]
    if separate is None:
        # Integrated calibration lines fill the gaps between the imaging lines, and repeat none.
        separate = not _places(only_calibration).isdisjoint(_places(imaging))
    if separate and len(only_calibration):
        is_calibration = np.isin(headers["kind"], (Kind.CALIBRATION, Kind.IMAGE_AND_CALIBRATION))
        return imaging, headers[is_calibration]
    return headers, headers[:0]


def _places(headers: np.ndarray) -> set[tuple[int, ...]]:
    columns = [headers["frame"], headers["slice"], offsets(headers)[:, :2]]
    return set(map(tuple, np.column_stack(columns).tolist()))


def _is_echo_planar(imaging: np.ndarray, headers: np.ndarray) -> bool:
    """Readouts of both directions in one image, with navigators to correct their mismatch."""
    frames = imaging["frame"]
    alternates = np.isin(frames[imaging["reversed"]], frames[~imaging["reversed"]]).any()
    return bool(alternates and (headers["kind"] == Kind.PHASE_CORRECTION).any())


def _noise(
    readouts: Readouts, headers: np.ndarray, imaging_dwell: float, remarks: Remarks
) -> np.ndarray | None:
    """The noise as it would be at the imaging bandwidth: its variance goes as 1 / dwell time."""
    if not len(headers):
        return None
    ratios = headers["dwell"] / imaging_dwell
    gains = np.sqrt(np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1)).tolist()
    rows = [g * s for g, s in zip(gains, readouts.kept_samples(headers), strict=True)]
    noise = np.hstack(rows)
    if not np.isfinite(noise).all():
        raise InputError(f"there are NaN or infinite values in the noise scan; {COPY_AGAIN}")
    if not noise.any():
        return None
    is_loud = _has_signal(noise)
    readout = np.repeat(np.arange(len(rows)), [row.shape[1] for row in rows])
    caught = np.unique(readout[is_loud])
    if len(caught):
        remarks.guess(
            f"signal in {counted(len(caught), 'noise readout')} is left out (--no-whiten)"
        )
    # Weaker signal may lie beside the loud part, so whole readouts go if others are left.
    return noise[:, ~np.isin(readout, caught) if len(caught) < len(rows) else ~is_loud]


def _has_signal(noise: np.ndarray) -> np.ndarray:
    """For each sample of `(coil, sample)`, whether its stretch is far louder than is usual."""
    power = np.abs(noise.astype(complex)) ** 2
    usual = np.median(power, axis=1, keepdims=True)
    relative = np.mean(power / np.where(usual > 0, usual, np.inf), axis=0)
    count = max(len(relative) // STRETCH, 1)
    stretch = np.minimum(np.arange(len(relative)) // STRETCH, count - 1)
    levels = np.bincount(stretch, relative) / np.bincount(stretch)
    return (levels > LOUD * np.median(levels))[stretch]


def _without_single_stack_axes(scan: Scan) -> Scan:
    single = tuple(axis for axis in range(len(STACK)) if scan.kspace.shape[axis] == 1)

    def squeezed(array: np.ndarray | None) -> np.ndarray | None:
        return None if array is None else array.squeeze(single)

    return replace(
        scan,
        kspace=scan.kspace.squeeze(single),
        axes=tuple(name for axis, name in enumerate(scan.axes) if axis not in single),
        mask=squeezed(scan.mask),
        calibration=squeezed(scan.calibration),
        trajectory=squeezed(scan.trajectory),
    )
