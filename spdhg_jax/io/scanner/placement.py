"""Puts readouts in their places in k-space. Every array here has a frame and a slice axis."""

import math

import numpy as np

from spdhg_jax._core.calibration_region import region_shape
from spdhg_jax._core.scan import READOUT, SPACE, STACK, Scan
from spdhg_jax._core.text import counted, dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.trajectory import EDGES, SLACK, infer_units, reach
from spdhg_jax.io.arrays.values import check_values
from spdhg_jax.io.fourier import remove_oversampling
from spdhg_jax.io.guards import COPY_AGAIN, check_size
from spdhg_jax.io.scanner.encoding import Encoding
from spdhg_jax.io.scanner.readouts import Kind, Readouts, kept_lengths

SAMPLE_BYTES = 8
SMALLEST_CALIBRATION = 8  # lines; with fewer, a frame borrows from the others


def cartesian_scan(
    readouts: Readouts, imaging: np.ndarray, calibration: np.ndarray, encoding: Encoding
) -> Scan:
    encoded = _enclosing_matrix(imaging, encoding.encoded.matrix)
    oversampling = encoding.oversampling
    columns = min(encoded[2], round(encoded[2] / oversampling[2]))
    oversampling[2] *= columns / encoded[2]
    grid = (*encoded[:2], columns)[-encoding.ndim :]
    geometry = encoding.geometry(grid, oversampling)
    frames, slices = _stack_shape(imaging)
    kspace, counts = _on_grid(readouts, imaging, (frames, slices), encoded, grid)

    notes = []
    if columns < encoded[2]:
        notes.append(f"readout oversampling removed: {encoded[2]} samples to {columns}")
    if counts.max() > 1:
        notes.append(f"repeated readouts averaged, up to {counts.max()} of them")
    if integrated := int(np.sum(imaging["kind"] == Kind.CALIBRATION)):
        notes.append(f"{counted(integrated, 'integrated calibration line')} used as data too")

    mask, reference = counts > 0, None
    if len(calibration):
        calibration = _first_frames_centred(calibration, encoded)
        reference, _ = _on_grid(readouts, calibration, (1, slices), encoded, grid)
        check_values(reference, "calibration scan")
        notes.append(f"{counted(len(calibration), 'line')} of a separate calibration scan")
    elif _frames_must_share(mask):
        visits = np.maximum(mask.sum(axis=0, dtype=np.float32), 1)
        reference = (kspace.sum(axis=0) / visits[:, None])[None]
        notes.append("calibration uses the average of the frames")
    axes = (*STACK, "coil", *SPACE[-len(grid) :])
    return Scan(
        kspace=kspace,
        axes=axes,
        image_shape=grid,
        mask=mask,
        calibration=reference,
        notes=tuple(notes),
        geometry=geometry,
    )


def non_cartesian_scan(
    readouts: Readouts, imaging: np.ndarray, encoding: Encoding, units: str | None
) -> Scan:
    """Shots in the order of acquisition. The trajectory keeps the file's units."""
    stack = _stack_shape(imaging)
    image_number = np.ravel_multi_index((imaging["frame"], imaging["slice"]), stack)
    shots = np.bincount(image_number, minlength=math.prod(stack))
    if np.ptp(shots) or np.ptp(kept_lengths(imaging)):
        raise InputError(
            "the non-Cartesian readouts differ in length, or the images in their number of shots; "
            "export the k-space and the trajectory as arrays"
        )
    order = np.argsort(image_number, kind="stable")

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        return np.stack([arrays[i] for i in order]).reshape(*stack, shots[0], *arrays[0].shape)

    kspace = stacked([readouts.kept_samples(header) for header in imaging]).swapaxes(2, 3)
    shape = encoding.reconstructed.matrix[-encoding.ndim :]
    trajectory = None
    if readouts.trajectory is not None:
        # A coordinate beyond the image's dimensions holds density weights.
        stored = stacked([readouts.kept_trajectory(header)[: len(shape)] for header in imaging])
        check_values(stored, "trajectory")
        partitions = imaging["line"][order, 0].reshape(*stack, -1, 1)
        trajectory = _on_reconstructed_matrix(
            stored.swapaxes(3, 4)[..., ::-1], partitions, encoding, units
        )
    geometry = encoding.geometry(shape, np.ones(3))
    return Scan(
        kspace=kspace,
        axes=(*STACK, "coil", *READOUT),
        image_shape=shape,
        trajectory=trajectory,
        geometry=geometry,
    )


