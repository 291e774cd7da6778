"""Puts readouts in their places on a grid. Every array here has a frame and a slice axis."""

import numpy as np

from spdhg_jax._core.centred import remove_oversampling
from spdhg_jax._core.scan import SPACE, STACK, Scan
from spdhg_jax._core.text import counted
from spdhg_jax.io.arrays.layout import check_values
from spdhg_jax.io.guards import check_size
from spdhg_jax.io.scanner.encoding import Encoding
from spdhg_jax.io.scanner.matrix import centre_reference, needed_matrix
from spdhg_jax.io.scanner.readouts import Kind, Readouts, Remarks, by_image, offsets, stack_shape
from spdhg_jax.io.spool import stacked

SAMPLE_BYTES = 8
FEWEST_FOR_MAPS = 6  # lines; coil maps cannot be estimated from fewer


def cartesian_scan(
    readouts: Readouts,
    imaging: np.ndarray,
    calibration: np.ndarray,
    encoding: Encoding,
    remarks: Remarks,
) -> Scan:
    needed, matrix = needed_matrix(imaging), encoding.encoded.matrix
    encoded = tuple(np.where(needed > matrix, needed + needed % 2, matrix).tolist())
    grid, oversampling = encoding.grid(encoded), encoding.oversampling
    oversampling[2] *= grid[-1] / encoded[2]
    geometry = encoding.geometry(grid, oversampling)
    frames, slices = stack_shape(imaging)
    kspace, mask, repeats = _on_grid(readouts, imaging, (frames, slices), encoded, grid)

    notes = remarks.notes
    if grid[-1] < encoded[2]:
        notes.append(f"readout oversampling removed: {encoded[2]} samples to {grid[-1]}")
    if repeats > 1:
        notes.append(f"repeated readouts averaged, up to {repeats} of them")
    if integrated := int(np.sum(imaging["kind"] == Kind.CALIBRATION)):
        notes.append(f"{counted(integrated, 'integrated calibration line')} used as data too")

    reference = None
    if len(calibration):
        calibration = _as_one_frame(calibration)
        centre_reference(readouts, calibration, imaging)
        place = offsets(calibration)[:, :2] + np.array(encoded[:2]) // 2
        calibration = calibration[((place >= 0) & (place < encoded[:2])).all(axis=1)]
        reference, *_ = _on_grid(readouts, calibration, (1, slices), encoded, grid)
        check_values(reference, "calibration scan")
        notes.append(f"{counted(len(calibration), 'line')} of a separate calibration scan")
    return Scan(
        kspace=kspace,
        axes=(*STACK, "coil", *SPACE[-len(grid) :]),
        image_shape=grid,
        mask=mask,
        calibration=reference,
        geometry=geometry,
    )


def _on_grid(
    readouts: Readouts,
    headers: np.ndarray,
    stack: tuple[int, int],
    encoded: tuple[int, ...],
    grid: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, int]:
    """The mean of the readouts at each place, where there are any, and the most at one place."""
    coils, lines = int(headers["coils"][0]), (*encoded[:2], grid[-1])
    stored = SAMPLE_BYTES * coils * int(headers["samples"].sum())
    check_size((*stack, coils, *grid), SAMPLE_BYTES, stored)
    images, mask, repeats = by_image(headers), np.zeros((*stack, *grid), bool), [0]
    places = offsets(headers) + np.array(encoded) // 2

    def image(index: tuple[int, ...]) -> np.ndarray:
        kspace, counts = np.zeros((coils, *lines), np.complex64), np.zeros(lines, np.uint16)
        own = images.get(index, np.zeros(0, int))
        for (z, y, x), samples in zip(
            places[own], readouts.forward_samples(headers[own]), strict=True
        ):
            source = np.arange(encoded[2]) - x
            measured = (source >= 0) & (source < samples.shape[1])
            line = samples.take(source, axis=1, mode="clip") * measured
            line, measured = remove_oversampling(line, measured, grid[-1], axis=-1)
            kspace[:, z, y] += line
            counts[z, y] += measured
        if counts.max() > 1:
            kspace /= np.maximum(counts, 1)
        mask[index] = counts.reshape(grid) > 0
        repeats.append(int(counts.max()))
        return kspace.reshape(coils, *grid)

    return stacked(stack, image), mask, max(repeats)


def _as_one_frame(calibration: np.ndarray) -> np.ndarray:
    """Each slice's first calibration scan; or all, if it takes several frames to make a region."""
    first = np.full(calibration["slice"].max() + 1, calibration["frame"].max())
    np.minimum.at(first, calibration["slice"], calibration["frame"])
    is_kept = calibration["frame"] == first[calibration["slice"]]
    for place in np.unique(calibration["slice"][~is_kept]):
        own = calibration["slice"] == place
        alone, together = (_longest_run(calibration["line"][of, 1]) for of in (own & is_kept, own))
        is_kept |= own & (alone < FEWEST_FOR_MAPS <= together)
    calibration = calibration[is_kept]
    calibration["frame"] = 0
    return calibration


def _longest_run(lines: np.ndarray) -> int:
    """The most lines that follow each other without a gap."""
    distinct = np.unique(lines)
    return int(np.unique(distinct - np.arange(len(distinct)), return_counts=True)[1].max())
