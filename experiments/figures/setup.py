"""The set-up that every figure shares: what is simulated, and how long each run is."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spdhg_jax as sj

# PDHG is SPDHG with every block selected, so a method is a sampling.
METHODS = {"SPDHG": "uniform", "PDHG": "full"}
REGULARISERS = ("L2", "TV")


@dataclass(frozen=True)
class Case:
    """Everything that defines one reconstruction problem."""

    shape: tuple[int, int] = (112, 96)
    coils: int = 8
    radius: float = 1.5
    mask: str = "lines"
    acceleration: int = 3
    centre: int = 8
    noise: float = 0.01
    seed: int = 0
    regulariser: str = "L2"
    weight: float = 1e-4
    inner_steps: int = 4

    @property
    def name(self) -> str:
        return f"{self.regulariser}, {self.coils} coils"

    def scan(self) -> "Scan":
        return simulate(self)


@dataclass(frozen=True)
class Contest:
    """The race to a given distance from the minimiser, over many cases."""

    case: Case = Case(shape=(56, 48), centre=4)
    coils: tuple[int, ...] = (2, 4, 8, 16, 32)
    radii: tuple[float, ...] = (1.5, 2.5, 4.0)
    masks: tuple[str, ...] = ("lines", "random")
    distance: float = 1e-3
    max_epochs: int = 3000
    gammas_per_octave: int = 8
    timing_rounds: int = 5


@dataclass(frozen=True)
class Setup:
    case: Case = Case()
    coils: tuple[int, ...] = (4, 8, 16)
    gammas: tuple[float, ...] = tuple(10.0**power for power in range(-5, 6))
    finer_gammas: tuple[float, ...] = tuple(10 ** (power / 3) for power in range(-12, 7))
    short_epochs: int = 100
    long_epochs: int = 1000
    target_epochs: int = 12_000
    # Apart from each other, so that no run is judged on the luck that chose its γ or its target.
    tuning_seed: int = 0
    seeds: tuple[int, ...] = (1, 2, 3, 4, 5)
    target_seed: int = 6
    checked_inner_steps: int = 16
    baseline_coils: tuple[int, ...] = (4, 8, 16)
    learning_rates: tuple[float, ...] = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
    contest: Contest = Contest()
    paths: int = 100
    path_epochs: int = 1500

    def cases(self, regulariser: str) -> list[Case]:
        return [replace(self.case, coils=n, regulariser=regulariser) for n in self.coils]


_SMALL = Case(shape=(24, 24), centre=4, weight=1e-2, inner_steps=1)

FULL = Setup()
QUICK = Setup(
    case=_SMALL,
    coils=(4, 8),
    gammas=(0.1, 1.0, 10.0),
    finer_gammas=(0.3, 3.0),
    short_epochs=25,
    long_epochs=150,
    target_epochs=1000,
    seeds=(1, 2, 3),
    checked_inner_steps=2,
    baseline_coils=(4,),
    learning_rates=(0.03, 0.1),
    contest=Contest(_SMALL, coils=(4,), radii=(1.5, 4.0), masks=("lines",), gammas_per_octave=2),
    paths=10,
    path_epochs=400,
)


class Scan(NamedTuple):
    truth: np.ndarray | None
    maps: np.ndarray
    mask: np.ndarray
    kspace: np.ndarray


@functools.lru_cache(maxsize=8)
def simulate(case: Case) -> Scan:
    """The case's scan, in double precision."""
    if jnp.result_type(float) != np.float64:
        raise RuntimeError("the figures need double precision; run under jax.enable_x64()")
    mask_key, noise_key = jax.random.split(jax.random.key(case.seed))
    if case.mask == "lines":
        mask = sj.mri.line_mask(case.shape, case.acceleration, case.centre)
    else:
        fraction = 1 / case.acceleration
        mask = np.asarray(sj.mri.random_mask(mask_key, case.shape, fraction, case.centre))
    truth = sj.mri.brain(case.shape).astype(np.float64)
    maps = sj.mri.birdcage_maps(case.coils, case.shape, case.radius).astype(np.complex128)
    kspace = sj.mri.simulate(noise_key, truth, maps, mask, case.noise)
    return Scan(truth, maps, mask, np.asarray(kspace))


def make_problem(case: Case) -> sj.Problem:
    regularisers = {
        "L2": sj.SquaredNorm(case.weight),
        "TV": sj.TotalVariation(case.weight, inner_steps=case.inner_steps),
    }
    maps, mask, kspace = map(jnp.asarray, case.scan()[1:])
    return sj.mri.sense(kspace, maps, regularisers[case.regulariser], mask=mask)
