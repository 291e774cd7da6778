"""Each step rule against its paper's algorithm in NumPy, and against its theorem's rate."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spdhg_jax as sj
from spdhg_jax import rules
from tests.support import accelerator_faults, coil_matrices, distance, normal, scan

pytestmark = pytest.mark.usefixtures("float64")

KEY, N, LAM, RHO = jax.random.key(0), 4, 0.5, 0.99
A = normal(0, (N, 5, 8), "f8") * np.array([0.5, 1, 1, 2])[:, None, None]
B, WEIGHTS = 3 * normal(1, (N, 5), "f8"), np.array([1, 0.5, 2, 1])
NORMS = np.linalg.norm(A, 2, axis=(1, 2))
MU_G, MU = 2 * LAM, 1 / (2 * WEIGHTS)
ALL = [
    rules.Constant(2.0),
    rules.LinearRate(),
    rules.PrimalAccelerated(),
    rules.DualAccelerated(),
    rules.Diagonal(),
    rules.Adaptive(),
]
each_rule = pytest.mark.parametrize("rule", ALL, ids=lambda rule: type(rule).__name__)


def elastic_net(l1=1.0, lam=LAM, operator=None):
    f = sj.SquaredError(B, WEIGHTS)
    return sj.Problem(sj.Blocks(operator or sj.Matrix(A), f), sj.L1(l1) + sj.SquaredNorm(lam))


def draws(sampling, p, epochs):
    return np.concatenate([sampling.draw(jax.random.fold_in(KEY, e), e, p) for e in range(epochs)])


def by_numpy(schedule, p, selections):
    """Algorithm 1 of the 2018 paper, with ȳ and no z. `schedule` is sent how each step went."""
    x, y = np.zeros(8), np.zeros((N, 5))
    y_bar, (tau, sigma, theta) = y, next(schedule)
    for i in selections:
        v = x - tau * np.einsum("bij,bi->j", A, y_bar)
        x_new, y_new = np.sign(v) * np.maximum(abs(v) - tau, 0) / (1 + MU_G * tau), y.copy()
        y_new[i] = (y[i] + sigma[i] * (A[i] @ x_new - B[i])) / (1 + sigma[i] * MU[i])
        y_bar = y_new + theta / p[i] * (y_new - y)
        tau, sigma, theta = schedule.send((i, p[i], x - x_new, (y - y_new)[i]))
        x, y = x_new, y_new
    return x, y


def constant(tau, sigma, theta=1):
    while True:
        yield tau, sigma, theta


def primal_acceleration(tau, sigma):
    while True:
        theta = (1 + 2 * MU_G * tau) ** -0.5
        yield tau, sigma, theta
        tau, sigma = theta * tau, sigma / theta


def dual_acceleration(tau, tilde, p):
    while True:
        theta = (1 + 2 * tilde) ** -0.5
        yield tau, tilde / (MU * (p - 2 * (1 - p) * tilde)), theta
        tau, tilde = tau / theta, theta * tilde


def residual_balancing(tau, sigma, s, alpha=0.5):
    while True:
        i, p, x_change, y_change = yield tau, sigma, 1
        v = abs(x_change / tau - A[i].T @ y_change / p).sum()
        d = abs(y_change / sigma[i] - A[i] @ x_change).sum() / p
        if v > 1.5 * s * d:
            tau, sigma, alpha = tau / (1 - alpha), sigma * (1 - alpha), 0.995 * alpha
        elif v < s * d / 1.5:
            tau, sigma, alpha = tau * (1 - alpha), sigma / (1 - alpha), 0.995 * alpha


def closed_forms(name):
    """The rule, its probabilities and its schedule, from the formulas of the papers."""
    p = np.full(N, 1 / N)
    tau, sigma = RHO / NORMS.max(), p / NORMS
    root = np.sqrt(1 + NORMS**2 / (MU_G * MU * RHO))
    if name == "constant":
        return rules.Constant(3.0), p, constant(tau / 3, 3 * sigma)
    if name == "linear rate, uniform":
        tau, theta = 1 / (MU_G * (N - 2 + N * root.max())), 1 - 2 / (N + N * root.max())
        return rules.LinearRate(), p, constant(tau, 1 / (MU * (root.max() - 1)), theta)
    if name == "linear rate, optimal":
        tau, theta = 1 / (MU_G * (N - 2 + root.sum())), 1 - 2 / (N + root.sum())
        p = (1 + root) / (N + root.sum())
        return rules.LinearRate(), p, constant(tau, 1 / (MU * (root - 1)), theta)
    if name == "primal":
        return rules.PrimalAccelerated(), p, primal_acceleration(tau, sigma)
    if name == "dual":
        tilde = np.min(RHO * MU * p**2 / (tau * NORMS**2 + 2 * RHO * MU * p * (1 - p)))
        return rules.DualAccelerated(1.0), p, dual_acceleration(tau, tilde, p)
    if name == "diagonal":
        tau = np.min(RHO * p[:, None] / (2 * abs(A).sum(1)), 0)
        return rules.Diagonal(2.0), p, constant(tau, 2 * RHO / abs(A).sum(2))
    return rules.Adaptive(100.0, ratio=9.0), p, residual_balancing(tau / 100, 100 * sigma, 9)


@pytest.mark.parametrize(
    "name",
    [
        "constant",
        "linear rate, uniform",
        "linear rate, optimal",
        "primal",
        "dual",
        "diagonal",
        "adaptive",
    ],
)
def test_the_iterates_are_those_of_the_papers_algorithm(name):
    rule, p, schedule = closed_forms(name)
    is_optimal = name == "linear rate, optimal"
    run = sj.spdhg(elastic_net(), KEY, 12, rule=rule, sampling=None if is_optimal else "uniform")
    sampling = sj.sampling.Weighted(p) if is_optimal else sj.sampling.Uniform()
    x, y = by_numpy(schedule, p, draws(sampling, jnp.asarray(p), 12))
    np.testing.assert_allclose(run.steps.probabilities, p)
    assert distance(run.x, x) < 1e-9 and distance(run.state.y[0], y) < 1e-9


def ridge_errors(rule, epochs, sampling=None):
    """Means over 200 keys of ‖x − x*‖² and each ‖y_i − y_i*‖²; the first steps; x* and y*."""
    problem = sj.Problem(sj.Blocks(sj.Matrix(A), sj.SquaredError(B, WEIGHTS)), sj.SquaredNorm(LAM))
    gram, right = np.einsum("b,bij,bik", WEIGHTS, A, A), np.einsum("b,bij,bi", WEIGHTS, A, B)
    x = np.linalg.solve(gram + LAM * np.eye(8), right)
    y = 2 * WEIGHTS[:, None] * (A @ x - B)

    def errors(_, state):
        return jnp.sum((state.x - x) ** 2), jnp.sum((state.y[0] - y) ** 2, 1)

    def run(key):
        return sj.spdhg(problem, key, epochs, rule=rule, sampling=sampling, history=errors).history

    first = sj.spdhg(problem, KEY, 0, rule=rule, sampling=sampling).steps
    means = (np.mean(of, 0) for of in jax.vmap(run)(jax.random.split(KEY, 200)))
    return *means, first, x @ x, np.sum(y**2, 1)


@pytest.mark.parametrize(
    ("sampling", "steps_an_epoch"),
    [(None, N), ("uniform", N), ("full", 1), (sj.sampling.Subsets(2), 2)],
    ids=["optimal", "uniform", "full", "subsets"],
)
def test_the_linear_rate(sampling, steps_an_epoch):
    of_x, of_y, steps, x, y = ridge_errors(rules.LinearRate(), 120, sampling)
    X, Y = 1 / steps.tau + 2 * MU_G, (1 / steps.sigma + 2 * MU) / steps.probabilities
    bound = steps.theta ** (steps_an_epoch * np.arange(1, 121)) * (X * x + Y @ y)
    assert np.all((1 - RHO) * X * of_x + of_y @ Y <= bound) and bound[-1] < 1e-4 * bound[0]


def test_the_optimal_probabilities_have_the_least_theta():
    def theta(sampling):
        return sj.spdhg(
            elastic_net(), KEY, 0, rule=rules.LinearRate(), sampling=sampling
        ).steps.theta

    others = ["uniform", "importance", *map(sj.sampling.Weighted, 1 + abs(normal(2, (9, N), "f8")))]
    assert theta(None) < min(map(theta, others))


def test_primal_acceleration_has_a_squared_error_of_one_over_k_squared():
    of_x, _, first, x, y = ridge_errors(rules.PrimalAccelerated(), 400)
    schedule = primal_acceleration(float(first.tau), 1.0)
    tau = np.array([next(schedule)[0] for _ in range(400 * N + 1)])[N::N]
    start = x / first.tau + np.sum(y / (first.sigma * first.probabilities))
    # The proof allows a factor of 1 / (1 − ρ) more, which the first epochs do not need either.
    assert np.all(of_x <= tau**2 / first.tau * start)
    assert tau[-1] * MU_G * 400 * N == pytest.approx(1, rel=0.02)


def test_dual_acceleration_has_a_squared_error_of_one_over_k_squared():
    _, of_y, first, x, y = ridge_errors(rules.DualAccelerated(), 400)
    tilde = [(first.theta**-2 - 1) / 2]
    for _ in range(400 * N):
        tilde.append(tilde[-1] / np.sqrt(1 + 2 * tilde[-1]))
    bound = np.array(tilde[N::N]) ** 2 / tilde[0] * (x / first.tau + MU @ y / tilde[0])
    assert np.all(of_y @ MU <= bound) and bound[-1] < 1e-3 * bound[0]
    assert float(tilde[-1]) * 400 * N == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("rule", [rules.Constant(), rules.Diagonal()], ids=["constant", "diagonal"])
def test_constant_steps_keep_the_sum_of_the_squared_errors_bounded(rule):
    """The theorem's 1 / k: the Bregman distances, here μ ‖·‖² / 2, sum to half the start."""
    of_x, of_y, first, x, y = ridge_errors(rule, 300)
    sigma = np.min(np.reshape(jax.tree.leaves(first.sigma)[0], (N, -1)), 1)
    start = x / np.min(first.tau) + np.sum((1 / sigma + MU) * N * y)
    assert np.sum(MU_G * of_x + of_y @ MU) <= start and of_x[-1] < 1e-5 * x


