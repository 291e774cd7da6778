"""What the samples themselves show: where k-space peaks, and which readouts repeat others."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spdhg_jax.io.scanner.readouts import Readouts, extent, kept_lengths, occurrences, offsets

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
