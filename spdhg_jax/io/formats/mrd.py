"""ISMRMRD (MRD) in HDF5: an XML header and a table of acquisitions, in a group."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.formats import hdf5
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.mrd_contents import Header, scan_of
from spdhg_jax.io.scanner.readouts import Remarks

if TYPE_CHECKING:
    import h5py

BLOCK = 128  # acquisitions that are read at once


def recognise(source: Source) -> bool:
    if not hdf5.recognise(source):
        return False
    with hdf5.open_file(source.path) as file:
        return bool(_tables(file, source.name))


def read(source: Source, options: Options) -> Scan:
    with hdf5.open_file(source.path) as file:
        tables = _tables(file, source.name)
        if len(tables) > 1:
            names = printable(", ".join(tables))
            raise InputError(f"there are several scans: {names}; choose one with FILE:NAME")
        (table,) = tables.values()
        if "xml" not in table.parent:
            raise InputError("the ISMRMRD header is missing; export the scan again with its header")
        header = Header.parse(hdf5.load(table.parent["xml"]))
        hdf5.limit_cache(file)
        hdf5.check_dataset(table)

        def rows(numbers: np.ndarray) -> Iterator[np.void]:
            for start in range(0, len(numbers), BLOCK):
                # HDF5 takes a list of rows only in their order, and a range much sooner.
                wanted, places = np.unique(numbers[start : start + BLOCK], return_inverse=True)
                is_range = wanted[-1] - wanted[0] == len(wanted) - 1
                yield from table[slice(wanted[0], wanted[-1] + 1) if is_range else wanted][places]

        def samples(numbers: np.ndarray) -> Iterator[np.ndarray]:
            for row in rows(numbers):
                shape = row["head"]["active_channels"], row["head"]["number_of_samples"]
                yield np.asarray(row["data"], np.float32).view(np.complex64).reshape(shape)

        def trajectory(numbers: np.ndarray) -> Iterator[np.ndarray]:
            for row in rows(numbers):
                shape = row["head"]["number_of_samples"], row["head"]["trajectory_dimensions"]
                yield row["traj"].reshape(shape).T

        # Whole rows, since HDF5 never frees the samples of a row that is read in part.
        blocks = (table[start : start + BLOCK] for start in range(0, len(table) + 1, BLOCK))
        heads = np.concatenate([block["head"].copy() for block in blocks])
        return scan_of(header, heads, (samples, trajectory), options, Remarks(), FORMAT.name)


def _tables(file: "h5py.File", name: str | None) -> dict[str, "h5py.Dataset"]:
    """The tables of acquisitions by their group, or the one that `name` picks."""
    tables = {
        path.removesuffix("data").removesuffix("/"): dataset
        for path, dataset in hdf5.datasets(file).items()
        if path.rpartition("/")[2] == "data" and {"head", "traj"} <= {*(dataset.dtype.names or ())}
    }
    return {group: table for group, table in tables.items() if name in (None, group, f"/{group}")}


FORMAT = Format("ISMRMRD", (".h5",), recognise, read_scan=read)