@pytest.mark.parametrize("gamma", [1e-4, 1e4])
def test_adaptive_steps_recover_from_a_bad_balance_and_keep_their_product(gamma):
    assert ridge_errors(rules.Constant(gamma), 150)[0][-1] > 1e-2
    of_x, _, first, *_ = ridge_errors(rules.Adaptive(gamma), 150)
    last = sj.spdhg(elastic_net(), KEY, 150, rule=rules.Adaptive(gamma)).steps
    assert of_x[-1] < 1e-5
    np.testing.assert_allclose(last.tau * last.sigma, first.tau * first.sigma)


@pytest.mark.parametrize("weak", [0, 0.01])
@pytest.mark.parametrize("sampling", ["uniform", "full"])
def test_adaptive_steps_do_not_run_away_on_a_weak_block(weak, sampling):
    M = A * np.array([1, weak, 1, 1])[:, None, None]
    problem = sj.Problem(sj.Blocks(sj.Matrix(M), sj.SquaredError(B)), sj.SquaredNorm(1.0))
    x = np.linalg.solve(np.einsum("bij,bik", M, M) + np.eye(8), np.einsum("bij,bi", M, B))

    def run(key):
        return sj.spdhg(problem, key, 600, rule=rules.Adaptive(), sampling=sampling).x

    assert abs(jax.jit(jax.vmap(run))(jax.random.split(KEY, 20)) - x).max() < 1e-4


