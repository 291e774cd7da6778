"""A linear support vector machine, min Σ max(0, 1 − label · ⟨sample, x⟩) + λ‖x‖².

Run it with `python -m experiments.examples.svm`.
"""

import jax
import jax.numpy as jnp
from jax import Array

import spdhg_jax as sj

WEIGHT = 5.0


def make_data(count: int = 2000, features: int = 50) -> tuple[Array, Array]:
    """Samples from two Gaussian clouds that overlap, and their labels, −1 or 1."""
    label_key, sample_key = jax.random.split(jax.random.key(0))
    labels = jax.random.rademacher(label_key, (count,), float)
    centres = 1.5 * labels[:, None] / features**0.5
    return centres + jax.random.normal(sample_key, (count, features)), labels


def make_problem() -> sj.Problem:
    samples, labels = make_data()
    return sj.Problem(sj.split_rows(samples, sj.Hinge(labels), 20), g=sj.SquaredNorm(WEIGHT))


def main() -> Array:
    problem = make_problem()
    x = sj.spdhg(problem, jax.random.key(0), epochs=1000, gamma=300.0).x
    samples, labels = make_data()
    accuracy = jnp.mean(jnp.sign(samples @ x) == labels)
    print(f"objective {sj.objective(problem, x):.3f}, training accuracy {accuracy:.1%}")
    return x


if __name__ == "__main__":
    main()
