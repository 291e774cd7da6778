import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import normal, scan

KEY = jax.random.key(0)
KSPACE, MAPS, MASK = scan(shape=(5, 4))
TARGET = normal(7, (5, 4))

SOLVERS = {
    "pdhg, l2": lambda problem_with: sj.pdhg(problem_with(sj.SquaredNorm), 9),
    "pdhg, tv": lambda problem_with: sj.pdhg(problem_with(sj.TotalVariation), 9),
    "spdhg, tv": lambda problem_with: sj.spdhg(problem_with(sj.TotalVariation), KEY, 9),
    "spdhg, tv as a block": lambda problem_with: sj.spdhg(
        sj.dualize(problem_with(sj.TotalVariation)), KEY, 9, sampling="shuffled"
    ),
}


def squared_error(solver, lam, kspace, maps):
    run = SOLVERS[solver](lambda g: sj.mri.sense(kspace, maps, g(lam), mask=MASK))
    return jnp.sum(jnp.abs(run.x - TARGET) ** 2)


loss_and_gradients = jax.jit(jax.value_and_grad(squared_error, (1, 2, 3)), static_argnums=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("which", [0, 1, 2], ids=["lambda", "data", "maps"])
def test_gradient_equals_finite_differences(float64, solver, which):
    point, h = [np.float64(0.3), KSPACE, MAPS], 1e-6
    direction = normal(which, point[which].shape, point[which].dtype)

    def moved(step):
        arguments = [p + step * direction if i == which else p for i, p in enumerate(point)]
        return loss_and_gradients(solver, *arguments)

    slope = np.sum(np.asarray(moved(0)[1][which]) * direction).real
    assert abs(slope) > 1e-3
    assert slope == pytest.approx((float(moved(h)[0]) - float(moved(-h)[0])) / (2 * h), rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("lam", "kspace", "maps"),
    [
        (0.3, 0 * KSPACE, MAPS),
        (0.0, KSPACE, MAPS),
        (0.3, KSPACE, MAPS * (np.arange(4) < 1)),
        (0.3, KSPACE, MAPS * np.array([1, 0, 1])[:, None, None]),
    ],
    ids=["x stays 0", "no weight", "flat outside the maps", "a dead coil"],
)
def test_gradients_are_finite_where_norms_have_no_derivative(float64, solver, lam, kspace, maps):
    _, gradients = loss_and_gradients(solver, np.float64(lam), kspace, maps)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert np.any(gradients[1])


def test_gradient_is_finite_where_singular_values_coincide():
    def loss(matrix):
        return sj.pdhg(sj.Problem([(sj.Matrix(matrix), sj.SquaredError(np.ones(3)))]), 4).x.sum()

    assert np.isfinite(jax.jit(jax.grad(loss))(np.eye(3))).all()


def test_memory_grows_as_the_square_root_of_the_epochs():
    problem = sj.mri.sense(*scan(shape=(32, 32), dtype=np.complex64)[:2])

    def scratch_bytes(epochs):
        def loss(lam):
            run = sj.spdhg(problem.replace(g=sj.L1(lam)), KEY, epochs, norms=1.0)
            return run.x.real.sum()

        return jax.jit(jax.grad(loss)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    # A hundred times the epochs; storing every one would take some fifty times the memory.
    assert scratch_bytes(10_000) < 10 * scratch_bytes(100)
