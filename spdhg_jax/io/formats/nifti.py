"""NIfTI-1 output. The header carries geometry and timing, and nothing else."""

import gzip
from pathlib import Path

import numpy as np

from spdhg_jax._core.scan import SPACE, STACK
from spdhg_jax.io.arrays.layout import volume_order
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats.contract import Format, Output
from spdhg_jax.io.paths import suffix_of

SAME_PLACE = 0.005  # mm a voxel; a header's rounding stays below this
COMPRESSION = 1  # higher levels are far slower, and gain little on floating-point numbers


def write(path: Path, output: Output) -> None:
    import nibabel

    scan = output.scan
    space = [name for name in volume_order(scan) if name in SPACE]
    axes = [*space, "slice", "frame"] if len(space) == 2 else [*space, *STACK]
    values = (np.angle if output.name == "phase" else np.abs)(output.arranged(axes))
    while values.ndim > 3 and values.shape[-1] == 1:
        values = values[..., 0]
    image = nibabel.Nifti1Image(values.astype(np.float32, copy=False), affine=None)
    voxel_size = scan.geometry and scan.geometry.voxel_size
    seconds = output.seconds if output.basis is None else None
    image.header.set_xyzt_units("mm" if voxel_size else None, "sec" if seconds else None)
    if scan.geometry and scan.geometry.voxel_size:
        sides = dict(zip("zyx", scan.geometry.voxel_size, strict=True))
        zooms = [sides.get(name, sides["z"]) for name in axes[:3]]
        image.header.set_zooms(zooms + [1.0] * (values.ndim - 3))
        if (affine := scan.geometry.affine) is not None:
            # A qform holds a rotation. For a sheared stack, nibabel stores the nearest one.
            image.set_qform(affine, code="scanner")
            if not np.allclose(image.get_qform(), affine, atol=SAME_PLACE):
                image.set_qform(affine, code="unknown")
            image.set_sform(affine, code="scanner")
    if seconds:
        image.header["pixdim"][4] = seconds
    with atomic_write(path) as file:
        if suffix_of(path) == ".nii":
            image.to_stream(file)  # type: ignore[arg-type]
        else:
            with gzip.GzipFile("", "wb", COMPRESSION, file, mtime=0) as packed:
                image.to_stream(packed)


FORMAT = Format("NIfTI", (".nii", ".nii.gz"), write=write, keeps_phase=False)
