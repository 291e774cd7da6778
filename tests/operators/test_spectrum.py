import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import spdhg_jax as sj
from spdhg_jax._core.hashing import noise_like
from spdhg_jax.operators.spectrum import largest_eigenvalue, least_eigenvalue
from tests.support import normal


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_the_noise_is_standard_normal_and_no_two_streams_are_alike(dtype):
    like = {"a": jnp.zeros((100, 200), dtype), "b": jnp.zeros(20_000, dtype)}
    rows = np.stack([leaf.ravel() for seed in range(3) for leaf in noise_like(seed, like).values()])
    rows = rows if dtype == "f4" else np.sqrt(2) * np.concatenate([rows.real, rows.imag])
    assert all(scipy.stats.kstest(row, "norm").pvalue > 1e-3 for row in rows)
    rows = np.concatenate([rows, np.roll(rows, 1, 1)])
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.03


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("shape", [(1, 1), (7, 300), (300, 80), (90, 100)])
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_the_norm_of_a_matrix_is_a_tight_bound(shape, dtype, unit):
    matrix = (unit * normal(0, shape, dtype)).astype(dtype)
    ratio = sj.Matrix(matrix).norm() / np.linalg.norm(matrix.astype("c16"), 2)
    assert 1 <= ratio < (1.001 if min(shape) <= 80 else 1.011)


@pytest.mark.parametrize("gap", [0, 1e-6, 1e-4, 1e-2])
def test_the_largest_eigenvalue_beside_a_crowd(gap):
    values = jnp.append(jnp.full(59, 1 - gap), 1.0)
    assert 1 <= sj.Matrix(jnp.diag(jnp.sqrt(values))).norm() < 1.001
    assert largest_eigenvalue(lambda v: values * v, values).lower == pytest.approx(1, rel=2e-4)


@pytest.mark.parametrize("margin", [1.01, 1.1])
@pytest.mark.parametrize(("crowd", "most_products"), [(0.3, 14), (0.8, 32), (0.97, 80), (1, 80)])
def test_the_upper_bound_holds_and_a_gap_ends_its_search(crowd, most_products, margin):
    products = []

    @jax.jit
    def bound(values):
        def gram(v):
            jax.debug.callback(lambda: products.append(1))
            return values * v

        return largest_eigenvalue(gram, values, margin).upper

    for position in range(0, 20_000, 2_000):  # each has another share of the start
        values = jnp.linspace(0, crowd, 20_000).at[position].set(1)
        assert 1 <= bound(values) <= 1.00001 * margin**2
    jax.effects_barrier()
    assert len(products) <= 10 * most_products


@pytest.mark.parametrize("least", [0.9, 1e-2, 1e-5])
def test_the_least_eigenvalue_is_of_those_that_the_start_has_a_part_in(least):
    values = jnp.concatenate([jnp.array([0, least]), jnp.linspace(1, 3, 200)])
    found = least_eigenvalue(lambda v: values * v, jnp.sqrt(values))
    assert 0.85 * least <= found <= 1.02 * least
    assert least_eigenvalue(lambda v: values * v, 0 * values) == np.inf
