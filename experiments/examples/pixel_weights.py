"""Learn a weight of total variation for each pixel, by `jax.grad` through `solve`.

The examples are one brain under different noise, so the weights learn where its edges are.
Run it with `python -m experiments.examples.pixel_weights`.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import spdhg_jax as sj

SHAPE = (56, 48)
NOISE = 0.1
FIRST_WEIGHT = 0.1
ITERATIONS = 150


def add_noise(truth: Array, seed: int) -> Array:
    return truth + NOISE * jax.random.normal(jax.random.key(seed), truth.shape)


@jax.jit
def denoise(weights: Array, noisy: Array) -> Array:
    blocks = [(sj.Identity(noisy.shape), sj.SquaredError(noisy))]
    return sj.solve(sj.Problem(blocks, sj.TotalVariation(weights)), jax.random.key(0)).x


def learn_weights(truth: Array) -> Array:
    # A step that is not finite, as after a solve that did not converge, is left out.
    optimiser = optax.apply_if_finite(optax.adam(0.1), max_consecutive_errors=ITERATIONS)

    def loss(log_weights: Array, noisy: Array) -> Array:
        return jnp.sum((denoise(jnp.exp(log_weights), noisy) - truth) ** 2)

    @jax.jit
    def improve(log_weights: Array, state: optax.OptState, noisy: Array) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(log_weights, noisy), state)
        return optax.apply_updates(log_weights, updates), state

    log_weights = jnp.log(jnp.full(truth.shape, FIRST_WEIGHT, truth.dtype))
    state = optimiser.init(log_weights)
    for seed in range(ITERATIONS):
        log_weights, state = improve(log_weights, state, add_noise(truth, seed))
    return jnp.exp(log_weights)


def main(shape: tuple[int, int] = SHAPE) -> tuple[Array, dict[str, Array]]:
    """The weights, and the images that they give under noise that they have not seen."""
    truth = jnp.asarray(sj.mri.brain(shape))
    weights, noisy = learn_weights(truth), add_noise(truth, seed=ITERATIONS)
    uniform = [denoise(jnp.ones_like(weights) * w, noisy) for w in jnp.geomspace(0.01, 0.5, 20)]
    images = {
        "Noisy": noisy,
        "The best single weight": min(uniform, key=lambda x: float(jnp.linalg.norm(x - truth))),
        "Learned weights": denoise(weights, noisy),
    }
    for name, x in images.items():
        print(f"{name}: error {jnp.linalg.norm(x - truth) / jnp.linalg.norm(truth):.1%}")
    return weights, images


if __name__ == "__main__":
    main()
