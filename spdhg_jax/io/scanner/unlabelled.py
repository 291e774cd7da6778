"""Readouts that are reversed or out of order, and not labelled so, as Pulseq leaves them.

What is certain is put right in the headers. The rest is named, for the caller to refuse.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.text import counted
from spdhg_jax.io.scanner.readouts import (
    Readouts,
    Remarks,
    extent,
    kept_lengths,
    occurrences,
    offsets,
)

# What the samples themselves show: where k-space peaks, and which readouts repeat others.


PEAK_OVER_MEDIAN = 6  # noise stays below this, and even a small, smooth object is above it
FEWEST_FOR_A_PEAK = 4
MOST_ECHOES = 32
ECHO_MARGIN = 0.15  # by which echoes of one line correlate more than neighbouring lines do
LARGEST_SHIFT = 2  # samples
STRONGEST_SHARE = 0.01
NOISE_RATIO = 4  # the most that chance makes noise stronger in the strongest samples


class Profile(NamedTuple):
    """The mean energy at each sampled offset along one axis."""

    offsets: np.ndarray
    energy: np.ndarray

    @property
    def peak(self) -> int | None:
        """The offset of the one clear peak, if there is one."""
        best, top = self.offsets[self.energy.argmax()], self.energy.max()
        far = self.energy[np.abs(self.offsets - best) > np.ptp(self.offsets) / 4 + 1]
        is_clear = top > PEAK_OVER_MEDIAN * np.median(self.energy) and (far < top / 4).all()
        return int(best) if is_clear and len(self.offsets) >= FEWEST_FOR_A_PEAK else None


def each_line_once(headers: np.ndarray) -> np.ndarray:
    """The middle slice's readouts, with the frames filling each other's gaps."""
    slices = np.unique(headers["slice"])
    middle = headers[headers["slice"] == slices[len(slices) // 2]]
    return middle[occurrences(middle["line"]) == 0]


def profiles(readouts: Readouts, headers: np.ndarray) -> list[Profile]:
    """Along z, y and x."""
    headers = each_line_once(headers)
    places, (lowest, highest) = offsets(headers), extent(headers)
    energies, counts = ([np.zeros(n) for n in highest - lowest + 1] for _ in range(2))
    for (z, y, x), samples in zip(places - lowest, readouts.forward_samples(headers), strict=True):
        energy = np.square(np.abs(samples), dtype=float).sum(axis=0)
        parts = (z, energy.sum()), (y, energy.sum()), (slice(x, x + len(energy)), energy)
        for axis, (place, part) in enumerate(parts):
            energies[axis][place] += part
            counts[axis][place] += 1
    return [
        Profile(low + np.flatnonzero(count), energy[count > 0] / count[count > 0])
        for low, energy, count in zip(lowest, energies, counts, strict=True)
    ]


def unlabelled_echoes(readouts: Readouts, headers: np.ndarray) -> int:
    """How many like images share the line counter, whether line by line or one after another."""
    headers = each_line_once(headers)
    if np.ptp(kept_lengths(headers)) or np.ptp(headers["line"][:, 0]):
        return 1
    lines = np.stack(list(readouts.forward_samples(headers)))
    lines = lines[np.argsort(headers["line"][:, 1])].astype(complex)

    def alike(some: np.ndarray, others: np.ndarray) -> float:
        """A bipolar scan's echoes are alike once every second one is turned round."""
        return max(likeness(some, either).mean() for either in (others, mirrored(others)))

    for count in range(min(MOST_ECHOES, len(lines) // (2 * FEWEST_FOR_A_PEAK)), 1, -1):
        if len(lines) % count:
            continue
        in_turn = lines.reshape(count, -1, *lines.shape[1:])
        for echoes in (lines.reshape(-1, count, *lines.shape[1:]).swapaxes(0, 1), in_turn):
            between_lines = max(alike(echoes[last, :-1], echoes[0, 1:]) for last in (0, -1))
            if all(alike(*pair) > between_lines + ECHO_MARGIN for pair in pairwise(echoes)):
                return count
    return 1


def likeness(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The size of their `cosine`, at the best shift of a few samples.

    A gradient delay moves the echoes of the two directions apart.
    """
    length = others.shape[-1]
    wrapped = others.take(range(-LARGEST_SHIFT, length + LARGEST_SHIFT), -1, mode="wrap")
    shifted = (wrapped[..., start : start + length] for start in range(2 * LARGEST_SHIFT + 1))
    products = [np.abs(_inner(some, lines)) for lines in shifted]
    return np.max(products, axis=0) / _norms(some, others)


def cosine(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Between `(..., coil, sample)` lines."""
    return _inner(some, others) / _norms(some, others)


def _inner(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.vecdot(some, others).sum(axis=-1)


def _norms(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    product = np.sqrt(_inner(some, some).real) * np.sqrt(_inner(others, others).real)
    return product.clip(np.finfo(product.dtype).tiny)


def mirrored(lines: np.ndarray) -> np.ndarray:
    return lines[..., ::-1]


def differ_by_noise(readouts: Readouts, some: np.ndarray, others: np.ndarray) -> bool:
    """Whether two lists of readouts differ no more where the signal is strong than elsewhere."""
    if not np.array_equal(kept_lengths(some), kept_lengths(others)):
        return False
    a, b = (np.hstack(list(readouts.forward_samples(h))).astype(complex) for h in (some, others))
    signal, difference = (np.sum(np.abs(part) ** 2, axis=0) for part in (a + b, a - b))
    strongest = signal >= np.quantile(signal, 1 - STRONGEST_SHARE)
    is_even = difference[strongest].mean() <= NOISE_RATIO * difference.mean()
    return bool(is_even and difference.sum() < signal.sum() / NOISE_RATIO)


# Readouts that are reversed or out of order, and not labelled so, as Pulseq leaves them.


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
