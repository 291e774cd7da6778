"""A scanner's counters: which readouts make one image, and what the frames count."""

import math

import numpy as np

from spdhg_jax._core.scan import Frames
from spdhg_jax.io.arrays.options import even_step
from spdhg_jax.io.scanner import unlabelled
from spdhg_jax.io.scanner.encoding import Encoding
from spdhg_jax.io.scanner.readouts import (
    FRAME_COUNTERS,
    IMAGING,
    UNSET,
    Readouts,
    Remarks,
    combined,
    occurrences,
    unsupported,
)

# Which readouts make one image, where a file's counters do not say or say it in their own way.
#
# Each function changes the headers that it is given.


FEWEST_LINES = 4  # of an image
SAME_PLACE = 0.1  # mm
REFERENCE_SPAN = 0.6  # of an image's lines; a reference scan spans less
REPEATED_SHARE = 0.45  # of the readouts of two images, half repeat, or nearly


def settle_partitions(
    readouts: Readouts, headers: np.ndarray, encoding: Encoding, sides: int, remarks: Remarks
) -> Encoding:
    """Tells partitions from slices. GE's converters count slices in the matrix, or as partitions.

    `sides` is how many the user's shape has, or 0.
    """
    partition, depth = headers["line"][:, 0], encoding.encoded.matrix[0]
    varies = combined(headers["slice"], partition).max() > combined(headers["slice"]).max()
    if varies and (depth > 1 or sides == 3):
        return encoding
    if varies:
        first = headers[occurrences(headers["slice"], partition) == 0]
        moves = np.ptp(first["position"][first["slice"] == first["slice"][0]], axis=0).max()
        is_open = moves < SAME_PLACE and not sides
        if is_open and unlabelled.profiles(readouts, headers)[0].peak is not None:
            count = int(np.ptp(partition)) + 1
            remarks.guess(f"{count} partitions, as the readouts show, in a 2D header (--shape)")
            return encoding.with_depth(count)
        if not encoding.cartesian:
            return encoding
        remarks.notes.append("the partition counter of a 2D scan read as slices")
        if is_open:
            remarks.warnings.append(
                "the header says 2D, so the partition counter is read as slices; "
                "if the scan is a volume, give its three sides in shape (--shape)"
            )
        headers["slice"] = combined(headers["slice"], partition)
    if not encoding.cartesian:
        return encoding
    headers["line"][:, 0] = headers["centre_line"][:, 0] = 0
    if depth > 1:
        remarks.notes.append(f"read as 2D: the header's {depth} partitions are not encoded")
    return encoding.with_depth(1) if depth > 1 else encoding


def refuse_multiband(headers: np.ndarray) -> None:
    """Of slices excited together, one carries the image's lines, and each has reference lines.

    Siemens' converter to ISMRMRD marks such a scan in no other way.
    """
    slices = combined(headers["slice"])
    spans = np.array([np.ptp(headers["line"][slices == s, 1]) for s in range(slices.max() + 1)])
    has_image = np.isin(np.arange(len(spans)), slices[np.isin(headers["kind"], IMAGING)])
    is_whole = has_image & (spans >= REFERENCE_SPAN * spans[has_image].max())
    # Reference lines that have lost their flag repeat the image's. A scan cut short repeats none.
    keys = ("kind", "frame", "slice", "average", "line")
    has_repeats = occurrences(*(headers[key] for key in keys)).any()
    imaged = np.count_nonzero(is_whole if has_repeats else has_image)
    if len(spans) > imaged and len(spans) % imaged == 0:
        raise unsupported("a simultaneous multi-slice (multiband)")


def number_lines(headers: np.ndarray, remarks: Remarks) -> None:
    """A line counter that never moves was not filled in."""
    order = occurrences(*(headers[key] for key in ("frame", "slice", "average", "line")))
    if np.ptp(headers["line"][:, 1]) == 0 and order.max() >= FEWEST_LINES - 1:
        headers["line"][:, 1], headers["centre_line"][:, 1] = order, UNSET
        remarks.warnings.append(
            "the lines have no numbers, and are placed in the order of acquisition; "
            "if that is not their order, pass a trajectory (--traj)"
        )


