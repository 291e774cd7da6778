"""Every format, in the order in which a file is tried against them."""

import importlib

from spdhg_jax.io.formats.contract import Format

# Each is a module with a `FORMAT`, or MODULE:NAME. A format comes before any that it is built on,
# as those inside HDF5 files do.
_MODULES = (
    "foreign:LOOKALIKES",
    "arrays.cfl",
    "arrays.npy",
    "arrays.npy:ARCHIVE_FORMAT",
    "arrays.mat",
    "raw.mrd",
    "raw.fastmri",
    "arrays.hdf5",
    "raw.twix",
    "raw.mrd_stream",
    "pictures.nifti",
    "pictures.dicom",
    "pictures.png",
    "pictures.gif",
    "foreign:OTHERS",
)


def _formats(entry: str) -> tuple[Format, ...]:
    module, _, name = entry.partition(":")
    found = getattr(importlib.import_module(f"{__package__}.{module}"), name or "FORMAT")
    return (found,) if isinstance(found, Format) else tuple(found)


FORMATS = tuple(format for entry in _MODULES for format in _formats(entry))
WRITERS = {suffix: format for format in FORMATS if format.write for suffix in format.suffixes}
