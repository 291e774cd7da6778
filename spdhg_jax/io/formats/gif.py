"""Greyscale films of the frames, each a picture as in a PNG. A scan with no frames is a still."""

from pathlib import Path

import numpy as np

from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats.contract import Format, Output
from spdhg_jax.io.formats.png import grey_levels, montage

TICK = 0.01  # seconds; a GIF counts its delays in these
SHORTEST, LONGEST = 0.02, 2.0  # seconds; browsers slow a shorter delay, and a longer seems a still
USUAL = 0.1  # seconds, where the timing is not known


def write(path: Path, output: Output) -> None:
    from PIL import Image

    first, *rest = (Image.fromarray(montage(frame)) for frame in grey_levels(_frames(output)))
    seconds = np.clip(output.seconds or USUAL, SHORTEST, LONGEST)
    # Each frame's start is rounded, and not its length, so that the film keeps the scan's pace.
    ticks = np.diff(np.rint(np.arange(len(rest) + 2) * seconds / TICK))
    milliseconds = np.rint(1000 * TICK * ticks).astype(int).tolist()
    with atomic_write(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0)


def _frames(output: Output) -> np.ndarray:
    """The magnitudes, with a first axis of frames."""
    if output.basis is not None:
        return np.stack([np.abs(np.tensordot(row, output.array, 1)) for row in output.basis])
    magnitude = np.abs(output.array)
    return magnitude if "frame" in output.axes else magnitude[None]


FORMAT = Format("GIF", (".gif",), write=write, keeps_phase=False)
