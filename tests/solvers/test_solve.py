import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import spdhg_jax as sj
from spdhg_jax.solvers.movement import Movement, snapshot
from spdhg_jax.solvers.rules.balanced import Balanced
from tests.support import coil_matrices, difference_matrices, distance, normal

KEY = jax.random.key(0)
SHAPE = (15, 12)
MASK = np.random.default_rng(0).random(SHAPE) < 0.6
MASK[6:9, 5:8] = True
MAPS = sj.mri.birdcage_maps(4, SHAPE)


def data(maps=MAPS):
    clean = np.stack(coil_matrices(maps, MASK)) @ sj.mri.brain(SHAPE).ravel()
    noise = 0.01 * normal(1, maps.shape)
    return (MASK * (clean.reshape(maps.shape) + noise)).astype("c8")


def ridge(kspace, maps, lam):
    A = np.vstack(coil_matrices(maps.astype("c16"), MASK))
    stacked = np.vstack([A, np.sqrt(lam) * np.eye(A.shape[1])])
    right = np.concatenate([kspace.ravel(), np.zeros(A.shape[1])])
    return np.linalg.lstsq(stacked, right)[0].reshape(SHAPE)


def l2_problem(lam=0.01, maps=MAPS):
    return sj.mri.sense(data(maps), maps, sj.SquaredNorm(lam), MASK)


def tv_problem(lam=0.01):
    return sj.mri.sense(data(), MAPS, sj.TotalVariation(lam), MASK)


@pytest.fixture(scope="module")
def tv_minimiser():
    x, A = cvxpy.Variable(MASK.size, complex=True), np.vstack(coil_matrices(MAPS, MASK))
    rows = np.tile(MASK.ravel(), 4)
    differences = [
        part(D @ x) for D in difference_matrices(SHAPE) for part in (cvxpy.real, cvxpy.imag)
    ]
    variation = cvxpy.sum(cvxpy.norm(cvxpy.vstack(differences), 2, axis=0))
    cost = cvxpy.sum_squares(A[rows] @ x - data().ravel()[rows]) + 0.01 * variation
    cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL)
    return x.value.reshape(SHAPE)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4])
def test_convergence_means_within_three_times_tol(tol, tv_minimiser):
    cases = [(l2_problem(lam), ridge(data(), MAPS, lam)) for lam in (1e-2, 1e-3)]
    for problem, minimiser in [*cases, (tv_problem(), tv_minimiser)]:
        solution = sj.solve(problem, KEY, tol)
        assert solution.reason == "converged"
        assert not solution.fell_back
        assert distance(solution.x, minimiser) <= 3 * tol


def test_running_out_of_epochs_is_not_convergence():
    solution = sj.solve(l2_problem(), KEY, max_epochs=5)
    assert (solution.reason, solution.epochs, solution.converged) == ("out of epochs", 5, False)


def test_a_tol_below_float32_is_never_reported_as_reached():
    solution = sj.solve(l2_problem(), KEY, tol=1e-9, max_epochs=1500)
    assert solution.reason == "at the limit of precision" and solution.epochs < 1500
    assert distance(solution.x, ridge(data(), MAPS, 0.01)) < 1e-4


@pytest.mark.parametrize("of_maps", ["c8", "c16"])
def test_float64_reaches_it(float64, of_maps):
    problem = sj.mri.sense(data().astype("c16"), MAPS.astype(of_maps), sj.SquaredNorm(0.01))
    solution = sj.solve(problem, KEY, tol=1e-10)
    assert solution.converged
    assert distance(solution.x, ridge(data(), MAPS, 0.01)) < 3e-10


def test_nan_that_no_check_could_see_is_reported():
    problem = l2_problem()
    solution = sj.solve(problem.replace(g=problem.g.replace(weight=np.nan)), KEY)
    assert (solution.reason, solution.converged) == ("not finite", False)
    assert solution.epochs < 10


