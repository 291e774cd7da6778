"""The problems of the suite."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import spdhg_jax as sj
from experiments import scans
from experiments.examples import lasso, pet, svm

_SHAPE = (112, 96)
_CROSS = [("tv", 1e-2), ("l2", 1e-3)], [("tv", 1e-3), ("l2", 1e-2)]
_REGULARISERS = {
    "brain_poisson": _CROSS[0] + _CROSS[1],
    "brain_2x2": _CROSS[0],
    "mprage": [("tv", 1e-2), *_CROSS[1]],
    "phantom_twix": _CROSS[1],
    "lines_8": _CROSS[0],
    "random_32": _CROSS[1],
    "phantom_mrd": _CROSS[0],
    "random_4": _CROSS[0],
    "lines_16": _CROSS[0] + _CROSS[1][:1],
    "radial_32": [("tv", 1e-2), ("l2", 1e-2)],
    "small_fov": _CROSS[0],
    "mprage_partial": _CROSS[0],
    "lines_4": _CROSS[1],
    "random_12": _CROSS[0] + _CROSS[1],
    "lines_24": _CROSS[1],
}
# No rule or constant of `solve` was chosen on these.
_HELD_OUT = ("small_fov", "mprage_partial", "lines_4", "random_12", "lines_24")


class Case(NamedTuple):
    name: str
    held_out: bool
    build: Callable[[], tuple[sj.Problem, np.ndarray | bool]]
    """Gives the problem, and the pixels over which distance counts."""
    first_gamma: float = 2.0
    """Where the search for the best fixed γ starts."""


def cases(folder: Path | None) -> list[Case]:
    """Every case; without a folder of real scans, the simulated ones."""
    mri = [
        Case(
            f"{scan} {kind} {lam:g}",
            scan in _HELD_OUT,
            functools.partial(_mri, folder or Path(), scan, kind, lam),
        )
        for scan, regularisers in _REGULARISERS.items()
        for kind, lam in regularisers
        if folder or scan not in scans.REAL_SCANS
    ]
    small_pet = functools.partial(pet.make_problem, 32, 40, 8)
    others: dict[str, Callable] = {
        "lasso": lasso.make_problem,
        "svm": svm.make_problem,
        "pet": small_pet,
    }
    return mri + [
        Case(name, False, functools.partial(_everywhere, make), 64.0)
        for name, make in others.items()
    ]


def _everywhere(make_problem: Callable[[], sj.Problem]) -> tuple[sj.Problem, bool]:
    return make_problem(), True


def _mri(folder: Path, scan: str, kind: str, lam: float) -> tuple[sj.Problem, np.ndarray]:
    if scan.startswith("radial"):
        (kspace, maps), trajectory = scans.radial_slice(80, spokes=int(scan.split("_")[1]))
    else:
        (kspace, maps), trajectory = _slice(folder, scan), None
    g = sj.TotalVariation(lam, axes=(-2, -1)) if kind == "tv" else sj.SquaredNorm(lam)
    return sj.mri.sense(kspace, maps, g, trajectory=trajectory), np.any(maps != 0, axis=-3)


@functools.cache
def _slice(folder: Path, scan: str) -> scans.Slice:
    if scan in scans.REAL_SCANS:
        return scans.real_slice(folder, scan)
    pattern, coils = scan.split("_")
    if pattern == "lines":
        return scans.simulated_slice(int(coils), sj.mri.line_mask(_SHAPE, 4, 12))
    return scans.simulated_slice(
        int(coils), sj.mri.random_mask(jax.random.key(1), _SHAPE, 0.25, 12)
    )
