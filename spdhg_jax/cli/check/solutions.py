"""Whole solves and reconstructions, against solutions that NumPy finds in double precision."""

import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import spdhg_jax as sj
from spdhg_jax import cli
from spdhg_jax.cli.check.comparison import Check, noise, relative_error

_SHAPE, _LAM = (15, 12), 0.05
_TOL, _LIMIT = 3e-5, 3e-4
_DENSE = "a dense solve"

SAMPLINGS: dict[str, sj.sampling.Sampling] = {
    "Uniform": sj.sampling.Uniform(),
    "Shuffled": sj.sampling.Shuffled(),
    "Importance": sj.sampling.Importance(),
    "Weighted": sj.sampling.Weighted(np.arange(3.0, 8.0)),  # type: ignore[arg-type]
    "Cyclic": sj.sampling.Cyclic(),
    "FromFunction": sj.sampling.FromFunction(lambda step: 2 * step % 5),
    "Partition": sj.sampling.Partition(2),  # one of its groups is padded
    "Subsets": sj.sampling.Subsets(2),
    "Full": sj.sampling.Full(),
}


def solution_checks() -> Iterator[Check]:
    yield Check("Cartesian MRI", _DENSE, partial(_cartesian, 4), _LIMIT, is_short=True)
    yield Check("Non-Cartesian MRI", _DENSE, _non_cartesian, 1e-3, is_short=True)
    yield Check("A batch of slices", _DENSE, _batch_of_slices, _LIMIT, is_short=True)
    yield Check("Your own matrix products", _DENSE, _own_products, 1e-4, is_short=True)
    yield Check("Total variation", "a closed form", _total_variation, _LIMIT, is_short=True)
    yield Check("24 coils", _DENSE, partial(_cartesian, 24), _LIMIT)
    yield Check("solve under vmap", _DENSE, _under_vmap, _LIMIT)
    yield Check("A resumed run", "the unbroken run", _resumed, 1e-4)
    yield Check("The gradient of solve", "a closed form", _gradient, 3e-3)
    yield Check("spdhg recon with given maps", _DENSE, _command_with_maps, _LIMIT, runs_alone=True)
    yield Check("spdhg recon with no flags", "the truth", _bare_command, 0.05, runs_alone=True)
    for name, sampling in SAMPLINGS.items():
        is_short = name == "Partition"
        yield Check(f"The sampling {name}", _DENSE, partial(_sampled, sampling), _LIMIT, is_short)


class _Scan(NamedTuple):
    maps: np.ndarray
    matrix: np.ndarray
    """That of all the coils."""
    samples: np.ndarray
    """`(coil, sample)`."""

    @classmethod
    def at(cls, points: np.ndarray, coils: int = 4) -> "_Scan":
        pixels = np.argwhere(np.ones(_SHAPE)) - np.array(_SHAPE) // 2
        fourier = np.exp(-2j * np.pi * points @ (pixels / _SHAPE).T) / np.sqrt(len(pixels))
        maps = sj.mri.birdcage_maps(coils, _SHAPE)
        matrix = np.concatenate([fourier * coil.ravel() for coil in maps])
        return cls(maps, matrix, (matrix @ sj.mri.brain(_SHAPE).ravel()).reshape(coils, -1))

    def minimiser(self, lam: float = _LAM) -> np.ndarray:
        return _ridge(self.matrix, self.samples.ravel(), lam)


def _ridge(matrix: np.ndarray, data: np.ndarray, lam: float = _LAM) -> np.ndarray:
    gram = matrix.conj().T @ matrix + lam * np.eye(matrix.shape[1])
    return np.linalg.solve(gram, matrix.conj().T @ data)


def _on_grid(coils: int = 4) -> tuple[_Scan, np.ndarray]:
    """A scan, and its k-space."""
    mask = np.random.default_rng(0).random(_SHAPE) < 0.5
    scan = _Scan.at(np.argwhere(mask) - np.array(_SHAPE) // 2, coils)
    kspace = np.zeros_like(scan.maps)
    kspace[:, mask] = scan.samples
    return scan, kspace


def _off_grid() -> tuple[_Scan, sj.Problem]:
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (120, 2)) * _SHAPE
    scan = _Scan.at(points)
    return scan, sj.mri.sense(scan.samples, scan.maps, sj.SquaredNorm(_LAM), trajectory=points)


def _solved(problem: sj.Problem) -> Array:
    return sj.solve(problem, jax.random.key(0), _TOL).x


