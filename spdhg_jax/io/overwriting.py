"""Tells an earlier output, which may be replaced, from raw k-space, which cannot be made again."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import energy_profiles
from spdhg_jax.io.arrays.domain import support
from spdhg_jax.io.arrays.layout import long_sides
from spdhg_jax.io.arrays.values import as_numbers, has_parts_axis, join_parts
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.formats.contract import Source
from spdhg_jax.io.formats.table import FORMATS
from spdhg_jax.io.guards import reading
from spdhg_jax.io.paths import source_files

MARK = "user.spdhg_jax.output"
SHORTEST_AXIS = 8  # along which k-space can be told from an image
PEAK_OVER_MEDIAN = 4
LINES = 256  # one alone may cross a bright spot of an image, which then looks like an echo
CONCENTRATION = 1.5  # even a ball on a grid of 12 is this much wider than its k-space


def mark_as_output(path: Path) -> None:
    """Where the file system has extended attributes, this settles what the file is."""
    with suppress(OSError, AttributeError):
        os.setxattr(path, MARK, _stamp(path))


def is_marked_as_output(path: Path) -> bool:
    with suppress(OSError, AttributeError):
        return os.getxattr(path, MARK) == _stamp(path)
    return False


def holds_raw_data(path: Path, inputs: Iterable[Path]) -> bool:
    """Whether a file is a scanner's, or has an array that looks like k-space or like an input's."""
    if is_marked_as_output(path):
        return False
    with suppress(InputError), reading(path):
        source = Source(path)
        format = next((format for format in FORMATS if format.recognise(source)), None)
        if format is not None and format.read_scan is not None:
            return True
    # Coil images and noise look like anything, but an image has no axis of coils.
    shapes = {v.shape for file in inputs for v in _complex_arrays(file) if _has_coils(v)}
    return any(v.shape in shapes or _looks_like_kspace(path, v) for v in _complex_arrays(path))


def _stamp(path: Path) -> bytes:
    """It changes when something else is written into the same file."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}".encode()


def _complex_arrays(path: Path) -> Iterator[Variable]:
    variables: list[Variable] = []
    with suppress(InputError), reading(path):
        source = Source(source_files(path)[0])
        read = next((f.read_arrays for f in FORMATS if f.read_arrays and f.recognise(source)), None)
        variables += read(source.path).values() if read else ()
    return (v for v in variables if v.dtype.kind in "cV" or has_parts_axis(v.shape, v.dtype))


def _has_coils(variable: Variable) -> bool:
    return len(long_sides(variable.shape)) - (variable.dtype.kind not in "cV") > 2


def _looks_like_kspace(path: Path, variable: Variable) -> bool:
    with suppress(InputError), reading(path):
        array = as_numbers(variable.load(), "output")
        array = array if np.iscomplexobj(array) else join_parts(array)
        return any(_is_echo(array, axis, p) for axis, p in enumerate(energy_profiles(array)))
    return False


def _is_echo(array: np.ndarray, axis: int, profile: np.ndarray) -> bool:
    """Whether the energy along an axis is far more concentrated than its Fourier transform's."""
    if len(profile) < SHORTEST_AXIS or not profile.max() > PEAK_OVER_MEDIAN * np.median(profile):
        return False
    lines = np.moveaxis(array, axis, -1)
    lines = lines.reshape(1, -1) if lines.ndim == 1 else lines
    through_peak = np.abs(lines[..., profile.argmax()])
    strongest = np.argsort(through_peak, axis=None)[-LINES:]
    lines = lines[np.unravel_index(strongest, through_peak.shape)].astype(complex)
    return _spread(lines[-1:]) < 1 / CONCENTRATION and _spread(lines) < CONCENTRATION


def _spread(lines: np.ndarray) -> float:
    """The width of their energy, over that of their Fourier transforms'."""
    here, transformed = (np.linalg.norm(both, axis=0) for both in (lines, np.fft.fft(lines)))
    return support(here) / support(transformed)
