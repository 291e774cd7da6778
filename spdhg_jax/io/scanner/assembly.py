"""Sorts a scanner's readouts into a scan."""

from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import STACK, Scan
from spdhg_jax._core.text import counted
from spdhg_jax.errors import InputError
from spdhg_jax.io.guards import COPY_AGAIN
from spdhg_jax.io.scanner.encoding import Encoding, affine, slice_order
from spdhg_jax.io.scanner.placement import cartesian_scan, non_cartesian_scan
from spdhg_jax.io.scanner.readouts import Kind, Readouts, kept_lengths, unsupported

IMAGING = (Kind.IMAGE, Kind.IMAGE_AND_CALIBRATION)


def assemble(
    readouts: Readouts, encoding: Encoding, format: str, trajectory_units: str | None = None
) -> Scan:
    headers = readouts.headers
    is_imaging = np.isin(headers["kind"], IMAGING)
    if not is_imaging.any():
        raise InputError("there are no imaging readouts; pass the scan itself, not its adjustments")
    coils = np.bincount(headers["coils"][is_imaging]).argmax()
    usable = headers[
        (headers["kind"] <= Kind.NOISE) & (headers["coils"] == coils) & (kept_lengths(headers) > 0)
    ]
    imaging, calibration = _split_calibration(usable, readouts.separate_calibration)
    if encoding.cartesian and _is_echo_planar(imaging, headers):
        raise unsupported("an echo-planar (EPI)")

    slices, first = np.unique(imaging["slice"], return_index=True)
    order = slice_order(imaging["position"][first], imaging["directions"][0, 2])
    slices, places = slices[order], imaging[first[order]]
    calibration = calibration[np.isin(calibration["slice"], slices)]
    for group in (imaging, calibration):
        group["slice"] = np.argsort(slices)[np.searchsorted(np.sort(slices), group["slice"])]
    imaging["frame"] = np.unique(imaging["frame"], return_inverse=True)[1]

    if encoding.cartesian:
        scan = cartesian_scan(readouts, imaging, calibration, encoding)
    else:
        scan = non_cartesian_scan(readouts, imaging, encoding, trajectory_units)

    notes = list(scan.notes)
    if (np.diff(order) < 0).any():
        notes.append("slices sorted by position")
    if left_out := len(headers) - len(usable):
        notes.append(
            f"{counted(left_out, 'readout')} left out (not imaging, or with another coil count)"
        )
    assert scan.geometry is not None
    to_scanner = affine(scan.geometry, places["position"], places["directions"])
    scan = replace(
        scan,
        noise=_noise(readouts, usable[usable["kind"] == Kind.NOISE], imaging["dwell"][0]),
        notes=tuple(notes),
        format=format,
        volume_axes=scan.image_axes[::-1],
        geometry=replace(scan.geometry, affine=to_scanner),
    )
    return _without_single_stack_axes(scan)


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
    return headers[headers["kind"] != Kind.NOISE], headers[:0]


def _places(headers: np.ndarray) -> set[tuple[int, ...]]:
    columns = [headers["frame"], headers["slice"], headers["line"]]
    return set(map(tuple, np.column_stack(columns).tolist()))


def _is_echo_planar(imaging: np.ndarray, headers: np.ndarray) -> bool:
    """Readouts of both directions in one image, with navigators to correct their mismatch."""
    frames = imaging["frame"]
    alternates = np.isin(frames[imaging["reversed"]], frames[~imaging["reversed"]]).any()
    return bool(alternates and (headers["kind"] == Kind.PHASE_CORRECTION).any())


def _noise(readouts: Readouts, headers: np.ndarray, imaging_dwell: float) -> np.ndarray | None:
    """The noise as it would be at the imaging bandwidth: its variance goes as 1 / dwell time."""
    if not len(headers):
        return None
    ratios = headers["dwell"] / imaging_dwell
    gains = np.sqrt(np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1)).tolist()
    noise = np.hstack([g * readouts.kept_samples(h) for g, h in zip(gains, headers, strict=True)])
    if not np.isfinite(noise).all():
        raise InputError(f"there are NaN or infinite values in the noise scan; {COPY_AGAIN}")
    return noise if noise.any() else None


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
