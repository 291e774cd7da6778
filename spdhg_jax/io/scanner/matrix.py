"""Holds a Cartesian header's matrix and centre against the readouts.

Each function changes the headers that it is given.
"""

from collections.abc import Sequence

import numpy as np

from spdhg_jax._core.text import counted, dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.scanner import unlabelled
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import (
    UNSET,
    Readouts,
    Remarks,
    combined,
    extent,
    kept_lengths,
    offsets,
)

OVERRUN = 1.25  # readouts pass a true matrix by a few samples, and never by more than this
NEAR = 2  # samples, by which a scan's own phase commonly moves the peak of k-space
FAR = 1 / 8  # of the readouts' span; a peak further than this from a stated centre refutes it
SQUARE = 0.05  # pixels whose sides differ by less are square
COUNTERS = ("partition", "line", "sample")


def reconciled(
    readouts: Readouts,
    headers: np.ndarray,
    encoding: Encoding,
    shape: Sequence[int] | None,
    remarks: Remarks,
) -> Encoding:
    """The encoding that the readouts bear out, or that the user's `shape` sets."""
    span = _span(headers)
    is_symmetric = (np.abs(headers["centre_sample"] - headers["samples"] // 2) <= 1).all()
    columns = encoding.grid(encoding.encoded.matrix)[-1]
    if is_symmetric and span[2] == columns <= encoding.encoded.matrix[2] / 2:
        encoding = encoding.without_readout_oversampling()
        remarks.guess(f"the {columns} samples lack the oversampling that the header states")
    matrix = np.array(encoding.encoded.matrix)
    has_centre = (headers["centre_line"][:, 1] != UNSET).any()
    # Half of the matrix is also what a half echo or a half scan fills, but not both at once.
    is_half = 2 * span <= matrix
    is_dwarfed = not has_centre and is_half[2] and (is_half[1] or is_symmetric)
    is_placeholder = (span > OVERRUN * matrix).any() or is_dwarfed
    as_header = (
        encoding.grid(encoding.encoded.matrix),
        encoding.reconstructed.matrix[-encoding.ndim :],
    )
    if not is_placeholder and (shape is None or tuple(shape) in as_header):
        is_seen = centre(readouts, headers, matrix, remarks)
        if not ((needed_matrix(headers) > OVERRUN * matrix) & ~is_seen).any():
            return encoding
        if shape is None:
            span_about_centre = dimensions(needed_matrix(headers))
            raise _unclear(encoding, f"{span_about_centre} about the stated centre")

    if shape is not None:
        _fold_to(readouts, headers, shape, remarks)
        headers["centre_line"] = UNSET
        headers["centre_sample"][headers["centre_sample"] >= headers["samples"]] = UNSET
    elif (echoes := unlabelled.unlabelled_echoes(readouts, headers)) > 1:
        _fold(readouts, headers, int(span[1]) // echoes, "frame")
        remarks.guess(f"the {span[1]} lines read as {echoes} frames, which are alike (--shape)")
    centre(readouts, headers, _span(headers), Remarks())
    needed = needed_matrix(headers)
    if shape is None:
        return _from_readouts(encoding, needed, remarks)
    sides = np.array((1, *shape)[-3:])
    remarks.notes.append(f"matrix of {dimensions(shape)} as given, in place of the header's")
    return _resized(encoding, np.maximum(needed, sides), sides)


def centre(
    readouts: Readouts, headers: np.ndarray, matrix: np.ndarray, remarks: Remarks, axes: int = 3
) -> np.ndarray:
    """Settles the centre of k-space on the first `axes`. Returns on which the data show it."""
    is_unset = [*(headers["centre_line"] == UNSET).all(axis=0), False]
    for axis in np.flatnonzero(is_unset).tolist():
        counters = headers["line"][:, axis]
        fits = counters.max() < matrix[axis]
        middle = matrix[axis] // 2 if fits else (counters.min() + counters.max() + 1) // 2
        headers["centre_line"][:, axis] = middle
    # Only a readout of at most half the matrix can truly start at the centre.
    whole = (headers["centre_sample"] == UNSET) & (headers["samples"] > matrix[2] // 2 + 1)
    headers["centre_sample"][whole] = headers["samples"][whole] // 2
    is_unset[2] = whole.any()

    found = unlabelled.profiles(readouts, headers)
    for axis, profile in enumerate(found[:axes]):
        centres = headers["centre_sample"] if axis == 2 else headers["centre_line"][:, axis]
        name = f"centre {COUNTERS[axis]}"
        shift = _shift(profile, is_unset[axis], int(matrix[axis]))
        centres += shift
        if shift:
            stated = "unset" if is_unset[axis] else f"{centres[0] - shift} in the header"
            remarks.guess(f"{name} is {stated}, but k-space peaks at {centres[0]}")
        elif is_unset[axis] and len(profile.offsets) > 1:
            remarks.notes.append(f"{name} is unset, and taken as {centres[0]}")
    return np.array([profile.peak is not None for profile in found])


def centre_reference(readouts: Readouts, headers: np.ndarray, imaging: np.ndarray) -> None:
    """A separate calibration scan may number its lines from its own edge, and not say so."""
    is_unset = (headers["centre_line"] == UNSET).all(axis=0)
    headers["centre_line"][:, is_unset] = imaging["centre_line"][0, is_unset]
    no_centre = headers["centre_sample"] == UNSET
    as_imaging = headers["samples"] == imaging["samples"][0]
    sample = np.where(as_imaging, imaging["centre_sample"][0], headers["samples"] // 2)
    headers["centre_sample"][no_centre] = sample[no_centre]
    lowest, highest = extent(headers)
    for axis, profile in enumerate(unlabelled.profiles(readouts, headers)[:2]):
        middle, peak = (lowest[axis] + highest[axis] + 1) // 2, profile.peak
        peaks_there = peak is not None and abs(peak) > max(1, abs(peak - middle) + 1)
        if peaks_there or not lowest[axis] <= 0 <= highest[axis]:
            headers["centre_line"][:, axis] += middle


def needed_matrix(headers: np.ndarray) -> np.ndarray:
    """The smallest that holds every sample, with the centre at N // 2."""
    lowest, highest = extent(headers)
    return np.maximum(-2 * lowest, 2 * highest + 1)


def _span(headers: np.ndarray) -> np.ndarray:
    return np.array([*np.ptp(offsets(headers)[:, :2], axis=0) + 1, kept_lengths(headers).max()])


def _shift(profile: unlabelled.Profile, is_unset: bool, side: int) -> int:
    """How far the data move the centre. A place that a scanner would choose beats the very peak."""
    peak, lowest, highest = profile.peak, profile.offsets[0], profile.offsets[-1]
    span = highest - lowest + 1
    gap = np.abs(profile.offsets).min() if lowest <= 0 <= highest else 0
    tolerance = NEAR if is_unset and span < side else max(2 * NEAR, FAR * span)
    if peak is None or abs(peak) <= tolerance + gap:
        return 0
    usual = (lowest + span // 2, lowest + side // 2, highest + 1 - side + side // 2, lowest)
    nearest = min(usual, key=lambda place: abs(place - peak))
    return int(nearest if abs(nearest - peak) <= NEAR else peak)


def _fold_to(
    readouts: Readouts, headers: np.ndarray, shape: Sequence[int], remarks: Remarks
) -> None:
    depth, lines, _ = _span(headers)
    count, rest = divmod(int(lines), shape[-2])
    lacks_partitions = len(shape) == 3 and depth == 1
    if len(shape) == 2 and depth > 1:
        raise InputError(
            f"shape (--shape) {dimensions(shape)} does not suit a volume; give three sides"
        )
    if lacks_partitions and (rest or count != shape[0]):
        raise InputError(
            f"shape (--shape) {dimensions(shape)} needs {shape[0] * shape[1]} lines, but there are "
            f"{lines}, and no partitions; give the scan's own matrix"
        )
    if count > 1 and not rest:
        into = "partition" if lacks_partitions else "frame"
        _fold(readouts, headers, shape[-2], into)
        remarks.guess(f"the {lines} lines read as {counted(count, into)} (--shape)")


def _fold(readouts: Readouts, headers: np.ndarray, lines: int, into: str) -> None:
    """Splits the line counter in two, in the way that leaves the energy nearest the centre."""
    count = int(_span(headers)[1]) // lines
    profile = unlabelled.profiles(readouts, headers)[1]

    def split(number: np.ndarray, interleaved: bool) -> tuple[np.ndarray, ...]:
        return np.divmod(number, count)[::-1] if interleaved else np.divmod(number, lines)

    def spread(interleaved: bool) -> float:
        other, line = split(profile.offsets - profile.offsets[0], interleaved)
        distance = np.abs(line - lines // 2) + (into == "partition") * np.abs(other - count // 2)
        return float(profile.energy @ distance)

    number = offsets(headers)[:, 1]
    other, headers["line"][:, 1] = split(number - number.min(), spread(True) < spread(False))
    headers["centre_line"][:, 1] = UNSET
    if into == "partition":
        headers["line"][:, 0] = other
    else:
        headers["frame"] = combined(headers["frame"], other)


def _from_readouts(encoding: Encoding, needed: np.ndarray, remarks: Remarks) -> Encoding:
    """The header's field of view on the readouts' matrix, with square pixels if they can be."""
    oversampling = encoding.oversampling
    _, height, width = encoding.reconstructed.field_of_view
    aspect = height / width if height > 0 and width > 0 else 1
    square = needed[1] / oversampling[1] / aspect  # so many columns make the pixels square
    stated = oversampling[2]
    factors = [f for f in (stated, 1, 2) if abs(needed[2] / f / square - 1) < SQUARE]
    is_whole = needed[2] == encoding.encoded.matrix[2]
    oversampling[2] = factors[0] if factors else stated if is_whole else 1
    sides = np.rint(needed / oversampling).clip(1).astype(int)
    if square > OVERRUN * sides[2]:
        raise _unclear(encoding, dimensions(needed))

    shown, header = (
        dimensions(s[-2 - (needed[0] > 1) :]) for s in (sides, encoding.reconstructed.matrix)
    )
    if shown != header:
        remarks.guess(
            f"matrix of {shown} taken from the readouts, not the header's {header} (--shape)"
        )
    if oversampling[2] != stated or not factors:
        remarks.warnings.append(
            f"the header does not match the readouts, whose {needed[2]} samples are read as "
            f"{sides[2]} pixels; if that is wrong, give the matrix in shape (--shape)"
        )
    return _resized(encoding, needed, sides)


def _resized(encoding: Encoding, encoded: np.ndarray, sides: np.ndarray) -> Encoding:
    field_of_view = encoding.reconstructed.field_of_view
    return Encoding(
        Space(tuple(encoded.tolist()), tuple(field_of_view * encoded / sides)),
        Space(tuple(sides.tolist()), field_of_view),
    )


def _unclear(encoding: Encoding, span: str) -> InputError:
    return InputError(
        f"the readouts span {span}, but the header's matrix is "
        f"{dimensions(encoding.encoded.matrix)}; give one image's matrix in shape (--shape), or a "
        "trajectory (--traj) if the scan is not Cartesian"
    )
