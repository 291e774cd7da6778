"""The set-up that every figure shares: what is simulated, and how long each run is."""

import functools
import itertools
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spdhg_jax as sj

REGULARISERS = ("L2", "TV")
MASKS = ("lines", "random")
MAP_KINDS = ("normalised", "unnormalised")

_CENTRE_SHARE = 12  # one line in so many is in the centre, as in fastMRI's fourfold masks


def _require(name: str, value: Any, holds: bool, wanted: str) -> None:
    if not holds:
        raise sj.InputError(f"{name} must be {wanted}, not {value!r}")


def _is_whole(value: Any, least: int) -> bool:
    return isinstance(value, numbers.Integral) and least <= int(value) < 2**32


def _is_above(value: Any, least: float) -> bool:
    return isinstance(value, numbers.Real) and least < float(value) < math.inf


def _is_list(values: Any) -> bool:
    return isinstance(values, tuple) and 0 < len(values) == len(set(values))


@dataclass(frozen=True)
class Case:
    """Everything that defines one problem. The defaults are the sweep's best fit to the paper."""

    shape: tuple[int, int] = (224, 192)
    coils: int = 8
    map_kind: str = "unnormalised"
    """Each coil then has a peak of 1. Normalised, they have a root-sum-of-squares of 1."""
    radius: float = 3.0
    """That of the ring of coils, in half fields of view."""
    mask: str = "lines"
    acceleration: int = 3
    centre: int | None = None
    """The side of the fully sampled centre; by default a twelfth of the lines."""
    noise: float = 0.01
    """Its deviation, as a share of the image's peak."""
    seed: int = 0
    regulariser: str = "L2"
    weight: float = 1e-4
    inner_steps: int = 1

    def __post_init__(self) -> None:
        shape, centre = self.shape, self.centre
        is_pair = isinstance(shape, tuple) and len(shape) == 2
        is_shape = is_pair and all(_is_whole(n, 4) for n in shape)
        _require("shape (--size)", shape, is_shape, "two lengths of 4 or more")
        fits = centre is None or (_is_whole(centre, 0) and centre <= min(shape))
        _require("centre (--centre)", centre, fits, f"a whole number from 0 to {min(shape)}")
        for name, least in {"coils": 1, "acceleration": 1, "seed": 0, "inner_steps": 1}.items():
            value = getattr(self, name)
            _require(name, value, _is_whole(value, least), f"a whole number, {least} or more")
        for name, kinds in ("map_kind", MAP_KINDS), ("mask", MASKS), ("regulariser", REGULARISERS):
            _require(name, getattr(self, name), getattr(self, name) in kinds, " or ".join(kinds))
        _require(
            "radius", self.radius, _is_above(self.radius, 2**0.5), "above √2, to clear the image"
        )
        _require("noise", self.noise, self.noise == 0 or _is_above(self.noise, 0), "0 or more")
        _require("weight (--lam)", self.weight, _is_above(self.weight, 0), "above 0")

    @property
    def name(self) -> str:
        return f"{self.regulariser}, {self.coils} coils"

    def scan(self) -> "Scan":
        return simulate(replace(self, regulariser="L2", weight=1, inner_steps=1))


@dataclass(frozen=True)
class Sweep:
    """What the paper leaves open. The grid was fixed before any of it was run."""

    shape: tuple[int, int] = (56, 48)
    map_kinds: tuple[str, ...] = MAP_KINDS
    radii: tuple[float, ...] = (1.5, 3.0)
    noises: tuple[float, ...] = (0.01, 0.05)
    masks: tuple[str, ...] = MASKS
    accelerations: tuple[int, ...] = (2, 3, 4, 6)

    @property
    def levels(self) -> dict[str, tuple]:
        """Those of each field of a `Case`."""
        maps = {"map_kind": self.map_kinds, "radius": self.radii, "noise": self.noises}
        return maps | {"mask": self.masks, "acceleration": self.accelerations}

    def cases(self, case: Case) -> list[Case]:
        choices = (
            dict(zip(self.levels, row, strict=True))
            for row in itertools.product(*self.levels.values())
        )
        return [replace(case, shape=self.shape, centre=None, **choice) for choice in choices]


