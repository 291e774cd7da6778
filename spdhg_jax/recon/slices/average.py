"""Where the solve of a series in time starts: the image of all its frames' samples together."""

import numpy as np

from spdhg_jax._core.scan import Scan, kspace_of
from spdhg_jax.mri.calibration.mixing import mixed
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples
from spdhg_jax.solvers.adaptive.first_guess import FAINTEST


def time_average(
    scan: Scan, samples: Samples, coils: Coils, series: Index, maps: np.ndarray
) -> np.ndarray:
    """`(set, *image_shape)` in the solver's order, for such `(set, coil, …)` maps on the grid."""
    frames = [index for index in samples.images(series) if index in samples.masks]
    total = sum(kspace_of(scan, index) * samples.masks[index] for index in frames)
    visits = sum(samples.masks[index].astype(np.float32) for index in frames)

    def image(coil: np.ndarray) -> np.ndarray:
        return samples.ordered(np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(coil), norm="ortho")))

    images = np.stack([image(c) for c in mixed(coils.mix, total / np.maximum(visits, 1))])
    power = np.sum(np.abs(maps) ** 2, 1)
    return np.sum(maps.conj() * images, 1) / np.maximum(power, FAINTEST * power.max() or 1)
