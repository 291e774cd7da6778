"""Looks a scan over for its noise, and for faults that the plain model would paint in."""

import numpy as np

from spdhg_jax._core.scan import Scan, kspace_of, trajectory_of
from spdhg_jax._core.text import counted
from spdhg_jax.errors import InputError
from spdhg_jax.mri.calibration.espirit import calibration_box
from spdhg_jax.mri.calibration.mixing import mixed_maps, whitening
from spdhg_jax.mri.inspection.folding import is_folded
from spdhg_jax.mri.inspection.noise import coil_weights, estimate_noise
from spdhg_jax.mri.inspection.spikes import find_spikes
from spdhg_jax.recon.choosing.decisions import Decisions
from spdhg_jax.recon.slices.centres import centre_of
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.samples import Index, Samples, spread_over

# Data can be quieter than their noise scan, as when they are averages. An estimate is seldom low.
_OVER_THE_ESTIMATE = 1.3


def without_spikes(scan: Scan, samples: Samples, decisions: Decisions) -> Samples:
    if decisions.settings.despike is False:
        return samples
    found = ((i, find_spikes(**one_image(scan, samples, i))) for i in samples.slices)
    spikes = {index: np.nonzero(where) for index, where in found if where.any()}
    if not spikes:
        return samples
    count = sum(len(places[0]) for places in spikes.values())
    finding = f"spikes in {counted(count, 'sample')}"
    action = "they are left out", ("--despike", "--no-despike")
    return (
        samples.without(spikes) if decisions.propose("despike", True, finding, *action) else samples
    )


def virtual_coils(scan: Scan, samples: Samples, decisions: Decisions) -> Coils:
    """Whitened by the noise scan; or else with those of clearly more noise turned down."""
    settings = decisions.settings
    if settings.whiten is False or scan.coils == 1:
        return Coils.compressed(scan, samples, settings.virtual_coils)
    if scan.noise is not None and (white := whitening(scan.noise)) is not None:
        return Coils.compressed(scan, samples, settings.virtual_coils, white)
    looks = [coil_weights(**one_image(scan, samples, i)) for i in spread_over(samples.slices)]
    gains = np.median([np.ones(scan.coils) if g is None else g for g in looks], axis=0)
    if len(noisy := np.flatnonzero(gains < 1)):
        names = f"coil{'s' * (len(noisy) > 1)} {','.join(map(str, noisy))}"
        finding = f"up to {1 / gains.min():.0f} times the usual noise in {names}"
        action = "the coils are weighted", ("--whiten", "--no-whiten")
        if decisions.propose("whiten", True, finding, *action):
            return Coils.compressed(scan, samples, settings.virtual_coils, gains=gains)
    return Coils.compressed(scan, samples, settings.virtual_coils)


def noise_level(scan: Scan, samples: Samples, decisions: Decisions) -> float:
    """In the data's units. It shapes the maps only if it enters the settings."""
    if (given := decisions.settings.noise_level) is not None:
        return float(given)
    looks = (estimate_noise(**one_image(scan, samples, i)) for i in spread_over(samples.slices))
    level = float(np.median(list(looks)))
    if scan.noise is not None and scan.noise.any():
        measured = np.linalg.norm(scan.noise.astype(complex)) / scan.noise.size**0.5
        level = min(float(measured), _OVER_THE_ESTIMATE * level)
    level = rounded(level)
    if decisions.settings.is_open:
        decisions.choose(None, noise_level=level)
    return level


def map_sets(
    scan: Scan, samples: Samples, coils: Coils, noise: float, decisions: Decisions
) -> None:
    if decisions.settings.map_sets is not None:
        return
    may_fold = scan.maps is None and scan.trajectory is None and coils.count > 1
    owners = spread_over(samples.series() if scan.frame_counters else samples.slices)
    if may_fold and any(_is_folded(scan, samples, coils, noise, owner) for owner in owners):
        finding = "the object is wider than the field of view"
        action = "it gets two sets of maps", ("--map-sets 2", "--map-sets 1")
        if decisions.propose("map_sets", 2, finding, *action):
            return
    decisions.choose(None, map_sets=1)


def rounded(value: float) -> float:
    """To what an estimate can tell, so that it reads well and is the same on every machine."""
    return float(f"{value:.2g}")


def _is_folded(scan: Scan, samples: Samples, coils: Coils, noise: float, owner: Index) -> bool:
    try:
        region = centre_of(scan, samples, owner)
    except InputError:  # the maps will refuse it, and name the slice
        return False
    if not region.suits_espirit(scan.image_shape):
        return False
    centre = region.looks[:1, :, *calibration_box(region.sampled)]
    if not is_folded(mixed_maps(coils.mix, centre)[0], noise):
        return False
    # The noise of a faulty coil that has not been turned down looks like a second object.
    image = samples.images_with_data(owner)[0]
    gains = coil_weights(**one_image(scan, samples, image))
    return gains is None or is_folded(mixed_maps(np.diag(gains), centre)[0], noise)


def one_image(scan: Scan, samples: Samples, index: Index) -> dict:
    points = None if scan.trajectory is None else trajectory_of(scan, index)
    return {"kspace": kspace_of(scan, index), "mask": samples.masks[index], "trajectory": points}
