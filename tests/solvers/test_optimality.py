"""Problems whose iterates settle in the wrong place, which only the optimality conditions show."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import spdhg_jax as sj
from experiments.examples import ct
from experiments.suite.composed.generator import Recipe, compose
from tests.support import distance, normal

KEY = jax.random.key(0)
A, B = normal(0, (60, 20), "f4"), normal(1, (60,), "f4")


@pytest.mark.parametrize("lam", [1e-1, 1e-2, 1e-3, 1e-4])
def test_a_hole_is_filled(lam):
    known = np.ones((48, 40), "f4")
    known[16:32, 12:28] = 0
    problem = sj.Problem([(sj.Diagonal(known), sj.SquaredError(known))], sj.TotalVariation(lam))
    solution = sj.solve(problem, KEY)
    assert solution.converged and distance(solution.x, np.ones_like(known)) <= 3e-3
    assert sj.solve(problem, KEY, max_epochs=12).residuals.stationarity > 0.02


def test_only_the_background_of_sense_is_left_out():
    maps = np.array(sj.mri.birdcage_maps(2, (8, 8)))
    maps[:, :2] = 0
    problem = sj.mri.sense(normal(0, maps.shape, "c8"), maps, sj.TotalVariation(0.1))
    assert (sj.adaptive.init(problem, KEY)[1].seen == maps.any(0)).all()
    assert sj.adaptive.init(sj.Problem(problem.blocks, problem.g), KEY)[1].seen.all()


def long_rows(length=1000, angle=0.01, rows=(0, 1, 2), dtype="f4"):
    matrix = normal(2, (120, 40), dtype)
    matrix[list(rows)] = length * (matrix[3] + angle * matrix[list(rows)])
    return matrix, (matrix @ normal(3, (40,), dtype) + normal(4, (120,), dtype)).astype(dtype)


@pytest.mark.parametrize("proven", [False, True])
@pytest.mark.parametrize(
    ("length", "angle", "rows"), [(1e3, 1e-2, (0, 1, 2)), (300, 1e-3, (5, 50, 51, 119))]
)
def test_a_few_long_and_nearly_parallel_rows_converge(length, angle, rows, proven):
    matrix, data = long_rows(length, angle, rows)
    problem = sj.Problem(sj.split_rows(matrix, sj.SquaredError(data), 6))
    solution = sj.solve(problem, KEY, proven=proven)
    assert solution.converged and solution.epochs < 200
    assert distance(solution.x, np.linalg.lstsq(matrix.astype(float), data)[0]) <= 3e-3


def test_with_weights_they_keep_their_duals_and_their_gradient(float64):
    matrix, data = long_rows(30, dtype="c16")
    weight = np.linspace(2, 0, 120)

    def solved(weight):
        problem = sj.Problem(sj.split_rows(matrix, sj.SquaredError(data, weight), 6))
        solution = sj.solve(problem, KEY, 1e-8)
        return solution.x, solution.y[0].ravel()

    def closed_form(weight):
        x = jax.numpy.linalg.solve(
            matrix.conj().T * weight @ matrix, matrix.conj().T * weight @ data
        )
        return x, 2 * weight * (matrix @ x - data)

    found, expected = (
        jax.jvp(f, (weight,), (np.cos(weight) * weight**2,)) for f in (solved, closed_form)
    )
    assert max(map(distance, jax.tree.leaves(found), jax.tree.leaves(expected))) < 1e-4


def test_long_rows_that_are_hidden_in_a_function_give_no_false_stop():
    matrix, data = long_rows()
    hidden = sj.LinearFunction(lambda x, M: M @ x, 40, matrix.reshape(6, 20, 40))
    problem = sj.Problem(sj.Blocks(hidden, sj.SquaredError(data.reshape(6, 20))))
    solution = sj.solve(problem, KEY, max_epochs=30)
    assert not solution.converged and solution.residuals.complementarity > 0.1


@pytest.mark.parametrize(
    "g",
    [
        sj.Simplex() + sj.Box(0.0, 0.04),
        sj.Ball(1.0) + sj.Box(1.0),
        sj.TotalGeneralizedVariation(0.1) + sj.Box(0.0, 1.0) + sj.Box(2.0),
    ],
    ids=["simplex", "ball", "beside TGV"],
)
def test_constraints_in_g_that_no_x_meets(g):
    assert (
        sj.solve(sj.Problem(sj.split_rows(A, sj.SquaredError(B), 6), g), KEY).reason == "infeasible"
    )


@pytest.mark.parametrize("upper", [0.051, 0.08, 0.15])
def test_a_converged_x_meets_both_constraints(upper):
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(B), 6), sj.Simplex() + sj.Box(0.0, upper))
    solution, x = sj.solve(problem, KEY), cp.Variable(20, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B)), [cp.sum(x) == 1, x <= upper]).solve()
    assert solution.converged and np.isfinite(sj.objective(problem, solution.x))
    assert distance(solution.x, x.value) < 3e-3


def test_so_does_each_of_several_unknowns():
    both = sj.LinearFunction(lambda x: A @ (x["u"] + x["v"]), {"u": (20,), "v": (20,)})
    g = {"u": sj.Simplex() + sj.Box(0.0, 0.1), "v": sj.SquaredNorm(100.0)}
    problem = sj.Problem([(both, sj.SquaredError(B))], g)
    solution = sj.solve(problem, KEY)
    assert solution.converged and np.isfinite(sj.objective(problem, solution.x))


@pytest.mark.parametrize("background", [0.0, 1e-3])
def test_counts_in_rows_of_zeros_change_nothing(background):
    rng = np.random.default_rng(4)
    matrix = (rng.random((120, 20)) * (rng.random((120, 20)) < 0.3)).astype("f4")
    counts = rng.poisson(matrix @ rng.uniform(2, 20, 20))
    matrix[::10] = 0
    x, live = cp.Variable(20, nonneg=True), matrix.any(1)
    cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts[live], matrix[live] @ x + background)))).solve()
    blocks = sj.split_rows(matrix, sj.KullbackLeibler(counts, background=background), 6)
    solution = sj.solve(sj.Problem(blocks, sj.Box(0.0)), KEY)
    assert solution.converged and solution.epochs < 500 and distance(solution.x, x.value) < 3e-3
    if background:
        slopes = 1 - counts[::10] / background
        np.testing.assert_allclose(solution.y[0].ravel()[::10], slopes, rtol=0.05)


def test_nor_do_counts_behind_a_mask():
    counts, mask = np.arange(1, 21), np.arange(20) % 3 > 0
    problem = sj.Problem([(sj.Diagonal(mask), sj.KullbackLeibler(counts))], sj.L1(1.0))
    solution = sj.solve(problem, KEY)
    assert solution.converged and distance(solution.x, mask * counts / 2) < 3e-3


def test_a_minimiser_of_zero_converges():
    problem = compose(Recipe(32, "hole", "Huber", ["anisotropic TV", "wavelet block"]), 235).problem
    solution = sj.solve(problem, KEY)
    assert solution.converged and abs(solution.x).max() < 1e-6


@pytest.mark.parametrize("gamma", [1.0, 1e-6, 1e-9])
def test_a_long_step_does_not_lose_x_to_rounding(gamma):
    """The sparsest x between two bounds. y settles first, and τ then grows at every check."""
    problem = compose(Recipe(96, "hole", "tube", ["L1"]), 9118).problem
    known, bounds = problem.blocks[0][0]
    minimiser = known.entries * np.clip(0, bounds.lower, bounds.upper)
    solver, state = sj.adaptive.init(problem, KEY, gamma=gamma)
    solution = sj.adaptive.postprocess(solver, sj.adaptive.run(solver, state))
    assert solution.converged and distance(solution.x, minimiser) <= 1e-3


def test_the_residuals_of_a_stop_are_within_tol_and_those_of_the_start_are_not():
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(B), 6), sj.L1(1.0))
    early, late = (sj.solve(problem, KEY, 1e-4, epochs) for epochs in (2, 2000))
    assert late.converged and np.all(np.array(late.residuals) <= [2e-4, 1e-4, 1e-4])
    assert min(early.residuals) > 1e-2


def test_tgv_on_the_ct_example_converges_soon():
    A, sinogram = ct.make_data(96, 24)
    views = sj.split_rows(A, sj.SquaredError(sinogram), 24)
    problem = sj.Problem(views, sj.TotalGeneralizedVariation(10.0))
    solution = sj.solve(problem, KEY)
    assert solution.converged and solution.epochs < 120
    # Stairs would leave it 2% away. The generated problems hold TGV's minimiser against CVXPY.
    assert distance(solution.x, sj.solve(problem, KEY, 0, 200, state=solution.state).x) < 3e-3