@pytest.mark.parametrize(
    ("lam", "gains"),
    [
        (0.0, [1, 1, 1, 1]),
        (1e12, [1, 1, 1, 1]),
        (0.01, [1, 0, 1, 1]),
        (0.01, [1000, 1, 1, 1]),
        (0.01, [4, 1, 1, 1]),
        (0.01, [1000, 1000, 1, 1]),
        (0.01, [1, 1, 1e-12, 1]),
        (0.01, [1]),
    ],
)
def test_hard_cases_are_finite_and_never_falsely_converged(lam, gains):
    maps = MAPS[: len(gains)] * np.float32(gains)[:, None, None]
    for tol in (1e-2, 1e-3):
        solution = sj.solve(l2_problem(lam, maps), KEY, tol, max_epochs=20_000)
        assert solution.converged
        assert distance(solution.x, ridge(data(maps), maps, lam)) <= 3 * tol


def test_total_variation_at_both_ends_of_lambda():
    assert distance(sj.solve(tv_problem(0.0), KEY).x, ridge(data(), MAPS, 0)) < 3e-3
    column = np.vstack(coil_matrices(MAPS, MASK)).sum(1)
    level = np.vdot(column, data()) / np.vdot(column, column)
    solution = sj.solve(tv_problem(1e20), KEY)
    assert solution.converged
    assert distance(solution.x, np.full(SHAPE, level)) < 3e-3


def lasso(A, b, lam, weight=1.0):
    return sj.Problem(sj.split_rows(A, sj.SquaredError(b, weight), 4), sj.L1(lam))


def test_x_at_rest_on_zero_is_converged_only_when_zero_is_the_minimiser():
    A, b = normal(0, (40, 10), "f4"), normal(1, (40,), "f4")
    threshold = 2 * np.abs(A.T @ b).max()
    above, below = (sj.solve(lasso(A, b, share * threshold), KEY) for share in (1e6, 0.99))
    assert above.converged and not above.x.any()
    # Just under the threshold one feature is active, and it has a closed form.
    i = np.abs(A.T @ b).argmax()
    assert below.converged
    assert distance(below.x, np.eye(10)[i] * 0.01 * (A.T @ b)[i] / (A[:, i] @ A[:, i])) < 3e-3


@pytest.mark.parametrize("c", [1e-4, 1e4])
def test_units_do_not_change_the_epochs(c):
    A, b, kspace, c = normal(0, (40, 10), "f4"), normal(1, (40,), "f4"), data(), np.float32(c)

    def mri(kspace, maps, lam):
        return sj.mri.sense(kspace, maps, sj.TotalVariation(lam))

    families = [
        [tv_problem(), mri(c * kspace, MAPS, 0.01 * c), mri(kspace, c * MAPS, 0.01 * c)],
        [lasso(A, b, 2), lasso(A, c * b, 2 * c), lasso(c * A, b, 2 * c), lasso(A, b, 2 * c, c)],
        [
            sj.Problem(sj.split_rows(a * A, sj.Hinge(np.sign(b), w), 4), sj.SquaredNorm(w * a * a))
            for a, w in [(np.float32(1), 1), (c, 1), (np.float32(1), c)]
        ],
    ]
    for family in families:
        plain, *scaled = (sj.solve(problem, KEY) for problem in family)
        for solution in scaled:
            assert solution.converged
            assert abs(solution.epochs / plain.epochs - 1) < 0.25


def test_the_gap_and_residuals_are_those_of_the_dense_problem():
    A, b = normal(0, (40, 10), "f4"), normal(1, (40,), "f4")
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(b), 4), sj.SquaredNorm(3.0))
    solution = sj.solve(problem, KEY, max_epochs=2)
    rows = np.ravel(solution.state.preprocessing.rows[0])  # equilibration's, on y and on √σ
    x, y = np.asarray(solution.x), rows * np.ravel(solution.state.iterate.y[0])
    primal = np.sum((A @ x - b) ** 2) + 3 * x @ x
    dual = -y @ b - y @ y / 4 - np.sum((A.T @ y) ** 2) / 12
    plain = sj.duality_gap(problem, solution, passes=0)
    assert plain == pytest.approx(primal - dual, rel=1e-3) and solution.gap <= plain
    steps = Balanced().steps(solution.state.rule)
    stationarity = (A.T @ y + 6 * x) / (1 + 6 * steps.tau)
    assert solution.primal_residual == pytest.approx(np.linalg.norm(stationarity), rel=1e-3)
    mismatch = (A @ x - b - y / 2) / (1 + np.repeat(steps.sigma, 10) * rows**2 / 2)
    assert solution.dual_residual == pytest.approx(np.linalg.norm(mismatch), rel=1e-3)


