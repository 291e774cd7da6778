"""The problems that are timed. Their total variation is anisotropic, since SigPy's is."""

import functools
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark.cases import SPACE_BESIDE_TIME, off_the_grid
from experiments.defaults import frames
from experiments.phantoms import discs, joseph_matrix

Shape = tuple[int, ...]

_LAM, _COILS, _NOISE = 0.01, 8, 0.007
_DENSITY_CAP = 2.0  # as `spdhg recon` has it
_CT_SUBSETS = 12


class Regulariser(NamedTuple):
    """Σ_axis differences[axis] · ‖D_axis x‖₁, or else ridge · ‖x‖². Axes count from the end."""

    differences: dict[int, float]
    ridge: float = 0.0

    def functional(self) -> sj.Functional:
        if not self.differences:
            return sj.SquaredNorm(self.ridge)
        axes: dict[float, list[int]] = {}
        for axis, lam in self.differences.items():
            axes.setdefault(lam, []).append(axis)
        terms = (sj.TotalVariation(lam, isotropic=False, axes=tuple(a)) for lam, a in axes.items())
        return functools.reduce(operator.add, terms)


class Case(NamedTuple):
    description: str
    arrays: tuple[Any, ...]
    """On the device. For a Cartesian scan they are its k-space and maps."""
    build: Callable[..., sj.Problem]
    """From the arrays."""
    regulariser: Regulariser
    support: Any
    """The pixels that count in the distance."""
    goal: float
    grid_rank: int | None = None
    """For a Cartesian scan, the number of the image's axes."""
    is_batch: bool = False
    """Whether each row of the arrays is a problem of its own."""


def make_case(name: str, shape: Shape, data: Path | None) -> Case:
    def real(scan: str) -> Path | None:
        return data if data and (data / scan).is_dir() else None

    makers: dict[str, Callable[[], Case]] = {
        "Brain slice": lambda: _brain(shape, real("brain_poisson"), _total_variation(2)),
        "Batch of slices": lambda: _batch(shape),
        "Volume": lambda: _volume(shape),
        "Cine": lambda: _cine(shape, real("cine")),
        "Spiral": lambda: _spiral(shape, real("spiral")),
        "3D radial": lambda: _radial(shape),
        "CT": lambda: _tomography(shape),
        "Brain slice, L2": lambda: _brain(shape, real("brain_poisson"), Regulariser({}, _LAM)),
    }
    return makers[name]()


def _total_variation(rank: int, lam: float = _LAM) -> Regulariser:
    return Regulariser(dict.fromkeys(range(-rank, 0), lam))


def _described(source: str, shape: Shape, rest: str) -> str:
    return f"{source}, {'×'.join(map(str, shape))}, {rest}"


def _on_grid(
    source: str, kspace: Any, maps: Any, g: Regulariser, rank: int, mask: Any = None
) -> Case:
    def build(kspace: Array, maps: Array) -> sj.Problem:
        return sj.mri.sense(kspace, maps, g.functional(), mask)

    kspace, maps = jax.device_put((kspace, maps))
    coils = kspace.shape[-rank - 1]
    shape = kspace.shape[: -rank - 1] + kspace.shape[-rank:]
    description = _described(source, shape, f"{coils} coils")
    return Case(description, (kspace, maps), build, g, jnp.any(maps, -rank - 1), 1e-3, rank)


