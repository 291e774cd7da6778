"""Data that are not centred k-space: converting them, and noticing them."""

from dataclasses import replace

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.fourier import resize, to_kspace

DOMAINS = ("kspace", "image", "corner")


def centred(scan: Scan, domain: str) -> Scan:
    """The scan as centred k-space, or with a warning if it only claims to be that."""
    if domain not in DOMAINS:
        raise InputError(
            f"domain (--domain) {printable(domain)} is unknown; use {', '.join(DOMAINS)}"
        )
    if "sample" in scan.axes:
        if domain != "kspace":
            raise InputError(f"domain (--domain) {domain} is for Cartesian data; leave it out")
        return scan
    grid = tuple(range(len(scan.image_shape)))
    coils = list(np.ndindex(*scan.stack_shape, scan.coils))
    if domain == "kspace":
        from_middle = coils[len(coils) // 2 :] + coils
        example = next(scan.kspace[index] for index in from_middle if scan.kspace[index].any())
        return replace(scan, warnings=(*scan.warnings, *_doubts(example)))

    convert = to_kspace if domain == "image" else np.fft.fftshift
    kspace = np.empty(scan.kspace.shape, scan.kspace.dtype)
    for index in coils:
        kspace[index] = convert(scan.kspace[index], grid)
    note = "coil images transformed to k-space" if domain == "image" else "k-space centred"
    return replace(scan, kspace=kspace, notes=(*scan.notes, note))


def _doubts(coil: np.ndarray) -> list[str]:
    """Real k-space has most of its energy in a few samples at its centre, and images do not."""
    energy = _energy(coil)
    if _central_share(energy) > 0.5 and _support(energy) < energy.size / 500:
        return []
    if _central_share(np.fft.fftshift(energy)) > 0.5:
        return ["the centre of k-space seems to be in the corner; if so, pass --domain corner"]
    spectrum = _energy(to_kspace(coil / np.abs(coil).max(), range(coil.ndim)))
    if _central_share(spectrum) > 0.5 and _support(spectrum) < _support(energy) / 2:
        return ["the data look like images, not k-space; if they are, pass --domain image"]
    return []


def _energy(array: np.ndarray) -> np.ndarray:
    magnitude = np.abs(array)
    energy = (magnitude / magnitude.max()) ** 2
    return energy / energy.sum()


def _central_share(energy: np.ndarray) -> float:
    for axis, length in enumerate(energy.shape):
        energy = resize(energy, length // 4 + 1, axis)
    return float(energy.sum())


def _support(energy: np.ndarray) -> float:
    """The number of samples over which the energy is in effect spread."""
    return float(1 / np.sum(energy**2))
