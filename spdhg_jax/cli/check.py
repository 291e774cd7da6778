"""`spdhg check`: results on this device, against references that do not depend on it."""

import platform
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import spdhg_jax as sj
from spdhg_jax import cli
from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.devices import usable_devices
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.recon.run import device_name

# What a check is, and how a result is compared with its reference.


class Check(NamedTuple):
    name: str
    reference: str
    error: Callable[[], float]
    """Runs on the default device, and gives the relative error."""
    limit: float
    is_short: bool = False
    """Whether `spdhg check` runs it without `--full`."""
    runs_alone: bool = False
    """Whether it needs the main thread, and nothing beside it."""


def relative_error(found: Any, expected: Any) -> float:
    """The largest among the arrays of two pytrees. It is NaN if an entry is."""

    def of_array(found: Any, expected: Any) -> float:
        difference = np.ravel(found) - np.ravel(expected)
        return float(np.linalg.norm(difference) / (np.linalg.norm(np.ravel(expected)) or 1))

    return float(np.max(jax.tree.leaves(jax.tree.map(of_array, found, expected))))


def against_double(
    name: str, compute: Callable[[], Any], limit: float = 2e-5, is_short: bool = False
) -> Check:
    """`compute` takes its inputs from NumPy in double precision, which JAX rounds unless told.

    The usual limit is well under the error of a product in TF32, which is about 3e-4.
    """

    def error() -> float:
        found = compute()
        with jax.enable_x64(), jax.default_device(cpu()):
            return relative_error(found, compute())

    return Check(name, "float64 on the CPU", error, limit, is_short)


def cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError("the check compares with the CPU; add cpu to JAX_PLATFORMS") from error


