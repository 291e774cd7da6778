"""An operator and a functional from outside the package get the paths that built-in ones do."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import difference_matrices, distance, normal

KEY, SIZE = jax.random.key(0), 24
WINDOWS = (0.05 + np.exp(-((np.arange(SIZE) - 6 * np.arange(5)[:, None]) ** 2) / 30)).astype("f4")
DATA = normal(0, (5, SIZE), "f4")
A, B = normal(1, (40, SIZE), "f4"), normal(2, (40,), "f4")


class Lit(sj.Operator):
    light: jax.Array
    window_field = "light"

    @property
    def shape(self):
        return self.light.shape[-1:]

    def __call__(self, x):
        return jnp.roll(self.light * x, 1)

    def gram_bound(self):
        return self.light**2


class Misfit(sj.Functional):
    target: jax.Array
    separable = True
    data_field = "target"

    def __call__(self, y):
        return jnp.sum((y - self.target) ** 2)

    def prox(self, v, step):
        return (v + 2 * step * self.target) / (1 + 2 * step)

    def curvature(self):
        return 2.0


def lit_problem(operator=Lit, misfit=Misfit):
    return sj.Problem([(operator(w), misfit(b)) for w, b in zip(WINDOWS, DATA, strict=True)])


def is_rotated(problem):
    (unitary,) = sj.solve(problem, KEY, max_epochs=0).state.preprocessing.mixing.unitaries
    return unitary is not None and not np.allclose(unitary, np.eye(len(unitary)))


@pytest.mark.quick
def test_own_blocks_are_rotated_and_keep_their_minimiser():
    exact = np.sum(WINDOWS * np.roll(DATA, -1, 1), 0) / np.sum(WINDOWS**2, 0)
    assert is_rotated(lit_problem())
    assert distance(sj.solve(lit_problem(), KEY, 1e-4).x, exact) < 3e-4


def test_a_new_formula_does_not_inherit_a_promise():
    class Squared(Lit):
        def __call__(self, x):
            return jnp.minimum(self.light, 0.5) * x

    class Robust(sj.SquaredError):
        def conjugate_prox(self, v, step):
            return jnp.clip(super().conjugate_prox(v, step), -1, 1)

    assert not is_rotated(lit_problem(operator=Squared))
    assert not is_rotated(lit_problem(misfit=Robust))


class Ridge(sj.Functional):
    """‖x‖², whose inner solver stops half-way."""

    def __call__(self, x):
        return jnp.sum(x**2)

    def init(self, x, step):
        return jnp.zeros_like(x)

    def warm_prox(self, v, step, state):
        x = (state + v / (1 + 2 * step)) / 2
        return x, x


def regression(g):
    return sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), g)


@pytest.mark.parametrize("solver", [sj.solve, functools.partial(sj.spdhg, epochs=400)])
def test_the_documented_init(solver):
    exact = np.linalg.solve(A.T @ A + np.eye(SIZE), A.T @ B)
    assert distance(solver(regression(Ridge()), KEY).x, exact) < 3e-3


def test_an_own_inner_solver_is_exact_once_dualized_or_fallen_back():
    class Wrong(Ridge):
        def prox(self, v, step):
            return v / (1 + 2 * step)

        def warm_prox(self, v, step, state):
            return v, state

    v = DATA[0]
    for g in (Ridge(), Wrong()):
        exact = sj.dualize(regression(g)).prox_method
        chex.assert_trees_all_close(exact(v, 0.5, exact.init(v, 0.5))[0], v / 2, atol=1e-5)
    stalled = sj.solve(regression(Wrong()), KEY, max_epochs=1).state.replace(fell_back=np.True_)
    solution = sj.solve(regression(Wrong()), KEY, state=stalled)
    assert distance(solution.x, np.linalg.solve(A.T @ A + np.eye(SIZE), A.T @ B)) < 3e-3


def test_own_terms_get_an_inner_solver_and_become_blocks():
    class Roughness(sj.Functional):
        def linear_terms(self, shape):
            return ((sj.LinearFunction(lambda x: x - jnp.roll(x, 1), shape), sj.SquaredNorm(3.0)),)

    (D,) = difference_matrices((SIZE,))
    exact, problem = np.linalg.solve(A.T @ A + 3 * D.T @ D, A.T @ B), regression(Roughness())
    assert sj.dualize(problem).count == 5
    for form in (problem, sj.dualize(problem)):
        assert distance(sj.solve(form, KEY).x, exact) < 3e-3


def test_an_own_costly_prox_is_skipped():
    class Costly(sj.L1):
        prox_is_costly = True

    solution = sj.solve(regression(Costly(2.0)), KEY, 1e-4)
    assert solution.state.iterate.prox_state.slope.any()
    assert distance(solution.x, sj.solve(regression(sj.L1(2.0)), KEY, 1e-4).x) < 6e-4


def test_new_values_in_own_classes_trace_nothing():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def value(problem):
        return sj.objective(problem, jnp.ones(SIZE))

    assert value(lit_problem()) != value(jax.tree.map(lambda leaf: 2 * leaf, lit_problem()))
