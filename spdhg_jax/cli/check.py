"""`spdhg check`: whether the solver is right on this device, and how fast."""

import time
from collections.abc import Callable

import jax
import numpy as np

import spdhg_jax as sj
from spdhg_jax.recon.run import device_name

_SHAPE, _COILS, _LAM = (15, 12), 4, 0.05


def run_check() -> bool:
    print(f"spdhg_jax {sj.__version__}, JAX {jax.__version__}, on {device_name()}")
    tests: dict[str, Callable[[], float]] = {
        "Cartesian MRI against a dense solve": _cartesian_error,
        "Non-Cartesian MRI against a dense solve": _off_grid_error,
        "Matrix products against a dense solve": _matrix_error,
        "Total variation against a closed form": _total_variation_error,
    }
    passed = True
    for name, test in tests.items():
        error = test()
        passed &= error < 1e-3
        print(f"{'ok' if error < 1e-3 else 'FAILED':<7}{name}: error {error:.0e}", flush=True)
    epochs, seconds = _speed()
    print(f"speed  224×192, 8 coils, TV: {1e3 * seconds:.0f} ms for {epochs} epochs, once compiled")
    return passed


def _error(problem: sj.Problem, expected: np.ndarray) -> float:
    x = np.asarray(sj.solve(problem, jax.random.key(0), tol=3e-5).x).ravel()
    return float(np.linalg.norm(x - expected) / np.linalg.norm(expected))


def _ridge(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    gram = matrix.conj().T @ matrix + _LAM * np.eye(matrix.shape[1])
    return np.linalg.solve(gram, matrix.conj().T @ data)


def _scan(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maps, samples at these frequencies, and the minimiser, all by NumPy in double precision."""
    maps = sj.mri.birdcage_maps(_COILS, _SHAPE)
    pixels = np.argwhere(np.ones(_SHAPE)) - np.array(_SHAPE) // 2
    fourier = np.exp(-2j * np.pi * points @ (pixels / _SHAPE).T) / np.sqrt(len(pixels))
    matrix = np.concatenate([fourier * coil.ravel() for coil in maps])
    data = matrix @ sj.mri.brain(_SHAPE).ravel()
    return maps, data.reshape(_COILS, -1).astype(np.complex64), _ridge(matrix, data)


def _cartesian_error() -> float:
    mask = np.random.default_rng(0).random(_SHAPE) < 0.5
    maps, samples, expected = _scan(np.argwhere(mask) - np.array(_SHAPE) // 2)
    kspace = np.zeros_like(maps)
    kspace[:, mask] = samples
    return _error(sj.mri.sense(kspace, maps, sj.SquaredNorm(_LAM), mask), expected)


def _off_grid_error() -> float:
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (120, 2)) * _SHAPE
    maps, samples, expected = _scan(points)
    return _error(sj.mri.sense(samples, maps, sj.SquaredNorm(_LAM), trajectory=points), expected)


def _matrix_error() -> float:
    table = np.random.default_rng(0).normal(size=(400, 101)).astype(np.float32)
    matrix, data = table[:, 1:], table[:, 0]
    blocks = sj.split_rows(matrix, sj.SquaredError(data), 4)
    return _error(sj.Problem(blocks, sj.SquaredNorm(_LAM)), _ridge(matrix.astype(float), data))


def _total_variation_error() -> float:
    # Denoising a periodic step moves each of its two levels in by λ over its length.
    step = np.repeat(np.array([0, 1], np.float32), 8)
    problem = sj.Problem([(sj.Identity(step.shape), sj.SquaredError(step))], sj.TotalVariation(1.0))
    return _error(problem, np.repeat([1 / 8, 7 / 8], 8))


def _speed() -> tuple[int, float]:
    truth, key = sj.mri.brain(), jax.random.key(0)
    maps, mask = sj.mri.birdcage_maps(8, truth.shape), sj.mri.random_mask(key, truth.shape, 0.2, 24)
    problem = sj.mri.sense(sj.mri.simulate(key, truth, maps, mask), maps, sj.TotalVariation(0.01))
    epochs = int(jax.block_until_ready(sj.solve(problem, key)).epochs)
    began = time.perf_counter()
    jax.block_until_ready(sj.solve(problem, key))
    return epochs, time.perf_counter() - began
