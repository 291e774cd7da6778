"""The scans that the experiments share, each scaled so that its zero-filled image peaks at 1."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import spdhg_jax as sj

REAL_SCANS = {
    "brain_poisson": ("brain_poisson/kspace.npy", {"maps": "brain_poisson/maps.npy"}),
    "brain_2x2": ("brain_2x2/und2x2.cfl", {}),
    "mprage": (
        "mprage/MPRAGE_multi_channel.mat:kData",
        {"mask": "mprage/MPRAGE_multi_channel.mat:kMaskRandACS7"},
    ),
    "mprage_partial": (
        "mprage/MPRAGE_multi_channel.mat:kData",
        {"mask": "mprage/MPRAGE_multi_channel.mat:kMaskPFACS7"},
    ),
    "small_fov": ("small_fov/smallfov.cfl", {}),
    "phantom_mrd": ("phantom_mrd/meas_MID00349_FID09273_SNR_R3.h5", {}),
    "phantom_twix": ("phantom_twix/gre.dat", {}),
}


class Slice(NamedTuple):
    kspace: np.ndarray
    maps: np.ndarray


def real_slice(folder: Path, name: str) -> Slice:
    """One of `REAL_SCANS`, with its own maps or ESPIRiT's."""
    path, companions = REAL_SCANS[name]
    files: dict = {key: folder / file for key, file in companions.items()}
    scan = sj.io.read_scan(folder / path, **files)
    kspace = scan.kspace if scan.mask is None else scan.kspace * scan.mask
    kspace = np.ascontiguousarray(kspace, np.complex64).reshape(scan.coils, *scan.image_shape)
    if scan.maps is None:
        maps = np.asarray(sj.mri.espirit(kspace, sets=2 if name == "small_fov" else 1))
    else:
        maps = scan.maps.reshape(kspace.shape)
    return Slice(kspace / zero_filled_peak(kspace), maps)


def simulated_slice(coils: int, mask: np.ndarray | jax.Array, seed: int = 0) -> Slice:
    """The shipped brain, seen by birdcage coils with 1% noise."""
    maps = sj.mri.birdcage_maps(coils, mask.shape)
    kspace = np.asarray(sj.mri.simulate(jax.random.key(seed), sj.mri.brain(mask.shape), maps, mask))
    return Slice(kspace / zero_filled_peak(kspace), maps)


def coil_images(kspace: np.ndarray) -> np.ndarray:
    axes = tuple(range(1, kspace.ndim))
    images = np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho")
    return np.fft.fftshift(images, axes)


def zero_filled_peak(kspace: np.ndarray) -> float:
    return float(np.linalg.norm(coil_images(kspace), axis=0).max())


def distance(
    x: np.ndarray | jax.Array, target: np.ndarray, support: np.ndarray | bool = True
) -> float:
    """‖x − target‖ / ‖target‖ over the support."""
    return float(
        np.linalg.norm((np.asarray(x) - target) * support) / np.linalg.norm(target * support)
    )