@dataclass(frozen=True)
class Contest:
    """The race to a given distance from the minimiser, over many cases."""

    case: Case = Case(shape=(56, 48), map_kind="normalised", acceleration=3, noise=0.01)
    coils: tuple[int, ...] = (2, 4, 8, 16, 32)
    radii: tuple[float, ...] = (1.5, 2.5, 4.0)
    masks: tuple[str, ...] = MASKS
    distance: float = 1e-3
    max_epochs: int = 3000
    gammas_per_octave: int = 8
    timing_rounds: int = 5


@dataclass(frozen=True)
class Setup:
    case: Case = Case()
    coils: tuple[int, ...] = (4, 8, 16)
    """Figures 1 and 2 show the first two."""
    gammas: tuple[float, ...] = tuple(10.0**power for power in range(-5, 6))
    finer_gammas: tuple[float, ...] = tuple(10 ** (power / 3) for power in range(-12, 7))
    short_epochs: int = 100
    long_epochs: int = 1000
    target_epochs: int = 12_000
    """The most that a target takes. It ends when it is within `target_tol` of the minimiser."""
    target_tol: float = 1e-10
    # Apart from each other, so that no run is judged on the luck that chose its γ or its target.
    tuning_seed: int = 0
    seeds: tuple[int, ...] = (1, 2, 3)
    target_seed: int = 6
    checked_inner_steps: int = 8
    learning_rates: tuple[float, ...] = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
    sweep: Sweep = Sweep()
    contest: Contest = Contest()
    paths: int = 100
    path_epochs: int = 1500

    def __post_init__(self) -> None:
        for name, least in ("coils", 1), ("seeds", 0):
            values = getattr(self, name)
            holds = _is_list(values) and all(_is_whole(value, least) for value in values)
            _require(name, values, holds, f"distinct whole numbers, {least} or more")
        holds = _is_list(self.gammas) and all(_is_above(gamma, 0) for gamma in self.gammas)
        _require("gammas", self.gammas, holds, "distinct numbers above 0")
        epochs = short, long, _ = self.short_epochs, self.long_epochs, self.target_epochs
        holds = all(_is_whole(n, 1) for n in epochs) and long % short == 0
        wanted = "three numbers, the second a multiple of the first"
        _require("the epochs (--epochs)", epochs, holds and short < long, wanted)

    def cases(self, regulariser: str) -> list[Case]:
        return [replace(self.case, coils=n, regulariser=regulariser) for n in self.coils]

    def pair(self, regulariser: str) -> tuple[Case, Case]:
        """The cases with few coils and with more."""
        cases = self.cases(regulariser)[:2]
        return cases[0], cases[-1]


_SMALL = Case(
    (24, 24),
    map_kind="normalised",
    radius=1.5,
    mask="lines",
    acceleration=3,
    centre=4,
    noise=0.01,
    weight=1e-2,
)

FULL = Setup()
QUICK = Setup(
    case=_SMALL,
    coils=(4, 8),
    gammas=(0.1, 1.0, 10.0),
    finer_gammas=(0.3, 3.0),
    short_epochs=25,
    long_epochs=150,
    target_epochs=1000,
    checked_inner_steps=2,
    learning_rates=(0.03, 0.1),
    sweep=Sweep((24, 24), radii=(1.5,), noises=(0.01,), masks=("lines",), accelerations=(2, 4)),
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
    centre = round(case.shape[1] / _CENTRE_SHARE) if case.centre is None else case.centre
    if case.mask == "lines":
        mask = sj.mri.line_mask(case.shape, case.acceleration, centre)
    else:
        mask = np.asarray(sj.mri.random_mask(mask_key, case.shape, 1 / case.acceleration, centre))
    truth, is_normalised = sj.mri.brain(case.shape).astype(float), case.map_kind == "normalised"
    maps = sj.mri.birdcage_maps(case.coils, case.shape, case.radius, normalised=is_normalised)
    maps = maps.astype(complex)
    return Scan(
        truth, maps, mask, np.asarray(sj.mri.simulate(noise_key, truth, maps, mask, case.noise))
    )


def make_problem(case: Case) -> sj.Problem:
    regularisers = {
        "L2": sj.SquaredNorm(case.weight),
        "TV": sj.TotalVariation(case.weight, inner_steps=case.inner_steps),
    }
    maps, mask, kspace = map(jnp.asarray, case.scan()[1:])
    return sj.mri.sense(kspace, maps, regularisers[case.regulariser], mask=mask)
