"""Averages are brought to one phase, and those that still differ are not averaged."""

import numpy as np

from spdhg_jax.io.scanner.readouts import Readouts, Remarks, combined, kept_lengths
from spdhg_jax.io.scanner.unlabelled import NOISE_RATIO, STRONGEST_SHARE

_COMPARED = 32  # readouts around the middle of an image's; the rest hold little but noise
_LEAST_TURN, _STANDARD_ERRORS = 0.02, 4  # radians; a smaller one does not show, or may be chance
_COHERENT = 0.9  # the cosine between two averages, under which their mean partly cancels
_SIGNAL = 8  # the strongest samples' power over the mean difference's; noise alone gives less


def align_averages(
    readouts: Readouts, headers: np.ndarray, remarks: Remarks, is_on_grid: bool
) -> None:
    """It changes the headers. Off the grid, shots with the same counters may lie apart."""
    if not len(headers) or not np.ptp(headers["average"]):
        return
    image = combined(headers["frame"], headers["slice"])
    place = combined(image, headers["line"], kept_lengths(headers))
    is_unlike = False
    for rows in (np.flatnonzero(image == number) for number in range(image.max() + 1)):
        for average in np.unique(headers["average"][rows])[1:]:
            earlier = rows[headers["average"][rows] < average]
            own = rows[headers["average"][rows] == average]
            _, here, there = np.intersect1d(place[earlier], place[own], return_indices=True)
            if not len(here):
                continue
            chosen = _most_central(headers[own[there]]) if is_on_grid else slice(_COMPARED)
            pair = (_samples(readouts, headers[of[chosen]]) for of in (earlier[here], own[there]))
            turn, agrees = _compared(*pair)
            headers["phase_offset"][own] = turn if agrees else 0
            is_unlike |= not agrees
    if is_unlike and is_on_grid:
        headers["frame"] = combined(headers["frame"], headers["average"])
        remarks.guess("averages that differ by more than noise and a phase are read as frames")
    elif largest := np.abs(headers["phase_offset"]).max():
        remarks.guess(f"averages whose phases differ by up to {largest:.2f} radians are aligned")


def _most_central(headers: np.ndarray) -> np.ndarray:
    """By the stated centre of k-space, or where that is not set by the middle of the lines."""
    stated = headers["centre_line"][0]
    centre = np.where(stated > 0, stated, np.median(headers["line"], axis=0))
    return np.argsort(np.linalg.norm(headers["line"] - centre, axis=1))[:_COMPARED]


def _samples(readouts: Readouts, headers: np.ndarray) -> np.ndarray:
    return np.hstack(list(readouts.forward_samples(headers))).astype(complex)


def _compared(first: np.ndarray, second: np.ndarray) -> tuple[float, bool]:
    """The phase of the second `(coil, sample)` against the first, and whether they then agree."""
    power = np.sum(np.abs(first) ** 2 + np.abs(second) ** 2, axis=0)
    if not (np.isfinite(power).all() and first.any() and second.any()):
        return 0.0, True
    strongest = power >= np.quantile(power, 1 - STRONGEST_SHARE)
    product = np.vdot(first[:, strongest], second[:, strongest])
    turn, energy = float(np.angle(product)), power[strongest].sum() / 2
    difference = np.mean(np.abs(first - second * np.exp(-1j * turn)) ** 2, axis=0)

    is_noise = difference[strongest].mean() <= NOISE_RATIO * difference.mean()
    error = np.sqrt(difference.mean() / (2 * energy))
    has_signal = power[strongest].mean() > _SIGNAL * len(first) * difference.mean()
    is_real = has_signal and abs(turn) > max(_LEAST_TURN, _STANDARD_ERRORS * error)
    return turn * is_real, bool(is_noise or abs(product) >= _COHERENT * energy)