def test_the_adapted_steps_keep_the_bound_with_a_tau_for_each_pixel():
    state = sj.solve(tv_problem(), KEY).state
    steps = Balanced().steps(state.rule)
    assert state.rule.gamma != 1 and np.ptp(steps.tau) > 0
    blocks = np.tensordot(
        state.preprocessing.mixing.unitaries[0], np.stack(coil_matrices(MAPS, MASK)), 1
    )
    for A, sigma, p in zip(blocks, steps.sigma, steps.probabilities, strict=True):
        assert 0.5 * p < sigma * np.linalg.norm(A * np.sqrt(np.ravel(steps.tau)), 2) ** 2 < p


def test_the_adaptation_dies_away():
    problem = sj.Problem([(sj.Identity(3), sj.L1(1.0))])
    rule, sampling, before = Balanced(), sj.sampling.Shuffled(), snapshot(sj.init(problem))
    first = rule.init(problem, sampling)

    def gamma_after_only_y_moved(epoch):
        after = before._replace(y=(before.y[0] + 1,), epoch=jnp.int32(epoch))
        return rule._at_check(first, Movement(problem, sampling, first.first, before, after)).gamma

    factors = list(map(gamma_after_only_y_moved, (10, 10**4, 10**6)))
    assert factors[0] > 1.9 and factors[1] < 1.02 and factors[2] < 1.00001


def test_chunks_and_resumption_change_no_bit():
    problem, seen = tv_problem(), []
    whole = sj.solve(problem, KEY)
    chunked = sj.solve(problem, KEY, callback=seen.append, callback_every=7)
    assert [int(s.epochs) for s in seen] == [*range(7, whole.epochs, 7), whole.epochs]
    stopped = sj.solve(problem, KEY, callback=lambda s: s.epochs >= 9, callback_every=3)
    assert (stopped.epochs, stopped.reason) == (9, "stopped")
    # The same state serves twice, so it was not used up.
    resumed = [sj.solve(problem, KEY, state=s.state) for s in (stopped, stopped, seen[0])]
    for other in (chunked, *resumed):
        np.testing.assert_array_equal(other.x, whole.x)


@pytest.mark.parametrize(
    ("gain", "maps", "lam"), [(1, MAPS, 0.3), (-1, MAPS, 0.01), (1, MAPS[::-1], 0.01)]
)
def test_the_state_of_a_changed_problem_is_only_a_warm_start(gain, maps, lam):
    state = sj.solve(l2_problem(), KEY).state
    changed = sj.mri.sense(gain * data(), maps, sj.SquaredNorm(lam), MASK)
    solution = sj.solve(changed, KEY, state=state)
    assert solution.converged
    assert distance(solution.x, ridge(gain * data(), maps, lam)) < 3e-3


def test_a_function_that_closes_over_another_value_is_another_problem():
    def problem(gain):
        return sj.Problem([(sj.LinearFunction(lambda x: gain * x, 3), sj.SquaredError(np.ones(3)))])

    solution = sj.solve(problem(2.0), KEY, state=sj.solve(problem(1.0), KEY).state)
    np.testing.assert_allclose(solution.x, 0.5, rtol=3e-3)


@pytest.mark.filterwarnings("error")
def test_vmap_without_jit_resumes_the_same_problem_and_restarts_another():
    A, b = normal(0, (40, 10), "f4"), normal(1, (40,), "f4")

    def go_on(lam):
        problem = lasso(A, b, 1.0).replace(g=sj.L1(lam))
        return sj.solve(problem, KEY, state=first.state)

    first = sj.solve(lasso(A, b, 1.0), KEY)
    both = jax.vmap(go_on)(np.float32([1, 9]))
    assert both.reason == ["converged"] * 2
    np.testing.assert_array_equal(both.x[0], first.x)
    assert distance(both.x[1], sj.solve(lasso(A, b, 9.0), KEY).x) < 6e-3


def test_new_data_lambda_and_tol_compile_nothing(compilations):
    sj.solve(tv_problem(), KEY)
    compilations.clear()
    sj.solve(sj.mri.sense(2 * data(), MAPS, sj.TotalVariation(1)), jax.random.key(1), 1e-2, 50)
    assert not [event for event in compilations if "advance" in event["fun_name"]]


