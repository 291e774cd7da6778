"""What a scanner's frames count, and how far apart in time they are."""

import math

import numpy as np

from spdhg_jax._core.scan import Frames
from spdhg_jax.io.arrays.frames import even_step
from spdhg_jax.io.scanner.readouts import FRAME_COUNTERS, IMAGING, Remarks, occurrences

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
