"""The automatic scale of the data."""

import numpy as np
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.scan import Scan, kspace_of
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.mri.sense import Fourier
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples


def brightness(scan: Scan, samples: Samples, coils: Coils, index: Index) -> float:
    """The mean of the zero-filled root-sum-of-squares, weighted by itself.

    Neither empty background nor a few bright spots move it much. Off the grid, the density of
    the samples is compensated.
    """
    fourier = samples.fourier(index)
    # The squares of data as small or large as a scanner's may not fit float32.
    unit = max(float(np.abs(coil).max()) for coil in kspace_of(scan, index))
    power = np.zeros(fourier.shape, np.float32)
    for data in coils.packed(index, fourier, unit):
        power += np.asarray(_back_projected_power(fourier, data))
    return unit * float(power.sum(dtype=float) / np.sqrt(power).sum(dtype=float))


@program
def _back_projected_power(fourier: Fourier, data: Array) -> Array:
    return abs_squared(fourier.adjoint(data[0]))
