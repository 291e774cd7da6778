"""Whether a scan is partial Fourier, and the penalty on its phase that then joins g."""

import jax.numpy as jnp
import numpy as np

from spdhg_jax._core.scan import Scan, kspace_of
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.mixing import mixed
from spdhg_jax.mri.partial_fourier import OffPhase, is_partial, smooth_phase
from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.choosing.survey import rounded
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, spread_over

_OVER_THE_NOISE = 2.0  # so a part that the data do measure moves by no more than their noise


def choose_phase_weight(scan: Scan, samples: Samples, noise: float, decisions: Decisions) -> None:
    """`noise` is that of a pixel of the scaled image; with 0 there is no penalty."""
    applies = scan.trajectory is None and scan.basis is None
    if decisions.settings.phase_weight and not applies:
        raise InputError(
            "phase_weight (--phase-weight) is for Cartesian scans with no basis; leave it out"
        )
    if decisions.settings.phase_weight is not None or not applies or not noise:
        return
    # Frames that are drawn at random may each be lopsided, where all of them together are not.
    if is_partial(np.logical_or.reduce(list(samples.masks.values()))) and all(
        is_partial(samples.masks[index]) for index in spread_over(samples.slices)
    ):
        weight = rounded(_OVER_THE_NOISE * noise)
        flags = f"--phase-weight {weight:g}", "--phase-weight 0"
        finding, action = "the scan is partial Fourier", "a smooth phase fills in the rest"
        decisions.propose("phase_weight", weight, finding, action, flags)


def phase_penalty(
    scan: Scan,
    samples: Samples,
    coils: Coils,
    index: Index,
    maps: np.ndarray,
    scale: float,
    noise: float,
) -> OffPhase:
    """With a weight of 1, for x as the solver has it. `maps` are `(set, coil, *image_shape)`."""

    def of(image: Index, one_set: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mask = samples.masks.get(image, np.zeros(scan.image_shape, bool)) | ~samples.kept(image)
        virtual = mixed(coils.mix, kspace_of(scan, image))
        scaled = (samples.ordered(coil * samples.kept(image) / scale) for coil in virtual)
        return smooth_phase(scaled, one_set, samples.ordered(mask), noise / scale)

    parts = [of(image, one_set) for one_set in maps for image in samples.images(index)]
    sets, frames = (len(maps),) * (len(maps) > 1), (-1,) * samples.is_series(index)
    phase, trust = (
        np.reshape(part, (*sets, *frames, *samples.shape)) for part in zip(*parts, strict=True)
    )
    return OffPhase(jnp.asarray(trust), jnp.asarray(phase))
