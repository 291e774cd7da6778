"""The paper's lemmas, on random problems with unequal probabilities."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax import theory

pytestmark = pytest.mark.usefixtures("float64")

ROWS, COLUMNS, BLOCKS = 14, 6, 4
BLOCK_OF_ROW = np.repeat(range(BLOCKS), [4, 4, 3, 3])


class Case(NamedTuple):
    matrix: np.ndarray
    problem: sj.Problem
    steps: sj.Steps
    saddle: tuple


def as_duals(rows):
    return jnp.reshape(rows[:8], (2, 4)), jnp.reshape(rows[8:], (2, 3))


def as_rows(y):
    return np.concatenate([np.ravel(stack) for stack in y])


def minus(u, v):
    return jax.tree.map(np.subtract, u, v)


def length(w):
    return np.sqrt(sum(np.sum(np.abs(leaf) ** 2) for leaf in jax.tree.leaves(w)))


def normal(rng, kind, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind == "complex" else 0)


@functools.cache
def make_case(kind, seed):
    """A LASSO built around its saddle point, so that no solver is needed to find it."""
    rng = np.random.default_rng(seed)
    matrix = normal(rng, kind, ROWS, COLUMNS) * rng.uniform(0.3, 3, BLOCKS)[BLOCK_OF_ROW, None]
    x = normal(rng, kind, COLUMNS) * (np.arange(COLUMNS) < 3)
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.9, 0.9, COLUMNS))
    y = np.linalg.lstsq(matrix.conj().T, -subgradient)[0]
    problem = sj.Problem(
        sj.split_rows(matrix, sj.SquaredError(matrix @ x - y / 2), BLOCKS), sj.L1(1.0)
    )
    sampling = sj.sampling.Weighted(rng.permutation([1.0, 2.0, 3.0, 6.0]))
    steps = sj.step_sizes(problem, rng.uniform(0.5, 4), sampling)
    return Case(matrix, problem, steps, (jnp.asarray(x), as_duals(y)))


@pytest.fixture(params=[("real", 0), ("real", 1), ("real", 2), ("complex", 3)], ids=str)
def case(request, float64):
    return make_case(*request.param)


def random_point(case, rng):
    kind = "complex" if np.iscomplexobj(case.matrix) else "real"
    return normal(rng, kind, COLUMNS), as_duals(normal(rng, kind, ROWS))


@jax.jit
def successors(problem, steps, state):
    return jax.lax.map(lambda j: sj.step(problem, steps, state, j), jnp.arange(BLOCKS))


def path(case, count=60):
    """For each step: y^k − y^(k−1), the state, its possible successors, and the one taken."""
    rng = np.random.default_rng(0)
    state = jax.device_get(sj.init(case.problem, random_point(case, rng)[0]))
    change = minus(state.y, state.y)
    for j in rng.choice(BLOCKS, count, p=np.asarray(case.steps.probabilities)):
        stacked = jax.device_get(successors(case.problem, case.steps, state))
        options = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(BLOCKS)]
        yield change, state, options, j
        change, state = minus(options[j].y, state.y), options[j]


def lyapunov(case, state, change):
    return theory.V_k(case.problem, case.steps, minus((state.x, state.y), case.saddle), change)


def expected(case, values):
    return np.asarray(case.steps.probabilities) @ np.array(values)


def descent_terms(case):
    """V^k, E V^(k+1) and V at each step of a path."""
    return np.transpose(
        [
            (
                lyapunov(case, state, change),
                expected(case, [lyapunov(case, new, minus(new.y, state.y)) for new in options]),
                theory.V(case.problem, case.steps, (options[0].x - state.x, change)),
            )
            for change, state, options, _ in path(case)
        ]
    )


def with_longer_steps(case, factor):
    steps = case.steps
    return case._replace(steps=steps.replace(tau=factor * steps.tau, sigma=factor * steps.sigma))


def dual_weights(case):
    return 1 / np.asarray(case.steps.probabilities * case.steps.sigma)[BLOCK_OF_ROW]


def test_v_and_v_k_equal_the_formulas_in_dense_matrices(case):
    rng = np.random.default_rng(1)
    (x, y), (_, change) = random_point(case, rng), random_point(case, rng)
    QAx = case.matrix @ x / np.asarray(case.steps.probabilities)[BLOCK_OF_ROW]
    common = length(x) ** 2 / case.steps.tau + dual_weights(case) @ np.abs(as_rows(y)) ** 2
    v = common + 2 * np.vdot(QAx, as_rows(y)).real
    v_k = common - 2 * np.vdot(QAx, as_rows(change)).real
    v_k += dual_weights(case) @ np.abs(as_rows(change)) ** 2
    np.testing.assert_allclose(theory.V(case.problem, case.steps, (x, y)), v, rtol=1e-12)
    np.testing.assert_allclose(theory.V_k(case.problem, case.steps, (x, y), change), v_k, 1e-12)


def test_the_descent_inequality_holds_at_every_step(case):
    now, following, decrease = descent_terms(case)
    assert np.all(now - following - decrease >= -1e-12 * now)
    assert np.all(decrease > 0) and np.all(following > 0)


def test_steps_far_past_the_bound_break_the_descent_to_zero(case):
    now, following, decrease = descent_terms(with_longer_steps(case, 10))
    # Convexity alone gives now ≥ following + decrease, for any steps. The proof needs the bound
    # to make those terms non-negative, and without it they run off to −∞.
    assert np.all(now - following - decrease >= -1e-9 * np.abs(decrease))
    assert following.min() < -1e6 * now[0]
    assert decrease.min() < -1e6 * now[0]


def test_the_inequality_fails_when_steps_assume_other_probabilities(case):
    wrong = case._replace(steps=case.steps.replace(probabilities=jnp.full(BLOCKS, 1 / BLOCKS)))
    slack = [
        lyapunov(case, state, change)
        - expected(case, [lyapunov(case, new, minus(new.y, state.y)) for new in options])
        - theory.V(case.problem, case.steps, (options[0].x - state.x, change))
        for change, state, options, _ in path(wrong)
    ]
    assert min(slack) < -1e-6


def test_v_is_bounded_below_and_the_bound_is_reached(case):
    tau, sigma, p = map(np.asarray, jax.tree.leaves(case.steps))
    blocks = [case.matrix[i == BLOCK_OF_ROW] for i in range(BLOCKS)]
    loads = tau * sigma * np.array([np.linalg.norm(block, 2) for block in blocks]) ** 2 / p
    gamma = np.sqrt(loads.max())
    assert gamma < 1

    def v_and_norm(x, change):
        norm = length(x) ** 2 / tau + dual_weights(case) @ np.abs(as_rows(change)) ** 2
        return theory.V(case.problem, case.steps, (x, change)), norm

    rng = np.random.default_rng(2)
    for _, state, options, _ in path(case, 20):
        x = random_point(case, rng)[0]
        v, norm = expected(case, [v_and_norm(x, minus(new.y, state.y)) for new in options])
        assert v >= (1 - gamma) * norm

    # The worst direction: the leading singular vectors of the block nearest to its bound.
    i = loads.argmax()
    left, _, right = np.linalg.svd(blocks[i])
    change = np.zeros(ROWS, left.dtype)
    change[i == BLOCK_OF_ROW] = -np.sqrt(p[i] * sigma[i]) * left[:, 0]
    v, norm = v_and_norm(np.sqrt(tau) * right[0].conj(), as_duals(change))
    assert float(v) == pytest.approx(float((1 - gamma) * norm), rel=1e-9)


def test_t_j_gives_the_iterates_of_the_solver(case):
    visited = list(path(case))
    for (_, state, options, j), (_, _, later, _) in itertools.pairwise(visited):
        image = theory.T(case.problem, case.steps, (options[j].x, state.y), j)
        assert length(minus(image, (later[0].x, options[j].y))) < 1e-12


def moves(case, w):
    return [length(minus(theory.T(case.problem, case.steps, w, j), w)) for j in range(BLOCKS)]


def test_every_t_j_fixes_the_saddle_point_and_no_other_point_tried(case):
    assert max(moves(case, case.saddle)) < 1e-12
    rng = np.random.default_rng(3)
    x_hat, y_hat = case.saddle
    for size in (1e-6, 1e-3, 1.0):
        x, y = jax.tree.map(lambda a, b, s=size: a + s * b, case.saddle, random_point(case, rng))
        for w in (x, y), (x, y_hat), (x_hat, y):
            assert max(moves(case, w)) > 1e-2 * size


def test_a_point_that_one_t_j_fixes_need_not_be_a_saddle_point(case):
    # A change to the other blocks' duals that Aᴴ cannot see.
    others = BLOCK_OF_ROW != 0
    hidden = np.zeros(ROWS, case.matrix.dtype)
    hidden[others] = np.linalg.svd(case.matrix[others])[0][:, -1]
    first, *rest = moves(case, (case.saddle[0], minus(case.saddle[1], as_duals(hidden))))
    assert first < 1e-12
    assert max(rest) > 1e-3


def test_the_bregman_distance_equals_its_closed_form_and_falls_to_zero(case):
    x, y = random_point(case, np.random.default_rng(4))
    y_hat = case.saddle[1]
    closed_form = np.abs(x).sum() + np.vdot(as_rows(y_hat), case.matrix @ x).real
    closed_form += length(minus(y, y_hat)) ** 2 / 4
    distance = theory.bregman_distance(case.problem, (x, y), case.saddle)
    assert float(distance) == pytest.approx(closed_form, rel=1e-10)

    sampling = sj.sampling.Weighted(case.steps.probabilities)
    last = sj.spdhg(case.problem, jax.random.key(0), 10_000, 3.0, sampling=sampling).state
    assert abs(theory.bregman_distance(case.problem, (last.x, last.y), case.saddle)) < 1e-10
