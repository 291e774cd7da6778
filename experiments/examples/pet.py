"""PET: Poisson counts over a background, x ≥ 0, and one block for each subset of the angles.

Total variation is one more block, so that every prox is exact.
Run it with `python -m experiments.examples.pet`.
"""

import jax
import jax.numpy as jnp
from jax import Array

import spdhg_jax as sj

SHAPE = (32, 32)
ANGLES, BINS, SUBSETS = 40, 46, 8
COUNTS_PER_PIXEL = 10.0
BACKGROUND = 10.0
WEIGHT = 2.0


def make_projector() -> Array:
    """Weights `(angle, bin, *SHAPE)`: each pixel is shared between its two nearest bins."""
    rows, columns = jnp.meshgrid(*(jnp.arange(n) - (n - 1) / 2 for n in SHAPE), indexing="ij")
    angles = jnp.linspace(0, jnp.pi, ANGLES, endpoint=False)[:, None, None, None]
    bins = (jnp.arange(BINS) - (BINS - 1) / 2)[:, None, None]
    positions = columns * jnp.cos(angles) + rows * jnp.sin(angles)
    return COUNTS_PER_PIXEL * jnp.maximum(0, 1 - jnp.abs(positions - bins))


def project(image: Array, projector: Array) -> Array:
    return jnp.tensordot(projector, image, precision="highest")


def make_data() -> tuple[Array, Array]:
    """The projector, and the counts `(angle, bin)` from a brain."""
    projector = make_projector()
    mean = project(jnp.asarray(sj.mri.brain(SHAPE)), projector) + BACKGROUND
    return projector, jax.random.poisson(jax.random.key(0), mean).astype(mean.dtype)


def make_problem() -> sj.Problem:
    projector, counts = make_data()
    # Each subset takes every eighth angle, so that each sees the image from all around.
    subsets = [
        (
            sj.LinearFunction(project, SHAPE, projector[first::SUBSETS]),
            sj.KullbackLeibler(counts[first::SUBSETS], background=BACKGROUND),
        )
        for first in range(SUBSETS)
    ]
    total_variation = (sj.Gradient(SHAPE), sj.GroupL1(WEIGHT))
    return sj.Problem([*subsets, total_variation], g=sj.Box(lower=0.0))


def main() -> Array:
    problem = make_problem()
    x = sj.spdhg(problem, jax.random.key(0), epochs=1000, gamma=30.0).x
    truth = sj.mri.brain(SHAPE)
    error = jnp.linalg.norm(x - truth) / jnp.linalg.norm(truth)
    print(f"objective {sj.objective(problem, x):.2f}, error from the true image {error:.1%}")
    return x


if __name__ == "__main__":
    main()
