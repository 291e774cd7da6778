"""The stop under any sampling, and what a solution shows and computes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spdhg_jax as sj
from tests.support import distance, normal

KEY = jax.random.key(0)
A, B = normal(0, (24, 8), "f4"), normal(1, (24,), "f4")
MINIMISER = np.linalg.lstsq(A, B)[0]


def least_squares(g=None):
    return sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), g)


def distances_at_the_stops(problem, sampling, minimiser):
    runs = [sj.solve(problem, jax.random.key(seed), sampling=sampling) for seed in range(20)]
    return [distance(run.x, minimiser) for run in runs if run.converged]


@pytest.mark.parametrize("weight", [0.3, 0.1, 0.03])
def test_a_block_that_is_seldom_drawn_counts_in_the_stop(weight):
    sampling = sj.sampling.Weighted([weight, 1, 1, 1])
    found = distances_at_the_stops(least_squares(), sampling, MINIMISER)
    assert len(found) >= 15 and max(found) < 3e-3


def test_so_does_a_faint_constraint_under_importance_sampling():
    mean = np.full((1, 8), 1 / 8, "f4")
    conditions = np.block([[A.T @ A, mean.T], [mean, np.zeros((1, 1))]])
    minimiser = np.linalg.solve(conditions, np.append(A.T @ B, 1))[:8]
    problem = sj.Problem([*least_squares().blocks, (sj.Matrix(mean), sj.Box(1.0, 1.0))])
    found = distances_at_the_stops(problem, "importance", minimiser)
    assert len(found) >= 15 and max(found) < 3e-3


@pytest.mark.parametrize(
    "sampling",
    [sj.sampling.FromFunction(lambda k: k % 3), sj.sampling.Weighted([1e-9, 1, 1, 1])],
    ids=["function", "weighted"],
)
@pytest.mark.parametrize("solve", [sj.solve, jax.jit(sj.solve)], ids=["plain", "jit"])
def test_a_block_that_is_never_drawn_is_no_reason_to_stop(solve, sampling):
    solution = solve(least_squares(), KEY, sampling=sampling)
    assert solution.reason == "out of epochs" or distance(solution.x, MINIMISER) < 3e-3


def test_nothing_having_moved_yet_is_no_reason_to_stop():
    b = np.where(np.arange(24) == 0, np.float32(1), 0)
    problem = sj.Problem(sj.split_rows(A, sj.SquaredError(b), 4), sj.SquaredNorm(1.0))
    minimiser = np.linalg.solve(A.T @ A + np.eye(8), A.T @ b)
    found = distances_at_the_stops(problem, sj.sampling.Weighted([0.3, 1, 1, 1]), minimiser)
    assert len(found) == 20 and max(found) < 3e-3


def test_a_stop_that_was_not_confirmed_has_no_gradient():
    def size(lam):
        sampling = sj.sampling.FromFunction(lambda k: k % 3)
        return sj.solve(
            least_squares(sj.SquaredNorm(lam)), KEY, 1e-3, 60, sampling=sampling
        ).x.sum()

    assert np.isnan(jax.jit(jax.grad(size))(1.0))


def test_a_state_that_is_not_finite_is_no_warm_start():
    problem = least_squares(sj.SquaredNorm(0.0))
    lost = sj.solve(problem.replace(g=problem.g.replace(weight=np.nan)), KEY)
    solution = sj.solve(problem, KEY, state=lost.state)
    assert not lost.finite and solution.converged and not solution.fell_back


def own(draw=lambda n: jnp.arange(n), probabilities=lambda norms: norms / norms.sum()):
    class Own(sj.sampling.Sampling):
        def probabilities(self, norms):
            return probabilities(norms)

        def draw(self, key, epoch, p):
            return draw(len(p))

    return Own()


@pytest.mark.parametrize("solver", [sj.solve, sj.spdhg])
@pytest.mark.parametrize(
    ("cause", "sampling"),
    [
        ("Own.draw", own(lambda n: jnp.arange(1, n + 1))),
        ("Own.draw", own(lambda n: jnp.arange(n) - 1)),
        ("Own.draw", own(lambda n: jnp.arange(n) / 2)),
        ("Own.draw", own(lambda n: jnp.zeros((n, 2), int))),
        ("Own.probabilities", own(probabilities=lambda norms: norms)),
        ("Own.probabilities", own(probabilities=lambda norms: 0 * norms + 0.1)),
        ("Own.probabilities", own(probabilities=lambda norms: jnp.array([0.5, 0.5, 0, 0]))),
        ("Own.probabilities", own(probabilities=lambda norms: jnp.ones(1))),
        ("function", sj.sampling.FromFunction(lambda k: k)),
    ],
)
def test_a_bad_sampling_is_refused_also_under_jit(solver, cause, sampling):
    for call in (solver, jax.jit(solver)):
        with pytest.raises(sj.InputError, match=cause):
            call(least_squares(), KEY, sampling=sampling)


def test_a_run_in_progress_says_so():
    for options, last in (({}, "converged"), ({"max_epochs": 6}, "out of epochs")):
        seen = []
        sj.solve(least_squares(), KEY, callback=seen.append, callback_every=2, **options)
        assert [now.reason for now in seen] == ["running"] * (len(seen) - 1) + [last]


def test_tol_only_ends_a_run():
    problem = least_squares(sj.L1(1.0))
    rough = sj.solve(problem, KEY, 1e-1)
    whole, resumed = (sj.solve(problem, KEY, 1e-4, state=state) for state in (None, rough.state))
    assert rough.epochs < whole.epochs == resumed.epochs
    np.testing.assert_array_equal(resumed.x, whole.x)
    # A distance that no stop has confirmed is confirmed before it counts.
    unconfirmed = sj.solve(problem, KEY, 0, int(whole.epochs)).state
    assert not unconfirmed.termination.is_confirmed
    assert sj.solve(problem, KEY, 1e-4, state=unconfirmed).state.termination.is_confirmed


def test_a_solution_prints_in_a_line():
    solution = sj.solve(least_squares(), KEY)
    assert repr(solution).startswith(f"Solution('converged', epochs={solution.epochs}, distance=")
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 500), solution)
    assert len(repr(solution)) < 100 and len(repr(batch)) < 300


def test_the_residuals_are_compiled_only_when_read_and_are_of_the_data_as_it_was(compilations):
    data = B[:20].copy()
    problem = sj.Problem([(sj.Matrix(A[:20]), sj.SquaredError(data))], sj.SquaredNorm(1.0))
    solution = sj.solve(problem, KEY)
    assert "advance" in str(compilations) and "gap" not in str(compilations)
    assert "optimality" not in str(compilations)
    data += 1
    assert abs(jax.jit(lambda: 2 * solution.gap)()) < 1e-3 and abs(solution.gap) < 1e-3
    assert "certified_gap" in str(compilations) and "optimality" not in str(compilations)
    assert pickle.loads(pickle.dumps(solution)).gap == solution.gap


def test_under_jit_the_step_is_there_twice_and_what_is_not_read_is_not():
    def uses(read):
        """A sine marks each use of g's prox, and a cube root each use of its conjugate."""
        text = jax.jit(lambda p: read(sj.solve(p, KEY))).lower(least_squares(Marked())).as_text()
        return text.count("stablehlo.sine"), text.count("stablehlo.cbrt")

    class Marked(sj.Functional):
        def __call__(self, x):
            return jnp.sum(x**2)

        def prox(self, v, step):
            return lax.sin(v)

        def conjugate_prox(self, v, step):
            return v

        def conjugate(self, y):
            return lax.cbrt(y).sum()

    assert uses(lambda solution: solution.x) == (2, 0)
    assert uses(lambda solution: solution.gap)[1] == 1


def test_the_slow_tail_of_total_variation_counts_in_the_stop():
    """From the zero-filled image, a fast fall hides it for a few checks."""
    shape = (40, 36)
    maps, mask = sj.mri.birdcage_maps(8, shape), sj.mri.random_mask(KEY, shape, 0.4, 12)
    kspace = sj.mri.simulate(KEY, sj.mri.brain(shape), maps, mask)
    for lam in (0.05, 0.1, 0.2):
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(lam))
        minimiser = sj.pdhg(sj.dualize(problem), 6000, gamma=3.0).x
        for tol in (3e-3, 1e-3):
            solution = sj.solve(problem, KEY, tol)
            assert solution.converged and distance(solution.x, minimiser) < 3 * tol
