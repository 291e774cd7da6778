"""NumPy's .npy and .npz. Nothing is ever unpickled."""

from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.values import is_numeric
from spdhg_jax.io.guards import check_length, check_size
from spdhg_jax.io.paths import atomic_write

PICKLED = "the array holds pickled objects, which are unsafe to load; save it as a numeric array"


def read(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(PICKLED)
        check_length(shape, dtype.itemsize, path.stat().st_size - file.tell())
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_archive(path: Path, only: str | None) -> dict[str, np.ndarray]:
    import zipfile

    arrays, pickled = {}, False
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename or only not in (None, name):
                continue
            with archive.open(member) as file:
                shape, dtype = _header(file)
                pickled |= dtype.hasobject
                if is_numeric(dtype):
                    check_size(shape, dtype.itemsize, path.stat().st_size)
                    check_length(shape, dtype.itemsize, member.file_size - file.tell())
                    file.seek(0)
                    arrays[name] = npy_format.read_array(file, allow_pickle=False)
    if pickled and not arrays:
        raise InputError(PICKLED)
    return arrays


def write(path: Path, array: np.ndarray) -> None:
    with atomic_write(path) as temporary:
        np.save(temporary, array, allow_pickle=False)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy_format.read_magic(file) == (1, 0)
    parse = (
        npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    )
    shape, _, dtype = parse(file)
    return shape, dtype
