"""`solve` on problems that fool a rule which looks only at speed, and on those with no answer."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from experiments.benchmark import raw_scans
from experiments.suite.hard import family
from tests.support import distance, normal

KEY = jax.random.key(0)
CASES = {case.name: case for case in family.cases(seed=7)}
A, B = normal(0, (60, 10), "f4"), normal(1, (60,), "f4")


@pytest.mark.parametrize(
    "name",
    [
        "least_squares: one column, 0.01",
        "least_squares: one column, 1000",
        "least_squares: rows and columns, 10000",
        "least_squares: one faint direction, 60",
        "least_squares: twin features, 10",
        "lasso: twin features, 100, 0.001",
        "lasso: columns, 10000, 0.001",
        "warm: ridge, near, 2",
        "warm: ridge, far, 1e+06",
        "svm: 1000, 0, 10",
        "equalities: least norm, rows, 10000",
        "ct: 4, 0.001",
        "pet: 10, 2",
        "inpainting: hole, 200, 0.1",
        "denoising: 2, 3",
    ],
)
def test_it_converges_and_truly(name):
    hard = CASES[name].build()
    stops = family.stops(hard, hard.minimiser())
    assert stops[1e-2].reason == stops[1e-3].reason == "converged"
    assert all(s.distance <= 3 * tol for tol, s in stops.items() if s.reason == "converged")


@pytest.mark.parametrize("name", ["pet: 10, 2", "pet: 100, 10"])
def test_bins_with_few_counts_do_not_hold_a_run_back(name):
    """With rows of equal length, these take 90 epochs or more."""
    hard = CASES[name].build()
    stop = family.stops(hard, hard.minimiser())[1e-3]
    assert stop.reason == "converged" and stop.epochs <= 64 and stop.distance <= 1e-3


def test_a_gamma_that_rose_for_the_dense_centre_of_a_spiral_comes_back():
    """Under a short τ, rounding would hide x's last steps."""
    scan, maps = raw_scans.spiral(64, 4, 0, 16, 1.0), sj.mri.birdcage_maps(4, (64, 64))
    problem = sj.mri.sense(scan.kspace, maps, sj.TotalVariation(0.002), trajectory=scan.trajectory)
    solution = sj.solve(problem, KEY, tol=1e-4)
    assert solution.reason == "converged" and solution.state.rule.gamma < 4


@pytest.mark.parametrize("name", ["one faint direction, 1000", "mean, 100", "condition, 1000"])
def test_a_run_cut_short_ends_no_higher_than_it_began_and_claims_nothing(name):
    hard = CASES[f"least_squares: {name}"].build()
    minimiser = hard.minimiser()
    for x0 in (None, (minimiser + 0.01).astype("f4")):
        start = np.zeros(40, "f4") if x0 is None else x0
        for epochs in (3, 30, 100, 400):
            solution = sj.solve(hard.problem, KEY, 1e-4, epochs, x0=x0)
            assert not solution.converged and distance(solution.x, minimiser) <= 1.5
            assert sj.objective(hard.problem, solution.x) <= sj.objective(hard.problem, start)


def test_resuming_across_restarts_changes_no_bit():
    problem = CASES["least_squares: one faint direction, 60"].build().problem
    whole, part = sj.solve(problem, KEY), sj.solve(problem, KEY, max_epochs=9)
    assert whole.state.termination.measured_rate[0] > 0 and whole.epochs > 130
    for epochs in (101, 130, 2000):
        part = sj.solve(problem, KEY, max_epochs=epochs, state=part.state)
    chex.assert_trees_all_equal(part, whole)
    z = sum(A.adjoint(y) for (A, _), y in zip(problem.blocks[0], plain_duals(whole), strict=True))
    assert distance(whole.state.iterate.z, z) < 1e-2


def plain_duals(solution):
    return solution.state.iterate.y[0] * solution.state.preprocessing.rows[0]


def test_the_same_stop_under_jit():
    hard = CASES["least_squares: one faint direction, 60"].build()
    solution = jax.jit(sj.solve)(hard.problem, KEY)
    assert solution.reason == "converged" and distance(solution.x, hard.minimiser()) < 3e-3


def test_an_operator_that_hides_its_entries_is_scaled_too():
    units = np.geomspace(1e-2, 1e2, 10, dtype="f4")
    operator = sj.LinearFunction(lambda x, M: M @ x, 10, (A * units).reshape(6, 10, 10))
    solution = sj.solve(sj.Problem(sj.Blocks(operator, sj.SquaredError(B.reshape(6, 10)))), KEY)
    assert solution.converged and solution.epochs < 100
    assert distance(solution.x, np.linalg.lstsq(A, B)[0] / units) < 3e-3


def test_one_of_many_minimisers_counts():
    solution = sj.solve(sj.Problem(sj.split_rows(A.T, sj.SquaredError(B[:10]), 2)), KEY)
    assert solution.converged and distance(A.T @ solution.x, B[:10]) < 3e-3