@each_rule
def test_a_long_run_in_single_precision_stays_at_the_minimiser(rule):
    problem = elastic_net()
    single = sj.Problem(problem.blocks, problem.g, dtype="float32")
    x = sj.spdhg(single, KEY, 5000, rule=rule).x
    assert x.dtype == "float32" and distance(x, sj.solve(problem, KEY, 1e-9).x) < 2e-3


@each_rule
def test_resuming_history_jit_vmap_and_grad(rule):
    def run(lam, epochs=9, **options):
        return sj.spdhg(elastic_net(lam=lam), KEY, epochs, rule=rule, history=True, **options)

    whole, part = run(LAM), run(LAM, 5, state=run(LAM, 4).state)
    chex.assert_trees_all_close(part.state, whole.state, rtol=1e-12)
    np.testing.assert_allclose(part.history, whole.history[4:], rtol=1e-12)
    h = 1e-7
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda lam: run(lam).history[-1])))(
        jnp.array([LAM, LAM + h])
    )
    assert values[0] == pytest.approx(float(whole.history[-1]), rel=1e-10)
    assert slopes[0] == pytest.approx(float(values[1] - values[0]) / h, rel=1e-4)


@each_rule
def test_pdhg_takes_each_rule_also_for_mri_and_it_lowers(rule):
    kspace, maps, mask = scan()
    M = np.vstack(coil_matrices(maps, mask))
    x = np.linalg.solve(M.conj().T @ M + 0.1 * np.eye(mask.size), M.conj().T @ kspace.ravel())
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(0.1))
    assert distance(sj.pdhg(problem, 1000, rule=rule).x.ravel(), x) < 1e-2
    single = sj.mri.sense(kspace.astype("c8"), maps.astype("c8"), sj.SquaredNorm(0.1))
    assert accelerator_faults(lambda p: sj.spdhg(p, KEY, 2, rule=rule).x, single) == []