def test_jit_and_vmap_around_building_and_solving():
    def reconstruct(kspace, lam):
        solution = sj.solve(sj.mri.sense(kspace, MAPS, sj.SquaredNorm(lam)), KEY)
        return solution.x, solution.converged

    lams = np.float32([0.01, 1.0])
    images, converged = jax.jit(jax.vmap(reconstruct))(np.stack([data(), data()]), lams)
    assert converged.all()
    for image, lam in zip(images, lams, strict=True):
        assert distance(image, ridge(data(), MAPS, lam)) < 3e-3


def test_a_run_that_diverges_falls_back_and_converges(tv_minimiser):
    class Reckless(sj.sampling.Shuffled):
        """Every block at every step, with the steps of one block at a time."""

        def draw(self, *arguments):
            return jnp.stack([super().draw(*arguments)] * 4)

    reckless = Reckless()
    solution = sj.solve(tv_problem(), KEY, max_epochs=10_000, sampling=reckless)
    assert solution.fell_back and solution.converged and solution.primal_residual < 0.01
    assert distance(solution.x, tv_minimiser) < 3e-3
    options = {"sampling": reckless, "callback": lambda _: None, "callback_every": 50}
    chunked = sj.solve(tv_problem(), KEY, max_epochs=10_000, **options)
    assert distance(chunked.x, solution.x) < 1e-4


@pytest.mark.parametrize(
    "sampling", ["uniform", "importance", "full", sj.sampling.Subsets(2), sj.sampling.Partition(3)]
)
def test_other_samplings(sampling):
    solution = sj.solve(l2_problem(), KEY, sampling=sampling)
    assert solution.converged
    assert distance(solution.x, ridge(data(), MAPS, 0.01)) < 3e-3


def test_a_sum_of_regularisers_has_the_minimiser_of_its_exact_form():
    g = sj.TotalVariation(0.01) + sj.WaveletL1(0.01, levels=1)
    problem = sj.mri.sense(data(), MAPS, g)
    exact = sj.spdhg(sj.dualize(problem), KEY, 2500, 1.0).x
    assert distance(sj.solve(problem, KEY, 1e-4).x, exact) < 5e-4


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"tol": -1}, "tol"),
        ({"max_epochs": 2.5}, "max_epochs"),
        ({"x0": np.full(SHAPE, np.nan)}, "x0"),
        ({"x0": np.zeros(3)}, "x0"),
        ({"sampling": "random"}, "sampling"),
        ({"state": 1}, "state"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(sj.InputError, match=name):
        sj.solve(l2_problem(), KEY, **options)


def test_jax_arrays_serve_as_arguments_and_as_closed_over_constants():
    lam, tol = jnp.float32(0.01), jnp.float32(1e-3)
    jax.eval_shape(lambda k: sj.solve(sj.mri.sense(k, MAPS, sj.SquaredNorm(lam)), KEY, tol), data())
    first = sj.solve(l2_problem(), KEY, max_epochs=3)
    assert sj.solve(l2_problem(), KEY, 0, first.epochs + 2, state=first.state).epochs == 5


def test_a_path_of_weights_keeps_its_duals_and_reaches_each_minimiser():
    matrix, data = normal(0, (90, 30), "f4"), normal(1, (90,), "f4")
    blocks, state = sj.split_rows(matrix, sj.SquaredError(data), 6), None
    top = 2 * abs(matrix.T @ data).max()
    for weight in top * np.array([1.5, 0.6, 0.3, 0.299, 0.01, 0.6]):
        problem = sj.Problem(blocks, sj.L1(float(weight)))
        if state is not None:
            first = sj.adaptive.init(problem, jax.random.key(0), state=state)[1]
            assert first.epoch == 0 and first.distance == np.inf
            np.testing.assert_array_equal(first.iterate.y[0], state.iterate.y[0])
        solution = sj.solve(problem, jax.random.key(0), state=state)
        best = Lasso(weight / 180, fit_intercept=False, tol=1e-10).fit(1.0 * matrix, data).coef_
        assert solution.converged
        assert np.linalg.norm(solution.x - best) <= 3e-3 * np.linalg.norm(best)
        state = solution.state
