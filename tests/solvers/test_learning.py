import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spdhg_jax as sj
from tests.support import normal

TRUTHS = normal(0, (3, 8), np.float32)
NOISY = TRUTHS + normal(1, (3, 8), np.float32)


def shrink(log_lam, b):
    blocks = [(sj.Identity(b.shape), sj.SquaredError(b))]
    return sj.pdhg(sj.Problem(blocks, sj.SquaredNorm(jnp.exp(log_lam))), 36).x


@pytest.mark.parametrize(("optimiser", "steps"), [(optax.sgd(2.0), 200), (optax.lbfgs(), 10)])
def test_learns_the_weight_that_has_a_closed_form(optimiser, steps):
    # The solution is b / (1 + λ), so the best factor is a weighted least-squares fit.
    weights = 1 / np.sum(TRUTHS**2, axis=1, keepdims=True)
    factor = np.sum(weights * NOISY * TRUTHS) / np.sum(weights * NOISY**2)
    learned = sj.learn(shrink, -1, NOISY, TRUTHS, optimiser=optimiser, iterations=steps)
    assert np.exp(learned.parameters) == pytest.approx(1 / factor - 1, rel=2e-3)
    assert learned.losses.shape == (steps,)
    least = np.sum(weights * (factor * NOISY - TRUTHS) ** 2) / 3
    assert learned.losses[-1] == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("first", [1e-3, 1e2])
def test_the_default_optimiser_arrives_from_far_away(first):
    learned = sj.learn(shrink, np.log(first), 3 * TRUTHS, TRUTHS)
    assert np.exp(learned.parameters) == pytest.approx(2, rel=0.01)


def test_learns_a_pytree_with_complex_leaves():
    def affine(parameters, example):
        return parameters["gain"] * example["b"] + parameters["offset"]

    start = {"gain": 1 + 0j, "offset": np.zeros(8, np.complex64)}
    offset = normal(2, (8,), np.complex64)
    learned = sj.learn(
        affine,
        start,
        {"b": NOISY},
        (2 - 1j) * NOISY + offset,
        optimiser=optax.sgd(0.02),
        iterations=1000,
        loss=lambda x, truth: jnp.sum(jnp.abs(x - truth) ** 2),
    )
    np.testing.assert_allclose(learned.parameters["gain"], 2 - 1j, atol=1e-4)
    np.testing.assert_allclose(learned.parameters["offset"], offset, atol=1e-4)


def test_learned_tv_weight_is_as_good_as_a_grid_search_on_new_scans():
    shape = (24, 20)
    image, maps = sj.mri.brain(shape), sj.mri.birdcage_maps(4, shape)
    mask = sj.mri.line_mask(shape, every=2, centre=4)
    truths = np.stack([image, image[::-1], image.T.repeat(2, 0)[8:32, 2:22]])
    kspace = np.stack(
        [sj.mri.simulate(jax.random.key(i), x, maps, mask, 0.05) for i, x in enumerate(truths)]
    )

    def reconstruct(log_lam, kspace):
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(jnp.exp(log_lam)), mask=mask)
        return sj.spdhg(problem, jax.random.key(0), 25).x

    learned = sj.learn(reconstruct, np.log(1e-3), kspace[:2], truths[:2], iterations=30)
    tried = np.append(np.log(np.geomspace(1e-3, 1, 61)), learned.parameters)
    images = jax.jit(jax.vmap(reconstruct, (0, None)))(tried, kspace[2])
    errors = np.linalg.norm(np.asarray(images) - truths[2], axis=(1, 2))
    assert errors[-1] < 1.02 * errors[:-1].min() < 0.9 * errors[0]


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("truths", TRUTHS[:2], "examples and truths"),
        ("truths", TRUTHS[:, :5], "each of truths"),
        ("truths", TRUTHS * np.nan, "truths holds NaN"),
        ("parameters", np.nan, "parameters"),
        ("optimiser", optax.adam, "optimiser"),
        ("optimiser", optax.sgd(1e20), "learning rate"),
        ("iterations", 0, "iterations"),
    ],
)
def test_bad_input_names_the_argument(argument, value, message):
    good = {"model": jnp.multiply, "parameters": 1, "examples": NOISY, "truths": TRUTHS}
    with pytest.raises(sj.InputError, match=message):
        sj.learn(**good | {argument: value})
