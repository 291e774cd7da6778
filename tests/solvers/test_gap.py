"""The duality gap against the true excess of the objective, which CVXPY gives."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import spdhg_jax as sj
from experiments.examples import ct
from experiments.suite.hard import family
from experiments.suite.hard.case import variation
from tests.support import accelerator_faults, coil_matrices, distance, normal, scan

KEY = jax.random.key(0)
A, B, COST = normal(0, (40, 12), "f4"), 2 * normal(1, (40,), "f4"), normal(2, (12,), "f4")
LABELS, COUNTS = np.sign(B), np.random.default_rng(3).poisson(4, 40).astype("f4")

LOSSES = {
    "squares": (A, sj.SquaredError(B), lambda y: cp.sum_squares(y - B)),
    "hinge": (A, sj.Hinge(LABELS), lambda y: cp.sum(cp.pos(1 - cp.multiply(LABELS, y)))),
    "logistic": (A, sj.Logistic(LABELS), lambda y: cp.sum(cp.logistic(-cp.multiply(LABELS, y)))),
    "absolute": (A, sj.Shifted(sj.L1(), B), lambda y: cp.norm1(y - B)),
    "huber": (A, sj.Huber(B, 0.5), lambda y: cp.sum(cp.huber(y - B, 0.5)) / 2),
    "poisson": (
        abs(A),
        sj.KullbackLeibler(COUNTS, background=0.5),
        lambda y: cp.sum(cp.kl_div(COUNTS, y + 0.5)),
    ),
}
REGULARISERS = {
    "l1": (sj.L1(3.0), lambda x: (3 * cp.norm1(x), [])),
    "ridge": (sj.SquaredNorm(0.5), lambda x: (0.5 * cp.sum_squares(x), [])),
    "elastic net": (
        sj.L1(3.0) + sj.SquaredNorm(0.1),
        lambda x: (3 * cp.norm1(x) + 0.1 * cp.sum_squares(x), []),
    ),
    "sparse group": (sj.L1(1.0) + sj.GroupL1(5.0), lambda x: (cp.norm1(x) + 5 * cp.norm(x), [])),
    "box": (sj.Box(-0.1, 0.2), lambda x: (0, [x >= -0.1, x <= 0.2])),
    "nonnegative": (sj.Box(0.0), lambda x: (0, [x >= 0])),
    "nonnegative l1": (sj.L1(2.0) + sj.Box(0.0), lambda x: (2 * cp.sum(x), [x >= 0])),
    "ball": (sj.Ball(0.5, 0.1), lambda x: (0, [cp.norm(x - 0.1) <= 0.5])),
    "portfolio": (sj.Linear(COST) + sj.Simplex(), lambda x: (COST @ x, [x >= 0, cp.sum(x) == 1])),
    "tv": (sj.TotalVariation(2.0), lambda x: (2 * variation(x), [])),
    "tv and nothing": (
        sj.TotalVariation(2.0) + sj.SquaredNorm(0.0),
        lambda x: (2 * variation(x), []),
    ),
    "nonnegative tv": (
        sj.TotalVariation(0.5) + sj.Box(0.0),
        lambda x: (0.5 * variation(x), [x >= 0]),
    ),
}
PAIRS = [("squares", g) for g in REGULARISERS] + [
    ("hinge", "ridge"),
    ("hinge", "l1"),
    ("logistic", "l1"),
    ("absolute", "tv"),
    ("huber", "nonnegative"),
    ("poisson", "nonnegative"),
    ("poisson", "nonnegative tv"),
]


def build(loss, regulariser):
    """The problem, and the excess of its objective at an x, in double precision."""
    (matrix, f, cost), (g, penalty) = LOSSES[loss], REGULARISERS[regulariser]
    x = cp.Variable(12)
    objective = cost(matrix.astype(float) @ x) + penalty(x)[0]
    least = cp.Problem(cp.Minimize(objective), penalty(x)[1]).solve(cp.CLARABEL)

    def excess(at):
        x.value = np.asarray(at, float)
        return objective.value - least

    return sj.Problem(sj.split_rows(matrix, f, 4), g), excess, least


@pytest.mark.parametrize(("loss", "regulariser"), PAIRS)
@pytest.mark.slow_for(
    "absolute-tv",
    "hinge-l1",
    "huber-nonnegative",
    "poisson-nonnegative",
    "squares-ball",
    "squares-nonnegative l1",
    "squares-nonnegative tv",
    "squares-ridge",
    "squares-sparse group",
    "squares-tv and nothing",
)
def test_it_is_finite_never_below_the_excess_and_small_in_the_end(loss, regulariser):
    problem, excess, least = build(loss, regulariser)
    for epochs in (1, 4, 15, 2000):
        solution = sj.solve(problem, KEY, 1e-4, epochs)
        assert excess(solution.x) <= solution.gap < np.inf, epochs
    assert solution.gap < 0.01 * abs(least)
    assert sj.duality_gap(problem, solution) == pytest.approx(float(solution.gap), rel=1e-3)


@pytest.mark.parametrize("regulariser", ["l1", "elastic net", "nonnegative", "tv"])
@pytest.mark.slow_for("elastic net", "nonnegative")
def test_along_a_run_of_spdhg(regulariser):
    problem, excess, least = build("squares", regulariser)

    def record(problem, state):
        return state.x, sj.duality_gap(problem, state, passes=0)

    run = sj.spdhg(problem, KEY, 150, gamma=10.0, history=record)
    iterates, gaps = run.history
    assert np.all(np.array(list(map(excess, iterates))) <= gaps) and gaps[-1] < 1e-3 * least
    early = sj.spdhg(problem, KEY, 10, gamma=10.0)
    assert excess(early.x) <= sj.duality_gap(problem, early, passes=200) < 0.8 * gaps[9]


@pytest.mark.parametrize(
    "name",
    [
        "lasso: one faint direction, 60, 0.001",
        "ct: 8, 0.01",
        "pet: 100, 2",
        "inpainting: hole, 200, 0.1",
    ],
)
@pytest.mark.slow_for("ct: 8, 0.01", "inpainting: hole, 200, 0.1", "pet: 100, 2")
def test_on_hard_problems(name):
    hard = {case.name: case for case in family.cases(seed=7)}[name].build()
    gaps = family.gaps(hard, hard.minimiser())
    assert all(found.excess <= found.gap < np.inf for found in gaps) and gaps[-1].share < 0.01


@pytest.mark.parametrize(
    "g",
    [
        sj.TotalVariation(0.2),
        sj.TotalVariation(0.2, boundary="neumann"),
        sj.WaveletL1(0.2, levels=1),
    ],
    ids=["periodic", "neumann", "wavelet"],
)
@pytest.mark.slow_for("neumann", "wavelet")
def test_in_mri_also_when_dualized(g, float64):
    kspace, maps, _ = scan(shape=(8, 6))
    problem = sj.mri.sense(kspace, maps, g)
    least = sj.objective(problem, sj.solve(problem, KEY, 1e-10, 20_000).x)
    for form in (problem, sj.dualize(problem)):
        for tol in (0.1, 1e-5):
            solution = sj.solve(form, KEY, tol)
            assert sj.objective(problem, solution.x) - least <= solution.gap < 100 * tol * least


def test_with_several_unknowns():
    M = np.outer(np.arange(8.0), np.ones(6)).astype("f4") + 9 * np.eye(8, 6, 3, "f4")
    total = sj.LinearFunction(lambda x: x[0] + x[1], (M.shape, M.shape))
    problem = sj.Problem([(total, sj.SquaredError(M))], (sj.NuclearNorm(1.0), sj.L1(0.4)))
    low, sparse = cp.Variable(M.shape), cp.Variable(M.shape)
    cost = cp.sum_squares(low + sparse - M) + cp.normNuc(low) + 0.4 * cp.sum(cp.abs(sparse))
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    for run in (sj.pdhg(problem, 5), sj.solve(problem, KEY, 1e-4)):
        gap = sj.duality_gap(problem, run.state)
        assert sj.objective(problem, run.x) - least <= gap < np.inf
    assert gap < 0.01 * least


@pytest.mark.parametrize(
    "problem",
    [
        sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4)),
        sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), sj.L1(1.0 * np.arange(12))),
        sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), sj.TotalGeneralizedVariation()),
        sj.Problem(sj.split_rows(A[:6], sj.Box(B[:6], B[:6]), 2), sj.L1()),
    ],
    ids=["least squares", "a free entry", "tgv", "equalities"],
)
def test_where_no_finite_gap_is_known(problem):
    assert sj.solve(problem, KEY, max_epochs=10).gap == np.inf


def test_the_state_of_another_problem_proves_nothing_false(float64):
    _, maps, _ = scan()

    def weighted(weights):
        f = sj.SquaredError(normal(5, maps.shape), np.array(weights))
        return sj.Problem(sj.Blocks(sj.Diagonal(maps), f), sj.SquaredNorm(0.1))

    mixed, other = sj.solve(weighted([1.0, 1, 1]), KEY), weighted([9.0, 1, 0])
    assert sj.duality_gap(other, mixed) == np.inf
    twice = weighted([2.0, 2, 2])
    excess = sj.objective(twice, mixed.x) - sj.objective(twice, sj.solve(twice, KEY, 1e-9).x)
    assert 0 < excess <= sj.duality_gap(twice, mixed.state) < np.inf
    for state, advice in [
        (mixed.x, "dual variables too"),
        (sj.init(build("squares", "l1")[0]), "shapes"),
    ]:
        with pytest.raises(sj.InputError, match=advice):
            sj.duality_gap(twice, state)


def test_the_proven_distance(float64):
    kspace, maps, mask = scan()
    M = np.vstack(coil_matrices(maps, mask))
    x = np.linalg.solve(M.conj().T @ M + 0.1 * np.eye(mask.size), M.conj().T @ kspace.ravel())
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(0.1))
    for tol in (1e-1, 1e-3, 1e-5):
        solution = sj.solve(problem, KEY, tol)
        assert distance(solution.x.ravel(), x) <= sj.distance_bound(problem, solution) < 10 * tol
    lasso = build("squares", "l1")[0]
    assert sj.distance_bound(lasso, sj.pdhg(lasso)) == np.inf


def test_under_vmap_and_grad_and_for_accelerators():
    def solved(lam):
        return sj.solve(
            sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), sj.L1(lam)), KEY, 0.0, 6
        )

    gaps = jax.vmap(solved)(np.float32([3, 9])).gap
    np.testing.assert_allclose(gaps, [solved(3.0).gap, solved(9.0).gap], rtol=0.05)
    problem = build("poisson", "nonnegative tv")[0]
    assert accelerator_faults(sj.duality_gap, problem, sj.init(problem)) == []


@pytest.mark.parametrize("kind", ["offset", "counts", "background"])
def test_large_terms_that_cancel_do_not_bring_it_below_the_excess(kind):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        if kind == "offset":
            data = np.float32(1000 + rng.normal(size=12))
            blocks, g = [(sj.Gradient((12,)), sj.L1(0.5))], sj.SquaredError(data) + sj.Box(0.0)
        else:
            signal, background = (1e5, 0.0) if kind == "counts" else (300, 1e6)
            counts = np.float32(rng.poisson(abs(A).sum(1) * signal + background))
            blocks = sj.split_rows(abs(A), sj.KullbackLeibler(counts, background=background), 4)
            g = sj.Box(0.0)
        solutions = [sj.solve(sj.Problem(blocks, g), KEY, 1e-6, n) for n in (5, 11, 30, 1000)]
        gaps = np.array([solution.gap for solution in solutions])
        with jax.enable_x64():
            double = sj.Problem(blocks, g, dtype="float64")
            points = [s.x for s in (*solutions, sj.solve(double, KEY, 1e-10))]
            *values, least = (float(sj.objective(double, np.float64(x))) for x in points)
        assert np.all(np.array(values) - least <= gaps) and 0 < gaps[-1] < 0.01 * least


def test_a_conjugate_that_breaks_weak_duality_certifies_nothing():
    class Wrong(sj.SquaredError):
        def conjugate(self, y):
            return super().conjugate(y) - 100

    right, wrong = (sj.Problem([(sj.Matrix(A), f(B))], sj.L1()) for f in (sj.SquaredError, Wrong))
    run = sj.pdhg(right, 200)
    assert 0 < sj.duality_gap(right, run) < 1 and sj.duality_gap(wrong, run) == np.inf


def test_a_subclass_with_a_new_formula_inherits_no_conjugate():
    class Half(sj.SquaredError):
        def __call__(self, y):
            return super().__call__(y) / 2

        def prox(self, v, step):
            return (v + step * self.data) / (1 + step)

    solution = sj.solve(sj.Problem([(sj.Matrix(A), Half(B))], sj.SquaredNorm(9.0)), KEY)
    assert distance(solution.x, np.linalg.solve(A.T @ A + 18 * np.eye(12), A.T @ B)) < 3e-3
    assert solution.gap == np.inf


def test_one_unknown_that_is_bounded_on_one_side_and_one_under_a_norm():
    both = sj.LinearFunction(lambda x: A[:, :6] @ x[0] + A[:, 6:] @ x[1], ((6,), (6,)))
    for seed in range(6):
        f = sj.SquaredError(normal(seed + 9, (40,), "f4"))
        assert 0 < sj.solve(sj.Problem([(both, f)], (sj.Box(0.0), sj.L1())), KEY, 1e-4).gap < 0.1


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_the_gap_of_ct_under_total_variation_is_a_small_share_with_no_passes(boundary):
    A, sinogram = ct.make_data(64, 20)
    blocks = sj.split_rows(A, sj.SquaredError(sinogram), 5)
    problem = sj.Problem(blocks, sj.TotalVariation(10.0, boundary=boundary))
    solution = sj.solve(problem, jax.random.key(0))
    assert (
        0 < sj.duality_gap(problem, solution, passes=0) < 0.02 * sj.objective(problem, solution.x)
    )
