"""The problems of the race."""

import functools
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

import spdhg_jax as sj
from experiments import scans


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

    def problem(self, reg: str | None = None, inner: int = 1) -> sj.Problem:
        g = {
            "tv": sj.TotalVariation(self.lam, inner_steps=inner),
            "anisotropic tv": sj.TotalVariation(self.lam, isotropic=False),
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
    lines = scans.simulated_slice(32, sj.mri.line_mask((160, 144), 4, 16))
    radial, trajectory = scans.radial_slice(128, spokes=48)
    return [
        Case(f"{name}, TV", *brain, "tv", all_peers=True),
        Case(f"{name}, L2", *brain, "l2", all_peers=True),
        Case(f"{name}, wavelets", *brain, "wavelet"),
        Case("32 coils, lines, TV", *lines, "tv"),
        Case("radial, TV", *radial, "tv", goal=1e-2, trajectory=trajectory),
        Case("3D, TV", *volume((48, 64, 64), 8), "tv"),
    ]


def volume(shape: tuple[int, int, int], coils: int) -> scans.Slice:
    """An ellipsoid cut from the brain slice, with whole readouts along the first axis."""
    z, y, x = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    image = sj.mri.brain(shape[1:]) * (2 * z**2 + y**2 + x**2 < 1.5)
    maps, key = sj.mri.birdcage_maps(coils, shape), jax.random.key(0)
    mask = sj.mri.random_mask(key, shape[1:], 0.25, min(24, shape[-1] // 4))
    kspace = np.asarray(sj.mri.simulate(key, image, maps, mask))
    return scans.Slice(kspace / scans.zero_filled_peak(kspace), maps)
