"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import os
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import is_numeric
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.atomic import atomic_write, write_elements
from spdhg_jax.io.formats.contract import Format, Output, Source
from spdhg_jax.io.guards import check_length, check_size
from spdhg_jax.io.spool import snapshot

SIGNATURE = b"\x93NUMPY"
PICKLED = "the array holds pickled objects, which are unsafe to load; save it as a numeric array"


def read(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        shape, is_fortran, dtype = _header(file)
        if dtype.hasobject:
            raise InputError(PICKLED)
        stored = path.stat().st_size - (start := file.tell())
        if stored > (size := math.prod(shape) * dtype.itemsize):
            file.seek(size, os.SEEK_CUR)
            if file.read(len(SIGNATURE)) == SIGNATURE:
                raise InputError("the file holds several arrays in a row; save them with np.savez")
        check_length(shape, dtype.itemsize, stored)
    load = partial(snapshot, path, start, shape, dtype, "F" if is_fortran else "C")
    return {"": Variable(shape, dtype, load)}


def recognise_archive(source: Source) -> bool:
    """A zip file that holds a .npy. One that is cut short has lost its index, but not its start."""
    if not source.start.startswith(b"PK"):
        return False
    if b".npy" in source.start:
        return True
    import zipfile

    with zipfile.ZipFile(source.path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def read_archive(path: Path) -> dict[str, Variable]:
    import zipfile

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            shape, _, dtype = _header(file)
            check_size(shape, dtype.itemsize, min(member.compress_size, path.stat().st_size))
            check_length(shape, dtype.itemsize, member.file_size - file.tell())
            file.seek(0)
            return npy_format.read_array(file, allow_pickle=False)

    variables, pickled = {}, False
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            pickled |= dtype.hasobject
            if is_numeric(dtype):
                name = member.filename.removesuffix(".npy")
                variables[name] = Variable(shape, dtype, partial(load, member))
    if pickled and not variables:
        raise InputError(PICKLED)
    return variables


def write(path: Path, output: Output) -> None:
    array = output.arranged()
    header = npy_format.header_data_from_array_1_0(array)
    with atomic_write(path) as file:
        npy_format.write_array_header_1_0(file, header)
        write_elements(file, array.T if header["fortran_order"] else array, array.dtype)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_first_version = npy_format.read_magic(file) == (1, 0)
    parse = (
        npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    )
    return parse(file)


FORMAT = Format(
    "NumPy",
    (".npy",),
    lambda source: source.start.startswith(SIGNATURE),
    read_arrays=read,
    write=write,
)
ARCHIVE_FORMAT = Format(
    "NumPy archive",
    (".npz",),
    recognise_archive,
    read_arrays=read_archive,
)
