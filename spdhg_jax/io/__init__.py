"""MRI files to NumPy records, and back. Nothing here imports JAX or prints."""

from spdhg_jax.io.arrays import as_scan
from spdhg_jax.io.calibration import calibration_region
from spdhg_jax.io.paths import atomic_write, source_files
from spdhg_jax.io.read import read_scan
from spdhg_jax.io.scan import Scan
from spdhg_jax.io.summary import describe
from spdhg_jax.io.write import arrange_image, check_output, write_image, write_maps

__all__ = [
    "Scan",
    "arrange_image",
    "as_scan",
    "atomic_write",
    "calibration_region",
    "check_output",
    "describe",
    "read_scan",
    "source_files",
    "write_image",
    "write_maps",
]
