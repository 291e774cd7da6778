"""A user's operator that is not linear, or whose adjoint does not match, gives no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import distance, normal

KEY = jax.random.key(0)
A, B = normal(0, (24, 8), "f4"), normal(1, (24,), "f4")
C = normal(2, (24, 8), "c8")


class WithAdjoint(sj.Operator):
    forward: jax.Array
    backward: jax.Array
    shape = (8,)

    def __call__(self, x):
        return self.forward @ x

    def adjoint(self, y):
        return self.backward @ y


def least_squares(operator):
    return sj.Problem([(operator, sj.SquaredError(B))])


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda x: A @ x - 1e-6 * B, "does not take 0 to 0"),
        (lambda x: jnp.abs(A @ x), "not linear: A"),
        (lambda x: jnp.tanh(1e-3 * A @ x), "not linear: A"),
        (lambda x: jnp.clip(A @ x, -255, 255), "not linear: A"),
        (lambda x: A @ jnp.where(abs(x) > 0.01, x, 0), "not linear: A"),
        (lambda x: A @ x / jnp.linalg.norm(x), "not linear: A"),
    ],
)
def test_a_function_that_is_not_linear(function, fault):
    with pytest.raises(sj.InputError, match=fault):
        least_squares(2 * sj.LinearFunction(function, (8,)) @ sj.Identity((8,)))


@pytest.mark.parametrize(
    ("forward", "backward"),
    [(A, 1.05 * A.T), (A, A.T * (np.arange(24) > 0)), (C, C.T), (A, -A.T)],
    ids=["scale", "edge", "conjugate", "sign"],
)
def test_an_adjoint_that_does_not_match(forward, backward):
    least_squares(WithAdjoint(forward, forward.conj().T))
    with pytest.raises(sj.InputError, match="WithAdjoint in blocks has an adjoint that does not"):
        least_squares(WithAdjoint(forward, backward))


def affine(x, offset):
    return A @ x + offset


def test_every_block_and_every_term_of_g_is_tried():
    class Penalty(sj.Functional):
        def linear_terms(self, shape):
            return ((sj.LinearFunction(jnp.square, shape), sj.L1()),)

    offsets = np.float32([[0], [0], [1]])
    with pytest.raises(sj.InputError, match="affine in blocks is not linear"):
        sj.Problem(sj.Blocks(sj.LinearFunction(affine, (8,), offsets), sj.L1()))
    with pytest.raises(sj.InputError, match="square in g is not linear"):
        sj.Problem([(sj.Matrix(A), sj.L1())], Penalty())


def test_under_jit_the_result_is_not_finite():
    @jax.jit
    def solved(offset):
        return sj.solve(least_squares(sj.LinearFunction(affine, (8,), offset)), KEY)

    assert distance(solved(0 * B).x, np.linalg.lstsq(A, B)[0]) < 3e-3
    assert solved(B).reason == "not finite"

    def loss(data, backward):
        return sj.pdhg(sj.Problem([(WithAdjoint(A, backward), sj.SquaredError(data))]), 3).x.sum()

    assert np.isnan(jax.jit(jax.grad(loss))(B, 2 * A.T)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1e-12 * A @ x,
        lambda x: 1e12 * A @ x,
        lambda x: (C @ x).real + jnp.fft.fft(x, 24).conj(),
        lambda x: jax.lax.scan(lambda s, row: (0.9 * s + row @ x,) * 2, 0 * x[0], A)[1],
        lambda x: jnp.zeros(24) * x[0],
    ],
)
def test_odd_linear_functions_pass(function):
    assert least_squares(sj.LinearFunction(function, (8,))).shape == (8,)


def test_the_advice_fits_the_mistake(float64):
    def blur(x, kernel):
        return jax.lax.conv(x[None, None], kernel[None, None], (1,), "SAME")[0, 0]

    with pytest.raises(sj.InputError, match=r"dtype float64.*another dtype"):
        sj.Problem([(sj.LinearFunction(blur, (8,), B[:3]), sj.SquaredError(np.ones(8)))])
    with pytest.raises(sj.InputError, match=r"the pair \(A, f\) as one more block"):
        sj.L1(1.0) @ sj.Gradient((8,))
