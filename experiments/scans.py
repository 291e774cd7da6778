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
_CYLINDER, _SEGMENTS = 1.25, 12  # the loops' distance from the axis, in half fields of view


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


def simulated_slice(
    coils: int, mask: np.ndarray | jax.Array, seed: int = 0, loops: bool = False, rings: int = 4
) -> Slice:
    """The shipped brain, seen by birdcage coils or by `loops`, with 1% noise."""
    maps = loop_maps(coils, mask.shape, rings) if loops else sj.mri.birdcage_maps(coils, mask.shape)
    kspace = np.asarray(sj.mri.simulate(jax.random.key(seed), sj.mri.brain(mask.shape), maps, mask))
    return Slice(kspace / zero_filled_peak(kspace), maps)


def loop_maps(coils: int, shape: tuple[int, ...], rings: int = 4) -> np.ndarray:
    """Wire loops on a cylinder around the image, by Biot and Savart, with unit root-sum-of-squares.

    A slice lies across the cylinder, and a volume's first axis runs along it.
    """
    z, y, x = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in (1, *shape)[-3:]))
    z, around = z * (len(shape) == 3), coils // rings
    turn = np.exp(2j * np.pi * np.arange(_SEGMENTS + 1) / _SEGMENTS) * 1.15 * np.pi / around
    maps = np.zeros((coils, z.size, y.size, x.size), np.complex64)
    for coil, field in enumerate(maps):
        ring, place = divmod(coil, around)
        across = _CYLINDER * np.exp(1j * (2 * np.pi * (place + ring / 2) / around + turn.real))
        along = 1.8 * (ring + 0.5) / rings - 0.8 + turn.imag * around / (np.pi * rings)
        wire = np.stack([along, across.imag, across.real], 1).astype(np.float32)
        for middle, (dz, dy, dx) in zip(
            (wire[1:] + wire[:-1]) / 2, np.diff(wire, axis=0), strict=True
        ):
            rz, ry, rx = z - middle[0], y - middle[1], x - middle[2]
            cubed = (rz**2 + ry**2 + rx**2 + 0.01) ** 1.5
            field += (dy * rz - dz * ry - 1j * (dz * rx - dx * rz)) / cubed
    return (maps / np.linalg.norm(maps, axis=0)).reshape(coils, *shape)


def radial_slice(size: int, spokes: int) -> tuple[Slice, np.ndarray]:
    """The shipped brain and 8 coils; and the trajectory."""
    maps, angles = sj.mri.birdcage_maps(8, (size, size)), np.pi * np.arange(spokes) / spokes
    kspace, points = along_spokes(maps * sj.mri.brain((size, size)), angles)
    return Slice(kspace, maps), points


def along_spokes(
    images: np.ndarray, angles: np.ndarray, noise: float = 0.007, delays: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Square coil images' k-space by a direct DFT, with `noise` in each part; and its points.

    Gradient `delays`, a 2×2 matrix in samples, move the samples away from those points.
    """
    size = images.shape[-1]
    radii = np.arange(0.5 - size, size) / 2
    points = np.stack([np.outer(wave(angles), radii) for wave in (np.cos, np.sin)], -1)
    step = points[:, 1:2] - points[:, :1]
    actual = points if delays is None else points + step @ delays
    rows, columns = (
        np.exp(-2j * np.pi * np.multiply.outer(k, np.arange(size) - size // 2) / size)
        for k in actual.reshape(-1, 2).T
    )
    clean = np.sum((rows @ images) * columns, -1) / size
    draws = np.random.default_rng(0).normal(0, noise, (2, *clean.shape))
    kspace = (clean + draws[0] + 1j * draws[1]).reshape(len(images), len(angles), -1)
    return kspace.astype(np.complex64), points.astype(np.float32)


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
