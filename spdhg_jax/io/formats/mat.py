"""MATLAB files, as MathWorks' "MAT-File Format" defines them: v4, v5 (also -v6, -v7) and v7.3.

SciPy reads v4, and h5py v7.3. v5 has a parser of its own, because there `scipy.io.loadmat` crashes
the interpreter on some damaged files, and inflates a variable before it looks at its size.
"""

import io
import re
import struct
from functools import partial
from pathlib import Path

import numpy as np

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import is_numeric
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats import hdf5, mat5
from spdhg_jax.io.formats.contract import Format, Output, Source

MAX_VARIABLE_BYTES = 2**31
# The header ends with the version and a mark of the byte order. The text before them is free.
VERSION = slice(124, 128)
V5_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
V4_HEADER = re.compile(rb"(.{20})[A-Za-z][^\0]{0,254}\0", re.DOTALL)  # five integers, and a name
V73_MARKS = (b"\0\2IM", b"\2\0MI")


def recognise(source: Source) -> bool:
    start = source.start
    has_header = start[VERSION] in (*V5_ORDERS, *V73_MARKS) or start.startswith(b"MATLAB")
    return has_header or _is_v4(start)


def read(path: Path) -> dict[str, Variable]:
    """The numeric arrays by name. A field of a struct is named `struct.field`."""
    start = Source(path).start
    if _is_v4(start):
        return _read_v4(path)
    if start[VERSION] in V73_MARKS:
        return _read_hdf5(path)
    return mat5.read(path, V5_ORDERS[start[VERSION]])


def write(path: Path, output: Output) -> None:
    from scipy.io import savemat

    if output.array.nbytes >= MAX_VARIABLE_BYTES:
        raise InputError(f"{printable(path)} would pass MATLAB's limit of 2 GiB; use .npy or .cfl")
    with atomic_write(path) as file:
        savemat(file, {output.name: output.arranged()})


def _is_v4(start: bytes) -> bool:
    """There is no signature, but few other files begin with a valid header."""
    if not (header := V4_HEADER.match(start)):
        return False
    for machine, order in enumerate("<>"):
        code, _, _, imaginary, name_bytes = struct.unpack(f"{order}5I", header[1])
        # The decimal digits of the code are the machine, a zero, the precision and the kind.
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision <= 5 and kind <= 2 and imaginary <= 1 and 1 < name_bytes <= 256:
            return True
    return False


def _read_v4(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat

    found = loadmat(io.BytesIO(path.read_bytes()))  # from a file, it allocates any claimed size
    return {
        name: Variable(array.shape, array.dtype, array.view)
        for name, array in found.items()
        if isinstance(array, np.ndarray) and is_numeric(array.dtype)
    }


def _read_hdf5(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        return hdf5.load_from(path, name).T  # MATLAB is column-major

    with hdf5.open_file(path) as file:
        return {
            name.replace("/", "."): Variable(item.shape[::-1], item.dtype, partial(load, name))
            for name, item in hdf5.datasets(file).items()
            if item.shape
            and not name.startswith("#")
            and is_numeric(item.dtype)
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
            and "MATLAB_empty" not in item.attrs
            and "MATLAB_sparse" not in item.parent.attrs
        }


FORMAT = Format("MATLAB", (".mat",), recognise, read_arrays=read, write=write)
