"""What every operator must satisfy. A new subclass of `Operator` needs a case here."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import spdhg_jax as sj
from experiments.phantoms import joseph_matrix
from spdhg_jax.functionals.composites import Pick
from spdhg_jax.mri.encoding import off_grid, on_grid
from spdhg_jax.mri.fourier import CentredFourier, Fourier, Layout, PackedFourier
from spdhg_jax.mri.time_variation import FrameDifference
from spdhg_jax.operators.gradient import SlabGradient
from spdhg_jax.operators.wavelet import UndecimatedWavelet
from spdhg_jax.operators.windowed import Windowed
from spdhg_jax.problem.equilibration import ScaledOperator
from spdhg_jax.problem.flattening import FlatOperator
from spdhg_jax.problem.parallel import cutting
from spdhg_jax.problem.parallel.division import Divided
from tests.support import accelerator_faults, flat, normal, shipped_subclasses

pytestmark = [pytest.mark.accelerator, pytest.mark.quick]

SHAPE = (5, 6)
MASK = np.random.default_rng(0).random(SHAPE) < 0.5
LINES = np.broadcast_to(MASK[0], SHAPE)
STARS = np.column_stack([np.repeat([-1, 0], 16), np.tile(normal(7, (16, 2)).real, (2, 1))])

CASES = {
    "identity": lambda dtype: sj.Identity(SHAPE),
    "wide matrix": lambda dtype: sj.Matrix(normal(0, (4, 7), dtype)),
    "tall real matrix": lambda dtype: sj.Matrix(normal(0, (7, 4), dtype).real),
    "function": lambda dtype: sj.LinearFunction(
        lambda x, w: {"sums": jnp.cumsum(w * x, 0), "row": x[0]}, SHAPE, normal(1, SHAPE, dtype)
    ),
    "gradient": lambda dtype: sj.Gradient(SHAPE),
    "neumann gradient": lambda dtype: sj.Gradient((3, 2, 5), axes=(0, -1), boundary="neumann"),
    "wavelet": lambda dtype: sj.Wavelet(SHAPE, order=2, levels=2),
    "centred fourier": lambda dtype: CentredFourier(MASK, SHAPE),
    "fourier on the grid": lambda dtype: PackedFourier.of(MASK, Layout(), MASK.shape),
    "fourier on listed lines": lambda dtype: PackedFourier.of(LINES, Layout(1, 27), LINES.shape),
    "fourier off the grid": lambda dtype: off_grid(2 * normal(4, (9, 2), dtype).real, SHAPE, 1e-3),
    "frames": lambda dtype: on_grid(np.stack([MASK, ~MASK]), Layout(), True, None),
    "subspace": lambda dtype: on_grid(
        np.stack([MASK, ~MASK, LINES]), Layout(), True, normal(6, (3, 2), dtype)
    ),
    "stack of stars": lambda dtype: off_grid(STARS.astype(np.finfo(dtype).dtype), (2, 4, 3), 1e-3),
    "frame difference": lambda dtype: FrameDifference(sj.Gradient((5, 2, 3), axes=(1,)), SHAPE),
    "sparse matrix": lambda dtype: sj.Matrix(
        scipy.sparse.csr_array(normal(0, SHAPE, dtype) * MASK)
    ),
    "sparse projector": lambda dtype: sj.Matrix(joseph_matrix(4, 3), shape=(4, 4)),
    "parallel beam": lambda dtype: sj.ParallelBeam(SHAPE, np.float32([0, 0.6, 1.3, 2.4, 4])),
    "slices on a narrow detector": lambda dtype: sj.ParallelBeam(
        (2, 4, 3), np.float32([0.3, 2]), bins=3
    ),
    "convolution": lambda dtype: sj.Convolution(normal(1, (3, 2), dtype), SHAPE),
    "real convolution": lambda dtype: sj.Convolution(
        abs(normal(1, (2, 3), dtype)), SHAPE, boundary="zero"
    ),
    "undecimated wavelet": lambda dtype: UndecimatedWavelet((5, 2), order=2, levels=2),
    "diagonal": lambda dtype: sj.Diagonal(normal(1, SHAPE, dtype)),
    "composition": lambda dtype: sj.Diagonal(MASK) @ CentredFourier(~LINES, SHAPE),
    "through a window": lambda dtype: sj.Gradient(SHAPE) @ sj.Diagonal(normal(1, SHAPE, dtype)),
    "sum": lambda dtype: sj.Diagonal(normal(1, SHAPE, dtype)) + sj.Identity(SHAPE),
    "multiple": lambda dtype: dtype(2 - 1j) * sj.Gradient(SHAPE),
    "adjoint": lambda dtype: sj.Matrix(normal(0, (4, 7), dtype)).H,
    "flat": lambda dtype: FlatOperator(Pick((SHAPE, (2,)), 0, jax.tree.structure((0, 0)))),
    "scaled": lambda dtype: ScaledOperator(
        sj.Matrix(normal(0, (4, 7), dtype)), *(abs(normal(n, (n,), dtype)) for n in (4, 7))
    ),
    "coil": lambda dtype: sj.mri.coil_operator(normal(2, SHAPE, dtype), MASK),
    "coil with two sets": lambda dtype: Windowed(
        normal(3, (2, *SHAPE), dtype), CentredFourier(MASK, SHAPE), has_sets=True
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


class Measured(NamedTuple):
    matrix: np.ndarray
    adjoint: np.ndarray
    x: np.ndarray
    image: np.ndarray
    gram_bound: np.ndarray | None
    norm: float


@functools.cache
def measured(name):
    @jax.jit
    def measure(A, x):
        image, unflatten = ravel_pytree(A(x))
        # Imaginary basis vectors show up a conjugate that is missing, or one too many.
        basis = 1j * jnp.eye(x.size).reshape(-1, *x.shape)
        columns = jax.vmap(lambda e: flat(A(e)))(basis) / 1j
        back = jax.vmap(lambda e: A.adjoint(unflatten(e)).ravel())(1j * jnp.eye(image.size)) / 1j
        return Measured(columns.T, back.T, x.ravel(), image, A.gram_bound(), A.norm(x.dtype))

    with jax.enable_x64():
        A = CASES[name](np.complex128)
        return jax.device_get(measure(A, normal(9, A.shape)))


def test_no_operator_is_left_out():
    covered = {type(make(np.complex64)) for make in CASES.values()}
    # One is inside "flat", and the other is a base class.
    in_slabs = {SlabGradient, cutting._OperatorOnSlab}  # as test_slabs.py has them
    in_slabs |= {Divided}  # and slabs_on_four_devices.py
    assert shipped_subclasses(sj.Operator) == covered | {Pick, Fourier} | in_slabs


@each_case
def test_is_linear(name):
    A = measured(name)
    assert np.abs(A.matrix).max() > 0.01
    np.testing.assert_allclose(A.image, A.matrix @ A.x, atol=1e-12)


@each_case
def test_adjoint_is_the_conjugate_transpose(name):
    A = measured(name)
    np.testing.assert_allclose(A.adjoint, A.matrix.conj().T, atol=1e-12)


@each_case
def test_bounds_hold_for_the_true_norm(name):
    A = measured(name)
    true = np.linalg.norm(A.matrix, 2)
    assert true * (1 - 1e-12) <= A.norm <= 2 * true
    if A.gram_bound is not None:
        diagonal = np.diag(np.broadcast_to(np.ravel(A.gram_bound), A.x.shape))
        assert np.linalg.eigvalsh(diagonal - A.matrix.conj().T @ A.matrix).min() > -1e-12


@each_case
def test_magnitudes_are_those_of_the_entries(name):
    A = CASES[name](np.complex64)
    if (squares := A.magnitudes(2)) is not None:
        row_sums = np.sum(abs(measured(name).matrix) ** 2, 1)
        np.testing.assert_allclose(flat(squares(jnp.ones(A.shape))), row_sums, rtol=1e-5, atol=1e-6)


@each_case
def test_lowers_for_accelerators(name):
    A = CASES[name](np.complex64)
    x = normal(0, A.shape, np.complex64)
    assert accelerator_faults(lambda A, x: A.adjoint(A(x)), A, x) == []


def test_an_operator_with_loops_compiles_once_outside_jit(compilations):
    x = normal(0, (8, 6), np.float32)
    for A in (sj.Wavelet(x.shape, levels=1), sj.ParallelBeam(x.shape, [0.0, 1.0])):
        A.adjoint(A(x))
        compilations.clear()
        A.adjoint(A(x))
        assert compilations == []
