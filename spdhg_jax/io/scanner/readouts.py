"""The list of readouts that a scanner's file holds, in terms common to every vendor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import DTypeLike

from spdhg_jax.errors import InputError

UNSET = 0  # writers that do not know the centre of k-space leave this in its place
FRAME_COUNTERS = ("repetition", "contrast", "phase", "set")  # the first varies slowest


class Kind(IntEnum):
    IMAGE = 0
    CALIBRATION = 1  # for calibration only
    IMAGE_AND_CALIBRATION = 2
    NOISE = 3
    PHASE_CORRECTION = 4
    OTHER = 5  # navigators, feedback, dummy scans and the like


IMAGING = (Kind.IMAGE, Kind.IMAGE_AND_CALIBRATION)

READOUT_HEADER = np.dtype(
    [
        ("number", int),  # its place in the file
        ("kind", int),
        ("coils", int),
        ("samples", int),
        ("discard", int, 2),  # samples to drop from the start and the end, as stored
        ("reversed", bool),
        ("negated", bool),
        ("phase_offset", float),  # radians, which are taken off its samples
        ("centre_sample", int),  # counted after a reversed readout is turned round
        ("line", int, 2),  # the counters of the partition and the line
        ("centre_line", int, 2),  # those at the centre of k-space
        ("slice", int),
        ("frame", int),
        ("counters", int, len(FRAME_COUNTERS)),  # "frame" counts these, and then any others
        ("time", float),  # seconds on any clock; 0 throughout if it is not known
        ("since_trigger", float),  # seconds since the last heartbeat, likewise
        ("average", int),
        ("dwell", float),
        ("position", float, 3),  # LPS millimetres, of the voxel at index N // 2
        ("directions", float, (3, 3)),  # in which the image's x, y and z indices grow
    ]
)

Fetch = Callable[[np.ndarray], Iterator[np.ndarray]]
"""Reads from the file the arrays of the readouts with these numbers, in that order."""


@dataclass
class Remarks:
    """What the user is told about a file. `Scan` describes the three kinds."""

    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def guess(self, text: str) -> None:
        self.notes.append(text)
        self.guesses.append(text)

    def lacks_gain_correction(self) -> None:
        self.warnings.append(
            "some readouts ask for Siemens' raw data correction, which is not applied; "
            "if the image rings, export corrected k-space"
        )


@dataclass(frozen=True)
class Readouts:
    """The headers. The arrays stay in the file until they are asked for."""

    headers: np.ndarray
    samples: Fetch  # each (coil, sample)
    trajectory: Fetch | None = None  # each (coordinate, sample), x first
    separate_calibration: bool | None = None  # None where the file does not say

    def kept_samples(self, headers: np.ndarray) -> Iterator[np.ndarray]:
        for header, samples in zip(headers, self.samples(headers["number"]), strict=True):
            if header["phase_offset"]:
                samples = samples * np.complex64(np.exp(-1j * header["phase_offset"]))
            yield _kept(-samples if header["negated"] else samples, header)

    def forward_samples(self, headers: np.ndarray) -> Iterator[np.ndarray]:
        """The kept samples, with reversed readouts turned round."""
        for is_reversed, samples in zip(
            headers["reversed"], self.kept_samples(headers), strict=True
        ):
            yield samples[:, ::-1] if is_reversed else samples

    def kept_trajectory(self, headers: np.ndarray) -> Iterator[np.ndarray]:
        assert self.trajectory is not None
        return map(_kept, self.trajectory(headers["number"]), headers)


def record(size: int, **fields: tuple[DTypeLike, int]) -> np.dtype:
    """A file's own header of `size` bytes, from the type and the offset of each field in use."""
    formats, places = zip(*fields.values(), strict=True)
    return np.dtype({"names": [*fields], "formats": formats, "offsets": places, "itemsize": size})


def kept_lengths(headers: np.ndarray) -> np.ndarray:
    return headers["samples"] - headers["discard"].sum(axis=-1)


def offsets(headers: np.ndarray) -> np.ndarray:
    """Each readout's partition, line and first forward sample, counted from the centre."""
    skipped = np.where(headers["reversed"], headers["discard"][:, 1], headers["discard"][:, 0])
    lines = headers["line"] - headers["centre_line"]
    return np.column_stack([lines, skipped - headers["centre_sample"]])


def extent(headers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest offset of any sample, along z, y and x."""
    first = offsets(headers)
    last = first + np.outer(kept_lengths(headers) - 1, (0, 0, 1))
    return first.min(axis=0), last.max(axis=0)


def stack_shape(headers: np.ndarray) -> tuple[int, int]:
    return int(headers["frame"].max()) + 1, int(headers["slice"].max()) + 1


def by_image(headers: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    """For each frame and slice that has readouts, their places in `headers`."""
    order = np.lexsort((headers["slice"], headers["frame"]))
    images = np.column_stack([headers["frame"], headers["slice"]])[order]
    distinct, starts = np.unique(images, axis=0, return_index=True)
    return dict(zip(map(tuple, distinct.tolist()), np.split(order, starts[1:]), strict=True))


def combined(*counters: np.ndarray) -> np.ndarray:
    """One number for each combination of the counters, of which the first varies slowest."""
    return np.unique(np.column_stack(counters), axis=0, return_inverse=True)[1].ravel()


def occurrences(*counters: np.ndarray) -> np.ndarray:
    """For each readout, how many before it have the same counters."""
    groups = combined(*counters)
    order = np.argsort(groups, kind="stable")
    earlier = np.empty(len(groups), int)
    earlier[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return earlier


def unsupported(kind: str) -> InputError:
    return InputError(
        f"this is {kind} scan, which cannot be reconstructed correctly here; export its corrected "
        "k-space as an array, or use the scanner's reconstruction"
    )


def _kept(array: np.ndarray, header: np.void) -> np.ndarray:
    before, after = header["discard"]
    return array[:, before : array.shape[1] - after]
