"""Plain arrays in an HDF5 file, and what the formats built on HDF5 share."""

from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax.io.arrays.values import is_numeric
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.guards import check_size

if TYPE_CHECKING:
    import h5py


def recognise(source: Source) -> bool:
    return source.start.startswith(b"\x89HDF")


def open_file(path: Path) -> "h5py.File":
    import h5py

    # A lock fails on some network drives, and shuts out other programs.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 refuses to differ from a handle that this process already has.
        return h5py.File(path, "r")


def datasets(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """Every dataset by its path, without following links to other files."""
    import h5py

    found: dict[str, h5py.HLObject] = {}
    file.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset)}


def check_dataset(dataset: "h5py.Dataset") -> None:
    if _fields_overlap(dataset.dtype):
        raise ValueError("overlapping fields")
    check_size(dataset.shape, dataset.dtype.itemsize, dataset.file.id.get_filesize())


def load(dataset: "h5py.Dataset") -> np.ndarray:
    check_dataset(dataset)
    return np.asarray(dataset[()])


def load_from(path: Path, name: str) -> np.ndarray:
    with open_file(path) as file:
        return load(file[name])


def read(path: Path) -> dict[str, Variable]:
    with open_file(path) as file:
        return {
            name: Variable(dataset.shape, dataset.dtype, partial(load_from, path, name))
            for name, dataset in datasets(file).items()
            if dataset.shape and is_numeric(dataset.dtype)
        }


def _fields_overlap(dtype: np.dtype) -> bool:
    """Damage to a record type can widen a field, and HDF5 then writes past the record's end."""
    fields = sorted((dtype.fields or {}).values(), key=lambda field: field[1])
    return any(_fields_overlap(field[0]) for field in fields) or any(
        field[1] + field[0].itemsize > following[1] for field, following in pairwise(fields)
    )


FORMAT = Format("HDF5", (".h5",), recognise, read_arrays=read)
