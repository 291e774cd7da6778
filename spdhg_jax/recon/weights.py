"""The weight of each regulariser, from the noise, the sampling and the image's own structure.

A regulariser is a prior, and its best weight is the variance of the noise over the typical size of
what it penalises. That size is unknown, so it is put between the noise itself and two measures of
the image's structure. `python -m experiments.defaults` measures the result.
"""

import math
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.espirit import calibration_box
from spdhg_jax.mri.calibration.mixing import mixed_maps
from spdhg_jax.mri.inspection.image import coarse_slope, fine_detail
from spdhg_jax.mri.inspection.samples import ImageSamples
from spdhg_jax.recon.choices import one_image, rounded
from spdhg_jax.recon.models import MODELS, Model
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.centres import centre_of
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, spread_over

_SPACE_BESIDE_TIME = 0.5  # the other frames tell more of a pixel than its neighbours do
_FAINTEST_DETAIL = 0.5  # of the noise; less cannot be measured
_USUAL_SLOPE = 0.04  # that of a head
_OF_FLATNESS = 0.7  # fitted; a Laplace prior would give 1, if coarse slopes told all of fine ones
_SLOPES = (0.3, 3.0)  # times the usual one; the rule was fitted between these

# With less weight than these give, a fourfold acceleration doubled the error of clean real scans.
_LEAST_NOISE, _LEAST_NOISE_TO_DETAIL = 0.006, 0.1


class Traits(NamedTuple):
    """What the weights follow."""

    noise: float
    """σ, over the data's scale."""
    density: float
    """The number of samples for each pixel."""
    noise_to_detail: float
    flatness: float
    """The usual slope over this object's."""
    least_noise: float
    """What the errors of the maps count as, over the data's scale. Given maps are estimates too."""

    def weight(self, model: Model) -> float:
        """However clean the scan, it is no less than what holds back the errors of its maps."""
        if not self.least_noise:
            return self._by_the_prior(model)
        least = Traits(self.least_noise, self.density, _LEAST_NOISE_TO_DETAIL, 1.0, 0.0)
        return max(self._by_the_prior(model), least._by_the_prior(model))

    def _by_the_prior(self, model: Model) -> float:
        weight = model.relative_weight * self.density**0.5 * self.noise_to_detail**model.steepness
        # The weight of a square is a ratio of variances, as in Wiener's filter, and has no unit.
        return weight if model.degree == 2 else weight * self.noise * self.flatness**_OF_FLATNESS


def traits(
    scan: Scan,
    samples: Samples,
    coils: Coils,
    noise: float,
    map_error: float,
    brightness: float,
    scale: float,
) -> Traits:
    """`map_error` is a share of `brightness`, which is in the data's units as `noise` is."""
    examined = spread_over(samples.slices)
    images = (ImageSamples.of(**one_image(scan, samples, index)) for index in examined)
    detail = float(np.median([fine_detail(image, coils.mix, noise) for image in images]))
    noise = math.hypot(noise, map_error * brightness)
    owners = spread_over(samples.series()) if scan.frame_counters else examined
    slope = np.median([_slope(scan, samples, coils, owner) for owner in owners])
    return Traits(
        noise=noise / scale,
        density=samples.mean_count / math.prod(scan.image_shape),
        noise_to_detail=noise / max(detail, _FAINTEST_DETAIL * noise),
        flatness=1 / float(np.clip(slope / _USUAL_SLOPE, *_SLOPES)),
        least_noise=_LEAST_NOISE * brightness / scale if scan.coils > 1 else 0.0,
    )


def chosen_weights(settings: ReconSettings, map_peak: float, found: Traits) -> list[float]:
    """Regularisers of one kind share a weight. It follows maps whose size is not 1."""
    models = [MODELS[name] for name in settings.regularisers]
    kinds = [model.joins_frames for model in models]
    in_space = _SPACE_BESIDE_TIME if any(kinds) else 1
    if any(kinds):  # most of the fine detail stands still, and says nothing of the changes
        found = found._replace(noise_to_detail=1.0)
    shares = [(1 if joins else in_space) / kinds.count(joins) for joins in kinds]
    lams = (
        share * found.weight(model) * map_peak**model.degree
        for model, share in zip(models, shares, strict=True)
    )
    return [_strength(settings) * rounded(lam) for lam in lams]


def _strength(settings: ReconSettings) -> float:
    return 1.0 if settings.strength is None else float(settings.strength)


def _slope(scan: Scan, samples: Samples, coils: Coils, owner: Index) -> float:
    try:
        centre = centre_of(scan, samples, owner)
    except InputError:  # with given maps, a scan needs no calibration region
        return _USUAL_SLOPE
    if not centre.suits_espirit(scan.image_shape):
        return _USUAL_SLOPE
    region = centre.calibration_images[:1, :, *calibration_box(centre.sampled)]
    return coarse_slope(mixed_maps(coils.mix, region)[0])
