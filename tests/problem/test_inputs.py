"""Ordinary inputs never change the problem in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import spdhg_jax as sj
from tests.support import distance, normal

KEY = jax.random.key(0)
A, B = normal(0, (60, 10), "f4"), normal(1, (60,), "f4")
IMAGE = normal(2, (6, 5), "f4")


@pytest.mark.parametrize("kind", [np.uint8, np.int64, np.float16])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_narrow_weights_behave_as_floats(kind, transform):
    weight = np.linspace(1, 255, 60).round()

    def solved(weight):
        return sj.solve(sj.Problem(sj.split_rows(A, sj.SquaredError(B, weight), 4)), KEY).x

    expected = np.linalg.lstsq(A * weight[:, None] ** 0.5, B * weight**0.5)[0]
    found = transform(lambda w: sj.SquaredError(B, w))(weight.astype(kind)).weight
    assert found.dtype == np.float32 and distance(solved(found), expected) < 3e-3


def test_whole_numbers_beyond_32_bits_in_data_matrices_and_bounds():
    large = 2**40 * np.arange(1, 4)
    matrices = np.diag(large), scipy.sparse.diags_array(large, dtype=np.int64)
    for operator in (sj.Diagonal(large), *map(sj.Matrix, matrices)):
        assert distance(jax.jit(lambda A: A(jnp.ones(3)))(operator), large) < 1e-6
    for f in (sj.SquaredError(large, 1e9), sj.Box(large), sj.Shifted(sj.Box(0, 0), large)):
        assert distance(jax.jit(lambda f: f.prox(jnp.zeros(3), 1.0))(f), large) < 1e-6


def test_a_function_uses_the_outer_values_that_it_has_now(compilations):
    def forward(x):
        return factor * (matrix @ x)

    def make():
        return sj.Problem([(sj.LinearFunction(forward, (10,)), sj.SquaredError(B))])

    matrix, factor = A.copy(), 1.0
    first = make()
    sj.solve(first, KEY)
    compilations.clear()
    earlier = sj.solve(make(), KEY)
    assert not compilations
    matrix[:30], factor = -matrix[:30], 2.0
    expected = np.linalg.lstsq(factor * matrix, B)[0]
    for problem in (make(), first):
        assert distance(sj.solve(problem, KEY, state=earlier.state).x, expected) < 3e-3
        assert distance(sj.pdhg(problem, 300).x, expected) < 3e-3
        value = np.sum((factor * matrix @ expected - B) ** 2)
        assert sj.objective(problem, expected) == pytest.approx(value, rel=1e-5)
    factor = 3.0
    assert sj.operator_norms(first)[0] == pytest.approx(3 * np.linalg.norm(matrix, 2), rel=0.02)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_a_weight_for_each_group_weights_the_groups(axis):
    x, weight = normal(0, (3, 3, 3), "f4"), np.abs(normal(1, (3, 3), "f4"))
    lengths = np.linalg.norm(x, axis=axis)
    shrunk = x * np.expand_dims(np.maximum(1 - weight / lengths, 0), axis)
    for f in (sj.GroupL1(weight, axis), sj.GroupL1(np.expand_dims(weight, axis), axis)):
        assert f(x) == pytest.approx(np.sum(weight * lengths), rel=1e-5)
        np.testing.assert_allclose(f.prox(x, 1.0), shrunk, atol=1e-5)
        np.testing.assert_allclose(f.conjugate_prox(x, 1.0), x - shrunk, atol=1e-5)
    with pytest.raises(sj.InputError, match="one for each group"):
        sj.GroupL1(np.abs(x), axis)(x)


class Ramp(sj.Functional):
    separable = True

    def __call__(self, x):
        return jnp.sum(jnp.maximum(x, 0))

    def prox(self, v, step):
        return v - jnp.clip(v, 0, step)


@pytest.mark.parametrize(
    "f",
    [
        sj.Huber(0.0, 0.1),
        sj.SquaredError(IMAGE),
        sj.SquaredError(sj.Gradient(IMAGE.shape)(IMAGE**2)),
        sj.Box(-9.0, 9.0),
        sj.HalfSpaces(9.0),
        sj.Shifted(sj.L1(), 0.1),
        sj.Hinge(np.sign(IMAGE)),
        sj.Logistic(np.sign(IMAGE)),
        sj.KullbackLeibler(abs(IMAGE), background=9.0),
        2.0 * sj.Huber(0.0, 0.1),
        Ramp(),
    ],
    ids=lambda f: type(f).__name__,
)
def test_a_sum_over_entries_takes_the_gradient(f):
    gradient = sj.Gradient(IMAGE.shape)
    parts, whole = gradient(IMAGE), jnp.stack(gradient(IMAGE))
    assert float(f(parts)) == pytest.approx(float(f(whole)), rel=1e-5)
    for prox in (f.prox, f.conjugate_prox):
        np.testing.assert_allclose(np.stack(prox(parts, 0.5)), prox(whole, 0.5), atol=1e-5)
    assert sj.Problem([(gradient, f)], sj.SquaredError(IMAGE)).count == 1


def test_a_gradient_is_fitted_to_a_given_one():
    gradient = sj.Gradient(IMAGE.shape)
    problem = sj.Problem([(gradient, sj.SquaredError(gradient(IMAGE)))], sj.SquaredError(IMAGE))
    solution = sj.solve(problem, KEY)
    assert solution.converged and distance(solution.x, IMAGE) < 3e-3


def test_a_real_blur_through_rfft_stays_real():
    def blur(x, spectrum):
        return jnp.fft.irfft2(spectrum * jnp.fft.rfft2(x), x.shape)

    operator = sj.LinearFunction(blur, IMAGE.shape, np.fft.rfft2(np.ones_like(IMAGE) / 30))
    assert sj.Problem([(operator, sj.SquaredError(IMAGE))]).dtype == np.float32
    assert operator.norm() == pytest.approx(1, rel=0.02)
    complex_matrix = sj.Matrix(A + 1j * A)
    assert sj.Problem([(complex_matrix, sj.SquaredError(B))]).dtype == np.complex64


def test_sparse_blocks_beside_others():
    sparse = sj.Matrix(scipy.sparse.csr_array(A))
    assert sj.Problem([(sparse, sj.SquaredError(B)), (sj.Gradient(10), sj.L1())]).count == 2


def test_under_jit_an_invalid_weight_never_converges():
    @jax.jit
    def solved(lam, weight, lower):
        f, g = sj.SquaredError(B).replace(weight=weight), sj.L1(lam) + sj.Box(lower, 1.0)
        return sj.solve(sj.Problem([(sj.Matrix(A), f)], g), KEY).converged

    assert solved(1.0, 1.0, 0.0)
    invalid = [(lam, 1.0, 0.0) for lam in (-1e-3, np.nan, np.inf)]
    invalid += [(1.0, -1.0, 0.0), (1.0, 1.0, 2.0)]
    assert not any(solved(*values) for values in invalid)
