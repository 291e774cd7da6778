"""The LASSO, min ‖A x − b‖² + λ‖x‖₁, with the rows of A in blocks.

Run it with `python -m experiments.examples.lasso`.
"""

import jax
import jax.numpy as jnp
from jax import Array

import spdhg_jax as sj

WEIGHT = 0.2


def make_data(samples: int = 1000, features: int = 200, active: int = 15) -> tuple[Array, Array]:
    """A Gaussian matrix, and noisy responses that depend on its first `active` columns."""
    matrix_key, noise_key = jax.random.split(jax.random.key(0))
    matrix = jax.random.normal(matrix_key, (samples, features)) / samples**0.5
    noise = 0.03 * jax.random.normal(noise_key, (samples,))
    return matrix, matrix[:, :active] @ jnp.linspace(1, 2, active) + noise


def make_problem() -> sj.Problem:
    matrix, responses = make_data()
    # 1,000 rows do not divide into 16 blocks, and need not.
    return sj.Problem(sj.split_rows(matrix, sj.SquaredError(responses), 16), g=sj.L1(WEIGHT))


def main() -> Array:
    problem = make_problem()
    x = sj.spdhg(problem, jax.random.key(0), epochs=100, gamma=10.0).x
    print(f"objective {sj.objective(problem, x):.4f}, features kept: {jnp.flatnonzero(x).tolist()}")
    return x


if __name__ == "__main__":
    main()
