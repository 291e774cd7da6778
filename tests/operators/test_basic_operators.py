import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

import spdhg_jax as sj
from tests.support import centred_fft, normal


def test_gradient_is_the_backward_difference():
    x = normal(0, (4, 5), np.complex64)
    periodic, neumann = sj.Gradient(x.shape)(x), sj.Gradient(x.shape, boundary="neumann")(x)
    for axis in (0, 1):
        first, last = x.take([0], axis), x.take([-1], axis)
        np.testing.assert_allclose(periodic[axis], np.diff(x, axis=axis, prepend=last), atol=1e-6)
        np.testing.assert_allclose(neumann[axis], np.diff(x, axis=axis, prepend=first), atol=1e-6)


def test_coil_operator_is_centred_on_odd_sizes():
    x, sensitivity = normal(0, (2, 5, 6), np.complex64)
    mask = x.real > 0
    image = jax.jit(lambda A: A(x))(sj.mri.coil_operator(sensitivity, mask))
    np.testing.assert_allclose(image, mask * centred_fft(sensitivity * x, 2), atol=1e-5)


def test_derived_adjoint_of_a_complex_map_at_a_real_y():
    y = np.arange(4, dtype=np.float32)
    adjoint = sj.LinearFunction(jnp.fft.fft, (4,)).adjoint(y)
    np.testing.assert_allclose(adjoint, 4 * np.fft.ifft(y), atol=1e-6)


def test_derived_adjoint_on_a_real_x_is_the_real_part():
    y = normal(0, (4,), np.complex64)
    adjoint = sj.LinearFunction(jnp.fft.fft, (4,), dtype=jnp.float32).adjoint(y)
    np.testing.assert_allclose(adjoint, 4 * np.fft.ifft(y).real, atol=1e-6)


@pytest.mark.parametrize("size", [0, 1e-12, 1, 1e12])
def test_estimated_norm_is_repeatable_and_not_low(size):
    # With no gap below the largest singular value, the power method stops short.
    diagonal = size * np.linspace(0.5, 1, 4000, dtype=np.float32)
    A = sj.LinearFunction(jnp.multiply, diagonal.shape, diagonal)
    norm = jax.jit(sj.LinearFunction.norm)
    assert size <= norm(A) <= 1.011 * size
    assert norm(A) == norm(A)


@pytest.mark.parametrize("shape", [(4, 7), (520, 530)])
@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_matrix_norm_is_not_low_in_single_precision(shape, size):
    matrix = size * normal(0, shape, np.float32)
    true = np.linalg.norm(matrix.astype(float), 2)
    assert true <= jax.jit(sj.Matrix.norm)(sj.Matrix(matrix)) <= 1.011 * true


def test_one_number_stands_for_a_shape_or_an_axis():
    assert sj.Identity(3).shape == sj.LinearFunction(jnp.cumsum, 3).shape == (3,)
    assert sj.Gradient([4, 5], axes=0).axes == sj.TotalVariation(1, axes=0).axes == (0,)


@pytest.mark.parametrize(
    ("argument", "make"),
    [
        ("matrix", lambda: sj.Matrix(np.ones(3))),
        ("matrix", lambda: sj.Matrix([[1, np.nan]])),
        ("matrix", lambda: sj.Matrix([["a"]])),
        ("shape", lambda: sj.Identity((2.5,))),
        ("shape", lambda: sj.Gradient((0, 3))),
        ("function", lambda: sj.LinearFunction(np.eye(2), (2,))),
        ("axes", lambda: sj.Gradient((3, 3), axes=(2,))),
        ("axes", lambda: sj.Gradient((3, 3), axes=(1, -1))),
        ("boundary", lambda: sj.Gradient((3, 3), boundary="mirror")),
        ("order", lambda: sj.Wavelet((8,), order=11)),
        ("levels", lambda: sj.Wavelet((8,), levels=0)),
    ],
)
def test_bad_input_names_the_argument(argument, make):
    with pytest.raises(sj.InputError, match=argument):
        make()


@pytest.mark.parametrize("lengths", [(3, 3), (2, 5), (12, 4)])
@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("zero", "constant")])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_convolution_is_scipys(lengths, boundary, mode, dtype):
    kernel, x = normal(0, lengths, dtype), normal(1, (7, 6), "f4")
    result = sj.Convolution(kernel, x.shape, boundary=boundary)(x)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, scipy.ndimage.convolve(x, kernel, mode=mode), atol=2e-5)


def test_a_stack_of_real_kernels_keeps_x_real_and_can_be_differentiated():
    kernels, x = normal(0, (2, 3, 3), "f4"), normal(1, (7, 6), "f4")

    def total(kernels):
        problem = sj.Problem(sj.Blocks(sj.Convolution(kernels, x.shape), sj.Linear(1.0)))
        assert problem.dtype == np.float32
        return sj.objective(problem, x)

    np.testing.assert_allclose(jax.grad(total)(kernels), x.sum(), rtol=1e-4)
    with pytest.raises(sj.InputError, match="one axis for each"):
        sj.Convolution(np.ones(3), (7, 6))
