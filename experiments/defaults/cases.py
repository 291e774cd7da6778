"""Scans whose true image is known: fully sampled or simulated ones, undersampled and made noisy."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io

import spdhg_jax as sj
from experiments.scans import along_spokes, coil_images

SIDE = 128  # of every slice but those of `as_acquired`, so that few programs are compiled
NOISES = (0.002, 0.01, 0.03, 0.08, 0.2)
HELD_OUT = ("brain_16", "heart", "rat", "pulseq")  # the rule's powers were not fitted to these
OBJECT = 0.1  # of the peak; the error is taken where the true image is brighter
_CENTRE = 20
_MARGINS = [(SIDE // 8,) * 2, (SIDE // 4,) * 2]
_MPRAGE = "mprage/MPRAGE_multi_channel.mat"


class Case(NamedTuple):
    subject: str
    sampling: str
    noise: float
    """The deviation that was added, as a share of the image's peak."""
    scan: sj.io.Scan
    truth: np.ndarray


def cases(folder: Path) -> Iterator[Case]:
    objects = dict(fully_sampled(folder))
    yield from as_acquired(folder)
    yield from cartesian(objects)
    yield from radial(objects)
    yield from volumes()


def as_acquired(folder: Path) -> Iterator[Case]:
    """Two real scans at their own size, with no noise but their own."""
    brain = sj.io.read_scan(folder / "brain_2x2/full").kspace
    file = folder / _MPRAGE
    mprage = sj.io.read_scan(f"{file}:kData").kspace
    masks = {
        "brain_2x2": {"2×2": sj.io.read_scan(folder / "brain_2x2/und2x2").kspace[0] != 0},
        "mprage": {
            name: np.asarray(sj.io.read_scan(f"{file}:kData", mask=f"{file}:{name}").mask)
            for name in ("kMaskRandACS7", "kMaskPFACS7")
        },
    }
    for name, full in (("brain_2x2", brain), ("mprage", mprage)):
        grid = full.shape[1:]
        masks[name]["every third line"] = sj.mri.line_mask(grid, 3, 24)
        at_random = sj.mri.random_mask(jax.random.key(0), grid, 0.2, 24)
        masks[name]["20% at random"] = np.asarray(at_random)
        for sampling, mask in masks[name].items():
            yield Case(name, sampling, 0, sj.io.as_scan(full * mask), _magnitude(full))


