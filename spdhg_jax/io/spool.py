"""Large arrays that do not stay in memory: stacks made an image at a time, and inputs' copies."""

import math
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

LARGEST_IN_MEMORY = 2**24  # bytes; little beside what Python and NumPy take themselves
COPIED_AT_ONCE = 2**20  # bytes
LARGE_FILES = "/var/tmp"  # on a disk, where /tmp is often in memory


def stacked(stack: tuple[int, ...], part: Callable[[tuple[int, ...]], np.ndarray]) -> np.ndarray:
    """The array whose element at each index of `stack` is `part(index)`.

    A large one is a read-only view of a temporary file with no name. Where there is no room for
    that file, the parts are asked for again, and kept in memory.
    """
    indices = list(np.ndindex(stack))
    first = part(indices[0])
    shape = (*stack, *first.shape)
    if len(indices) == 1:
        return first.reshape(shape)
    if first.nbytes * len(indices) > LARGEST_IN_MEMORY:
        with suppress(OSError), tempfile.TemporaryFile(dir=folder_for_large_files()) as file:
            for index in indices:
                file.write(np.ascontiguousarray(part(index) if any(index) else first).data)
            file.flush()
            return np.asarray(np.memmap(file, first.dtype, "r", shape=shape))
    whole = np.empty(shape, first.dtype)
    for index in indices:
        whole[index] = part(index) if any(index) else first
    return whole


def snapshot(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, order: Literal["C", "F"]
) -> np.ndarray:
    """A read-only copy of the array that fills a file from `offset` on.

    The file itself is mapped only if there is no room for a copy, since the system kills a process
    whose mapped file is emptied, as `cp` and `np.save` do before they write.
    """
    with path.open("rb") as source:
        source.seek(offset)
        if math.prod(shape) * dtype.itemsize <= LARGEST_IN_MEMORY:
            return np.frombuffer(source.read(), dtype).reshape(shape, order=order)
        with suppress(OSError), tempfile.TemporaryFile(dir=folder_for_large_files()) as copy:
            shutil.copyfileobj(source, copy, COPIED_AT_ONCE)
            copy.flush()
            return np.asarray(np.memmap(copy, dtype, "r", 0, shape, order))
    return np.asarray(np.memmap(path, dtype, "r", offset, shape, order))


def folder_for_large_files() -> str | None:
    return LARGE_FILES if "TMPDIR" not in os.environ and os.access(LARGE_FILES, os.W_OK) else None
