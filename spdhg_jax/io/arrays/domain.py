"""Arrays that are not centred k-space on a whole grid: recognising them, and converting them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdhg_jax._core.centred import centred_fft, centred_ifft, resize
from spdhg_jax._core.scan import Scan, central_box, kspace_of, sampled_anywhere, with_guess
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.axes import energy_profiles
from spdhg_jax.io.spool import stacked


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
READ_AS = {
    "image": "coil images",
    "corner": "fft2(ifftshift(image))",
    "fft": "fft2(image)",
    "fftshift": "fftshift(fft2(image))",
}
PREVIEW = 16  # samples a side: enough to see where the object is, and seldom undersampled
DARK = 0.25  # of the brightness at the edge, below which the middle of an image is empty
# Along real scans' axes, the most energy is over 100 times the median. Across shots it is under 5.
FLAT, STEEPER = 5, 10
LONE, MOST_SPIKES = 0.02, 8  # its neighbours over a spike; how many are looked past
COILS_PROBED = 4
FEWEST_SHOTS = 8
NARROWER = 8  # the least by which an image's k-space is more concentrated than the image
UNLIKE_COILS = 0.1  # the coils' second singular value over their first; a tiny object has less
CONTINUOUS = 0.65  # the likeness of the coil images just inside two opposite edges
ROUNDING = 5e-7  # of the peak of k-space; an FFT in single precision leaves less on an empty line
NEAR = 4  # samples; a ramp in the image's phase often moves the peak of k-space this far
LEAST_MISSING = 1 / 16  # the peak's offset over the side; at 7/8 partial Fourier it is 1/14
IMAGES_TRANSFORMED = "coil images transformed to k-space"
AS_STORED = "or --domain kspace to read it as it is"


def centred(scan: Scan, domain: str | None, has_mask: bool) -> Scan:
    """The scan as centred k-space. Without a `domain`, the data must show theirs."""
    if "sample" in scan.axes:
        if domain not in (None, "kspace"):
            raise InputError(f"domain (--domain) {domain} is for Cartesian data; leave it out")
        return scan
    if domain is None:
        if doubts := shot_doubts(scan):
            raise InputError(f"{doubts[0]}, {AS_STORED}")
        domain = _recognised(_example(scan), has_mask)
        scan = scan if domain == "kspace" else _read_as(scan, domain)
    scan = scan if domain == "kspace" else _in_kspace(scan, domain)
    return scan if has_mask else _without_rounding(scan)


def on_its_whole_grid(scan: Scan) -> Scan:
    """K-space whose domain was not given, with its empty lines and its object in the middle."""
    if IMAGES_TRANSFORMED in scan.notes:  # they are on their own grid
        return scan
    coils = _example(scan)
    coil = _one_coil(coils)
    profiles = energy_profiles(coil), energy_profiles(np.abs(coil) ** 0.25)
    padding = list(map(_missing_lines, *profiles))
    # Maps fix the grid. And lines left off would seldom leave a square.
    if np.any(padding) and scan.maps is None and len(set(scan.image_shape)) > 1:
        coil, coils, stored = np.pad(coil, padding), np.pad(coils, [(0, 0), *padding]), scan
        kspace = stacked(
            scan.stack_shape, lambda index: np.pad(kspace_of(stored, index), [(0, 0), *padding])
        )
        scan = replace(scan, kspace=kspace, image_shape=coils.shape[1:])
        if stored.mask is not None:
            mask = np.broadcast_to(stored.mask, stored.stack_shape + stored.image_shape)
            scan = replace(scan, mask=np.pad(mask, [(0, 0)] * len(scan.stack_shape) + padding))
        finding = "k-space peaks far off its middle, as partial Fourier does"
        action = f"it is padded to {dimensions(scan.image_shape)} (--domain kspace)"
        scan = with_guess(scan, f"{finding}, so {action}")
    if not (_central_share(_energy(coil)) > 0.5 and _is_wrapped(coils)):
        return scan
    if scan.maps is not None:  # which may be of either image
        raise InputError(
            "the object seems to lie in the image's corners, as when the image was not shifted "
            f"before its FFT; pass --domain fftshift if so, {AS_STORED}"
        )
    return _read_as(_in_kspace(scan, "fftshift"), "fftshift")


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
        f"the signal does not decay towards the edges of {scan.image_axes[is_flat.index(True)]}, "
        "so that axis seems to count spokes, spirals or images; if so, pass a trajectory (--traj) "
        "or axes (--axes)"
    ]


def _read_as(scan: Scan, domain: str) -> Scan:
    return with_guess(scan, f"the array is read as {READ_AS[domain]} (--domain kspace)")


def _in_kspace(scan: Scan, domain: str) -> Scan:
    kspace = np.empty(scan.kspace.shape, scan.kspace.dtype)
    for index in np.ndindex(*scan.stack_shape, scan.coils):
        kspace[index] = _converted(scan.kspace[index], domain)
    note = IMAGES_TRANSFORMED if domain == "image" else "k-space centred"
    return replace(scan, kspace=kspace, notes=(*scan.notes, note))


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


def _one_coil(coils: np.ndarray) -> np.ndarray:
    coil = next(coil for coil in (*coils[len(coils) // 2 :], *coils) if coil.any())
    return _without_lone_peaks(coil)


def _recognised(coils: np.ndarray, has_mask: bool) -> str:
    """Real k-space has most of its energy in a few samples at its centre, and images do not."""
    coil = _one_coil(coils)
    energy, spread = _energy(coil), _support(coil)
    is_plainly_kspace = _central_share(energy) > 0.5 and spread < energy.size / 500
    if is_plainly_kspace or min(coil.shape) < 2 * NEAR:
        return "kspace"
    peak = np.array(np.unravel_index(energy.argmax(), energy.shape))
    is_in_corner = np.minimum(peak, energy.shape - peak).max() <= NEAR
    if is_in_corner and _central_share(np.fft.fftshift(energy)) > 0.5:
        return _with_centre_in_corner(coils, has_mask)
    spectrum = centred_fft(coil / np.abs(coil).max(), range(coil.ndim))
    is_image = _central_share(_energy(spectrum)) > 0.5 and _support(spectrum) < spread / NARROWER
    is_of_a_point = spread > 0.99 * np.count_nonzero(coil)  # as even as no measured image is
    if not is_image or is_of_a_point:
        return "kspace"
    rows = coils.reshape(len(coils), -1)[:, :: math.ceil(coil.size / 4096) | 1].astype(complex)
    first, second, *_ = *np.linalg.svd(rows, compute_uv=False), 0
    if second < UNLIKE_COILS * first:
        raise InputError(
            "the data look like images, or like the k-space of a tiny object; pass --domain image "
            "or --domain kspace"
        )
    return "image"


def _with_centre_in_corner(coils: np.ndarray, has_mask: bool) -> str:
    """The one of the two such domains that leaves the object in the middle of the image."""
    readings = {
        domain: np.stack([_converted(coil, domain) for coil in coils])
        for domain in ("corner", "fft")
    }
    fitting = [domain for domain, kspace in readings.items() if not _is_wrapped(kspace)]
    if len(fitting) != 1 or has_mask:  # a mask may be centred or not
        raise InputError(
            "the centre of k-space seems to be in the corner; pass --domain fft for fft2(image), "
            f"--domain corner for fft2(ifftshift(image)), {AS_STORED}"
        )
    return fitting[0]


def _without_rounding(scan: Scan) -> Scan:
    """Lines that were never measured hold rounding errors after a trip through image space."""
    coils = _example(scan)
    magnitude = np.abs(coils[len(coils) // 2])
    level = ROUNDING * magnitude.max()
    faint = np.count_nonzero((magnitude > 0) & (magnitude < level))
    # Measurements that fade smoothly, as a simulation's may, leave no gap above the rounding.
    in_gap = np.count_nonzero((magnitude >= level) & (magnitude < 4 * level))
    if faint <= max(magnitude.size / 50, 20 * in_gap):
        return scan

    def cleaned(index: tuple[int, ...]) -> np.ndarray:
        kspace = kspace_of(scan, index)
        magnitude = np.abs(kspace).max(0)
        return kspace * (magnitude >= ROUNDING * magnitude.max())

    scan = replace(scan, kspace=stacked(scan.stack_shape, cleaned))
    return with_guess(scan, "samples that hold only rounding errors count as not measured (--mask)")


def _missing_lines(profile: np.ndarray, blunted: np.ndarray) -> tuple[int, int]:
    """How many lines before an axis, and after it, would put the peak of k-space in its middle.

    The `blunted` profile is of a root of the magnitude, in which no spike passes for that peak.
    """
    length, peak = len(profile), int(profile.argmax())
    offset = peak - length // 2
    is_far = abs(offset) > max(NEAR, LEAST_MISSING * length)
    is_clear = profile[peak] > STEEPER * np.median(profile[profile > 0])
    is_clear &= abs(int(blunted.argmax()) - peak) <= NEAR // 2
    near_end = profile[-NEAR:] if offset > 0 else profile[:NEAR]
    if not (is_far and is_clear and near_end.any()):
        return 0, 0
    return (0, 2 * peak - length) if offset > 0 else (length - 2 * peak, 0)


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


def _is_wrapped(coils: np.ndarray) -> bool:
    """Whether the image's middle is empty, and one object runs on across each pair of edges."""
    sides = tuple(min(n, 3 * PREVIEW // 2) for n in coils.shape[1:])
    window = math.prod(np.ix_(*(np.hanning(n + 2)[1:-1] for n in sides)))
    centre = coils[:, *central_box(coils.shape[1:], sides)].astype(complex)
    images = centred_ifft(centre * window, range(1, coils.ndim))
    magnitude = np.linalg.norm(images, axis=0)

    ratios = _middle_over_edge(coils)
    is_dark = ratios.max() < 1 and ratios.prod() < DARK ** len(ratios)
    # An object that nearly fills the field of view leaves only a small patch empty.
    corners = magnitude.take([1, -1], 0, mode="wrap")
    for axis in range(1, magnitude.ndim):
        corners = corners.take([1, -1], axis, mode="wrap")
    middle = magnitude[central_box(sides, tuple(min(n, 3) for n in sides))]
    is_dark |= corners.min() > max(middle.mean() / DARK, LONE * magnitude.max())
    return bool(is_dark) and all(_runs_on(images, axis) for axis in range(1, images.ndim))


def _runs_on(images: np.ndarray, axis: int) -> bool:
    """Anatomy that only lies near the edges is seen by other coils on each side."""
    first, last = (images.take(place, axis, mode="wrap") for place in (1, -1))
    shared = np.abs(np.sum(first.conj() * last, axis=0)).sum()
    return bool(2 * shared > CONTINUOUS * np.sum(np.abs(first) ** 2 + np.abs(last) ** 2))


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


def _support(signal: np.ndarray) -> float:
    """The number of samples over which the energy is in effect spread."""
    return float(1 / np.sum(_energy(signal) ** 2))
