"""MATLAB files: v5 (which -v6 and -v7 also write) and v7.3, which is HDF5.

The numeric arrays of v5 are parsed here, because `scipy.io.loadmat` crashes the interpreter on
some damaged files. The layout is that of MathWorks' "MAT-File Format".
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.values import is_numeric
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.formats.arrays import hdf5
from spdhg_jax.io.formats.contract import Format, Output, Source
from spdhg_jax.io.guards import check_length
from spdhg_jax.io.paths import atomic_write

HEADER_BYTES = 128
MAX_VARIABLE_BYTES = 2**31
STORAGE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
STORAGE_TYPES |= {12: "i8", 13: "u8"}
MATRIX, COMPRESSED = 14, 15
STRUCT_CLASS, DOUBLE_CLASS, NUMERIC_CLASSES = 2, 6, range(6, 16)
COMPLEX_FLAG = 0x800


def recognise(source: Source) -> bool:
    return source.start.startswith(b"MATLAB")


def read(path: Path) -> dict[str, Variable]:
    """The numeric arrays by name. A field of a struct is named `struct.field`."""
    content = np.memmap(path, np.uint8, "r").data
    order = {b"IM": "<", b"MI": ">"}[bytes(content[126:HEADER_BYTES])]
    if struct.unpack_from(f"{order}H", content, 124) == (0x200,):
        return _read_hdf5(path)
    arrays: dict[str, np.ndarray] = {}
    for kind, body in _elements(content[HEADER_BYTES:], order):
        if kind == COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
        if kind != MATRIX:
            raise ValueError("not a variable")
        arrays.update(_arrays(body, order, None))
    return {name: Variable.of(array) for name, array in arrays.items()}


def write(path: Path, output: Output) -> None:
    from scipy.io import savemat

    array = output.arranged()
    if array.nbytes >= MAX_VARIABLE_BYTES:
        raise InputError(f"{printable(path)} would pass MATLAB's limit of 2 GiB; use .npy or .cfl")
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        savemat(file, {output.name: array})


def _read_hdf5(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        return hdf5.load_from(path, name).T  # MATLAB is column-major

    with hdf5.open_file(path) as file:
        return {
            name.replace("/", "."): Variable(
                dataset.shape[::-1], dataset.dtype, partial(load, name)
            )
            for name, dataset in hdf5.datasets(file).items()
            if dataset.shape
            and not name.startswith("#")
            and is_numeric(dataset.dtype)
            and dataset.attrs.get("MATLAB_class") not in (b"char", "char")
            and "MATLAB_empty" not in dataset.attrs
        }


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each tagged element."""
    position = 0
    while position < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if kind >> 16:  # a small element shares eight bytes with its tag
            kind, size, start = kind & 0xFFFF, kind >> 16, position + 4
            position += 8
        else:
            start = position + 8
            position = start + size + (0 if kind == COMPRESSED else -size % 8)
        if start + size > len(content):
            raise EOFError
        yield kind, content[start : start + size]


def _arrays(
    matrix: memoryview, order: str, only: str | None, field: str = ""
) -> Iterator[tuple[str, np.ndarray]]:
    if not matrix:
        return
    parts = _elements(matrix, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    matlab_class = flags & 0xFF
    if matlab_class != STRUCT_CLASS and matlab_class not in NUMERIC_CLASSES:
        return
    shape = np.frombuffer(next(parts)[1], f"{order}i4").tolist()
    name = field + bytes(next(parts)[1]).decode("latin-1")

    if matlab_class == STRUCT_CLASS and shape == [1, 1]:
        (width,) = struct.unpack(f"{order}i", next(parts)[1])
        labels = np.frombuffer(next(parts)[1], f"S{width or 1}")
        for label, (_, body) in zip(labels, parts, strict=True):
            yield from _arrays(body, order, only, f"{name}.{label.decode('latin-1')}")
    elif matlab_class in NUMERIC_CLASSES and name and only in (None, name):
        array = _numbers(*next(parts), order, shape)
        if flags & COMPLEX_FLAG:
            array = array.astype(np.complex128 if matlab_class == DOUBLE_CLASS else np.complex64)
            array.imag = _numbers(*next(parts), order, shape)
        yield name, array


def _numbers(kind: int, body: memoryview, order: str, shape: list[int]) -> np.ndarray:
    dtype = np.dtype(order + STORAGE_TYPES[kind])
    check_length(shape, dtype.itemsize, len(body))
    return np.frombuffer(body, dtype).reshape(shape, order="F")


FORMAT = Format("MATLAB", (".mat",), recognise, read_arrays=read, write=write)