@pytest.mark.parametrize(
    ("blocks", "g"),
    [
        ([(sj.Matrix(A), sj.Box(B, B))], sj.SquaredNorm(1.0)),
        (sj.split_rows(A, sj.Box(B, B), 6), sj.SquaredNorm(1.0)),
        (sj.split_rows(abs(A), sj.HalfSpaces(-abs(B)), 6), sj.L1(1.0) + sj.Box(0.0)),
    ],
)
def test_infeasible(blocks, g):
    solution = sj.solve(sj.Problem(blocks, g), KEY)
    assert (solution.reason, solution.converged) == ("infeasible", False)


class Cost(sj.Functional):
    prices: jax.Array
    separable = True

    def __call__(self, x):
        return jnp.sum(self.prices * x)

    def prox(self, v, step):
        return v - step * self.prices


@pytest.mark.parametrize(("sign", "reason"), [(-1, "unbounded"), (1, "converged")])
def test_a_linear_programme_with_and_without_a_bound(sign, reason):
    blocks = sj.split_rows(-abs(A), sj.HalfSpaces(-abs(B)), 6)
    solution = sj.solve(sj.Problem(blocks, Cost(sign * np.ones(10, "f4")) + sj.Box(0.0)), KEY, 1e-2)
    assert solution.reason == reason
    if solution.converged:
        x = cp.Variable(10, nonneg=True)
        cp.Problem(cp.Minimize(cp.sum(x)), [abs(A) @ x >= abs(B)]).solve(cp.CLARABEL)
        assert distance(solution.x, x.value) < 3e-2


@pytest.mark.parametrize("rows", [1, 3, 8])
@pytest.mark.parametrize("f", [sj.HalfSpaces, sj.SquaredError])
def test_a_cost_that_falls_where_no_block_looks_is_unbounded(f, rows):
    problem = sj.Problem([(sj.Matrix(A[:rows]), f(B[:rows]))], sj.Linear(B[-10:]))
    assert sj.solve(problem, KEY).reason == "unbounded"


def test_a_far_minimiser_is_neither_infeasible_nor_unbounded():
    matrix = np.float32([[1, 1], [1, 1.01]])
    b = np.float32([0, 1])
    for f in (sj.Box(b, b), sj.SquaredError(b)):
        solution = sj.solve(sj.Problem([(sj.Matrix(matrix), f)]), KEY, 1e-2, 50_000)
        assert solution.converged and distance(solution.x, np.linalg.solve(matrix, b)) < 3e-2


@pytest.mark.parametrize("v", [0.0, -3.0, 0.2, 50.0])
def test_the_prox_of_a_sum_everywhere(v):
    def shrink(u, by):
        return np.sign(u) * max(abs(u) - by, 0)

    one = np.ones(3, "f4")
    expected = [
        (sj.SquaredError(one) + sj.L1(0.1), shrink(v + 2, 0.1) / 3),
        (sj.SquaredError(one, 1e8) + sj.SquaredError(3 * one, 1e8), 2),
        (sj.L1(1e4) + sj.Box(1.0, 2.0), 1),
        (sj.L1(0.1) + sj.L1(0.3) + sj.Box(-1.0, 9.0), np.clip(shrink(v, 0.4), -1, 9)),
        (sj.Hinge(one) + sj.L1(0.5), min(shrink(v + 1, 0.5), max(shrink(v, 0.5), 1))),
    ]
    for f, x in expected:
        np.testing.assert_allclose(f.prox(v * one, 1.0), x, atol=1e-4)


@pytest.mark.parametrize("other", [sj.SquaredNorm(1.0), sj.Box(-1.0, 1.0)])
def test_a_sum_as_a_data_term(other):
    b = np.linspace(-2, 2, 10, dtype="f4")
    shrunk = np.sign(b) * np.maximum(abs(b) - 0.5, 0)
    problem = sj.Problem([(sj.Identity(10), sj.SquaredError(b) + sj.L1(1.0) + other)])
    expected = shrunk.clip(-1, 1) if isinstance(other, sj.Box) else shrunk / 2
    assert distance(sj.solve(problem, KEY).x, expected) < 3e-3


class Positive(sj.Functional):
    """A constraint that does not say that it is one."""

    def __call__(self, x):
        return jnp.where(x.min() >= 0, 0.0, jnp.inf)

    def prox(self, v, step):
        return jnp.maximum(v, 0)


@pytest.mark.parametrize("constraint", [sj.Box(0.0), sj.Box(0.0) + sj.Box(upper=0.5), Positive()])
def test_a_constraint_in_g_holds_exactly(constraint):
    blocks = [(sj.Identity((12, 12)), sj.SquaredError(normal(0, (12, 12), "f4")))]
    problem = sj.Problem(blocks, sj.TotalVariation(0.05) + sj.L1(0.01) + constraint)
    for epochs in (3, 2000):
        x = sj.solve(problem, KEY, max_epochs=epochs).x
        assert x.min() == 0 and np.isfinite(sj.objective(problem, x))
    assert isinstance(constraint, Positive) or sj.spdhg(problem, KEY, 5).x.min() == 0