def _on_reconstructed_matrix(
    points: np.ndarray, partitions: np.ndarray, encoding: Encoding, units: str | None
) -> np.ndarray:
    """Rescales cycles per oversampled field of view, and adds the z of a stack of stars."""
    ndim = points.shape[-1]
    matrix = np.array(encoding.reconstructed.matrix)
    is_oversampled = reach(points) > SLACK * matrix[-ndim:] / 2
    points = points / np.where(is_oversampled, encoding.oversampling[-ndim:], 1)
    if ndim == encoding.ndim:
        return points
    if ndim != 2 or encoding.oversampling[0] > SLACK:
        raise InputError(
            f"a trajectory of {counted(ndim, 'coordinate')} does not describe this scan's "
            f"{dimensions(encoding.encoded.matrix)} matrix; pass a whole trajectory (--traj)"
        )
    units = units or infer_units(points, encoding.reconstructed.matrix[-ndim:])
    if units in EDGES:
        partitions = partitions * 2 * EDGES[units] / matrix[0]
    height = np.broadcast_to(partitions[..., None], (*points.shape[:-1], 1))
    return np.concatenate([height, points], axis=-1)


def _stack_shape(headers: np.ndarray) -> tuple[int, int]:
    return int(headers["frame"].max()) + 1, int(headers["slice"].max()) + 1


def _first_samples(headers: np.ndarray, encoded_length: int) -> np.ndarray:
    """Where each readout's first kept sample lies, counted from the centre of k-space."""
    centre, samples = headers["centre_sample"], headers["samples"]
    is_unset = (centre == 0) & (samples > encoded_length // 2 + 1)
    skipped = np.where(headers["reversed"], headers["discard"][..., 1], headers["discard"][..., 0])
    return skipped - np.where(is_unset, samples // 2, centre)


def _enclosing_matrix(headers: np.ndarray, matrix: tuple[int, ...]) -> tuple[int, ...]:
    """The encoded matrix, widened where the readouts run a little past its edge."""
    first = _first_samples(headers, matrix[2])
    lowest = np.column_stack([headers["line"], first]).min(axis=0)
    highest = np.column_stack([headers["line"], first + kept_lengths(headers) - 1]).max(axis=0)
    needed = np.maximum(-2 * lowest, 2 * highest + 1)
    if (needed > 1.25 * np.array(matrix)).any():
        raise InputError(
            f"the readouts span {dimensions(needed)} about the centre of k-space, but the header's "
            f"matrix is {dimensions(matrix)}; correct the header, or {COPY_AGAIN}"
        )
    return tuple(np.where(needed > matrix, needed + needed % 2, matrix).tolist())


def _on_grid(
    readouts: Readouts,
    headers: np.ndarray,
    stack: tuple[int, int],
    encoded: tuple[int, ...],
    grid: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the readouts at each place, and how many there are."""
    coils, lines = int(headers["coils"][0]), (*encoded[:2], grid[-1])
    stored = SAMPLE_BYTES * coils * int(headers["samples"].sum())
    check_size((*stack, coils, *grid), SAMPLE_BYTES, stored)
    kspace = np.zeros((*stack, coils, *lines), np.complex64)
    counts = np.zeros((*stack, *lines), np.uint16)

    starts = _first_samples(headers, encoded[2]) + encoded[2] // 2
    for header, start in zip(headers, starts, strict=True):
        samples = readouts.kept_samples(header)[:, :: -1 if header["reversed"] else 1]
        source = np.arange(encoded[2]) - start
        measured = (source >= 0) & (source < samples.shape[1])
        line = samples.take(source, axis=1, mode="clip") * measured
        line, measured = remove_oversampling(line, measured, grid[-1], axis=-1)
        z, y = header["line"] + np.array(encoded[:2]) // 2
        kspace[header["frame"], header["slice"], :, z, y] += line
        counts[header["frame"], header["slice"], z, y] += measured
    if counts.max() > 1:
        kspace /= np.maximum(counts, 1)[:, :, None]
    return kspace.reshape(*stack, coils, *grid), counts.reshape(*stack, *grid)


def _first_frames_centred(calibration: np.ndarray, encoded: tuple[int, ...]) -> np.ndarray:
    """Each slice's first calibration scan, moved to the centre if it numbers its lines apart."""
    first = np.full(calibration["slice"].max() + 1, calibration["frame"].max())
    np.minimum.at(first, calibration["slice"], calibration["frame"])
    calibration = calibration[calibration["frame"] == first[calibration["slice"]]]
    calibration["frame"] = 0
    lowest, highest = calibration["line"].min(axis=0), calibration["line"].max(axis=0)
    calibration["line"] -= np.where((lowest > 0) | (highest < 0), (lowest + highest + 1) // 2, 0)
    place = calibration["line"] + np.array(encoded[:2]) // 2
    return calibration[((place >= 0) & (place < encoded[:2])).all(axis=1)]


def _frames_must_share(mask: np.ndarray) -> bool:
    """Whether some frame lacks a calibration region that the frames have between them."""
    for frames in mask.swapaxes(0, 1):
        own = min(min(region_shape(frame)) for frame in frames)
        if own < SMALLEST_CALIBRATION and own < min(region_shape(frames.any(axis=0))):
            return True
    return False
