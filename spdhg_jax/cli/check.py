"""`spdhg check`: whether the solver is right on this device, and how fast."""

import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import spdhg_jax as sj
from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError
from spdhg_jax.recon.run import device_name

_SHAPE, _COILS, _LAM = (15, 12), 4, 0.05
_SCAN_TOL = 5e-4
# The shape, the number of frames, and whether the scan is radial.
_SCANS = {
    "Slice": ((224, 192), 1, False),
    "Volume": ((32, 40, 32), 1, False),
    "6 frames": ((56, 48), 6, False),
    "Radial": ((40, 40), 1, True),
}


def run_check() -> bool:
    versions = (
        f"spdhg_jax {sj.__version__}, JAX {jax.__version__}, Python {platform.python_version()}"
    )
    print(f"{versions}, {platform.system()}, on {device_name(len(usable_devices()))}")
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
    return _compare_with_the_cpu() and passed


def _error(problem: sj.Problem, expected: np.ndarray) -> float:
    x = np.asarray(sj.solve(problem, jax.random.key(0), tol=3e-5).x).ravel()
    return float(np.linalg.norm(x - expected) / np.linalg.norm(expected))


def _ridge(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    gram = matrix.conj().T @ matrix + _LAM * np.eye(matrix.shape[1])
    return np.linalg.solve(gram, matrix.conj().T @ data)


def _fourier(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    pixels = np.argwhere(np.ones(shape)) - np.array(shape) // 2
    return np.exp(-2j * np.pi * points @ (pixels / shape).T) / np.sqrt(len(pixels))


def _scan(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maps, samples at these frequencies, and the minimiser, all by NumPy in double precision."""
    maps = sj.mri.birdcage_maps(_COILS, _SHAPE)
    fourier = _fourier(points, _SHAPE)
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


def _simulated(shape: tuple[int, ...], frames: int, is_radial: bool) -> Callable[[], sj.Problem]:
    """Makes the problem on the default device, from data that are the same on every device."""
    maps, truth = sj.mri.birdcage_maps(_COILS, shape), sj.mri.brain(shape[-2:])
    images = np.stack([np.roll(maps * truth, t, -1) for t in range(frames)])
    g, axes = sj.TotalVariation(0.01), tuple(range(-len(shape), 0))
    if is_radial:
        spokes = np.outer(np.exp(1j * np.pi * np.arange(24) / 24), np.arange(-32, 32) / 64).ravel()
        points = np.stack([spokes.real, spokes.imag], 1) * shape
        samples = (images[0].reshape(_COILS, -1) @ _fourier(points, shape).T).astype(np.complex64)
        return lambda: sj.mri.sense(samples, maps, g, trajectory=points)
    spectra = np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho")
    kspace = (np.fft.fftshift(spectra, axes) * sj.mri.line_mask(shape, 2, 8)).astype(np.complex64)
    return lambda: sj.mri.sense(kspace if frames > 1 else kspace[0], maps, g, frames=frames > 1)


def _timed(make: Callable[[], sj.Problem], device: Any) -> tuple[np.ndarray, int, float, float]:
    """x, the epochs, and the seconds of the first solve and of the second."""
    seconds = []
    with jax.default_device(device):
        problem = make()
        for _ in range(2):
            began = time.perf_counter()
            solution = sj.solve(problem, jax.random.key(0), tol=_SCAN_TOL)
            x = np.asarray(solution.x)
            seconds.append(time.perf_counter() - began)
    return x, int(solution.epochs), seconds[0], seconds[1]


def _compare_with_the_cpu() -> bool:
    device, cpu, passed = usable_devices()[0], _cpu(), True
    print("\n| Scan | Epochs | First solve | Again | On the CPU | Difference | |")
    print("|---|---|---|---|---|---|---|")
    for name, (shape, frames, is_radial) in _SCANS.items():
        make = _simulated(shape, frames, is_radial)
        x, epochs, first, again = found = _timed(make, device)
        expected, *_, on_cpu = found if device == cpu else _timed(make, cpu)
        difference = np.linalg.norm(x - expected) / np.linalg.norm(expected)
        agrees = difference < 4 * _SCAN_TOL  # each may stop about twice its `tol` away
        passed &= bool(agrees)
        times = f"{first:.1f} s | {1e3 * again:.0f} ms | {1e3 * on_cpu:.0f} ms"
        comparison = f"{difference:.0e} | {'ok' if agrees else 'FAILED'}"
        if device == cpu and agrees:
            comparison = "Not compared |"
        print(f"| {name}, {dimensions(shape)} | {epochs} | {times} | {comparison} |", flush=True)
    return passed


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError("the check compares with the CPU; add cpu to JAX_PLATFORMS") from error
