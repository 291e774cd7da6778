"""Networks as fields, denoisers, and JAX's strict modes."""

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import spdhg_jax as sj
from tests.support import distance, normal, small_scan

KEY = jax.random.key(0)
A, B = normal(0, (24, 8), "f4"), normal(1, (24,), "f4")


class Denoiser(sj.Functional):
    """It has no value."""

    network: object

    def prox(self, v, step):
        return v - step / (1 + step) * (v - 0.3 * self.network(v))


class Linen(sj.Functional):
    module: flax.linen.Module
    variables: dict

    def network(self, v):
        return self.module.apply(self.variables, v)

    prox = Denoiser.prox


def by_equinox():
    dropout = eqx.nn.Dropout(0.5, inference=True)
    return Denoiser(eqx.nn.Sequential([eqx.nn.MLP(8, 8, 6, 1, jax.nn.tanh, key=KEY), dropout]))


def by_nnx():
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    return Denoiser(nnx.Sequential(nnx.Linear(8, 8, rngs=rngs), nnx.tanh, dropout))


def by_linen():
    module = flax.linen.Sequential([flax.linen.Dense(8), flax.linen.tanh])
    return Linen(module, module.init(KEY, jnp.zeros(8)))


@pytest.mark.parametrize("build", [by_equinox, by_nnx, by_linen])
@pytest.mark.slow_for("by_linen")
def test_a_network_is_a_denoiser_whose_weights_have_gradients(build):
    g = build()

    def problem(g):
        return sj.Problem(sj.split_rows(A, sj.SquaredError(B), 4), g)

    run = sj.spdhg(problem(g), KEY, 300, gamma=10.0)
    pull = 2 * A.T @ (A @ run.x - B)
    assert distance(g.prox(run.x - run.steps.tau * pull, run.steps.tau), run.x) < 1e-5
    solution = jax.jit(sj.solve)(problem(g), KEY, 1e-4, 120, x0=run.x)
    assert distance(solution.x, run.x) < 1e-2 and solution.gap == np.inf

    def loss(g):
        return sj.spdhg(problem(g), KEY, 10).x.sum()

    slopes = jax.grad(loss, allow_int=True)(g)
    leaves, structure = jax.tree.flatten(g)
    k = next(k for k, leaf in enumerate(leaves) if np.ndim(leaf) == 2)
    ends = [
        loss(structure.unflatten([*leaves[:k], leaves[k] + h, *leaves[k + 1 :]]))
        for h in (0.01, -0.01)
    ]
    assert float(jax.tree.leaves(slopes)[k].sum()) == pytest.approx(
        float(ends[0] - ends[1]) / 0.02, rel=0.05
    )


def test_new_weights_compile_nothing_and_a_new_activation_counts(compilations):
    def x_of(g):
        return sj.pdhg(sj.Problem([(sj.Matrix(A), sj.SquaredError(B))], g), 5).x

    networks = [eqx.nn.MLP(8, 8, 6, 1, key=jax.random.key(k)) for k in (0, 1)]
    first, _ = x_of(Denoiser(networks[0])), compilations.clear()
    assert distance(x_of(Denoiser(networks[1])), np.asarray(first)) > 1e-3 and not compilations
    other = eqx.tree_at(lambda network: network.activation, networks[0], jnp.tanh)
    assert (x_of(Denoiser(None).replace(network=other)) != first).any()


def test_integers_stay_leaves_where_there_is_no_activation_and_a_denoiser_has_no_history():
    g = Denoiser(jax.tree_util.Partial(jnp.roll, shift=3))
    assert jax.tree.leaves(g) == [3]
    with pytest.raises(sj.InputError, match="has no value"):
        sj.pdhg(sj.Problem([(sj.Matrix(A), sj.SquaredError(B))], g), history=True)


def test_a_linear_network_is_an_operator():
    def apply(x, network):
        return network(x)

    halves = [
        eqx.nn.MLP(8, 12, 10, 1, jnp.negative, use_bias=False, use_final_bias=False, key=k)
        for k in jax.random.split(KEY)
    ]
    blocks = [
        (sj.LinearFunction(apply, (8,), half), sj.SquaredError(b))
        for half, b in zip(halves, B.reshape(2, 12), strict=True)
    ]
    matrix = np.vstack([jax.jacobian(half)(jnp.zeros(8)) for half in halves])
    problem = sj.Problem(blocks)
    assert len(problem.blocks) == 1
    assert distance(sj.solve(problem, KEY, 1e-4).x, np.linalg.lstsq(matrix, B)[0]) < 1e-3


@pytest.fixture
def strict():
    """For every thread."""
    settings = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def test_under_strict_promotion(strict):
    kspace, maps = small_scan()

    def solved(lam):
        return sj.solve(
            sj.mri.sense(kspace, maps, sj.TotalVariation(lam) + sj.NuclearNorm(lam)),
            KEY,
            history=True,
        )

    solution = solved(0.5)
    assert solution.converged and np.isfinite(solution.y[0]).all()
    assert 0 < float(solution.gap) < np.inf and float(solution.dual_residual) > 0
    assert float(jax.grad(lambda lam: jnp.abs(solved(lam).x).sum())(0.5)) < 0
    problem = sj.mri.sense(kspace, maps, sj.SquaredNorm(np.ones(12, "f4")))
    for name in set(sj.rules.__all__) - {"Rule"}:
        run = sj.spdhg(problem, KEY, 60, rule=getattr(sj.rules, name)())
        assert float(sj.distance_bound(problem, run)) < 0.5, name
    assert sj.reconstruct(sj.io.as_scan(kspace, maps=maps), lam=0.01).converged
    with pytest.raises(ValueError, match="promotion"):
        jnp.ones(2) * jnp.ones(2, jnp.complex64)
