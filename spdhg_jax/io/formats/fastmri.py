"""fastMRI files: `kspace` as (slice, [coil,] readout, phase), beside an ISMRMRD header."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax._core.centred import remove_oversampling
from spdhg_jax._core.scan import Acquisition, Geometry, Scan, sampled_anywhere
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import infer_cartesian_axes
from spdhg_jax.io.arrays.layout import as_complex, as_numbers, check_values, rearrange
from spdhg_jax.io.arrays.options import Options, check_own_grid
from spdhg_jax.io.formats import hdf5
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.mrd_contents import Header
from spdhg_jax.io.spool import stacked

if TYPE_CHECKING:
    import h5py

AXES = ("slice", "coil", "y", "x")
COMPANIONS = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc")
ATTRIBUTES = ("acquisition", "patient_id", "num_low_frequency")


def recognise(source: Source) -> bool:
    if source.name not in (None, "kspace") or "kspace" not in hdf5.contents(source):
        return False
    with hdf5.open_file(source.path) as file:
        kspace = hdf5.datasets(file).get("kspace")
        if kspace is not None and _other_layout(file):
            return True
        is_complex = kspace is not None and kspace.dtype.kind in "cV"
        return is_complex and file["kspace"].ndim in ((3, 4) if _is_marked(file) else (4,))


def read(source: Source, options: Options) -> Scan | None:
    if options.axes or options.trajectory or options.domain not in (None, "kspace"):
        return None
    with hdf5.open_file(source.path) as file:
        stored, warnings = file["kspace"], []
        if layout := _other_layout(file):
            raise InputError(f"this is {layout} and save that as an array")
        hdf5.check_dataset(stored)
        if not _is_marked(file):
            if stored.shape[1] > min(stored.shape[2:]) or _is_volume(stored):
                return None
            warnings.append(
                f"the {dimensions(stored.shape)} k-space is read as fastMRI's slice,coil,y,x, "
                "by its name alone; if that is wrong, pass axes (--axes)"
            )
        input_axes = AXES if stored.ndim == 4 else ("slice", "y", "x")
        geometry, acquisition = None, Acquisition()
        if "ismrmrd_header" in file:
            header = Header.parse(hdf5.load(file["ismrmrd_header"]))
            geometry, acquisition = _geometry(file, header, stored.shape[-2:]), header.acquisition()
        grid = geometry.interpolated if geometry else stored.shape[-2:]
        lines = (hdf5.load(file["mask"]).squeeze() if "mask" in file else np.ones(())) != 0
        if lines.shape not in (stored.shape[axis:] for axis in range(1, stored.ndim + 1)):
            raise InputError(
                f"the file's mask is {dimensions(lines.shape)}, which does not suit its k-space; "
                "pass axes (--axes) to read the k-space alone"
            )

        def one_slice(index: tuple[int, ...]) -> np.ndarray:
            one = as_complex(as_numbers(stored[index], "k-space")) * lines
            one = rearrange(one, input_axes[1:], AXES[1:])
            one, _ = remove_oversampling(one, sampled_anywhere(one), grid[0], axis=-2)
            return np.ascontiguousarray(one, np.complex64)

        kspace, notes = stacked(stored.shape[:1], one_slice), ["y is the readout"]
        if grid[0] < stored.shape[-2]:
            notes.append(f"readout oversampling removed: {stored.shape[-2]} samples to {grid[0]}")
    check_values(kspace, "k-space")
    scan = Scan(
        kspace=kspace,
        axes=AXES,
        image_shape=grid,
        notes=tuple(notes),
        warnings=tuple(warnings),
        format=FORMAT.name,
        input_axes=input_axes,
        geometry=geometry,
        acquisition=acquisition,
    )
    check_own_grid(scan, options)
    return scan


def _other_layout(file: "h5py.File") -> str | None:
    """The name of one that is not read, and the steps that its k-space lacks."""
    if file["kspace"].ndim != 5:
        return None
    if "temptv" in file or (file["kspace"].shape[:3] == (2, 288, 640)):
        return (
            "a fastMRI breast scan, whose trajectory is not stored; join its real and imaginary "
            "parts, make its golden-angle spokes for --traj, transform it along the partitions,"
        )
    if "calibration_data" in file:
        return (
            "a fastMRI prostate scan, whose averages sample different lines with different "
            "phases; combine them, or for diffusion correct the echo-planar readouts,"
        )
    return None


def _is_marked(file: "h5py.File") -> bool:
    return any(key in file for key in COMPANIONS) or any(key in file.attrs for key in ATTRIBUTES)


def _is_volume(stored: "h5py.Dataset") -> bool:
    """Whether, as a bare array, it would be read as one."""
    with suppress(InputError):
        return "z" in infer_cartesian_axes(as_numbers(stored[()], "k-space"))
    return False


def _geometry(file: "h5py.File", header: Header, stored: tuple[int, ...]) -> Geometry:
    """fastMRI's reference images are crops from (N − n) // 2, so the voxels stay as encoded."""
    encoding = header.encoding()
    space = encoding.reconstructed
    _, phase, readout = encoding.encoded.field_of_view
    sides = (space.field_of_view[0] / space.matrix[0], readout / stored[0], phase / stored[1])
    voxels = sides if min(sides) > 0 else None
    stated = tuple(map(min, space.matrix[:0:-1], stored))
    # A scan that is narrower than its header is cropped to a square.
    matrix = (min(stored),) * 2 if stored[1] < space.matrix[1] else stated
    for name in COMPANIONS[1:]:
        shape = getattr(file.get(name), "shape", ())[1:]
        if len(shape) == 2 and all(0 < n <= side for n, side in zip(shape, stored, strict=True)):
            matrix = shape
    rows = max(stated[0], matrix[0])
    rows += rows % 2 > stored[0] % 2  # or the centred grid would begin a row after the crop
    grid = rows, stored[1]
    corner = tuple(
        (full - n) // 2 - (full // 2 - side // 2)
        for full, side, n in zip(stored, grid, matrix, strict=True)
    )
    return Geometry(grid, matrix, voxels, corner=corner)


FORMAT = Format("fastMRI", (".h5",), recognise, read_scan=read)
