"""MATLAB v4: matrices one after another, each behind five integers and its name."""

import struct
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spdhg_jax.io.arrays.values import joined
from spdhg_jax.io.arrays.variables import Variable

HEADER_BYTES = 20
LONGEST_NAME = 256
PRECISIONS = ("f8", "f4", "i4", "i2", "u2", "u1")
NUMERIC, TEXT, SPARSE = range(3)


class Header(NamedTuple):
    name: str
    kind: int
    shape: tuple[int, int]
    dtype: np.dtype
    parts: int  # 2 if the imaginary part follows the real one
    length: int  # in bytes, with the name


def recognise(start: bytes) -> bool:
    """There is no signature, but few other files begin with a valid header."""
    return _header(start) is not None


def read(path: Path) -> dict[str, Variable]:
    variables, position, size = {}, 0, path.stat().st_size
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            if (header := _header(file.read(HEADER_BYTES + LONGEST_NAME))) is None:
                raise ValueError("not a matrix")
            start = position + header.length
            rows, columns = header.shape
            position = start + header.parts * rows * columns * header.dtype.itemsize
            if position > size:
                raise EOFError
            if header.kind == NUMERIC:
                dtype = header.dtype if header.parts == 1 else np.dtype(complex)
                load = partial(_load, path, start, header)
                variables[header.name] = Variable(header.shape, dtype, load)
    return variables


def _header(content: bytes) -> Header | None:
    if len(content) < HEADER_BYTES:
        return None
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", content)
        # The decimal digits of the code are the machine, a zero, the precision and the kind.
        precision, kind = divmod(code - 1000 * machine, 10)
        name, end, _ = content[HEADER_BYTES : HEADER_BYTES + name_bytes].partition(b"\0")
        is_named = name[:1].isalpha() and end and name_bytes <= LONGEST_NAME
        if 0 <= precision < len(PRECISIONS) and kind <= SPARSE and imaginary <= 1 and is_named:
            dtype, length = np.dtype(order + PRECISIONS[precision]), HEADER_BYTES + name_bytes
            shape = rows, columns
            return Header(name.decode("latin-1"), kind, shape, dtype, 1 + imaginary, length)
    return None


def _load(path: Path, start: int, header: Header) -> np.ndarray:
    rows, columns = header.shape
    numbers = np.fromfile(path, header.dtype, header.parts * rows * columns, offset=start)
    parts = numbers.reshape(header.parts, columns, rows).swapaxes(1, 2)
    return parts[0] if header.parts == 1 else joined(*parts)