def separate_repeats(readouts: Readouts, headers: np.ndarray, remarks: Remarks) -> None:
    """Whole images that repeat under the same counters are not averages unless they agree."""
    place = combined(*(headers[key] for key in ("frame", "slice", "average", "kind", "line")))
    repeat = occurrences(place)
    if np.mean(repeat > 0) < REPEATED_SHARE:
        return
    first = np.unique(place, return_index=True)[1][place]
    if np.abs(headers["position"] - headers["position"][first]).max() > SAME_PLACE:
        headers["slice"] = combined(headers["slice"], repeat)
        remarks.guess("readouts with the same counters at other positions read as slices")
        return
    for number in range(1, repeat.max() + 1):
        later = np.flatnonzero(repeat == number)
        image = combined(headers["frame"][later], headers["slice"][later])
        later = later[image == image.max() // 2]
        if not unlabelled.differ_by_noise(readouts, headers[first[later]], headers[later]):
            headers["frame"] = combined(headers["frame"], repeat)
            remarks.guess("readouts with the same counters but other data read as frames")
            return


# What a scanner's frames count, and how far apart in time they are.


SIEMENS_TICK = 2.5e-3  # seconds
DAY = 24 * 60 * 60
SHORTEST_BEAT = 0.05  # seconds; a mouse's takes twice this, and one trigger's stamps differ by less
WHOLE_BEAT = 0.75  # of a heartbeat; a triggered cine leaves out up to a fifth, to await the next


def set_siemens_times(headers: np.ndarray, clock: np.ndarray, since_trigger: np.ndarray) -> None:
    """Siemens counts ticks from midnight. Other vendors' converters store no true time."""
    times = SIEMENS_TICK * clock
    headers["time"] = (times - times[:1] + DAY / 2) % DAY
    headers["since_trigger"] = SIEMENS_TICK * since_trigger


def frames_of(imaging: np.ndarray, remarks: Remarks) -> Frames | None:
    """From readouts whose frames are numbered from 0, in the order of their counters."""
    values = imaging["counters"][np.unique(imaging["frame"], return_index=True)[1]]
    if len(values) == 1:
        return None
    # What tells frames with the same counters apart is of unknown kind, and varies fastest.
    columns = zip((*FRAME_COUNTERS, "frame"), (*values.T, occurrences(values)), strict=True)
    lengths = {name: len(np.unique(column)) for name, column in columns}
    if math.prod(lengths.values()) != len(values):
        varying = " and ".join(name for name, length in lengths.items() if length > 1)
        remarks.notes.append(f"not every {varying} was measured, so the frames form one series")
        return Frames((("frame", len(values)),))
    counters = tuple((name, length) for name, length in lengths.items() if length > 1)

    lines = imaging[np.isin(imaging["kind"], IMAGING)]
    lines = lines[lines["slice"] == lines["slice"][0]]
    seconds = None
    if len(counters) == 1 and counters[0][0] in ("repetition", "phase", "frame"):
        seconds = _step(lines, lines["frame"])
    return Frames(counters, lengths["phase"] > 1 and _covers_a_beat(lines), seconds)


def _step(lines: np.ndarray, frame: np.ndarray) -> float | None:
    """Cardiac phases gather their lines over many beats, so their time is that since a trigger."""
    is_gated = np.ptp(_phases(lines)) > 0
    since_trigger = even_step(_means(lines["since_trigger"], frame)) if is_gated else None
    return since_trigger or even_step(_means(lines["time"], frame))


def _covers_a_beat(lines: np.ndarray) -> bool:
    """Both formats define the phase as cardiac, so it does unless the time stamps refute it."""
    if not lines["since_trigger"].any():
        return True
    delays = _means(lines["since_trigger"], _phases(lines))
    gaps = np.diff(np.sort(lines["time"] - lines["since_trigger"]))
    beats = gaps[gaps > SHORTEST_BEAT]
    step = even_step(delays)
    if step is None:  # phases that run on through several beats, or lie at chosen moments
        return False
    return not len(beats) or bool(step * len(delays) >= WHOLE_BEAT * np.median(beats))


def _phases(lines: np.ndarray) -> np.ndarray:
    return lines["counters"][:, FRAME_COUNTERS.index("phase")]


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    _, group, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return np.bincount(group, values) / counts
