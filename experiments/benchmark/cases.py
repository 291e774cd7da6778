"""The problems of the race."""

import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

import spdhg_jax as sj
from experiments import scans
from experiments.defaults import frames

SPACE_BESIDE_TIME = 1 / 6
OFF_THE_GRID = {
    "radial_cardiac": ("radial_cardiac_25_projections.mat", "rawdata", None),
    "spiral": ("spiral.mat", "data", (260, 260)),
}


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    kspace: np.ndarray
    maps: np.ndarray
    reg: str
    lam: float = 0.01
    goal: float = 1e-3
    trajectory: np.ndarray | None = None
    all_peers: bool = False
    """Whether the slow peers run too."""
    pilot: "Case | None" = None
    """A smaller case like it, on which BART's flags are searched."""

    @property
    def has_frames(self) -> bool:
        return self.reg == "time-tv+tv"

    def problem(self, reg: str | None = None, inner: int = 1) -> sj.Problem:
        g = {
            "tv": sj.TotalVariation(self.lam, inner_steps=inner),
            "anisotropic tv": sj.TotalVariation(self.lam, isotropic=False),
            "time-tv+tv": sj.TotalVariation(self.lam, axes=(0,), inner_steps=inner)
            + sj.TotalVariation(SPACE_BESIDE_TIME * self.lam, axes=(1, 2)),
            "l2": sj.SquaredNorm(self.lam),
            "wavelet": sj.WaveletL1(self.lam),
        }[reg or self.reg]
        return sj.mri.sense(self.kspace, self.maps, g, trajectory=self.trajectory)

    @functools.cached_property
    def support(self) -> np.ndarray:
        return np.asarray(np.any(self.maps != 0, axis=0))

    @functools.cache  # noqa: B019  # a case lives as long as the run
    def minimiser(self, reg: str | None = None) -> np.ndarray:
        """From a run, on a key of its own, to a thirtieth of the goal."""
        solution = sj.solve(self.problem(reg), jax.random.key(99), self.goal / 30, 5000)
        if not solution.converged:
            raise RuntimeError(f"the reference run of {self.name} did not converge")
        return np.asarray(solution.x)


def brain_slice(data: Path | None, quick: bool) -> tuple[str, scans.Slice]:
    if data is not None and not quick:
        return "brain_poisson", scans.real_slice(data, "brain_poisson")
    shape = (56, 48) if quick else (224, 192)
    mask = sj.mri.random_mask(jax.random.key(0), shape, 0.3 if quick else 0.12, shape[1] // 8)
    return "simulated brain", scans.simulated_slice(8, mask)


def cases(data: Path | None, quick: bool) -> list[Case]:
    name, brain = brain_slice(data, quick)
    if quick:
        return [Case(f"{name}, TV", *brain, "tv", goal=1e-2, all_peers=True)]
    lines = scans.simulated_slice(32, sj.mri.line_mask((160, 144), 4, 16), loops=True)
    simulated = [
        Case(f"{name}, TV", *brain, "tv", all_peers=True),
        Case(f"{name}, L2", *brain, "l2", all_peers=True),
        Case(f"{name}, wavelets", *brain, "wavelet"),
        Case("32 loop coils, lines, TV", *lines, "tv"),
        Case("3D, TV", *volume((48, 64, 64), 8), "tv"),
        golden_angle(),
    ]
    if data is None:
        radial, points = scans.radial_slice(128, spokes=48)
        return [*simulated, Case("radial, TV", *radial, "tv", goal=1e-2, trajectory=points)]
    return [
        *simulated,
        cine(frames.cine(data)),
        *(off_the_grid(data, name) for name in OFF_THE_GRID),
    ]


def off_the_grid(data: Path, name: str) -> Case:
    """A real scan with its estimated maps, at the automatic scale."""
    file, variable, shape = OFF_THE_GRID[name]
    path = data / name / file
    scan = sj.io.read_scan(f"{path}:{variable}", trajectory=f"{path}:k", shape=shape)
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "maps.npy")
        scale = sj.reconstruct(scan, lam=0.01, plain=True, max_epochs=1, save_maps=saved).scale
        maps = sj.io.read_scan(
            f"{path}:{variable}", trajectory=f"{path}:k", shape=shape, maps=saved
        ).maps
    assert maps is not None and scan.trajectory is not None
    kspace, points = (scan.kspace / scale).astype(np.complex64), scan.trajectory.astype(np.float32)
    return Case(f"{name}, TV", kspace, maps[0], "tv", goal=1e-2, trajectory=points)


def cine(series: np.ndarray, is_pilot: bool = False) -> Case:
    """The readout runs down the image, so some of its rows are a case of the same kind."""
    kspace, maps = frames.acquire(series, 20, 4), sj.mri.birdcage_maps(8, series.shape[1:])
    pilot = None if is_pilot else cine(series[:, 88:104], True)
    return Case("cine, TV in time and space", kspace, maps, "time-tv+tv", 0.006, 1e-2, pilot=pilot)


def golden_angle(size: int = 64, count: int = 12, spokes: int = 13) -> Case:
    """The brain slice, in which a spot takes up contrast."""
    y, x = np.ix_(*[np.linspace(-1, 1, size)] * 2)
    spot, maps = np.hypot(y - 0.2, x + 0.2) < 0.2, sj.mri.birdcage_maps(8, (size, size))
    angles = np.pi * (np.sqrt(5) - 1) / 2 * np.arange(count * spokes).reshape(count, spokes)
    series = [sj.mri.brain((size, size)) * (1 + spot * t / count) / 2 for t in range(count)]
    pairs = [
        scans.along_spokes(maps * image, own) for image, own in zip(series, angles, strict=True)
    ]
    kspace, points = map(np.stack, zip(*pairs, strict=True))
    return Case(
        "golden angle, TV in time and space", kspace, maps, "time-tv+tv", 0.01, 1e-2, points
    )


def volume(shape: tuple[int, int, int], coils: int, fraction: float = 0.25) -> scans.Slice:
    """An ellipsoid cut from the brain slice, with whole readouts along the first axis."""
    z, y, x = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    image = sj.mri.brain(shape[1:]) * (2 * z**2 + y**2 + x**2 < 1.5)
    maps, key = (
        (scans.loop_maps if coils > 8 else sj.mri.birdcage_maps)(coils, shape),
        jax.random.key(0),
    )
    mask = sj.mri.random_mask(key, shape[1:], fraction, min(24, shape[-1] // 4))
    kspace = np.asarray(sj.mri.simulate(key, image, maps, mask))
    return scans.Slice(kspace / scans.zero_filled_peak(kspace), maps)