def _brain(shape: Shape, data: Path | None, g: Regulariser) -> Case:
    if data:
        return _on_grid("Real", *scans.real_slice(data, "brain_poisson"), g, 2)
    mask = sj.mri.random_mask(jax.random.key(0), shape, 0.15, shape[1] // 8)
    return _on_grid("Simulated", *scans.simulated_slice(_COILS, mask), g, 2)


def _head(shape: Shape) -> np.ndarray:
    """An ellipsoid cut from the brain slice."""
    z, y, x = np.ix_(*(np.linspace(-1, 1, n + 2, dtype=np.float32)[1:-1] for n in shape))
    return sj.mri.brain(shape[1:]) * (1.2 * z**2 + y**2 + x**2 < 1.5)


def _loops(coils: int, shape: Shape) -> Array:
    """Sensitivities are smooth, so a large volume's are interpolated, which saves many seconds."""
    coarse = scans.loop_maps(coils, tuple(min(n, 32) for n in shape), rings=2)
    return lax.map(lambda coil: jax.image.resize(coil, shape, "linear"), coarse)


def _batch(shape: Shape) -> Case:
    mask = sj.mri.line_mask(shape[1:], 3, shape[-1] // 8)
    maps = _loops(_COILS, shape).swapaxes(0, 1)
    keys = jax.random.split(jax.random.key(0), len(maps))
    kspace = lax.map(lambda row: sj.mri.simulate(*row, mask, _NOISE), (keys, _head(shape), maps))
    return _on_grid("Simulated", kspace, maps, _total_variation(2), 2, mask)._replace(is_batch=True)


def _volume(shape: Shape) -> Case:
    mask = sj.mri.random_mask(jax.random.key(0), shape[1:], 0.2, shape[-1] // 8)
    maps, head = _loops(16, shape), jnp.asarray(_head(shape))

    def of_coil(row: tuple[Array, Array]) -> Array:
        return sj.mri.simulate(row[0], head, row[1][None], mask, _NOISE)[0]

    # One coil at a time, so that the simulation does not set the peak memory.
    kspace = lax.map(of_coil, (jax.random.split(jax.random.key(0), len(maps)), maps))
    return _on_grid("Simulated", kspace, maps, _total_variation(3), 3)


def _cine(shape: Shape, data: Path | None) -> Case:
    if data:
        series = frames.cine(data)[: shape[0], :: 192 // shape[1], :: 156 // shape[2]]
    else:
        y, x = np.ix_(*(np.linspace(-1, 1, n) for n in shape[1:]))
        radii = 0.25 + 0.1 * np.cos(np.linspace(0, 2 * np.pi, shape[0], endpoint=False))
        series = np.stack([sj.mri.brain(shape[1:]) + (np.hypot(y, x) < r) for r in radii]) / 2
    kspace = frames.acquire(series, max(series.shape[-1] // 8, 8), 4)
    g = Regulariser({-3: 0.006} | _total_variation(2, SPACE_BESIDE_TIME * 0.006).differences)
    source = "Real images" if data else "Simulated"
    maps = sj.mri.birdcage_maps(frames.COILS, series.shape[1:])
    return _on_grid(source, kspace, maps, g, 2)._replace(goal=1e-2)


def _off_grid(source: str, kspace: Any, maps: Any, points: np.ndarray) -> Case:
    g = _total_variation(points.shape[-1])

    def build(kspace: Array, maps: Array) -> sj.Problem:
        options: dict = {"trajectory": points, "density_cap": _DENSITY_CAP}
        return sj.mri.sense(kspace, maps, g.functional(), **options)

    kspace, maps = jax.device_put((kspace, maps))
    description = _described(source, maps.shape[1:], f"{len(maps)} coils, {len(points)} shots")
    return Case(description, (kspace, maps), build, g, jnp.any(maps, 0), 1e-2)


def _sampled_at(points: np.ndarray, image: np.ndarray, maps: Any) -> Case:
    """The samples come from the package's own transform, less its density weights."""
    points = points.astype(np.float32)
    ones = np.ones((len(maps), *points.shape[:-1]), np.complex64)
    (coils,) = sj.mri.sense(ones, maps, trajectory=points).blocks
    clean = jnp.stack([A(image) / f.data for A, f in coils]).reshape(ones.shape)  # type: ignore[attr-defined]
    noise = _NOISE * jax.random.normal(jax.random.key(0), ones.shape, jnp.complex64)
    return _off_grid("Simulated", clean + noise, maps, points)


def _spiral(shape: Shape, data: Path | None) -> Case:
    if data:
        real = off_the_grid(data, "spiral")
        assert real.trajectory is not None
        return _off_grid("Real", real.kspace, real.maps, real.trajectory)
    side, arms = shape[0], shape[0] // 4
    along = np.sqrt(np.linspace(0, 1, 5 * side, endpoint=False))
    turns = side / 2 / arms / 2 * along + np.arange(arms)[:, None] / arms  # half of those needed
    points = side / 2 * along * np.exp(2j * np.pi * turns)
    maps = sj.mri.birdcage_maps(_COILS, shape)
    return _sampled_at(np.stack([points.real, points.imag], -1), sj.mri.brain(shape), maps)


def _radial(shape: Shape) -> Case:
    side, count = shape[0], shape[0] ** 2 // 2
    heights = (np.arange(count) + 0.5) / count
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - math.sqrt(5)) * np.arange(count))
    directions = np.stack([heights, around.real, around.imag], -1)
    points = directions[:, None] * np.arange(0.5 - side, side)[:, None] / 2
    return _sampled_at(points, _head(shape), _loops(_COILS, shape))


def _tomography(shape: Shape) -> Case:
    side, rng = shape[0], np.random.default_rng(0)
    views = _CT_SUBSETS * math.ceil(side / 2 / _CT_SUBSETS)
    matrix = joseph_matrix(side, views)
    # Each subset takes every twelfth view.
    rows = np.arange(matrix.shape[0]).reshape(views // _CT_SUBSETS, _CT_SUBSETS, -1).swapaxes(0, 1)
    matrix = matrix[rows.ravel()]
    sinogram = matrix @ discs(side, rng).ravel() + 0.5 * rng.standard_normal(rows.size, np.float32)
    blocks = sj.split_rows(matrix, sj.SquaredError(sinogram), _CT_SUBSETS, shape=shape)
    g = _total_variation(2, side / 8)

    def build(blocks: tuple[sj.Blocks, ...]) -> sj.Problem:
        return sj.Problem(blocks, g.functional())

    description = _described("Simulated", shape, f"{views} views in {_CT_SUBSETS} subsets")
    return Case(description, (jax.device_put(blocks),), build, g, True, 1e-3)
