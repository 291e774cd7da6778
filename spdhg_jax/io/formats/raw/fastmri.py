"""fastMRI files: `kspace` as (slice, [coil,] readout, phase), beside an ISMRMRD header."""

from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax._core.calibration_region import sampled_anywhere
from spdhg_jax._core.scan import Geometry, Scan
from spdhg_jax.io.arrays.layout import rearrange
from spdhg_jax.io.arrays.options import Options
from spdhg_jax.io.arrays.values import as_complex, as_numbers
from spdhg_jax.io.formats.arrays import hdf5
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.raw import mrd
from spdhg_jax.io.fourier import remove_oversampling

if TYPE_CHECKING:
    import h5py

AXES = ("slice", "coil", "y", "x")
COMPANIONS = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc")


def recognise(source: Source) -> bool:
    if not hdf5.recognise(source):
        return False
    with hdf5.open_file(source.path) as file:
        found = hdf5.datasets(file)
        if source.name not in (None, "kspace") or "kspace" not in found:
            return False
        kspace, has_companion = found["kspace"], any(key in found for key in COMPANIONS)
        is_complex = kspace.dtype.kind in "cV"
        return is_complex and (kspace.ndim == 4 or (kspace.ndim == 3 and has_companion))


def read(source: Source, options: Options) -> Scan | None:
    if options.axes or options.trajectory:
        return None
    with hdf5.open_file(source.path) as file:
        stored = file["kspace"]
        hdf5.check_dataset(stored)
        input_axes = AXES if stored.ndim == 4 else ("slice", "y", "x")
        geometry = _geometry(file, stored.shape[-2:]) if "ismrmrd_header" in file else None
        grid = geometry.interpolated if geometry else stored.shape[-2:]
        lines = hdf5.load(file["mask"]).squeeze() != 0 if "mask" in file else True

        coils = stored.shape[1] if stored.ndim == 4 else 1
        kspace = np.empty((len(stored), coils, *grid), np.complex64)
        for index in range(len(stored)):
            one = as_complex(as_numbers(stored[index], "k-space")) * lines
            one = rearrange(one, input_axes[1:], AXES[1:])
            kspace[index], _ = remove_oversampling(one, sampled_anywhere(one), grid[0], axis=-2)
        notes = ["y is the readout"]
        if grid[0] < stored.shape[-2]:
            notes.append(f"readout oversampling removed: {stored.shape[-2]} samples to {grid[0]}")
    return Scan(
        kspace=kspace,
        axes=AXES,
        image_shape=grid,
        notes=tuple(notes),
        format="fastMRI",
        input_axes=input_axes,
        geometry=geometry,
    )


def _geometry(file: "h5py.File", encoded: tuple[int, ...]) -> Geometry:
    """fastMRI's reference images are central crops, never interpolated."""
    space = mrd.read_encoding(mrd.parse_header(file["ismrmrd_header"])).reconstructed
    matrix = tuple(map(min, space.matrix[:0:-1], encoded))
    thickness, phase, readout = np.divide(space.field_of_view, space.matrix).tolist()
    voxel_size = (thickness, readout, phase)
    is_known = all(0 < side < np.inf for side in voxel_size)
    return Geometry((matrix[0], encoded[1]), matrix, voxel_size if is_known else None)


FORMAT = Format("fastMRI", (".h5",), recognise, read_scan=read)
