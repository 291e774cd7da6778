"""Each operator, functional and step rule, and ESPIRiT, against float64 on the CPU."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import spdhg_jax as sj
from spdhg_jax.cli.check.comparison import Check, against_double, noise

_SHAPE = (24, 20)
_LARGE = (136, 128)  # enough for the samples to be listed, and the frames taken in turn on a CPU
_STEP = 0.75


def part_checks() -> Iterator[Check]:
    for name, operator in OPERATORS.items():
        yield against_double(name, partial(_products, operator))
    for name, functional in FUNCTIONALS.items():
        is_iterative = name in ("TotalVariation", "TotalGeneralizedVariation", "A sum")
        limit = 2e-4 if is_iterative else 2e-5
        yield against_double(name, partial(_proxes, functional), limit, name == "LocallyLowRank")
    for name in sj.rules.__all__:
        if name != "Rule":
            yield against_double(f"The rule {name}", partial(_epochs, name), 1e-4)
    yield against_double("The gradient of spdhg", _gradient, 1e-4)
    yield against_double("ESPIRiT", partial(_espirit, (28, 24)), 2e-3, is_short=True)
    yield against_double("ESPIRiT in 3D", partial(_espirit, (12, 16, 14)), 2e-3)


def _coil(kspace: tuple[int, ...], image: tuple[int, ...], **options: Any) -> sj.Operator:
    """The operator of one coil of a scan with these shapes."""
    problem = sj.mri.sense(noise(1, *kspace), noise(2, 1, *image), **options)
    return problem.blocks[0][0][0]


def _mask(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape) < 0.25


def _points(count: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.5, 0.5, (count, len(shape))) * shape


def _stack_of_stars() -> sj.Operator:
    planes = [np.insert(_points(300, *_SHAPE), 0, height, axis=1) for height in range(-2, 2)]
    return _coil((1, 1200), (4, *_SHAPE), trajectory=np.concatenate(planes))


OPERATORS: dict[str, Callable[[], sj.Operator]] = {
    "Identity": lambda: sj.Identity(_SHAPE),
    "Diagonal": lambda: sj.Diagonal(noise(1, *_SHAPE)),
    "Matrix": lambda: sj.Matrix(noise(1, 96, 64)),
    "A sparse Matrix": lambda: sj.Matrix(scipy.sparse.csr_array(noise(1, 96, 64) * _mask(96, 64))),
    "LinearFunction": lambda: sj.LinearFunction(lambda x, m: m @ x, (64, 64), noise(1, 96, 64)),
    "Gradient": lambda: sj.Gradient(_SHAPE, boundary="neumann"),
    "Wavelet": lambda: sj.Wavelet(_SHAPE, levels=2),
    "A coil on the whole grid": lambda: sj.mri.coil_operator(noise(1, *_SHAPE), _mask(*_SHAPE)),
    "A coil with listed samples": lambda: _coil((1, *_LARGE), _LARGE, mask=_mask(*_LARGE)),
    "A coil with whole lines": lambda: _coil((1, *_LARGE), _LARGE, mask=_mask(_LARGE[1])),
    "A coil with frames": lambda: _coil((3, 1, *_LARGE), _LARGE, mask=_mask(3, *_LARGE)),
    "A coil with a basis": lambda: _coil(
        (3, 1, *_LARGE), _LARGE, mask=_mask(3, *_LARGE), basis=noise(3, 3, 2)
    ),
    "The NUFFT": lambda: _coil((1, 900), _SHAPE, trajectory=_points(900, *_SHAPE)),
    "The NUFFT in 3D": lambda: _coil((1, 900), (8, 10, 12), trajectory=_points(900, 8, 10, 12)),
    "A stack of stars": _stack_of_stars,
}


def _products(make: Callable[[], sj.Operator]) -> Any:
    @jax.jit
    def both_ways(A: sj.Operator, x: Array) -> Any:
        return A(x), A.adjoint(A(x))

    A = make()
    return both_ways(A, noise(0, *A.shape))


def _data() -> np.ndarray:
    return noise(1, *_SHAPE).real


FUNCTIONALS: dict[str, Callable[[], sj.Functional]] = {
    "Zero": sj.Zero,
    "SquaredNorm": lambda: sj.SquaredNorm(0.3),
    "SquaredError": lambda: sj.SquaredError(_data(), 2.0),
    "L1": lambda: sj.L1(0.7),
    "GroupL1": lambda: sj.GroupL1(3.0),
    "Linear": lambda: sj.Linear(_data()),
    "Box": lambda: sj.Box(-0.5, 1.0),
    "HalfSpaces": lambda: sj.HalfSpaces(_data()),
    "Simplex": lambda: sj.Simplex(3.0),
    "Ball": lambda: sj.Ball(2.0, _data()),
    "Huber": lambda: sj.Huber(_data(), 0.7),
    "Hinge": lambda: sj.Hinge(np.sign(_data())),
    "Logistic": lambda: sj.Logistic(np.sign(_data())),
    "KullbackLeibler": lambda: sj.KullbackLeibler(np.round(_data() ** 2), background=0.2),
    "Shifted": lambda: sj.Shifted(sj.L1(0.7), _data()),
    "TotalVariation": lambda: sj.TotalVariation(0.2),
    "TotalGeneralizedVariation": lambda: sj.TotalGeneralizedVariation(0.1),
    "WaveletL1": lambda: sj.WaveletL1(0.9, levels=2),
    "NuclearNorm": lambda: sj.NuclearNorm(3.0),
    "LocallyLowRank": lambda: sj.LocallyLowRank(3.0),
    "A sum": lambda: sj.TotalVariation(0.2) + sj.L1(0.3),
}


def _proxes(make: Callable[[], sj.Functional]) -> Any:
    @jax.jit
    def evaluate(f: sj.Functional, v: Array) -> Any:
        prox = f.prox(v, _STEP)
        return prox, f(v) if f.is_finite else None

    f = make()
    # Tiles of over 32 pixels are past what cuSOLVER's SVD takes as a batch.
    shape = (6, *_SHAPE) if isinstance(f, sj.LocallyLowRank) else _SHAPE
    return evaluate(f, noise(0, *shape))


def _epochs(rule: str) -> Array:
    blocks = sj.split_rows(noise(1, 48, 16) / 4, sj.SquaredError(noise(2, 48)), 4)
    problem = sj.Problem(blocks, sj.L1(0.3) + sj.SquaredNorm(0.5))
    # In a fixed order, since weighted draws depend on the precision.
    options: dict[str, Any] = {"rule": getattr(sj.rules, rule)(), "sampling": "cyclic"}
    return sj.spdhg(problem, jax.random.key(0), 9, **options).x


def _gradient() -> Any:
    def energy(lam: Array, kspace: Array) -> Array:
        maps, points = noise(2, 3, *_SHAPE) / 3, _points(300, *_SHAPE)
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(lam), trajectory=points)
        return jnp.sum(jnp.abs(sj.spdhg(problem, jax.random.key(0), 4).x) ** 2)

    return jax.jit(jax.grad(energy, (0, 1)))(0.1, noise(1, 3, 300))


def _espirit(shape: tuple[int, ...]) -> Array:
    """The maps times the object. Elsewhere a pixel may fall on either side of the threshold."""
    image, axes = sj.mri.brain(shape[-2:]), tuple(range(1, len(shape) + 1))
    coils = np.fft.ifftshift(sj.mri.birdcage_maps(4, shape) * image.astype(float), axes)
    kspace = np.fft.fftshift(np.fft.fftn(coils, axes=axes, norm="ortho"), axes)
    return sj.mri.espirit(kspace + 0.003 * noise(0, *kspace.shape)) * image
