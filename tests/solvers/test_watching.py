"""What `solve` shows of its run, and the run that the theorem covers."""

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import distance, normal, scan

KEY = jax.random.key(0)
A = normal(0, (24, 8), "f4") * np.geomspace(0.1, 10, 24, dtype="f4")[:, None]
B = normal(1, (24,), "f4")


def lasso(lam=0.5):
    return sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), sj.L1(lam))


def test_the_history_has_what_a_run_that_ended_at_each_check_says():
    plain, solution = sj.solve(lasso(), KEY), sj.solve(lasso(), KEY, history=True)
    history = solution.history
    assert plain.history is None and history.epochs[-1] == plain.epochs
    np.testing.assert_array_equal(solution.x, plain.x)
    assert history.epochs[:3].tolist() == [2, 4, 6] and np.ptp(history.gamma) > 0
    for k in (0, 3, -1):
        then = sj.solve(lasso(), KEY, max_epochs=int(history.epochs[k]))
        expected = [then.primal_residual, then.dual_residual, then.distance, then.state.rule.gamma]
        np.testing.assert_allclose([column[k] for column in history[1:]], expected, rtol=1e-2)


def test_a_resumed_history_goes_on_unless_the_problem_has_changed():
    whole, part = (sj.solve(lasso(), KEY, max_epochs=n, history=True) for n in (2000, 7))
    resumed = sj.solve(lasso(), KEY, state=part.state, history=True)
    chex.assert_trees_all_equal(resumed.history, whole.history)
    assert sj.solve(lasso(), KEY, state=part.state).history is None
    anew = sj.solve(lasso(2.0), KEY, max_epochs=4, state=whole.state, history=True)
    assert anew.history.epochs.tolist() == [2, 4]
    late = sj.solve(lasso(), KEY, state=sj.solve(lasso(), KEY, max_epochs=7).state, history=True)
    assert late.history.epochs[0] == 8


def test_the_history_under_vmap_is_padded():
    lams = np.float32([0.5, 30])
    batch = jax.vmap(lambda lam: sj.solve(lasso(lam), KEY, max_epochs=300, history=True))(lams)
    for row, lam in enumerate(lams):
        alone = sj.solve(lasso(float(lam)), KEY, max_epochs=300, history=True).history
        count = len(alone.epochs)
        np.testing.assert_array_equal(batch.history.epochs[row, :count], alone.epochs)
        np.testing.assert_allclose(batch.history.gamma[row, :4], alone.gamma[:4], rtol=1e-3)
        assert np.isnan(batch.history.distance[row, count:]).all()
    assert count < batch.history.epochs.shape[1] < 50


def test_y_has_the_multipliers_of_the_rows_as_they_were_given():
    x, bounds = cp.Variable(8), abs(B)
    constraint = A @ x <= bounds
    cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [constraint]).solve(cp.CLARABEL)
    problem = sj.Problem(
        sj.split_rows(A, sj.HalfSpaces(bounds), 4), sj.SquaredError(np.ones(8, "f4"))
    )
    assert distance(sj.solve(problem, KEY, 1e-5).y[0].ravel(), constraint.dual_value) < 1e-2


@pytest.mark.parametrize("coils", [3, 24])
def test_y_is_that_of_the_coils_before_they_were_mixed(coils):
    shape = (24, 20)
    maps, mask = sj.mri.birdcage_maps(coils, shape), sj.mri.line_mask(shape, 2, 4)
    problem = sj.mri.sense(sj.mri.simulate(KEY, sj.mri.brain(shape), maps, mask), maps, sj.L1(0.05))
    solution = sj.solve(problem, KEY, 1e-4)
    slopes = [2 * f.weight * (C(solution.x) - f.data) for C, f in problem.blocks[0]]
    assert (
        distance(solution.y[0], slopes) < 0.02 < 0.5 < distance(solution.state.iterate.y[0], slopes)
    )


def test_the_bar_ends_full_and_changes_nothing(capsys):
    solution = sj.solve(lasso(), KEY, progress=True)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and f"epoch {solution.epochs}, distance" in err
    np.testing.assert_array_equal(solution.x, sj.solve(lasso(), KEY).x)
    assert capsys.readouterr() == ("", "")
    with pytest.raises(sj.InputError, match="progress runs in Python"):
        jax.jit(lambda lam: sj.solve(lasso(lam), KEY, progress=True))(0.5)


def test_a_proven_run_is_uniform_steps_on_exact_blocks_and_nothing_else(float64):
    """Past epoch 100, where the default may restart from a mean."""
    image = normal(2, (6, 5), "f8")
    blocks = [(sj.Identity((6, 5)), sj.Shifted(sj.L1(), image))]
    problem = sj.Problem(blocks, sj.TotalVariation(0.3) + sj.Box(0.0))
    solution = sj.solve(problem, KEY, 0.0, 300, proven=True, history=True)
    exact = sj.Problem([*blocks, (sj.Gradient((6, 5)), sj.GroupL1(0.3))], sj.Box(0.0))
    first, history, state = solution.state.rule.first, solution.history, sj.init(exact)
    assert np.all(first.tau.max() * first.sigma * np.array([1, 8]) < 0.5)
    take_step = jax.jit(sj.step)
    for epoch in range(300):
        gamma = np.append(1, history.gamma)[np.sum(history.epochs <= epoch)]
        steps = first.replace(tau=first.tau / gamma, sigma=first.sigma * gamma)
        for i in sj.sampling.Uniform().draw(jax.random.fold_in(KEY, epoch), epoch, first.sigma):
            state = take_step(exact, steps, state, i)
    assert distance(solution.x, state.x) < 1e-9 and distance(solution.y[0], state.y[0]) < 1e-9


@pytest.mark.parametrize(
    "g", [sj.TotalVariation(0.1) + sj.Box(-1.0), sj.WaveletL1(0.1, levels=1)], ids=["tv", "wavelet"]
)
@pytest.mark.slow_for("wavelet")
def test_a_proven_run_converges_resumes_and_has_the_same_duals(g):
    kspace, maps, _ = scan(shape=(8, 6), dtype="c8")
    problem = sj.mri.sense(kspace, maps, g)
    solution, default = sj.solve(problem, KEY, proven=True), sj.solve(problem, KEY, 1e-5)
    assert solution.converged and not solution.fell_back and solution.gap < np.inf
    assert distance(solution.x, default.x) < 3e-3 and distance(solution.y[0], default.y[0]) < 1e-2
    part = sj.solve(problem, KEY, max_epochs=7, proven=True)
    resumed = sj.solve(problem, KEY, state=part.state, proven=True)
    np.testing.assert_array_equal(resumed.x, solution.x)
    assert len(solution.y) == 1 and sj.duality_gap(problem, solution) == solution.gap


def test_what_the_theorem_does_not_cover_is_refused():
    with pytest.raises(sj.InputError, match="uniformly"):
        sj.solve(lasso(), KEY, proven=True, sampling="cyclic")
    with pytest.raises(sj.InputError, match="exact proxes"):
        sj.solve(lasso().replace(g=sj.TotalGeneralizedVariation()), KEY, proven=True)
