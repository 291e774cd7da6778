"""MRI files to NumPy records. Nothing here imports JAX or prints."""

from spdhg_jax._core.scan import Scan
from spdhg_jax.io.arrays.labelling import as_scan
from spdhg_jax.io.read import read_scan
from spdhg_jax.io.summary import describe

__all__ = ["Scan", "as_scan", "describe", "read_scan"]
