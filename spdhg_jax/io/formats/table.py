"""Every format, in the order in which a file is tried against them."""

from spdhg_jax.io.formats import (
    cfl,
    dicom,
    fastmri,
    foreign,
    gif,
    hdf5,
    mat,
    mrd,
    mrd_stream,
    nifti,
    npy,
    png,
    twix,
)

# A format comes before any that it is built on, as those inside HDF5 files do.
FORMATS = (
    *foreign.LOOKALIKES,
    cfl.FORMAT,
    npy.FORMAT,
    npy.ARCHIVE_FORMAT,
    mat.FORMAT,
    mrd.FORMAT,
    fastmri.FORMAT,
    hdf5.FORMAT,
    twix.FORMAT,
    mrd_stream.FORMAT,
    nifti.FORMAT,
    dicom.FORMAT,
    png.FORMAT,
    gif.FORMAT,
    *foreign.OTHERS,
)
WRITERS = {suffix: format for format in FORMATS if format.write for suffix in format.suffixes}
