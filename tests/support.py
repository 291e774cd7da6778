"""Small problems, NumPy models and readers of compiled programs that the solver's tests share."""

import contextlib
import importlib
import os
import pkgutil
import re
import shlex
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import spdhg_jax as sj
from spdhg_jax.recon import stack
from spdhg_jax.recon.schedule import schedule_for


def normal(seed, shape, dtype=np.complex128):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def distance(x, reference):
    return np.linalg.norm(np.asarray(x) - np.asarray(reference)) / np.linalg.norm(reference)


def centred_fft(x, rank):
    axes = tuple(range(-rank, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def scan(coils=3, shape=(7, 6), dtype=np.complex128, seed=0):
    """Random k-space, maps and mask."""
    mask = np.random.default_rng(seed).random(shape) < 0.6
    maps = normal(seed + 1, (coils, *shape), dtype) / 3
    return mask * normal(seed + 2, (coils, *shape), dtype), maps, mask


def coil_matrices(maps, mask):
    """Each S F C_i as a dense matrix."""
    basis = np.eye(mask.size).reshape(-1, *mask.shape)
    return [(mask * centred_fft(c * basis, mask.ndim)).reshape(mask.size, -1).T for c in maps]


def difference_matrices(shape):
    """The periodic backward difference along each axis."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return [(basis - np.roll(basis, 1, a + 1)).reshape(len(basis), -1).T for a in range(len(shape))]


def least_squares(matrices, data, g=None):
    pairs = zip(matrices, data, strict=True)
    return sj.Problem([(sj.Matrix(A), sj.SquaredError(b)) for A, b in pairs], g)


class Rows(sj.Operator):
    """Each row of x has a matrix of its own."""

    matrices: jax.Array
    separate_axes = (0, 0)

    @property
    def shape(self):
        return self.matrices.shape[::2]

    def __call__(self, x):
        return jnp.einsum("rij,rj->ri", self.matrices, x)

    def on_slab(self, axis, places):
        return Rows(self.matrices[places])


def flat(tree):
    return ravel_pytree(tree)[0]


def shipped_subclasses(base):
    """Every subclass of `base` that the package defines, exported or not."""
    for package in ("operators", "functionals", "problem", "solvers", "mri"):
        root = importlib.import_module(f"spdhg_jax.{package}")
        for module in pkgutil.walk_packages(root.__path__, f"{root.__name__}."):
            importlib.import_module(module.name)

    def below(cls):
        return {found for child in cls.__subclasses__() for found in {child} | below(child)}

    def is_shipped(cls):
        # A class in a docstring's example bears the module's name, but is not in it.
        is_ours = cls.__module__.startswith("spdhg_jax.")
        return (
            is_ours and getattr(importlib.import_module(cls.__module__), cls.__name__, None) is cls
        )

    return set(filter(is_shipped, below(base)))


@contextlib.contextmanager
def as_on_a_gpu():
    """Runs on the CPU the branches that are otherwise compiled for CUDA alone."""

    def on_cuda(*arguments, default, **branches):
        return branches.get("cuda", default)(*arguments)

    jax.clear_caches()
    with mock.patch("jax.lax.platform_dependent", on_cuda):
        yield
    jax.clear_caches()


def with_a_gpus_batches():
    return mock.patch.object(stack, "schedule_for", lambda _, *rest: schedule_for("gpu", *rest))


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def complex_atomics(text):
    """The scatters that a GPU would run as a loop of 64-bit compare-and-swap."""
    scatters = re.findall(r'"stablehlo.scatter"(.*?)\}\) : \((.*?)\) ->', text, re.DOTALL)
    repeating = [types for options, types in scatters if "unique_indices = true" not in options]
    return [types for types in repeating if "complex" in types]


def accelerator_faults(function, *arguments):
    """What would keep a 32-bit `function` from running well on a GPU or a TPU."""
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    # With 64-bit types switched off, JAX would hide one that slips in by truncating it.
    with jax.enable_x64():
        exported = jax.export.export(jax.jit(of_leaves), platforms=("cuda", "tpu"))(*leaves)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    # JAX's SVD for the TPU rounds a 64-bit table of coefficients, which the compiler does for it.
    computed = re.sub(r"stablehlo\.constant .*|stablehlo\.convert %cst\w* .*-> \S*f32>", "", text)
    found = {
        "a 64-bit image": re.search(r"tensor<(\d+x){2,}(f64|complex<f64>)>", computed),
        "a 64-bit result": any(
            out.dtype.name in ("float64", "complex128") for out in exported.out_avals
        ),
        "a CPU or host call": re.search(r"custom_call @\w*(lapack|ducc|cpu|callback)", text),
        "a complex atomic": complex_atomics(text),
        "an inexact product": any("HIGHEST" not in product for product in products),
    }
    return [fault for fault, present in found.items() if present]


def optimised_environment():
    """For a process that compiles as a user's does, and not as hastily as the tests."""
    hasty = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS")
    return {name: value for name, value in os.environ.items() if name not in hasty}


def compiled_text(function, *arguments):
    """The program as XLA fuses it for a user, whatever flags conftest.py has set."""
    is_hasty = "fusion_emitters" in os.environ.get("XLA_FLAGS", "")
    options = {"xla_cpu_use_fusion_emitters": True} if is_hasty else None
    return jax.jit(function).lower(*arguments).compile(options).as_text()


def collectives(text):
    kinds = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute"
    return re.findall(rf" ({kinds})(?:-start)?\(", text)


def copies_in_loops(text, shape):
    """The instructions outside the entry computation that copy an array of this shape."""
    dimensions = ",".join(map(str, shape))
    return re.findall(rf"\w+\[{dimensions}\]\S* copy\(", text[: text.index("\nENTRY")])


def small_scan():
    """k-space and maps in exact binary fractions, so that their bytes are the same everywhere."""
    y, x = np.mgrid[:16, :12]
    maps = np.stack([y + 1j * (12 - x), 16 - y + 1j * x]) / 16
    weight = np.maximum(8 - abs(y - 8) - abs(x - 6), 1) ** 2
    kspace = (
        np.stack([(x * y) % 5 + 1j * (x % 3 + 1), (x + y) % 4 + 1j]) * weight * (x % 4 != 1) / 8
    )
    return kspace.astype("c8"), maps.astype("c8")


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_python_blocks(page):
    """Runs a page's programs in one namespace, and counts them."""
    blocks = [code for code in code_blocks(page, "python") if not code.startswith("# Needs a")]
    namespace = {"__name__": __name__}
    for code in blocks:
        exec(compile(code, page.name, "exec"), namespace)
    return len(blocks)


def run_commands(page, spdhg):
    """Runs a page's `spdhg` commands, and counts them."""
    lines = [line for code in code_blocks(page, "sh") for line in code.splitlines()]
    examples = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spdhg ")]
    for arguments in examples:
        assert spdhg(arguments)[0] == 0, arguments
    return len(examples)


def golden_spokes(count, side):
    """`(spoke, sample, 2)` through the centre, twice as fine as the field of view needs."""
    angles = np.arange(count) * np.pi * (5**0.5 - 1) / 2
    radii = np.arange(0.5 - side, side)[:, None] / 2
    return np.stack([np.cos(angles), np.sin(angles)], -1)[:, None] * radii


def direct_dft(images, points, side):
    """Of `(coil, *pixels)`, at points in cycles for each `side` pixels."""
    pixels = np.stack(np.indices(images.shape[1:]), -1) - np.array(images.shape[1:]) // 2
    waves = np.exp(-2j * np.pi / side * points @ pixels.reshape(-1, points.shape[-1]).T)
    samples = np.moveaxis(waves @ np.reshape(images, (len(images), -1)).T, -1, 0)
    return samples / side ** (points.shape[-1] / 2)


def with_arms(side):
    """Four coils' images of twice the field of view, with an arm beyond each of two edges."""
    y, x = np.indices((2 * side, 2 * side)) / side - 1
    body = np.pad(np.abs(sj.mri.brain((side, side))), side // 2)
    body += 0.7 * (np.hypot((abs(x) - 0.69) / 0.13, y / 0.2) < 1)
    return np.asarray(sj.mri.birdcage_maps(4, body.shape)) * body