def fully_sampled(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each object's k-space, scaled so that its image peaks at 1."""
    heart = scipy.io.loadmat(folder / "cine/data25.mat")["data"][..., 0]
    stored = scipy.io.loadmat(folder / "multi_echo/Fid_rat_4month_mge.mat")
    parts = next(value for name, value in stored.items() if not name.startswith("_"))
    rat = (parts.reshape(256, 15, 256, 2) @ [1, 1j])[None, :, 0]
    phantom = sj.io.read_scan(folder / "coil_images/phantom.mat", domain="image").kspace
    objects = {
        "simulated brain": _with_coils(sj.mri.brain((SIDE, SIDE))),
        "brain_2x2": _cropped(sj.io.read_scan(folder / "brain_2x2/full").kspace),
        "mprage": _cropped(sj.io.read_scan(f"{folder / _MPRAGE}:kData").kspace),
        "phantom": _cropped(phantom),
        "brain_16": sj.io.read_scan(folder / "brain_16/raw_data.mat").kspace,
        "heart": _with_coils(coil_images(_cropped(_kspace(heart[None])))[0]),
        "rat": _with_coils(coil_images(_cropped(rat))[0]),
        "ellipses": _with_coils(_ellipses()),
        "small brain": _with_coils(np.pad(sj.mri.brain((SIDE * 3 // 4, SIDE // 2)), _MARGINS)),
        "pulseq": sj.io.read_scan(next(folder.glob("pulseq/*.dat"))).kspace,
    }
    for name, full in objects.items():
        yield name, full / _magnitude(full).max()


def cartesian(objects: dict[str, np.ndarray]) -> Iterator[Case]:
    """Every object at every noise. The samplings take turns, so that each meets each noise."""
    for row, (name, full) in enumerate(objects.items()):
        masks = list(_masks(full.shape[1:]).items())
        for column, noise in enumerate(NOISES):
            sampling, mask = masks[(row + column) % len(masks)]
            scan = sj.io.as_scan(_noisy(full, noise) * mask)
            yield Case(name, sampling, noise, scan, _magnitude(full))


def radial(objects: dict[str, np.ndarray]) -> Iterator[Case]:
    """By a direct DFT along the spokes, with the true maps."""
    maps = sj.mri.birdcage_maps(8, (SIDE, SIDE))
    angles = np.pi * np.arange(SIDE // 4) / (SIDE // 4)
    for name, noises in (("simulated brain", NOISES[::2]), ("heart", NOISES[1::2])):
        clean, points = along_spokes(coil_images(objects[name]), angles, 0)
        for noise in noises:
            scan = sj.io.as_scan(
                _noisy(clean, noise), maps=maps, trajectory=points, shape=(SIDE, SIDE)
            )
            yield Case(name, f"{len(angles)} spokes", noise, scan, _magnitude(objects[name]))


def volumes(shape: tuple[int, int, int] = (32, 64, 56)) -> Iterator[Case]:
    """A head whose slices are the shipped one, shrinking to both ends; with the true maps."""
    head = np.zeros(shape, np.float32)
    for z, height in enumerate(np.linspace(-0.95, 0.95, shape[0])):
        halves = [round(n * np.sqrt(1 - height**2) / 2) for n in shape[1:]]
        box = [
            slice(n // 2 - half, n // 2 + half) for n, half in zip(shape[1:], halves, strict=True)
        ]
        head[z][tuple(box)] = sj.mri.brain(tuple(2 * half for half in halves))
    maps = sj.mri.birdcage_maps(4, shape)
    mask = np.asarray(sj.mri.random_mask(jax.random.key(0), shape[:2], 0.2, 12))[..., None]
    for noise in NOISES[::2]:
        kspace = _noisy(_kspace(maps * head), noise) * mask
        scan = sj.io.as_scan(kspace, maps=maps, axes="coil,z,y,x")
        yield Case("simulated volume", "1 in 4 at random", noise, scan, head)


def _ellipses() -> np.ndarray:
    """A bright rim around flat regions of low contrast, as textbook phantoms have."""
    y, x = np.ix_(*[np.linspace(-1, 1, SIDE)] * 2)
    image = 1.0 * (np.hypot(y / 0.9, x / 0.7) < 1) - 0.7 * (np.hypot(y / 0.84, x / 0.65) < 1)
    for down, across, height, width, level in np.random.default_rng(0).random((8, 5)):
        radius = np.hypot(
            (y - down + 0.5) / (0.1 + height), (x - 0.7 * across + 0.35) / (0.1 + width)
        )
        image += 0.3 * (level - 0.4) * (radius < 0.25)
    return image


def _masks(grid: tuple[int, ...]) -> dict[str, np.ndarray]:
    draws = np.random.default_rng(0).random(grid)
    offsets = np.meshgrid(*(np.arange(n) - n // 2 for n in grid), indexing="ij")
    centre = np.max(np.abs(np.add(offsets, 0.5)), axis=0) < _CENTRE / 2
    radius = np.linalg.norm(offsets, axis=0) + _CENTRE / 2

    def likeliest(odds: np.ndarray, acceleration: int) -> np.ndarray:
        rank = np.where(centre, 0, draws / odds)
        return rank <= np.quantile(rank, 1 / acceleration)

    return {
        "1 line in 2": sj.mri.line_mask(grid, 2, _CENTRE),
        "1 in 8, denser inside": likeliest(radius**-2, 8),
        "1 in 3 at random": likeliest(np.ones(grid), 3),
        "1 line in 4": sj.mri.line_mask(grid, 4, _CENTRE),
        "1 in 4, denser inside": likeliest(radius**-2, 4),
        "1 in 6 at random": likeliest(np.ones(grid), 6),
    }


def _noisy(kspace: np.ndarray, noise: float) -> np.ndarray:
    draws = np.random.default_rng(0).normal(0, noise / np.sqrt(2), (*kspace.shape, 2)) @ [1, 1j]
    return (kspace + draws).astype(np.complex64)


def _kspace(images: np.ndarray) -> np.ndarray:
    return coil_images(images.conj()).conj()


def _with_coils(image: np.ndarray) -> np.ndarray:
    return _kspace(sj.mri.birdcage_maps(8, image.shape) * image)


def _cropped(kspace: np.ndarray) -> np.ndarray:
    return kspace[:, *(slice((n - SIDE) // 2, (n + SIDE) // 2) for n in kspace.shape[1:])]


def _magnitude(kspace: np.ndarray) -> np.ndarray:
    return np.linalg.norm(coil_images(kspace), axis=0)
