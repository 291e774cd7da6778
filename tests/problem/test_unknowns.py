"""Problems whose x is a pytree."""

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import distance, flat, normal

KEY, SHAPE = jax.random.key(0), {"signal": (12,), "weights": (2, 2)}
A, B, b = normal(0, (30, 12), "f4"), 5 * normal(1, (30, 4), "f4"), 3 * normal(2, (30,), "f4")
G = {"signal": sj.TotalVariation(2.0) + sj.Box(-0.3), "weights": sj.L1(20.0)}


def both(x, matrices):
    return matrices[0] @ x["signal"] + matrices[1] @ x["weights"].ravel()


def problem_of(g=G):
    operator = sj.LinearFunction(both, SHAPE, (A.reshape(3, 10, 12), B.reshape(3, 10, 4)))
    return sj.Problem(sj.Blocks(operator, sj.SquaredError(b.reshape(3, 10))), g)


@pytest.fixture(scope="module")
def answer():
    u, v = cp.Variable(12), cp.Variable(4)
    cost = cp.sum_squares(A @ u + B @ v - b) + 2 * cp.norm1(u - u[np.arange(12) - 1])
    value = cp.Problem(cp.Minimize(cost + 20 * cp.norm1(v)), [u >= -0.3]).solve(cp.CLARABEL)
    assert np.isclose(u.value.min(), -0.3) and abs(v.value).max() > 0.01
    return np.r_[u.value, v.value], value


SOLVERS = {
    "solve": lambda problem: sj.solve(problem, KEY, 1e-4),
    "solve under jit": lambda problem: jax.jit(sj.solve)(problem, KEY, 1e-4),
    "solve, dualized": lambda problem: sj.solve(sj.dualize(problem), KEY, 1e-4, 9000),
    "spdhg": lambda problem: sj.spdhg(problem, KEY, 3000, 5.0),
    "pdhg": lambda problem: sj.pdhg(problem, 5000, 5.0),
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_finds_the_minimiser(solver, answer):
    x = SOLVERS[solver](problem_of()).x
    assert jax.tree.map(np.shape, x) == problem_of().shape == SHAPE
    assert distance(flat(x), answer[0]) < 1e-3
    if "dualized" not in solver:
        assert sj.objective(problem_of(), x) == pytest.approx(answer[1], rel=1e-3)


def test_starts_and_resumptions(answer):
    rough = sj.solve(problem_of(), KEY, 1e-1)
    chex.assert_trees_all_equal(
        sj.solve(problem_of(), KEY, state=rough.state).x, sj.solve(problem_of(), KEY).x
    )
    other = sj.solve(problem_of(G | {"weights": sj.L1(1.0)}), KEY, 1e-1).state
    for start in ({"x0": rough.x}, {"state": other}):
        assert distance(flat(sj.solve(problem_of(), KEY, **start).x), answer[0]) < 3e-3


def test_none_is_zero_and_one_separable_functional_serves_all():
    x = {"signal": np.ones(12, "f4"), "weights": np.ones((2, 2), "f4")}
    assert problem_of({"signal": None, "weights": sj.L1(2.0)}).g(x) == 8
    assert problem_of(sj.L1(2.0) + sj.Box(0.0)).g(x) == 32


def test_low_rank_plus_sparse():
    data = np.outer(normal(0, (6,), "f4"), normal(1, (5,), "f4")) + 4 * np.eye(6, 5, dtype="f4")
    total = sj.LinearFunction(sum, (data.shape, data.shape))
    problem = sj.Problem([(total, sj.SquaredError(data))], (sj.NuclearNorm(1.0), sj.L1(0.4)))
    L, S = cp.Variable(data.shape), cp.Variable(data.shape)
    cost = cp.sum_squares(L + S - data) + cp.normNuc(L) + 0.4 * cp.sum(cp.abs(S))
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert distance(np.stack(sj.solve(problem, KEY, 1e-4).x), np.stack([L.value, S.value])) < 1e-3


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: problem_of({"signal": sj.L1()}), "g does not match x"),
        (lambda: problem_of(G | {"weights": 0.1}), "must hold Functionals"),
        (lambda: problem_of(sj.TotalVariation()), "g"),
        (lambda: sj.solve(problem_of(), KEY, x0=np.zeros(16)), "x0 has shape"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(sj.InputError, match=words):
        mistake()
