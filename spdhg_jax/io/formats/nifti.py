"""NIfTI-1 output. The header carries geometry and nothing else."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax.io.paths import atomic_write


def write(path: Path, magnitude: np.ndarray, scan: Scan, axes: Sequence[str]) -> None:
    import nibabel

    while magnitude.ndim > 3 and magnitude.shape[-1] == 1:
        magnitude = magnitude[..., 0]
    image = nibabel.Nifti1Image(magnitude.astype(np.float32), affine=None)
    if scan.geometry and scan.geometry.voxel_size:
        sides = dict(zip("zyx", scan.geometry.voxel_size, strict=True))
        zooms = [sides.get(name, sides["z"]) for name in axes[:3]]
        image.header.set_zooms(zooms + [1.0] * (magnitude.ndim - 3))
        image.header.set_xyzt_units("mm")
        if scan.geometry.affine is not None:
            image.set_qform(scan.geometry.affine, code="scanner")
            image.set_sform(scan.geometry.affine, code="scanner")
    with atomic_write(path) as temporary:
        image.to_filename(temporary)
