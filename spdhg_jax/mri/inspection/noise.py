"""The noise of a scan that has no noise scan.

Coil maps are smooth and an object leaves some of its field of view empty, so the signal in patches
of k-space keeps to a subspace. Noise fills all directions alike, and is read from the rest.
"""

import math

import numpy as np

from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.scan import calibration_region
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError
from spdhg_jax.mri.inspection.samples import ImageSamples, box_places

_PLACES = 4096  # looked at, whatever the size of the scan
_PATCH_ENTRIES = 64  # over all coils; the cost grows with its square
_PATCHES_PER_ENTRY = 3  # with fewer, the weakest directions are lost in chance
_EDGE, _MIDDLE = (0.75, 1.0), (0.1, 0.35)  # shells, as quantiles of the distance from the centre
_CENTRE_SIDE = 24
_PADDING = 1e-10  # of the mean power; below it lies rounding, and no measurement
_SPIKE = 12.0  # times the median power; noise gets there once in 4,000 samples of one coil
_CORRELATION = 1.5  # how far the noise that coils share may lift a direction over the others
_LEAK = 1.5  # how far signal lifts the level at the centre of a real scan with many coils
_MANY_COILS = 4
_GAP = 2.0  # between a faulty coil and the next; sound ones differ too, but in smaller steps
_FAINT = 0.2  # noise with less of the power at the edge than this harms no image
_FLAT = 1.3  # noise is as strong in the middle as at the edge, where signal is twice that or more
_HAS_SIGNAL = 2.0  # the centre's power over the edge's


@standard_numerics
def estimate_noise(
    kspace: AnyArray, mask: AnyArray | None = None, *, trajectory: AnyArray | None = None
) -> float:
    """The deviation σ = (E |n|²)^½ of the noise n in one complex sample, from the data alone.

    It fits Marchenko and Pastur's law to the weakest singular values of patches of k-space, at its
    centre and at its edge. With one or two coils and very little noise, signal passes for noise,
    and the estimate is too high.

    Args:
        kspace: One image's `(coil, *grid)`, centred; or `(coil, *samples)` with a trajectory.
        mask: Where k-space was sampled; by default, where any coil is not zero.
        trajectory: For a non-Cartesian scan, `(*samples, 2 or 3)` in cycles per field of view.

    Examples:
        >>> maps = sj.mri.birdcage_maps(8, (56, 48))
        >>> mask = sj.mri.line_mask((56, 48), every=2)
        >>> kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((56, 48)), maps, mask, 0.03)
        >>> round(sj.mri.estimate_noise(kspace), 2)
        0.03
    """
    samples = ImageSamples.of(kspace, mask, trajectory)
    places = _outwards(samples)
    edge, centre = _patches(samples, _shell(places, _EDGE)), _centre(samples)
    level = _noise_level(edge)
    if len(centre):
        at_centre = _noise_level(_patches(samples, centre))
        level = min(level, at_centre)
        if len(edge) >= _MANY_COILS and at_centre > _LEAK * level:  # a filter has dimmed the edge
            in_middle = _noise_level(_patches(samples, _shell(places, _MIDDLE)))
            level = max(level, min(at_centre, in_middle) / _LEAK)
    each = _unpredictable(edge)
    if np.median(each) > _LEAK * level:  # the coils are unequal, and the fit found the quietest
        level = max(level, np.median(np.where(_is_flat(samples, places, each), each, level)))
    return float(level)


