"""What the samples themselves show: where k-space peaks, and which readouts repeat others."""

from typing import NamedTuple

import numpy as np

from spdhg_jax.io.scanner.readouts import Readouts, extent, kept_lengths, occurrences, offsets

PEAK_OVER_MEDIAN = 6  # noise stays below this, and even a small, smooth object is above it
FEWEST_FOR_A_PEAK = 4
MOST_ECHOES = 32
ECHO_MARGIN = 0.15  # by which echoes of one line correlate more than neighbouring lines do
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
    lines = np.stack([samples.ravel() for samples in readouts.forward_samples(headers)])
    lines = lines[np.argsort(headers["line"][:, 1])].astype(complex)
    lines /= np.linalg.norm(lines, axis=1, keepdims=True).clip(np.finfo(float).tiny)

    def likeness(some: np.ndarray, others: np.ndarray) -> float:
        return float(np.abs(np.vecdot(some, others)).mean())

    for count in range(min(MOST_ECHOES, len(lines) // (2 * FEWEST_FOR_A_PEAK)), 1, -1):
        if len(lines) % count:
            continue
        in_turn = lines.reshape(count, -1, lines.shape[1])
        for echoes in (lines.reshape(-1, count, lines.shape[1]).swapaxes(0, 1), in_turn):
            between_lines = likeness(echoes[0, :-1], echoes[0, 1:])
            between_lines = max(between_lines, likeness(echoes[-1, :-1], echoes[0, 1:]))
            if min(map(likeness, echoes[:-1], echoes[1:])) > between_lines + ECHO_MARGIN:
                return count
    return 1


def differ_by_noise(readouts: Readouts, some: np.ndarray, others: np.ndarray) -> bool:
    """Whether two lists of readouts differ no more where the signal is strong than elsewhere."""
    if not np.array_equal(kept_lengths(some), kept_lengths(others)):
        return False
    a, b = (np.hstack(list(readouts.forward_samples(h))).astype(complex) for h in (some, others))
    signal, difference = (np.sum(np.abs(part) ** 2, axis=0) for part in (a + b, a - b))
    strongest = signal >= np.quantile(signal, 1 - STRONGEST_SHARE)
    is_even = difference[strongest].mean() <= NOISE_RATIO * difference.mean()
    return bool(is_even and difference.sum() < signal.sum() / NOISE_RATIO)
