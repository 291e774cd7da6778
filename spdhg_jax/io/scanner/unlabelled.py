"""Readouts that are reversed or out of order, and not labelled so, as Pulseq leaves them.

What is certain is put right in the headers. The rest is named, for the caller to refuse.
"""

import numpy as np

from spdhg_jax._core.text import counted
from spdhg_jax.io.scanner.readouts import (
    Readouts,
    Remarks,
    kept_lengths,
    occurrences,
    offsets,
)
from spdhg_jax.io.scanner.signals import PEAK_OVER_MEDIAN, cosine, likeness, mirrored

FEWEST_LINES = 16
CENTRAL_LINES = 64  # enough to judge a direction by; those further out are mostly noise
STRONGEST = 4  # lines, which lie together at the centre of k-space
SHORTEST_SEGMENT = 3
SMOOTHER = 0.7  # one way to step through the lines is plainly smoother below this times another
CLEAR_JOINT, WEAKEST_JOINT = 2, 0.4  # its likeness over that of any other joint, and at the least
OPPOSED = -0.1  # lines that agree less mirror each other; those of real scans agree by 0.05 to 1.8
STANDARD_ERRORS = 4  # below zero, so that noise alone seldom refuses a sound scan


def sort_segments(
    readouts: Readouts, headers: np.ndarray, stated_lines: int, remarks: Remarks
) -> str | None:
    """Renumbers lines whose counter only counts readouts. Says what was seen, if it cannot."""
    image = _one_image(headers)
    if len(image) < FEWEST_LINES or (np.diff(image["line"][:, 1]) != 1).any():
        return None
    lines = _samples(readouts, image)
    energy = np.sum(np.abs(lines) ** 2, axis=(1, 2))
    strong = np.argsort(energy)[-2 * STRONGEST :]
    strong = strong[energy[strong] > PEAK_OVER_MEDIAN * np.median(energy)]
    if not (energy.all() and len(strong)):
        return None

    # The energy changes slowly along k-space, so the smoothest step is that to the next line.
    level = np.log(energy)
    steps = range(1, len(level) // SHORTEST_SEGMENT + 1)
    roughness = np.array([np.abs(level[step:] - level[:-step]).mean() for step in steps])
    count = int(roughness.argmin()) + 1
    has_period = roughness.min() < SMOOTHER * roughness[0]
    is_rough = roughness[0] > SMOOTHER * np.abs(level - level[:, None]).mean()
    if not has_period and is_rough and np.ptp(strong) > len(energy) / 3:
        return "the strongest lines lie far apart, so the lines seem to be stored out of order"
    if not has_period or _peak_together(energy, count):  # the object's own period, or echoes
        is_half_scan = len(energy) <= stated_lines / 2 + STRONGEST
        if energy.argmax() < STRONGEST and not is_half_scan:
            return "the first lines are the strongest, so they seem to be stored in centric order"
        return None

    order, counter = _joined(lines, count), headers["line"][:, 1] - image["line"][0, 1]
    is_centred = order is not None and abs(energy[order].argmax() - len(order) / 2) < STRONGEST
    if order is None or not is_centred or not 0 <= counter.min() <= counter.max() < len(order):
        return f"the lines seem to be stored out of order, in {count} interleaved segments"
    headers["line"][:, 1] += np.argsort(order)[counter] - counter
    remarks.guess(f"the lines were stored in {count} segments, and are put in order (--traj)")
    return None


def alternation(readouts: Readouts, headers: np.ndarray) -> str | None:
    """Says so if every second readout of an image runs backwards."""
    image = _one_image(headers)
    if len(image) < FEWEST_LINES or headers["reversed"].any():
        return None
    start = max(np.abs(offsets(image)[:, 1]).argmin() - CENTRAL_LINES // 2, 0)
    projections = np.fft.fft(_samples(readouts, image[start : start + CENTRAL_LINES]))
    leans = _lean(projections)
    if not _is_negative(cosine(leans[:-1], leans[1:]) + _same_phase(projections)):
        return None
    return "the readouts seem to alternate in direction with no flag, as in echo-planar imaging"


def turn_echoes(readouts: Readouts, headers: np.ndarray, remarks: Remarks) -> None:
    """Marks as reversed the frames that are the first one's mirror image, as in a bipolar scan."""
    if headers["reversed"].any() or not np.ptp(headers["frame"]):
        return
    if len(first := _one_image(headers)) < FEWEST_LINES:
        return
    first = first[np.argsort(np.abs(offsets(first)[:, 1]))[:FEWEST_LINES]]
    leans, turned = _lean(np.fft.fft(_samples(readouts, first))), []
    same_slice = headers[headers["slice"] == first["slice"][0]]
    for frame in np.setdiff1d(same_slice["frame"], first["frame"]):
        other = _one_image(same_slice[same_slice["frame"] == frame])
        _, here, there = np.intersect1d(first["line"][:, 1], other["line"][:, 1], True, True)
        is_comparable = len(here) >= FEWEST_LINES // 2 and kept_lengths(other)[0] == leans.shape[-1]
        if is_comparable and _is_negative(
            cosine(leans[here], _lean(np.fft.fft(_samples(readouts, other[there]))))
        ):
            turned.append(frame)
    if turned:
        headers["reversed"] = np.isin(headers["frame"], turned)
        frames = counted(len(turned), "mirrored frame")
        remarks.guess(f"{frames} turned round, as reversed readouts with no flag (--traj)")


def _one_image(headers: np.ndarray) -> np.ndarray:
    """The lines of the middle slice's first frame and central partition, as they were acquired."""
    slices = np.unique(headers["slice"])
    headers = headers[headers["slice"] == slices[len(slices) // 2]]
    headers = headers[headers["frame"] == headers["frame"].min()]
    partitions = np.unique(headers["line"][:, 0])
    headers = headers[headers["line"][:, 0] == partitions[len(partitions) // 2]]
    headers = headers[occurrences(headers["line"]) == 0]
    return headers[:0] if np.ptp(kept_lengths(headers)) else headers


def _samples(readouts: Readouts, headers: np.ndarray) -> np.ndarray:
    """`(line, coil, sample)`, at a scale that cannot overflow."""
    lines = np.stack(list(readouts.forward_samples(headers)))
    return lines / (np.abs(lines).max() or 1)


def _lean(projections: np.ndarray) -> np.ndarray:
    """The odd part of their magnitude, which changes sign when a line is reversed."""
    magnitude = np.abs(projections)
    return magnitude - _reflected(magnitude)


def _same_phase(projections: np.ndarray) -> np.ndarray:
    """For each line, from 1 if the next has its direction, down to −1, even for a symmetric object.

    The projections are squared, since their signs change from line to line.
    """
    squares, length = projections**2, projections.shape[-1]
    # Reversing a line reflects its projection, and shifts the line by one sample.
    ramp = np.exp(4j * np.pi * np.arange(length) / length).astype(squares.dtype)
    either = squares[1:], ramp * _reflected(squares[1:])
    as_stored, turned = (np.abs(cosine(squares[:-1], second)) for second in either)
    return as_stored - turned


def _reflected(projections: np.ndarray) -> np.ndarray:
    return np.roll(mirrored(projections), 1, -1)


def _is_negative(agreement: np.ndarray) -> bool:
    error = agreement.std() / len(agreement) ** 0.5
    return bool(agreement.mean() < min(OPPOSED, -STANDARD_ERRORS * error))


def _peak_together(energy: np.ndarray, count: int) -> bool:
    """Whether the lines between those of the peak's segment are strongest beside the peak."""
    between = np.where((np.arange(len(energy)) - energy.argmax()) % count, energy, 0)
    return bool(abs(between.argmax() - energy.argmax()) < min(2 * count, len(energy) / 4))


def _joined(lines: np.ndarray, count: int) -> np.ndarray | None:
    """The readouts in the order of k-space, if each segment plainly continues one other."""
    segments = [np.arange(start, len(lines), count) for start in range(count)]
    starts, ends = (lines[[segment[at] for segment in segments]] for at in (0, -1))
    rivals = np.concatenate([starts, ends, mirrored(starts), mirrored(ends)])
    alike = likeness(ends[:, None], rivals) * np.tile(1 - np.eye(count), 4)
    runner_up, best = np.sort(alike)[:, -2:].T
    successor = alike.argmax(axis=1)
    is_clear = (successor < count) & (best > np.maximum(CLEAR_JOINT * runner_up, WEAKEST_JOINT))
    is_clear[np.linalg.norm(ends, axis=(1, 2)).argmin()] = False  # the edge of k-space
    chain = list(set(range(count)) - set(successor[is_clear].tolist()))
    if len(chain) != 1:
        return None
    while is_clear[chain[-1]] and len(chain) < count:
        chain.append(int(successor[chain[-1]]))
    return np.concatenate([segments[s] for s in chain]) if len(set(chain)) == count else None
