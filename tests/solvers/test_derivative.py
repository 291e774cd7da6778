"""The derivative of `solve` against finite differences of the minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import flat, normal

KEY, SHAPE = jax.random.key(0), (10, 8)
A, B = normal(0, (24, 12), "f8") * np.geomspace(0.1, 10, 12), 2 * normal(1, (24,), "f8")
MASK, MAPS = sj.mri.line_mask(SHAPE, 2, 2), sj.mri.birdcage_maps(4, SHAPE).astype("c16")
KSPACE = np.asarray(sj.mri.simulate(KEY, sj.mri.brain(SHAPE), MAPS.astype("c8"), MASK, 0.05), "c16")


def regression(g, f=sj.SquaredError, **shape):
    return (lambda lam, b, M: sj.Problem(sj.split_rows(M, f(b), 4, **shape), g(lam))), (1.5, B, A)


def mri(g):
    return (lambda lam, k, maps: sj.mri.sense(k, maps, g(lam), MASK)), (0.05, KSPACE, MAPS)


def two_unknowns(lam, b, M):
    operator = sj.LinearFunction(lambda x, M: M @ jnp.concatenate(x), ((8,), (4,)), M)
    return sj.Problem([(operator, sj.SquaredError(b))], (sj.TotalVariation(lam), sj.L1(lam)))


CASES = {
    "ridge": (*regression(sj.SquaredNorm), 1e-3),
    "lasso with a huber loss": (*regression(sj.L1, lambda b: sj.Huber(b, 2.0)), 1e-3),
    "nuclear norm": (*regression(lambda lam: sj.NuclearNorm(6 * lam), shape=(3, 4)), 1e-3),
    "two unknowns": (two_unknowns, (1.5, B, A), 1e-2),
    "mri, l2": (*mri(sj.SquaredNorm), 1e-3),
    "mri, wavelets": (*mri(lambda lam: sj.WaveletL1(lam, levels=1)), 1e-3),
    "mri, tv": (*mri(sj.TotalVariation), 1e-2),
    "mri, tgv in a box": (*mri(lambda lam: sj.TotalGeneralizedVariation(lam) + sj.Box(0.0)), 1e-2),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_for(
    "mri, l2", "mri, tgv in a box", "mri, wavelets", "nuclear norm", "two unknowns"
)
def test_the_gradient_equals_finite_differences(float64, name):
    build, point, tolerance = CASES[name]
    point, h = [np.asarray(p) for p in point], 1e-5

    def loss(*point, tol=1e-11):
        x = flat(sj.solve(build(*point), KEY, tol, 40_000).x)
        return jnp.sum(abs(x - normal(7, x.shape, x.dtype)) ** 2)

    gradients = jax.grad(loss, (0, 1, 2))(*point, tol=1e-6)
    for which, gradient in enumerate(gradients):
        direction = normal(which + 3, point[which].shape, point[which].dtype)
        ahead, behind = (
            loss(
                *(
                    p + step * direction * (i == which) if i == which else p
                    for i, p in enumerate(point)
                )
            )
            for step in (h, -h)
        )
        slope = float(np.sum(gradient * direction).real)
        assert abs(slope) > 1e-4 and slope == pytest.approx(
            float(ahead - behind) / (2 * h), rel=tolerance
        )


def ridge(lam, **options):
    build, _ = regression(sj.SquaredNorm)
    return sj.solve(build(lam, B.astype("f4"), A.astype("f4")), KEY, **options).x


def ridge_slope(lam):
    gram = A.T @ A + lam * np.eye(12)
    return -np.linalg.solve(gram, np.linalg.solve(gram, A.T @ B))


def test_under_jit_and_vmap_in_single_precision():
    lams = np.float32([0.5, 20])
    slopes = jax.jit(jax.vmap(jax.grad(lambda lam: ridge(lam, tol=1e-4)[0])))(lams)
    np.testing.assert_allclose(slopes, [ridge_slope(lam)[0] for lam in lams], rtol=1e-2)


def test_forward_mode(float64):
    x, slope = jax.jvp(lambda lam: ridge(lam, tol=1e-5), (1.5,), (1.0,))
    np.testing.assert_array_equal(x, ridge(1.5, tol=1e-5))
    np.testing.assert_allclose(slope, ridge_slope(1.5), atol=1e-3 * abs(ridge_slope(1.5)).max())
    build, (lam, *scan) = mri(sj.TotalVariation)
    image = lambda lam: sj.solve(build(lam, *scan), KEY, 1e-9, 9000).x  # noqa: E731
    expected = (image(lam + 1e-5) - image(lam - 1e-5)) / 2e-5
    np.testing.assert_allclose(
        jax.jvp(image, (lam,), (1.0,))[1], expected, atol=1e-2 * abs(expected).max()
    )


def test_a_run_that_did_not_converge_gives_no_confident_gradient():
    with pytest.warns(UserWarning, match="did not converge"):
        assert np.isnan(jax.grad(lambda lam: ridge(lam, max_epochs=3).sum())(1.5))
    with pytest.warns(UserWarning, match="did not converge"):
        assert np.isfinite(jax.jvp(lambda lam: ridge(lam, max_epochs=3), (1.5,), (1.0,))[1]).all()
    slope = jax.grad(lambda lam: ridge(lam, tol=0.0, max_epochs=400)[0])(1.5)
    assert slope == pytest.approx(ridge_slope(1.5)[0], rel=1e-2)


def test_learn_goes_through_solve():
    def shrink(log_lam, b):
        blocks = [(sj.Identity(b.shape), sj.SquaredError(b))]
        return sj.solve(sj.Problem(blocks, sj.SquaredNorm(jnp.exp(log_lam))), KEY).x

    learned = sj.learn(shrink, 0.0, jnp.full((1, 4), 3.0), jnp.ones((1, 4)))
    assert jnp.exp(learned.parameters) == pytest.approx(2, rel=0.02)


def test_a_data_term_whose_prox_iterates_has_only_a_forward_derivative():
    b = np.float32([-3, -0.6, 0.1, 0.8])

    def problem(lam):
        return sj.Problem([(sj.Identity(4), sj.Huber(b, 9.0) + sj.L1(lam))])

    for solver in (lambda lam: sj.pdhg(problem(lam)).x, lambda lam: sj.solve(problem(lam), KEY).x):
        with pytest.raises(sj.InputError, match="a block of its own"):
            jax.eval_shape(jax.jacrev(solver), 0.3)
    # The minimiser is b, shrunk by λ.
    np.testing.assert_allclose(jax.jacfwd(solver)(0.3), [1, 1, 0, -1], atol=1e-2)


def test_the_derivative_of_y(float64):
    def duals(lam):
        problem = sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), sj.SquaredNorm(lam))
        return sj.solve(problem, KEY, 1e-6).y[0].ravel()

    expected = 2 * A @ ridge_slope(1.5)
    np.testing.assert_allclose(jax.jacfwd(duals)(1.5), expected, atol=1e-3 * abs(expected).max())
    assert jax.grad(lambda lam: duals(lam) @ B)(1.5) == pytest.approx(expected @ B, rel=1e-3)


def test_the_derivative_of_y_where_constraints_hold_x_still(float64):
    M = normal(5, (4, 4), "f8") + 3 * np.eye(4)

    def duals(lam):
        problem = sj.Problem(sj.split_rows(M, sj.Box(B[:4], B[:4]), 2), sj.SquaredNorm(lam))
        return sj.solve(problem, KEY, 1e-6).y[0].ravel()

    expected = -2 * np.linalg.solve(M @ M.T, B[:4])
    np.testing.assert_allclose(jax.jacfwd(duals)(1.5), expected, rtol=1e-3)
    np.testing.assert_allclose(jax.jacrev(duals)(1.5), expected, rtol=1e-3)


SECOND_ORDER = {
    "ridge": regression(sj.SquaredNorm),
    "logistic lasso": regression(sj.L1, lambda b: sj.Logistic(np.sign(b))),
    "ball": regression(lambda lam: sj.Ball(lam / 4)),
    "nuclear norm": regression(lambda lam: sj.NuclearNorm(6 * lam), shape=(3, 4)),
    "elastic net": regression(lambda lam: sj.L1(lam) + sj.SquaredNorm(lam)),
    "svm": regression(sj.SquaredNorm, lambda b: sj.Hinge(np.sign(b))),
    "mri, wavelets": mri(lambda lam: sj.WaveletL1(lam, levels=1)),
    "dualized": (lambda *given: sj.dualize(mri(sj.TotalVariation)[0](*given)), mri(None)[1]),
}


@pytest.mark.parametrize("name", SECOND_ORDER)
@pytest.mark.slow_for(
    "ball", "dualized", "elastic net", "logistic lasso", "mri, wavelets", "nuclear norm", "svm"
)
def test_the_second_derivative_equals_finite_differences(float64, name):
    build, (lam, *rest) = SECOND_ORDER[name]

    def loss(lam, tol=1e-12):
        x = flat(sj.solve(build(lam, *rest), KEY, tol, 40_000).x)
        return jnp.sum(abs(x - normal(7, x.shape, x.dtype)) ** 2)

    h = 3e-4 * lam
    expected = float(loss(lam + h) - 2 * loss(lam) + loss(lam - h)) / h**2
    assert jax.hessian(loss)(lam, 1e-6) == pytest.approx(expected, rel=5e-3)
    if name == "ridge":
        assert jax.grad(jax.grad(loss))(lam, 1e-6) == pytest.approx(expected, rel=5e-3)


def test_with_an_inner_solver_y_has_a_derivative_and_the_second_order_is_refused(float64):
    build, (lam, *scan) = mri(sj.TotalVariation)

    def loss(lam, tol=1e-11):
        y = sj.solve(build(lam, *scan), KEY, tol, 40_000).y[0]
        return jnp.sum(abs(y) ** 2)

    expected = float(loss(lam + 1e-5) - loss(lam - 1e-5)) / 2e-5
    assert jax.grad(loss)(lam, 1e-6) == pytest.approx(expected, rel=1e-2)
    for twice in (
        jax.hessian(loss),
        jax.jacfwd(jax.jacfwd(loss)),
        jax.grad(jax.jit(jax.grad(loss))),
    ):
        with pytest.raises(sj.InputError, match="no second derivative"):
            jax.eval_shape(twice, lam)


@pytest.mark.slow
def test_the_hessian_by_the_data_of_a_quadratic_problem():
    def loss(b):
        problem = sj.Problem(
            sj.split_rows(A.astype("f4"), sj.SquaredError(b), 4), sj.SquaredNorm(9)
        )
        return jnp.sum(sj.solve(problem, KEY, 1e-4).x ** 2)

    gain = np.linalg.solve(A.T @ A + 9 * np.eye(12), A.T)
    expected = 2 * gain.T @ gain
    np.testing.assert_allclose(
        jax.hessian(loss)(B.astype("f4")), expected, atol=0.01 * expected.max()
    )
