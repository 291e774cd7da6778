"""Scans as a user has them, with no maps: three of each kind, of other sizes, masks and coils."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.ndimage

import spdhg_jax as sj
from experiments import scans
from experiments.defaults import frames

_GOLDEN = np.pi * (np.sqrt(5) - 1) / 2


class RawScan(NamedTuple):
    kspace: np.ndarray
    axes: str
    truth: np.ndarray | None = None
    """A real scan has none."""
    trajectory: np.ndarray | None = None
    shape: tuple[int, ...] | None = None

    def saved(self, folder: Path) -> list[str]:
        """Writes it there, and returns the arguments of `spdhg recon` that read it."""
        np.save(folder / "kspace.npy", self.kspace)
        arguments = ["kspace.npy", "image.npy", "--axes", self.axes]
        if self.trajectory is not None and self.shape is not None:
            np.save(folder / "trajectory.npy", self.trajectory)
            arguments += ["--traj", "trajectory.npy", "--shape", ",".join(map(str, self.shape))]
        return arguments


Kind = dict[str, Callable[[], RawScan]]


def kinds(data: Path | None) -> dict[str, Kind]:
    """Without the folder of real scans, those that need it are left out."""
    make = functools.partial
    found: dict[str, Kind] = {
        "volume": {
            "128×128×80, 16 loops, a random quarter": make(volume, (128, 128, 80), 4, 0.25),
            "160×160×96, 16 loops, a random fifth": make(volume, (160, 160, 96), 2, 0.2),
            "150×144×112, 16 birdcage coils, 2×2": make(volume, (150, 144, 112), 0, None),
        },
        "simulated spiral": {
            "192×192, 8 coils, 24 arms": make(spiral, 192, 8, 0, 24, 1.5),
            "256×256, 12 loops, 48 arms": make(spiral, 256, 12, 1, 48, 1.0),
            "224×224, 16 loops, 16 arms": make(spiral, 224, 16, 2, 16, 2.0),
        },
        "3D radial": {
            "48³, 8 coils, 1,800 spokes": make(kooshball, 48, 8, 0, 1800),
            "64³, 6 coils, 2,400 spokes": make(kooshball, 64, 6, 0, 2400),
            "40³, 12 loops, 1,200 spokes": make(kooshball, 40, 12, 2, 1200),
        },
        "stack of stars": {
            "24×96×96, 8 coils, 64 spokes": make(stars, (24, 96, 96), 8, 0, 64),
            "32×128×128, 6 coils, 55 spokes": make(stars, (32, 128, 128), 6, 0, 55),
            "20×80×80, 12 loops, 89 spokes": make(stars, (20, 80, 80), 12, 2, 89),
        },
        "slice": {
            "160×144, 16 loops, every third line": make(lines, (160, 144), 16, 2, 3),
            "320×256, 12 coils, every fourth line": make(lines, (320, 256), 12, 0, 4),
        },
        "knee stack": {"8 slices of 640×368, 15 loops, every fourth line": knee_stack},
    }
    if data is not None:
        found["cine"] = {
            "25×192×156, 8 coils, 20 lines": make(cine, data, (25, 192, 156), 8, 0, 20),
            "20×256×176, 12 loops, 30 lines": make(cine, data, (20, 256, 176), 12, 1, 30),
            "30×160×128, 16 loops, 22 lines": make(cine, data, (30, 160, 128), 16, 2, 22),
        }
        found["real spiral"] = {"260×260, 8 coils": make(real, data / "spiral", "data", 260)}
        radial = make(real, data / "radial_cardiac", "rawdata", 256)
        found["real radial"] = {"256×256, 12 coils, 25 spokes": radial}
        found["slice"]["brain_2x2"] = make(brain_2x2, data)
    return found


def volume(shape: tuple[int, ...], rings: int, fraction: float | None) -> RawScan:
    key, image = jax.random.key(0), _head(shape)
    if fraction is None:
        y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape[1:]))
        mask = ((y % 2 == 0) & (x % 2 == 0)) | ((abs(y + 0.5) < 12) & (abs(x + 0.5) < 12))
    else:
        mask = np.asarray(sj.mri.random_mask(key, shape[1:], fraction, 24))
    kspace = sj.mri.simulate(key, image, _maps(16, rings, shape), mask)
    return RawScan(np.asarray(kspace), "coil,z,y,x", image)


def lines(shape: tuple[int, ...], coils: int, rings: int, every: int, seed: int = 0) -> RawScan:
    image, mask = np.asarray(sj.mri.brain(shape)), sj.mri.line_mask(shape, every, 24)
    kspace = sj.mri.simulate(jax.random.key(seed), image, _maps(coils, rings, shape), mask)
    return RawScan(np.asarray(kspace), "coil,y,x", image)


def knee_stack(count: int = 8) -> RawScan:
    """With the matrix, coils and mask of fastMRI's knees. The readout is oversampled twice."""
    key, maps = jax.random.key(0), _maps(15, 3, (640, 368))
    images = np.pad(
        _head((2 * count, 320, 368))[count // 2 :][:count], [(0, 0), (160,) * 2, (0, 0)]
    )
    mask = sj.mri.line_mask((640, 368), 4, 30)
    pairs = zip(jax.random.split(key, count), images, strict=True)
    kspace = np.stack([sj.mri.simulate(key, image, maps, mask) for key, image in pairs])
    return RawScan(kspace, "slice,coil,y,x", images)


def cine(data: Path, shape: tuple[int, ...], coils: int, rings: int, count: int) -> RawScan:
    heart = frames.cine(data).real
    heart = scipy.ndimage.zoom(heart, np.divide(shape, heart.shape), order=1)
    kspace = frames.acquire(heart, count, 4, maps=_maps(coils, rings, shape[1:]))
    return RawScan(kspace, "frame,coil,y,x", heart)


def spiral(size: int, coils: int, rings: int, arms: int, sparseness: float) -> RawScan:
    """It starts slowly, as gradients do. The turns end `sparseness` times too far apart."""
    image, time = np.asarray(sj.mri.brain((size, size))), np.linspace(0, 1, size**2 // arms)
    angle = time / np.sqrt(0.03 + 0.97 * time)
    radius = 0.499 * size * (2 * angle + (sparseness - 1) * angle**2) / (1 + sparseness)
    turns = size / arms / (1 + sparseness)
    points = radius * np.exp(2j * np.pi * (turns * angle + np.arange(arms)[:, None] / arms))
    trajectory = np.stack([points.real, points.imag], -1).astype(np.float32)
    return _sampled_along(trajectory, image, _maps(coils, rings, image.shape))


def kooshball(size: int, coils: int, rings: int, spokes: int) -> RawScan:
    height, turn = (np.arange(spokes) + 0.5) / spokes, 2 * _GOLDEN * np.arange(spokes)
    across = np.sqrt(1 - height**2)
    directions = np.stack([height, across * np.cos(turn), across * np.sin(turn)], -1)
    trajectory = directions[:, None] * np.arange(0.5 - size, size)[:, None] / 2
    shape = (size,) * 3
    return _sampled_along(trajectory.astype(np.float32), _head(shape), _maps(coils, rings, shape))


def stars(shape: tuple[int, ...], coils: int, rings: int, spokes: int) -> RawScan:
    image, depth = _head(shape), shape[0]
    planes = np.fft.ifftshift(_maps(coils, rings, shape) * image, 1)
    planes = np.fft.fftshift(np.fft.fft(planes, axis=1, norm="ortho"), 1).reshape(-1, *shape[1:])
    kspace, star = scans.along_spokes(planes, _GOLDEN * np.arange(spokes))
    trajectory = np.concatenate([np.insert(star, 0, z - depth // 2, -1) for z in range(depth)])
    kspace = kspace.reshape(coils, *trajectory.shape[:2])
    return RawScan(kspace, "coil,shot,sample", image, trajectory, shape)


def real(folder: Path, variable: str, size: int) -> RawScan:
    stored = scipy.io.loadmat(next(folder.glob("*.mat")))
    trajectory = size * np.stack([stored["k"].real.T, stored["k"].imag.T], -1).astype(np.float32)
    kspace = np.ascontiguousarray(stored[variable].T, np.complex64)
    return RawScan(kspace, "coil,shot,sample", None, trajectory, (size, size))


def brain_2x2(data: Path) -> RawScan:
    full, sampled = (
        np.ascontiguousarray(sj.io.read_scan(data / "brain_2x2" / name).kspace)
        for name in ("full.cfl", "und2x2.cfl")
    )
    return RawScan(sampled, "coil,y,x", np.linalg.norm(scans.coil_images(full), axis=0))


def _head(shape: tuple[int, ...]) -> np.ndarray:
    """The brain slice, shrinking towards both ends of the first axis."""
    brain, middle = np.abs(np.asarray(sj.mri.brain(shape[1:]))), np.array(shape[1:]) / 2

    def plane(size: float) -> np.ndarray:
        return scipy.ndimage.affine_transform(
            brain, [1 / size] * 2, middle - middle / size, order=1
        )

    sizes = np.sqrt(np.maximum(1 - np.linspace(-1.1, 1.1, shape[0]) ** 2, 0))
    return np.stack([plane(size) if size else 0 * brain for size in sizes])


def _maps(coils: int, rings: int, shape: tuple[int, ...]) -> np.ndarray:
    """A birdcage, or so many `rings` of loops."""
    maps = scans.loop_maps(coils, shape, rings) if rings else sj.mri.birdcage_maps(coils, shape)
    return np.asarray(maps)


def _sampled_along(trajectory: np.ndarray, image: np.ndarray, maps: np.ndarray) -> RawScan:
    """A direct DFT would take minutes. A block's weight undoes the one in its operator."""
    rng, shape = np.random.default_rng(0), (len(maps), *trajectory.shape[:-1])
    problem = sj.mri.sense(np.ones(shape, np.complex64), maps, trajectory=trajectory, accuracy=1e-5)
    apply = jax.jit(lambda A, f: A(image.astype(np.complex64)) * f.weight**0.5)
    clean = np.reshape([apply(*block) for block in problem.blocks[0]], shape)
    kspace = clean + rng.normal(0, 0.007, (*shape, 2)) @ [1, 1j]
    return RawScan(kspace.astype(np.complex64), "coil,shot,sample", image, trajectory, image.shape)
