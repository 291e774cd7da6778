import cvxpy
import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.problem.prox import Skipping
from tests.support import distance, normal

KEY, G = jax.random.key(0), sj.WaveletL1(3.0, levels=2)
A, B = normal(0, (42, 16), "f4"), normal(1, (42,), "f4")


def problem_of(blocks):
    return sj.Problem(sj.split_rows(A, sj.SquaredError(B), blocks), G)


@pytest.fixture(scope="module")
def minimiser():
    columns = jax.vmap(sj.Wavelet((16,), levels=2))(np.eye(16, dtype="f4"))
    W, x = np.hstack(jax.tree.leaves(columns)).T, cvxpy.Variable(16)
    cost = cvxpy.sum_squares(A @ x - B) + 3 * cvxpy.norm1(W @ x)
    cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)
    assert 0 < np.sum(abs(W @ x.value) < 1e-6) < 16
    return x.value


@pytest.mark.parametrize("blocks", [1, 3, 7])
def test_solve_reaches_the_minimiser(blocks, minimiser):
    solution = sj.solve(problem_of(blocks), KEY, 1e-4)
    assert solution.converged and solution.primal_residual < 0.05
    assert distance(solution.x, minimiser) < 3e-4


def test_the_fallback_takes_over_a_skipping_run(minimiser):
    state = sj.solve(problem_of(7), KEY, max_epochs=1).state
    stalled = state.replace(fell_back=np.True_)
    assert distance(sj.solve(problem_of(7), KEY, 1e-4, state=stalled).x, minimiser) < 3e-4


def test_the_prox_is_taken_on_one_step_in_so_many():
    class Costly(sj.L1):
        prox_is_costly = True

    prox, v = Skipping(Costly(1.0), 3), np.float32([5, -1])
    state, seen = prox.init(v, 0.5), []
    for _ in range(4):
        x, state = prox(v, 0.5, state)
        seen.append(x)
    # The third shrinks by three steps' worth. The fourth follows the slope that it found.
    np.testing.assert_allclose(seen, [v, v, [3.5, 0], [4.5, -1 + 1 / 3]], rtol=1e-6)
