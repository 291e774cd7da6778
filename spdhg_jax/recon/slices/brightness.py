"""The automatic scale of the data."""

import numpy as np
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.scan import Scan, kspace_of
from spdhg_jax._core.vectors import abs_squared
from spdhg_jax.mri.encoding import off_grid
from spdhg_jax.mri.fourier import Fourier
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, is_shared

_ACCURACY = 1e-4


def brightness(scan: Scan, samples: Samples, coils: Coils) -> float:
    """The mean of the zero-filled root-sum-of-squares, weighted by itself, in the brightest slice.

    Neither empty background nor a few bright spots move it much. Off the grid, the density of
    the samples is compensated.
    """

    def transform(index: Index) -> Fourier:
        if scan.trajectory is None:
            return samples.fourier(index, _ACCURACY)
        points, kept = samples.points(index), samples.kept(index) if samples.spikes else None
        return off_grid(points, scan.image_shape, _ACCURACY, kept=kept, is_measured=False)

    is_fixed = scan.trajectory is not None and is_shared(scan.trajectory, 3) and not samples.spikes
    shared = transform(samples.slices[0]) if is_fixed else None
    return max(_of_slice(scan, coils, i, shared or transform(i)) for i in samples.slices)


def _of_slice(scan: Scan, coils: Coils, index: Index, fourier: Fourier) -> float:
    # The squares of data as small or large as a scanner's may not fit float32.
    unit = max(float(np.abs(coil).max()) for coil in kspace_of(scan, index))
    power = np.zeros(fourier.shape, np.float32)
    for data in coils.packed(index, fourier, unit):
        power += np.asarray(_back_projected_power(fourier, data))
    return unit * float(power.sum(dtype=float) / np.sqrt(power).sum(dtype=float))


@program
def _back_projected_power(fourier: Fourier, data: Array) -> Array:
    return abs_squared(fourier.adjoint(data[0]))