def noise(seed: int, *shape: int) -> np.ndarray:
    """Complex and normal, in double precision."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary


# Whole solves and reconstructions, against solutions that NumPy finds in double precision.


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
    images = sj.reconstruct(stack, reg="l2", lam=_LAM, tol=_TOL, plain=True).image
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
    flags = f"--maps {{maps}} --axes coil,y,x --reg l2 --lam {_LAM} --tol {_TOL} --plain"
    return relative_error(_command(flags, kspace=kspace, maps=scan.maps), scan.minimiser())


def _bare_command() -> float:
    shape = (112, 96)
    truth, maps = sj.mri.brain(shape), sj.mri.birdcage_maps(8, shape)
    mask = sj.mri.line_mask(shape, every=2, centre=24)
    kspace = np.asarray(sj.mri.simulate(jax.random.key(0), truth, maps, mask, noise=0.003))
    head = truth > 0.1
    return relative_error(np.abs(_command("", kspace=kspace))[head], truth[head])


# Each operator, functional and step rule, and ESPIRiT, against float64 on the CPU.


_PART_SHAPE = (24, 20)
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
    yield against_double("The gradient of spdhg", _gradient_of_spdhg, 1e-4)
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
    planes = [np.insert(_points(300, *_PART_SHAPE), 0, height, axis=1) for height in range(-2, 2)]
    return _coil((1, 1200), (4, *_PART_SHAPE), trajectory=np.concatenate(planes))


OPERATORS: dict[str, Callable[[], sj.Operator]] = {
    "Identity": lambda: sj.Identity(_PART_SHAPE),
    "Diagonal": lambda: sj.Diagonal(noise(1, *_PART_SHAPE)),
    "Matrix": lambda: sj.Matrix(noise(1, 96, 64)),
    "A sparse Matrix": lambda: sj.Matrix(scipy.sparse.csr_array(noise(1, 96, 64) * _mask(96, 64))),
    "LinearFunction": lambda: sj.LinearFunction(lambda x, m: m @ x, (64, 64), noise(1, 96, 64)),
    "Gradient": lambda: sj.Gradient(_PART_SHAPE, boundary="neumann"),
    "ParallelBeam": lambda: sj.ParallelBeam(_PART_SHAPE, np.linspace(0, 3, 7, dtype=np.float32)),
    "Convolution": lambda: sj.Convolution(noise(1, 3, 4), _PART_SHAPE),
    "Wavelet": lambda: sj.Wavelet(_PART_SHAPE, levels=2),
    "A coil on the whole grid": lambda: sj.mri.coil_operator(
        noise(1, *_PART_SHAPE), _mask(*_PART_SHAPE)
    ),
    "A coil with listed samples": lambda: _coil((1, *_LARGE), _LARGE, mask=_mask(*_LARGE)),
    "A coil with whole lines": lambda: _coil((1, *_LARGE), _LARGE, mask=_mask(_LARGE[1])),
    "A coil with frames": lambda: _coil((3, 1, *_LARGE), _LARGE, mask=_mask(3, *_LARGE)),
    "A coil with a basis": lambda: _coil(
        (3, 1, *_LARGE), _LARGE, mask=_mask(3, *_LARGE), basis=noise(3, 3, 2)
    ),
    "The NUFFT": lambda: _coil((1, 900), _PART_SHAPE, trajectory=_points(900, *_PART_SHAPE)),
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
    return noise(1, *_PART_SHAPE).real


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
    "HuberTotalVariation": lambda: sj.HuberTotalVariation(0.2, 0.5),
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
    shape = (6, *_PART_SHAPE) if isinstance(f, sj.LocallyLowRank) else _PART_SHAPE
    return evaluate(f, noise(0, *shape))


def _epochs(rule: str) -> Array:
    blocks = sj.split_rows(noise(1, 48, 16) / 4, sj.SquaredError(noise(2, 48)), 4)
    problem = sj.Problem(blocks, sj.L1(0.3) + sj.SquaredNorm(0.5))
    # In a fixed order, since weighted draws depend on the precision.
    options: dict[str, Any] = {"rule": getattr(sj.rules, rule)(), "sampling": "cyclic"}
    return sj.spdhg(problem, jax.random.key(0), 9, **options).x


def _gradient_of_spdhg() -> Any:
    def energy(lam: Array, kspace: Array) -> Array:
        maps, points = noise(2, 3, *_PART_SHAPE) / 3, _points(300, *_PART_SHAPE)
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(lam), trajectory=points)
        return jnp.sum(jnp.abs(sj.spdhg(problem, jax.random.key(0), 4).x) ** 2)

    return jax.jit(jax.grad(energy, (0, 1)))(0.1, noise(1, 3, 300))


def _espirit(shape: tuple[int, ...]) -> Array:
    """The maps times the object. Elsewhere a pixel may fall on either side of the threshold."""
    image, axes = sj.mri.brain(shape[-2:]), tuple(range(1, len(shape) + 1))
    coils = np.fft.ifftshift(sj.mri.birdcage_maps(4, shape) * image.astype(float), axes)
    kspace = np.fft.fftshift(np.fft.fftn(coils, axes=axes, norm="ortho"), axes)
    return sj.mri.espirit(kspace + 0.003 * noise(0, *kspace.shape)) * image


# Runs the checks, and prints them as a Markdown table.


_TIMED_SHAPE, _TIMED_COILS = (224, 192), 8


def all_checks() -> list[Check]:
    return [*solution_checks(), *part_checks()]


def run_check(is_full: bool) -> bool:
    cpu()  # refuses before any work if there is none to compare with
    versions = f"spdhg_jax {sj.__version__}, JAX {jax.__version__}"
    system = f"Python {platform.python_version()}, {platform.system()}"
    print(f"{versions}, {system}, on {device_name(len(usable_devices()))}\n")
    print("| Check | Against | Error | Limit | |\n|---|---|---|---|---|", flush=True)
    checks, failures = [check for check in all_checks() if is_full or check.is_short], 0
    for check, (passed, found) in _outcomes(checks):
        failures += not passed
        cells = check.name, check.reference, found, f"{check.limit:.0e}"
        print(f"| {' | '.join(cells)} | {'ok' if passed else 'FAILED'} |", flush=True)
    print(f"\n{len(checks) - failures} of {len(checks)} checks passed.", flush=True)
    # After `spdhg recon` has set up this process for a short run, the times would mislead.
    if not failures and not is_full:
        print(_speed())
    return not failures


def _outcomes(checks: list[Check]) -> Iterator[tuple[Check, tuple[bool, str]]]:
    """Most of a check's time is the compiler's, so those that may run side by side do."""
    together = [check for check in checks if not check.runs_alone]
    with ThreadPoolExecutor(usable_cores()) as pool:
        yield from zip(together, pool.map(_outcome, together), strict=True)
    yield from ((check, _outcome(check)) for check in checks if check.runs_alone)


def _outcome(check: Check) -> tuple[bool, str]:
    """Whether it passed; and its error, or else the exception that it raised."""
    try:
        with jax.enable_x64(False):
            error = check.error()
    except Exception as fault:
        first_line = str(fault).partition("\n")[0].replace("|", "\\|")
        return False, printable(f"{type(fault).__name__}: {first_line}", limit=200)
    return error <= check.limit, f"{error:.0e}"


def _speed() -> str:
    key, maps = jax.random.key(0), sj.mri.birdcage_maps(_TIMED_COILS, _TIMED_SHAPE)
    mask = sj.mri.line_mask(_TIMED_SHAPE)
    kspace = sj.mri.simulate(key, sj.mri.brain(_TIMED_SHAPE), maps, mask)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        np.asarray(sj.solve(sj.mri.sense(kspace, maps, sj.TotalVariation(0.01)), key).x)
        seconds.append(time.perf_counter() - began)
    return (
        f"A brain slice with {_TIMED_COILS} coils and total variation takes {seconds[0]:.1f} s at "
        f"first, and {1e3 * seconds[1]:.0f} ms again."
    )
