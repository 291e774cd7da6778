"""Data that are not centred k-space: converting them, and noticing them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.centred import centred_fft, centred_ifft, resize
from spdhg_jax._core.scan import Scan, kspace_of, sampled_anywhere
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import energy_profiles


class Domain(NamedTuple):
    centre_in_corner: bool = False  # k = 0 is at index 0, not N // 2
    origin_in_corner: bool = False  # and so is the image's origin


DOMAINS = {
    "kspace": Domain(),
    "image": Domain(),
    "corner": Domain(centre_in_corner=True),
    "fft": Domain(centre_in_corner=True, origin_in_corner=True),
    "fftshift": Domain(origin_in_corner=True),
}
PREVIEW = 16  # samples a side: enough to see where the object is, and seldom undersampled
DARK = 0.25  # of the brightness at the edge, below which the middle of an image is empty
# Along real scans' axes, the most energy is over 100 times the median. Across shots it is under 5.
FLAT, STEEPER = 5, 10
LONE, MOST_SPIKES = 0.02, 8  # its neighbours over a spike; how many are looked past
COILS_PROBED = 4
FEWEST_SHOTS = 8


def centred(scan: Scan, domain: str) -> Scan:
    """The scan as centred k-space, or with a warning if it only claims to be that."""
    if "sample" in scan.axes:
        if domain != "kspace":
            raise InputError(f"domain (--domain) {domain} is for Cartesian data; leave it out")
        return scan
    if domain == "kspace":
        doubts = shot_doubts(scan) or _doubts(_example(scan))
        return replace(scan, warnings=(*scan.warnings, *doubts))

    kspace = np.empty(scan.kspace.shape, scan.kspace.dtype)
    for index in np.ndindex(*scan.stack_shape, scan.coils):
        kspace[index] = _converted(scan.kspace[index], domain)
    note = "coil images transformed to k-space" if domain == "image" else "k-space centred"
    scan = replace(scan, kspace=kspace, notes=(*scan.notes, note))
    if domain == "corner" and _is_wrapped(_example(scan)):
        return replace(scan, warnings=(*scan.warnings, _wrapped("fft")))
    return scan


@np.errstate(all="ignore")
def shot_doubts(scan: Scan) -> list[str]:
    """K-space fades along every axis. Spokes and spirals fade along the readout alone."""
    coils = [coil for coil in _example(scan) if coil.any()]
    some = coils[:: math.ceil(len(coils) / COILS_PROBED)]
    profiles = [sum(parts) for parts in zip(*map(energy_profiles, some), strict=True)]
    peaks = [np.max(p) / np.median(np.extract(p, p)) for p in profiles]
    is_flat = [
        peak < min(FLAT, max(peaks) / STEEPER) and np.count_nonzero(profile) >= FEWEST_SHOTS
        for peak, profile in zip(peaks, profiles, strict=True)
    ]
    if not any(is_flat):
        return []
    return [
        f"k-space does not fade along {scan.image_axes[is_flat.index(True)]}, so that axis seems "
        "to count spokes, spirals or images; if so, pass a trajectory (--traj) or axes (--axes)"
    ]


def _converted(coil: np.ndarray, domain: str) -> np.ndarray:
    if domain == "image":
        return centred_fft(coil, range(coil.ndim))
    if DOMAINS[domain].centre_in_corner:
        coil = np.fft.fftshift(coil)
    if DOMAINS[domain].origin_in_corner:
        for frequency, side in zip(np.ix_(*map(range, coil.shape)), coil.shape, strict=True):
            coil = coil * np.exp(2j * np.pi * (frequency - side // 2) * (side // 2) / side)
    return coil


def _example(scan: Scan) -> np.ndarray:
    """The coils of a slice that has data, from the middle of the stack if it can be."""
    indices = list(np.ndindex(scan.stack_shape))
    index = next(
        index
        for index in indices[len(indices) // 2 :] + indices
        if any(coil.any() for coil in kspace_of(scan, index))
    )
    if not scan.frame_counters:
        return kspace_of(scan, index)
    # One frame's few lines may miss the centre, or fold the object. The others fill its gaps.
    coils = kspace_of(scan, index).copy()
    for frame in range(len(scan.kspace)):
        if not (gaps := ~sampled_anywhere(coils)).any():
            break
        np.copyto(coils, kspace_of(scan, (frame, *index[1:])), where=gaps)
    return coils


def _doubts(coils: np.ndarray) -> list[str]:
    """Real k-space has most of its energy in a few samples at its centre, and images do not."""
    coil = next(coil for coil in (*coils[len(coils) // 2 :], *coils) if coil.any())
    coil = _without_lone_peaks(coil)
    energy = _energy(coil)
    is_centred = _central_share(energy) > 0.5
    if not (is_centred and support(coil) < energy.size / 500):
        if _central_share(np.fft.fftshift(energy)) > 0.5:
            near_zero = (np.arange(n) - n // 2 for n in np.minimum(coil.shape, PREVIEW))
            is_plain = math.prod(_middle_over_edge(coils[:, *np.ix_(*near_zero)])) < 1
            advice = f"--domain {'fft' if is_plain else 'corner'}"
            return [f"the centre of k-space seems to be in the corner; if so, pass {advice}"]
        spectrum = centred_fft(coil / np.abs(coil).max(), range(coil.ndim))
        if _central_share(_energy(spectrum)) > 0.5 and support(spectrum) < support(coil) / 2:
            return ["the data look like images, not k-space; if they are, pass --domain image"]
    return [_wrapped("fftshift")] if is_centred and _is_wrapped(coils) else []


def _without_lone_peaks(coil: np.ndarray) -> np.ndarray:
    """A spike stands alone, where the peak of k-space has strong neighbours along every axis."""
    for _ in range(MOST_SPIKES):
        magnitude = np.abs(coil)
        peak = np.unravel_index(magnitude.argmax(), coil.shape)
        around = magnitude[
            np.ix_(*(np.arange(i - 1, i + 2) % n for i, n in zip(peak, coil.shape, strict=True)))
        ]
        beside = np.max(around, where=around < magnitude[peak], initial=0)
        if not 0 < beside < LONE * magnitude[peak]:
            break
        coil = np.where(magnitude < magnitude[peak], coil, 0)
    return coil


def _wrapped(domain: str) -> str:
    return (
        "the object seems to lie in the image's corners, as when the image was not shifted before "
        f"its FFT; if so, pass --domain {domain}"
    )


def _is_wrapped(coils: np.ndarray) -> bool:
    ratios = _middle_over_edge(coils)
    return bool(ratios.max() < 1 and ratios.prod() < DARK ** len(ratios))


def _middle_over_edge(coils: np.ndarray) -> np.ndarray:
    """Along each axis of a coarse image, the energy at the middle over that at the edge."""
    axes = range(1, coils.ndim)
    for axis in axes:
        coils = resize(coils, min(coils.shape[axis], PREVIEW), axis)
    profiles = energy_profiles(centred_ifft(coils.astype(complex), axes))[1:]
    return np.array([profile[len(profile) // 2] / profile[0] for profile in profiles])


def _energy(array: np.ndarray) -> np.ndarray:
    magnitude = np.abs(array)
    energy = (magnitude / magnitude.max()) ** 2
    return energy / energy.sum()


def _central_share(energy: np.ndarray) -> float:
    for axis, length in enumerate(energy.shape):
        energy = resize(energy, length // 4 + 1, axis)
    return float(energy.sum())


def support(signal: np.ndarray) -> float:
    """The number of samples over which the energy is in effect spread."""
    return float(1 / np.sum(_energy(signal) ** 2))
