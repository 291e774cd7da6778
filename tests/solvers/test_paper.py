import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import coil_matrices, difference_matrices, distance, flat, normal, scan

KEY = jax.random.key(0)


def single_precision_problem(g=None):
    kspace, maps, _ = scan(dtype=np.complex64)
    return sj.mri.sense(kspace, maps, g or sj.TotalVariation(0.1))


@pytest.mark.parametrize(("shape", "sampling"), [((7, 6), "uniform"), ((5, 9), "full")])
def test_l2_solution_equals_a_dense_solve(float64, shape, sampling):
    kspace, maps, mask = scan(shape=shape)
    A = np.vstack(coil_matrices(maps, mask))
    exact = np.linalg.solve(A.conj().T @ A + 0.1 * np.eye(mask.size), A.conj().T @ kspace.ravel())
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(0.1))
    assert distance(sj.spdhg(problem, KEY, 900, sampling=sampling).x.ravel(), exact) < 1e-10


@pytest.mark.parametrize(
    ("shape", "form", "sampling"),
    [((7, 6), "prox", "shuffled"), ((7, 6), "block", "importance"), ((5, 9), "prox", "full")],
)
def test_tv_solution_equals_cvxpy(float64, shape, form, sampling):
    kspace, maps, mask = scan(shape=shape)
    x = cp.Variable(mask.size, complex=True)
    slopes = [part(D @ x) for D in difference_matrices(shape) for part in (cp.real, cp.imag)]
    misfit = cp.sum_squares(np.vstack(coil_matrices(maps, mask)) @ x - kspace.ravel())
    model = cp.Problem(cp.Minimize(misfit + 0.3 * cp.sum(cp.norm(cp.vstack(slopes), axis=0))))
    model.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    problem = sj.mri.sense(kspace, maps, sj.TotalVariation(0.3))
    problem = sj.dualize(problem) if form == "block" else problem
    run = sj.spdhg(problem, KEY, 2500, sampling=sampling)
    assert distance(run.x.ravel(), x.value) < 1e-4
    assert sj.objective(problem, run.x) == pytest.approx(model.value, rel=1e-8)


def test_one_key_gives_one_result():
    first, again, raw, other = (
        np.asarray(sj.spdhg(single_precision_problem(), key, 4).x)
        for key in (KEY, jax.random.key(0), jax.random.PRNGKey(0), jax.random.key(1))
    )
    assert first.tobytes() == again.tobytes() == raw.tobytes() != other.tobytes()


def test_a_resumed_run_equals_an_unbroken_one():
    problem = single_precision_problem()
    state = None
    for _ in range(3):
        state = sj.spdhg(problem, KEY, 4, state=jax.device_get(state)).state
    # 11 epochs are 3 × 3 and a remainder, which is compiled apart.
    unbroken = sj.spdhg(problem, KEY, 11, history=True)
    last = sj.spdhg(problem, KEY, 1, state=unbroken.state)
    assert last.epochs == 12
    np.testing.assert_array_equal(flat(last.state), flat(state))

    assert unbroken.history.shape == (11,)
    values = [sj.objective(problem, run.x) for run in (sj.spdhg(problem, KEY, 4), unbroken)]
    np.testing.assert_allclose(np.asarray(unbroken.history)[[3, 10]], values, rtol=1e-5)


def test_history_records_any_function_or_nothing():
    problem = single_precision_problem()
    run = sj.pdhg(problem, 5, history=lambda _, state: {"epoch": state.epoch})
    assert run.history["epoch"].tolist() == [1, 2, 3, 4, 5]
    assert sj.spdhg(problem, KEY, 4).history is None


def test_a_run_starts_from_x0():
    x0 = normal(0, (7, 6), np.complex64)
    np.testing.assert_array_equal(sj.spdhg(single_precision_problem(), KEY, 0, x0=x0).x, x0)


def test_jit_and_vmap_around_the_fixed_names():
    def reconstruct(kspace, maps, lam, key):
        problem = sj.mri.sense(kspace, maps, g=sj.TotalVariation(lam))
        x = sj.spdhg(problem, key, epochs=4, gamma=2.0).x
        return x, sj.pdhg(problem, epochs=4).x, sj.objective(problem, x)

    cases = [
        (*scan(dtype=np.complex64, seed=seed)[:2], lam, jax.random.key(seed))
        for seed, lam in enumerate([0.1, 0.5])
    ]
    together = jax.jit(jax.vmap(reconstruct))(*jax.tree.map(lambda *a: jnp.stack(a), *cases))
    for i, case in enumerate(cases):
        for batched, alone in zip(together, reconstruct(*case), strict=True):
            assert distance(batched[i], alone) < 1e-5


@pytest.mark.parametrize(
    "g",
    [sj.TotalVariation(0.1), sj.TotalVariation(0.1, inner_steps=3) + sj.Box(0), sj.WaveletL1(0.1)],
    ids=lambda g: type(g).__name__,
)
def test_single_precision_stays_single_where_double_is_on(float64, g):
    problem = single_precision_problem(g)
    run = jax.eval_shape(lambda problem: sj.spdhg(problem, KEY, 4, history=True), problem)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(run)} == {"complex64", "float32", "int32"}


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("problem", np.ones(3)),
        ("key", 0),
        ("key", jax.random.split(KEY)),
        ("epochs", -1),
        ("epochs", 2.5),
        ("gamma", 0),
        ("gamma", [1, 2, 3]),
        ("sampling", "random"),
        ("norms", [1, 2]),
        ("tau", 0.1),
        ("x0", np.ones(3)),
        ("x0", np.full((7, 6), np.nan)),
        ("state", np.ones((7, 6))),
        ("history", "objective"),
    ],
)
def test_bad_input_names_the_argument(argument, value):
    with pytest.raises(sj.InputError, match=argument):
        sj.spdhg(**{"problem": single_precision_problem(), "key": KEY, argument: value})


def test_a_complex_start_for_a_real_x_is_refused():
    with pytest.raises(sj.InputError, match="x0 is complex"):
        sj.init(sj.Problem([(sj.Identity(2), sj.L1())]), np.array([1j, 0]))


def test_arguments_that_contradict_or_are_misplaced_are_refused():
    problem = sj.Problem([(sj.Identity((2,)), sj.SquaredError(np.ones(2)))])
    with pytest.raises(sj.InputError, match="leave out its gamma"):
        sj.pdhg(problem, 1, 0.5, tau=0.1, sigma=0.1)
    with pytest.raises(sj.InputError, match="epochs must be a whole number"):
        sj.pdhg(problem, jax.random.key(0))
