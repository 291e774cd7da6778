"""The list of readouts that a scanner's file holds, in terms common to every vendor."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from spdhg_jax.errors import InputError


class Kind(IntEnum):
    IMAGE = 0
    CALIBRATION = 1  # for calibration only
    IMAGE_AND_CALIBRATION = 2
    NOISE = 3
    PHASE_CORRECTION = 4
    OTHER = 5  # navigators, feedback, dummy scans and the like


READOUT_HEADER = np.dtype(
    [
        ("number", int),  # its place in the file
        ("kind", int),
        ("coils", int),
        ("samples", int),
        ("discard", int, 2),  # samples to drop from the start and the end, as stored
        ("reversed", bool),
        ("centre_sample", int),  # counted after a reversed readout is turned round
        ("line", int, 2),  # partition and line, counted from the centre of k-space
        ("slice", int),
        ("frame", int),
        ("dwell", float),
        ("position", float, 3),  # LPS millimetres
        ("directions", float, (3, 3)),  # in which the image's x, y and z indices grow
    ]
)


@dataclass(frozen=True)
class Readouts:
    """The headers, and functions that fetch a readout's arrays by its number."""

    headers: np.ndarray
    samples: Callable[[int], np.ndarray]  # (coil, sample)
    trajectory: Callable[[int], np.ndarray] | None = None  # (coordinate, sample), x first
    separate_calibration: bool | None = None  # None where the file does not say

    def kept_samples(self, header: np.void) -> np.ndarray:
        return _kept(self.samples(header["number"]), header)

    def kept_trajectory(self, header: np.void) -> np.ndarray:
        assert self.trajectory is not None
        return _kept(self.trajectory(header["number"]), header)


def kept_lengths(headers: np.ndarray) -> np.ndarray:
    return headers["samples"] - headers["discard"].sum(axis=-1)


def frame_numbers(*counters: np.ndarray) -> np.ndarray:
    """One number for each combination of the counters, of which the first varies slowest."""
    return np.unique(np.column_stack(counters), axis=0, return_inverse=True)[1].ravel()


def unsupported(kind: str) -> InputError:
    return InputError(
        f"this is {kind} scan, which cannot be reconstructed correctly here; export its corrected "
        "k-space as an array, or use the scanner's reconstruction"
    )


def _kept(array: np.ndarray, header: np.void) -> np.ndarray:
    before, after = header["discard"]
    return array[:, before : array.shape[1] - after]