def _cartesian(coils: int) -> float:
    scan, kspace = _on_grid(coils)
    x = _solved(sj.mri.sense(kspace, scan.maps, sj.SquaredNorm(_LAM)))
    return relative_error(x, scan.minimiser())


def _non_cartesian() -> float:
    scan, problem = _off_grid()
    return relative_error(_solved(problem), scan.minimiser())


def _batch_of_slices() -> float:
    (scan, kspace), gains = _on_grid(), (1, 2j, -0.5)
    slices = np.stack([gain * kspace for gain in gains])
    stack = sj.io.as_scan(slices, maps=scan.maps, axes="slice,coil,y,x")
    images = sj.reconstruct(stack, reg="l2", lam=_LAM, tol=_TOL).image
    return relative_error(list(images), [gain * scan.minimiser() for gain in gains])


def _own_products() -> float:
    matrix, data = noise(0, 128, 32).real / 8, noise(1, 128, 32).real
    A = sj.LinearFunction(jnp.matmul, (32, 32), matrix.T)
    problem = sj.Problem([(A, sj.SquaredError(data.T))], sj.SquaredNorm(_LAM))
    return relative_error(sj.pdhg(problem, 200).x, _ridge(matrix, data).T)


def _total_variation() -> float:
    # Denoising a periodic step moves each of its two levels in by λ over its length.
    step = np.repeat([0.0, 1.0], 8)
    problem = sj.Problem([(sj.Identity(step.shape), sj.SquaredError(step))], sj.TotalVariation(1.0))
    return relative_error(_solved(problem), np.repeat([1 / 8, 7 / 8], 8))


def _under_vmap() -> float:
    (scan, kspace), lams = _on_grid(24), np.array([_LAM, 0.3])
    solve = jax.vmap(lambda lam: _solved(sj.mri.sense(kspace, scan.maps, sj.SquaredNorm(lam))))
    return relative_error(list(jax.jit(solve)(lams)), [scan.minimiser(lam) for lam in lams])


def _resumed() -> float:
    """The problem is built again, and on a GPU it then differs by rounding."""
    key = jax.random.key(0)
    unbroken = sj.solve(_off_grid()[1], key, 0.0, 8)
    half = sj.solve(_off_grid()[1], key, 0.0, 4)
    return relative_error(sj.solve(_off_grid()[1], key, 0.0, 8, state=half.state).x, unbroken.x)


def _gradient() -> float:
    scan, kspace = _on_grid()

    def energy(lam: Array) -> Array:
        return jnp.sum(jnp.abs(_solved(sj.mri.sense(kspace, scan.maps, sj.SquaredNorm(lam)))) ** 2)

    x = scan.minimiser()
    gram = scan.matrix.conj().T @ scan.matrix + _LAM * np.eye(x.size)
    slope = -2 * np.vdot(x, np.linalg.solve(gram, x)).real
    return relative_error(jax.jit(jax.grad(energy))(_LAM), slope)


def _sampled(sampling: sj.sampling.Sampling) -> float:
    scan, kspace = _on_grid(5)
    problem = sj.mri.sense(kspace, scan.maps, sj.SquaredNorm(0.5))
    x = sj.spdhg(problem, jax.random.key(0), 400, sampling=sampling).x
    return relative_error(x, scan.minimiser(0.5))


def _command(flags: str, **arrays: np.ndarray) -> np.ndarray:
    """The image that `spdhg recon` makes of kspace.npy.

    It runs in this process, since a TPU, or a GPU in exclusive mode, admits no second one.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, f"{name}.npy") for name in (*arrays, "image")}
        for name, array in arrays.items():
            np.save(files[name], array)
        arguments = [word.format(**files) for word in f"{{kspace}} {{image}} {flags}".split()]
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as complaints:
            status = cli.main(["recon", *arguments])
        if status:
            raise RuntimeError(complaints.getvalue().strip().rpartition("\n")[2])
        return np.load(files["image"])


def _command_with_maps() -> float:
    scan, kspace = _on_grid()
    flags = f"--maps {{maps}} --axes coil,y,x --reg l2 --lam {_LAM} --tol {_TOL}"
    return relative_error(_command(flags, kspace=kspace, maps=scan.maps), scan.minimiser())


def _bare_command() -> float:
    shape = (112, 96)
    truth, maps = sj.mri.brain(shape), sj.mri.birdcage_maps(8, shape)
    mask = sj.mri.line_mask(shape, every=2, centre=24)
    kspace = np.asarray(sj.mri.simulate(jax.random.key(0), truth, maps, mask, noise=0.003))
    head = truth > 0.1
    return relative_error(np.abs(_command("", kspace=kspace))[head], truth[head])