def coil_weights(
    kspace: AnyArray, mask: AnyArray | None = None, *, trajectory: AnyArray | None = None
) -> np.ndarray | None:
    """Gains that turn clearly noisier coils down to the level of the rest, or None if none is.

    The rest keep a gain of 1, so a dead coil is not raised.
    """
    samples = ImageSamples.of(kspace, mask, trajectory)
    places = _outwards(samples)
    if len(places) < 4 * _PATCHES_PER_ENTRY * max(_PATCH_ENTRIES, len(samples.kspace)):
        return None
    edge = _patches(samples, _shell(places, _EDGE))
    noise, edge_power = _unpredictable(edge), np.median(np.abs(edge[:, 0]) ** 2, axis=1)
    inner_power = np.median(np.abs(samples.values(places[: len(places) // 50])) ** 2, axis=1)
    has_signal = inner_power > _HAS_SIGNAL * edge_power
    if not has_signal.any():
        return None
    usual = np.quantile(noise[has_signal], 0.5, method="lower")
    ranked = np.sort(noise[noise >= usual])
    past_a_gap = ranked[1:][ranked[1:] > _GAP * ranked[:-1]]
    if not len(past_a_gap):
        return None
    noisier = (noise >= past_a_gap[0]) & (noise**2 > _FAINT * edge_power)
    noisier &= _is_flat(samples, places, noise)
    return (
        np.divide(usual, noise, out=np.ones_like(noise), where=noisier) if noisier.any() else None
    )


def _is_flat(samples: ImageSamples, places: np.ndarray, at_edge: np.ndarray) -> np.ndarray:
    """Tells noise from signal that cannot be predicted, as in a first compressed coil."""
    return _unpredictable(_patches(samples, _shell(places, _MIDDLE))) < _FLAT * at_edge


def _outwards(samples: ImageSamples) -> np.ndarray:
    """Some measured positions, from the centre of k-space to its edge."""
    places = samples.some(_PLACES)
    power = np.sum(np.abs(samples.values(places)) ** 2, axis=0)
    if not power.any():
        raise InputError("kspace is zero wherever it is sampled; check the array and the mask")
    places = places[power > _PADDING * np.quantile(power, 0.999)]
    positions = np.abs(samples.positions(places))
    radius = np.linalg.norm(positions / np.maximum(positions.max(axis=0), 1e-30), axis=1)
    return places[np.argsort(radius, kind="stable")]


def _shell(places: np.ndarray, quantiles: tuple[float, float]) -> np.ndarray:
    return places[int(quantiles[0] * len(places)) : math.ceil(quantiles[1] * len(places))]


def _centre(samples: ImageSamples) -> np.ndarray:
    """The positions of the calibration region, if it is large enough to tell anything."""
    if samples.trajectory is not None:
        return np.empty(0)
    box = calibration_region(samples.mask, _CENTRE_SIDE)
    places = box_places(tuple(side.stop - side.start for side in box)) + [s.start for s in box]
    enough = len(places) >= _PATCHES_PER_ENTRY * max(_PATCH_ENTRIES // 2, len(samples.kspace))
    return np.random.default_rng(0).permutation(places)[: _PLACES // 4] if enough else np.empty(0)


def _patches(samples: ImageSamples, corners: np.ndarray) -> np.ndarray:
    """`(coil, entry, patch)`. The patches grow along each axis in turn while the mask allows."""
    coils, offsets = len(samples.kspace), np.zeros((1, samples.mask.ndim), int)
    wanted, axes = len(corners) / 3, list(samples.run_axes)
    while axes:
        axis = axes.pop(0)
        layer = offsets[offsets[:, axis] == offsets[:, axis].max()]
        layer = layer + (np.arange(samples.mask.ndim) == axis)
        entries = coils * (len(offsets) + len(layer))
        if entries > max(_PATCH_ENTRIES, 4 * coils):
            continue
        fits = samples.has(corners[:, None] + layer).all(axis=1)
        if fits.sum() >= max(wanted, _PATCHES_PER_ENTRY * entries):
            corners, offsets = corners[fits], np.concatenate([offsets, layer])
            axes.append(axis)
    return samples.values(offsets[:, None] + corners)


def _without_spikes(patches: np.ndarray) -> np.ndarray:
    power = np.abs(patches) ** 2
    usual = np.median(power[:, 0], axis=1)[:, None, None]
    relative = np.mean(power / np.where(usual > 0, usual, np.inf), axis=(0, 1))
    return patches[..., relative <= _SPIKE * np.median(relative)]


def _noise_level(patches: np.ndarray) -> float:
    """Drops the strongest direction until the rest are as even as noise (Veraart et al., 2016)."""
    rows = _without_spikes(patches).reshape(math.prod(patches.shape[:2]), -1)
    power = np.linalg.eigvalsh(rows @ rows.conj().T)
    power = power[power > 1e-14 * power[-1]]  # a dead or a repeated coil adds no direction
    if not len(power):
        return 0.0
    kept = np.arange(1, len(power) + 1)
    freedom = max(rows.shape) - len(power) + kept
    variance = np.cumsum(power) / (kept * freedom)
    is_noise = power <= _CORRELATION * variance * (np.sqrt(kept) + np.sqrt(freedom)) ** 2
    return math.sqrt(variance[is_noise][-1])


def _unpredictable(patches: np.ndarray) -> np.ndarray:
    """For each coil, the deviation of an entry from its least-squares fit to all the others."""
    rows = _without_spikes(patches).reshape(math.prod(patches.shape[:2]), -1)
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows / np.where(lengths > 0, lengths, 1)[:, None]
    precision = np.linalg.inv(rows @ rows.conj().T + 1e-12 * np.eye(len(rows))).diagonal().real
    variance = lengths**2 / precision / max(rows.shape[1] - len(rows) + 1, 1)
    return np.sqrt(variance.reshape(len(patches), -1).min(axis=1))