def test_a_schedule_starts_anew_on_another_problem_or_rule():
    rule, larger = rules.PrimalAccelerated(), elastic_net(operator=sj.Matrix(50 * A))
    state = sj.spdhg(elastic_net(), KEY, 5, rule=rule).state
    for problem, other in [(larger, rule), (elastic_net(), rules.Adaptive()), (larger, None)]:
        resumed, new = (sj.spdhg(problem, KEY, 0, rule=other, state=s) for s in (state, None))
        chex.assert_trees_all_equal(resumed.steps, new.steps)
        np.testing.assert_array_equal(resumed.x, state.x)


def product(x, matrix):
    return matrix @ x


@pytest.mark.parametrize(
    "sampling", ["uniform", "importance", "full", sj.sampling.Subsets(2)], ids=str
)
@pytest.mark.parametrize("signs", ["positive", "mixed", "differences"])
def test_diagonal_steps_keep_the_bound_when_the_entries_are_hidden(signs, sampling):
    differences = np.broadcast_to(np.eye(5, 8) - np.eye(5, 8, 1), A.shape)
    matrices = {"positive": abs(A) * (A > -1), "mixed": A + 0.5, "differences": differences}[signs]
    problem = elastic_net(operator=sj.LinearFunction(product, (8,), matrices))
    steps = sj.spdhg(problem, KEY, 0, rule=rules.Diagonal(), sampling=sampling).steps
    scaled = np.sqrt(steps.sigma[0] / steps.probabilities[:, None])[..., None] * matrices
    scaled = scaled * np.sqrt(steps.tau)
    is_serial = sampling in ("uniform", "importance")
    norm = np.linalg.norm(scaled if is_serial else np.vstack(scaled)[None], 2, axis=(1, 2)).max()
    assert 0.5 < norm < 1
    if signs == "positive":
        np.testing.assert_allclose(steps.sigma[0], RHO / matrices.sum(2), rtol=0.02)


