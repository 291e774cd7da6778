"""Total variation denoising, min ‖x − noisy‖² + λ Σ |∂x|, with one block for each direction.

Run it with `python -m experiments.examples.denoising`.
"""

import jax
import jax.numpy as jnp
from jax import Array

import spdhg_jax as sj

SHAPE = (112, 96)
WEIGHT = 0.08


def make_data() -> Array:
    """A brain with Gaussian noise of a tenth of its peak."""
    return sj.mri.brain(SHAPE) + 0.1 * jax.random.normal(jax.random.key(0), SHAPE)


def make_problem() -> sj.Problem:
    directions = [(sj.Gradient(SHAPE, axes=(axis,)), sj.L1(WEIGHT)) for axis in (0, 1)]
    return sj.Problem(directions, g=sj.SquaredError(make_data()))


def main() -> Array:
    x = sj.spdhg(make_problem(), jax.random.key(0), epochs=300, gamma=10.0).x
    truth = sj.mri.brain(SHAPE)
    before, after = (jnp.linalg.norm(v - truth) / jnp.linalg.norm(truth) for v in (make_data(), x))
    print(f"error from the true image: {before:.1%} before, {after:.1%} after")
    return x


if __name__ == "__main__":
    main()
