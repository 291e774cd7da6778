"""The contract that every file format meets: recognise, read, write, and a name for messages.

A format is one module that defines a `Format`, and its name in `table.py`. It fills in only what
it can do:

- A file of bare arrays gives `read_arrays`, which lists them without loading them. Choosing one,
  naming its axes and checking its values are done for it. See `npy.py`.
- A file that describes its own scan gives `read_scan`. See `twix.py`.
- An output gives `write`. See `png.py`.
- A format that is known but not read gives `conversion`, which tells the user what to do. See
  `foreign.py`.

A reader raises `InputError` for what it can explain. Any other exception is reported as damage to
the file. A writer gets its file from `atomic.atomic_write`. Both import their library only when
they are called.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax.io.arrays.layout import rearrange
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.arrays.variables import Variable

START_BYTES = 512  # every signature lies within these


@dataclass(frozen=True)
class Source:
    """A file to read, and the NAME of FILE:NAME."""

    path: Path
    name: str | None = None

    @cached_property
    def start(self) -> bytes:
        """The file's first bytes."""
        with self.path.open("rb") as file:
            return file.read(START_BYTES)


@dataclass(frozen=True)
class Output:
    """An image or coil maps to write, with the scan that they came from."""

    name: str  # "image", "phase" or "maps"
    array: np.ndarray
    axes: tuple[str, ...]
    input_order: tuple[str, ...]  # the same axes as the input had them
    scan: Scan
    basis: np.ndarray | None = None  # if the "frame" axis holds its coefficients, not frames

    @property
    def seconds(self) -> float | None:
        """The time between the scan's frames, if it is known."""
        return None if self.scan.frames is None else self.scan.frames.seconds

    def arranged(self, order: Sequence[str] | None = None) -> np.ndarray:
        """The array with its axes in `order`, or else in the input's."""
        return rearrange(self.array, self.axes, self.input_order if order is None else order)


@dataclass(frozen=True)
class Format:
    """What one file format can do.

    Attributes:
        name: What messages and `spdhg info` call it.
        suffixes: Its usual suffixes, in lower case. An output's suffix picks its format.
        recognise: Whether a file is in this format, by its contents where they can tell.
        read_arrays: The file's numeric arrays by name. A lone array has the name "".
        read_scan: The scan that the file describes; or None, to have it read as bare arrays.
        write: Writes an output, whole or not at all.
        keeps_phase: Whether `write` stores complex numbers, as coil maps need.
        conversion: For a format that is not read, how to make of it one that is.
        extra: A module that `write` needs, and the package's extra that installs it.
    """

    name: str
    suffixes: tuple[str, ...] = ()
    recognise: Callable[[Source], bool] = lambda source: False
    read_arrays: Callable[[Path], Mapping[str, Variable]] | None = None
    read_scan: Callable[[Source, Options], Scan | None] | None = None
    write: Callable[[Path, Output], None] | None = None
    keeps_phase: bool = True
    conversion: str | None = None
    extra: tuple[str, str] | None = None
