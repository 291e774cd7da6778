"""A user's own loop over the four parts of `solve`."""

import jax
import numpy as np
import pytest
from jax import lax

import spdhg_jax as sj
from spdhg_jax import adaptive
from tests.support import distance, normal

pytestmark = pytest.mark.accelerator

KEY, A, B = jax.random.key(0), normal(0, (24, 6), "f4"), normal(1, (24,), "f4")


def ridge(b=B):
    return sj.Problem(sj.split_rows(A, sj.SquaredError(b), 4), sj.SquaredNorm(0.5))


def minimiser(b=B):
    return np.linalg.solve(A.T @ A + 0.5 * np.eye(6), A.T @ b)


def test_stepping_by_hand_stops_at_each_check_and_ends_where_solve_does():
    (solver, state), epochs = adaptive.init(ridge(), KEY, 1e-4), []
    while not adaptive.terminate(solver, state):
        state = adaptive.step(solver, state)
        epochs.append(int(np.array(state.epoch)))
    solution, whole = adaptive.postprocess(solver, state), sj.solve(ridge(), KEY, 1e-4)
    assert epochs[:4] == [2, 4, 6, 8] and epochs[-1] == whole.epochs
    assert solution.reason == "converged" and distance(solution.x, minimiser()) < 3e-4
    np.testing.assert_array_equal(solution.x, whole.x)


def test_the_parts_run_in_a_while_loop_under_jit():
    @jax.jit
    def own_solve(problem):
        solver, state = adaptive.init(problem, KEY, 1e-4)
        state = lax.while_loop(
            lambda state: ~adaptive.terminate(solver, state),
            lambda state: adaptive.step(solver, state),
            state,
        )
        return adaptive.postprocess(solver, state).x

    assert distance(own_solve(ridge()), minimiser()) < 3e-4


def test_a_pause_changes_nothing_and_is_no_ending():
    solver, state = adaptive.init(ridge(), KEY, 0.0, 9)
    state = adaptive.step(solver, adaptive.run(solver, state, until=3), until=3)
    assert adaptive.postprocess(solver, jax.tree.map(np.array, state)).reason == "running"
    solution = adaptive.postprocess(solver, adaptive.run(solver, state))
    assert solution.reason == "out of epochs"
    np.testing.assert_array_equal(solution.x, sj.solve(ridge(), KEY, 0.0, 9).x)


def test_a_state_with_no_digest_does_not_pass_for_another_problems_solution():
    state = adaptive.run(*adaptive.init(ridge(), KEY, 1e-4, resumable=False))
    solution = sj.solve(ridge(-B), KEY, 1e-4, state=state)
    assert solution.converged and distance(solution.x, minimiser(-B)) < 3e-4
