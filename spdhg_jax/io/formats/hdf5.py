"""Plain arrays in an HDF5 file, and what the formats built on HDF5 share."""

from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.layout import is_numeric
from spdhg_jax.io.arrays.variables import Variable
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.guards import check_size

if TYPE_CHECKING:
    import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SMALLEST_USER_BLOCK = 512
REFERENCE_BYTES = 16  # what stands in a dataset for contents of variable length


def recognise(source: Source) -> bool:
    """The signature is at the start, or behind a user block of 512, 1024, 2048… bytes."""
    size, offset = source.path.stat().st_size, 0
    with source.path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(SIGNATURE)) == SIGNATURE:
                return True
            offset = max(2 * offset, SMALLEST_USER_BLOCK)
    return False


def open_file(path: Path) -> "h5py.File":
    import h5py

    # A lock fails on some network drives, and shuts out other programs.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "open for write" in str(error):
            raise InputError(
                "a program is writing the file, or did not close it; wait for it, or run h5clear -s"
            ) from None
        # HDF5 refuses to differ from a handle that this process already has.
        return h5py.File(path, "r")


def limit_cache(file: "h5py.File") -> None:
    """HDF5 counts rows of variable length as metadata, and lets their cache grow with the file."""
    config = file.id.get_mdc_config()
    config.max_size = max(config.min_size, config.initial_size)
    file.id.set_mdc_config(config)


def contents(source: Source) -> list[str]:
    """The paths of the groups and datasets. There are none if the file is not HDF5."""
    if not recognise(source):
        return []
    with open_file(source.path) as file:
        return list(_objects(file))


def datasets(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """Every dataset by its path, without following links to other files."""
    import h5py

    return {name: item for name, item in _objects(file).items() if isinstance(item, h5py.Dataset)}


def check_dataset(dataset: "h5py.Dataset") -> None:
    import h5py

    if _fields_overlap(dataset.dtype):
        raise ValueError("overlapping fields")
    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        if not h5py.h5z.filter_avail(code := properties.get_filter(number)[0]):
            raise InputError(
                f"the array needs HDF5's filter {code}, a plugin that is not installed; "
                "save it uncompressed or with gzip, or set HDF5_PLUGIN_PATH"
            )
    stored = dataset.file.id.get_filesize()
    if not dataset.is_virtual:
        stored = min(stored, dataset.id.get_storage_size())
    check_size(dataset.shape, dataset.dtype.itemsize, stored)
    # HDF5 allocates whatever length a row claims before it looks for the contents.
    if not properties.get_nfilters() and _claimed_bytes(dataset) > dataset.file.id.get_filesize():
        raise ValueError("rows longer than the file")


def load(dataset: "h5py.Dataset") -> np.ndarray:
    check_dataset(dataset)
    return np.asarray(dataset[()])


def load_from(path: Path, name: str) -> np.ndarray:
    with open_file(path) as file:
        return load(datasets(file)[name])


def read(path: Path) -> dict[str, Variable]:
    with open_file(path) as file:
        return {
            name: Variable(dataset.shape, dataset.dtype, partial(load_from, path, name))
            for name, dataset in datasets(file).items()
            if dataset.shape and is_numeric(dataset.dtype)
        }


def _objects(file: "h5py.File") -> dict[str, "h5py.HLObject"]:
    found: dict[str | bytes, h5py.HLObject] = {}
    file.visititems(found.__setitem__)
    # h5py gives as bytes the names that are not UTF-8.
    return {n.decode("latin-1") if isinstance(n, bytes) else n: item for n, item in found.items()}


def _claimed_bytes(dataset: "h5py.Dataset") -> int:
    """The total of the lengths that rows of variable length state. Each begins with its own."""
    import h5py

    fields = dataset.dtype.fields or {"": (dataset.dtype, 0)}
    kinds = {place: h5py.check_vlen_dtype(dtype) for dtype, place, *_ in fields.values()}
    widths = {
        place: getattr(kind, "itemsize", 1) for place, kind in kinds.items() if kind is not None
    }
    # A record's layout on the disk is that in memory only with such addresses, and without text.
    has_text = dataset.dtype.names and {str, bytes} & {*kinds.values()}
    if not widths or has_text or dataset.file.id.get_create_plist().get_sizes()[0] != 8:
        return 0
    row_bytes = dataset.id.get_type().get_size() if dataset.dtype.names else REFERENCE_BYTES
    content = bytearray()
    if dataset.chunks:
        starts: list[tuple[int, ...]] = []
        dataset.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
        for start in starts:
            content += dataset.id.read_direct_chunk(start)[1]
    elif (offset := dataset.id.get_offset()) is not None:
        with open(dataset.file.filename, "rb") as file:
            file.seek(offset)
            content += file.read(min(dataset.size * row_bytes, dataset.file.id.get_filesize()))
    rows = min(len(content) // row_bytes, dataset.size)
    return sum(
        width * int(np.ndarray(rows, "<u4", content, place, (row_bytes,)).sum())
        for place, width in widths.items()
        if rows
    )


def _fields_overlap(dtype: np.dtype) -> bool:
    """Damage to a record type can widen a field, and HDF5 then writes past the record's end."""
    fields = sorted((dtype.fields or {}).values(), key=lambda field: field[1])
    return any(_fields_overlap(field[0]) for field in fields) or any(
        field[1] + field[0].itemsize > following[1] for field, following in pairwise(fields)
    )


FORMAT = Format("HDF5", (".h5",), recognise, read_arrays=read)
