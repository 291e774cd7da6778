"""The point nearest to a given one under 5,000 constraints: min ‖x − point‖² with A x ≤ bounds.

Run it with `python -m experiments.examples.constraints`.
"""

import jax
import jax.numpy as jnp
from jax import Array

import spdhg_jax as sj


def make_data(count: int = 5000, dimension: int = 40) -> tuple[Array, Array, Array]:
    """The unit normals and the bounds of half-spaces that hold 0, and a point outside them."""
    normal_key, bound_key, point_key = jax.random.split(jax.random.key(0), 3)
    normals = jax.random.normal(normal_key, (count, dimension))
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    bounds = jax.random.uniform(bound_key, (count,), minval=1, maxval=2)
    return normals, bounds, jax.random.normal(point_key, (dimension,))


def make_problem() -> sj.Problem:
    normals, bounds, point = make_data()
    return sj.Problem(sj.split_rows(normals, sj.HalfSpaces(bounds), 100), g=sj.SquaredError(point))


def main() -> Array:
    x = sj.spdhg(make_problem(), jax.random.key(0), epochs=500, gamma=100.0).x
    # The iterates are feasible only in the limit, so the objective may be infinite on the way.
    normals, bounds, point = make_data()
    distance, excess = jnp.linalg.norm(x - point), jnp.max(normals @ x - bounds)
    print(f"distance {distance:.4f}, largest excess over a bound {excess:.1e}")
    return x


if __name__ == "__main__":
    main()