def test_diagonal_steps_are_one_number_where_a_functional_joins_entries():
    blocks = [(sj.Matrix(A[0]), sj.Ball(1.0, B[0])), (sj.Gradient((8,)), sj.GroupL1(0.1))]
    problem = sj.Problem(blocks, sj.GroupL1(2.0))
    run = sj.spdhg(problem, KEY, 3000, rule=rules.Diagonal())
    assert run.steps.tau.shape == () and [s.shape for s in run.steps.sigma] == [(1,), (1,)]
    assert distance(run.x, sj.spdhg(problem, KEY, 5000).x) < 1e-5
    for bad in (
        run.steps.replace(tau=jnp.full(8, 0.01)),
        run.steps.replace(sigma=jnp.ones((2, 5))),
    ):
        with pytest.raises(sj.InputError, match="joins entries"):
            sj.step(problem, bad, run.state, 0)


@pytest.mark.parametrize(
    ("rule", "f", "g", "reason"),
    [
        (rules.LinearRate(), sj.SquaredError(B), sj.L1(), "strongly convex g, and this L1"),
        (rules.LinearRate(), sj.Shifted(sj.L1(), B), sj.SquaredNorm(), "Shifted is not known to"),
        (rules.PrimalAccelerated(), sj.Huber(B, 1.0), sj.SquaredNorm(np.arange(8.0)), "convex g"),
        (rules.DualAccelerated(), sj.KullbackLeibler(abs(B)), None, "KullbackLeibler is not"),
    ],
)
def test_a_rule_whose_assumption_fails_is_refused_also_under_jit(rule, f, g, reason):
    problem = sj.Problem(sj.Blocks(sj.Matrix(A), f), g)
    with pytest.raises(sj.InputError, match=reason):
        sj.spdhg(problem, KEY, rule=rule)
    with pytest.raises(sj.InputError, match=reason):
        jax.jit(lambda key: sj.spdhg(problem, key, rule=rule))(KEY)


@pytest.mark.parametrize("rule", ALL[1:3], ids=["linear rate", "primal"])
def test_a_traced_weight_of_zero_gives_no_number(rule):
    x = jax.jit(lambda lam: sj.spdhg(elastic_net(lam=lam), KEY, 3, rule=rule).x)(0.0)
    assert np.isnan(x).all()


def test_a_rule_of_your_own_with_an_optax_schedule():
    class Scheduled(rules.Rule):
        gamma: optax.Schedule

        def init(self, problem, sampling):
            return sj.step_sizes(problem, sampling=sampling), 0

        def steps(self, state):
            steps, gamma = state[0], self.gamma(state[1])
            return steps.replace(tau=steps.tau / gamma, sigma=steps.sigma * gamma)

        def update(self, state, change):
            return state[0], state[1] + 1

    def schedule():
        for gamma in np.linspace(9, 1, 21):
            yield RHO / NORMS.max() / gamma, gamma / N / NORMS, 1

    rule, p = Scheduled(optax.linear_schedule(9.0, 1.0, 20)), np.full(N, 1 / N)
    first = sj.spdhg(elastic_net(), KEY, 2, rule=rule)
    x = sj.spdhg(elastic_net(), KEY, 3, rule=rule, state=first.state).x
    assert distance(x, by_numpy(schedule(), p, draws(sj.sampling.Uniform(), p, 5))[0]) < 1e-6


def test_mistakes_in_naming_a_rule():
    class Stateless(rules.Rule):
        def init(self, problem, sampling):
            return 0.1

    for options, advice in [
        ({"rule": rules.LinearRate}, "must be a Rule"),
        ({"rule": rules.Adaptive(), "gamma": 2.0}, "leave out gamma"),
        ({"rule": Stateless()}, "must give Steps"),
    ]:
        with pytest.raises(sj.InputError, match=advice):
            sj.spdhg(elastic_net(), KEY, **options)
    with pytest.raises(sj.InputError, match="below 1"):
        rules.Adaptive(eta=1.0)
