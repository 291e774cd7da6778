"""Upper bounds on the norms of a problem's operators, alone and in groups.

Given a `margin`, each norm is also measured, and is at most `margin` times the measurement.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.vectors import Vector, placeholders, safe_sqrt, scale
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.operators.spectrum import largest_eigenvalue
from spdhg_jax.problem.problem import Problem, as_primal
from spdhg_jax.problem.walks import map_blocks, sum_blocks


def block_norms(problem: Problem, margin: float | None = None) -> Array:
    """Each ‖A_i‖."""
    x = placeholders(problem.shape, problem.dtype)

    def bound(A: Operator, _: Functional) -> Array:
        value = A.norm(problem.dtype).astype(jnp.finfo(problem.dtype).dtype)
        if margin is None:
            return value
        return jnp.minimum(
            value, _measured(lambda v: as_primal(problem, A.adjoint(A(v))), x, margin)
        )

    return map_blocks(problem, bound)


def joint_norm(
    problem: Problem, weights: Array | None = None, margin: float | None = None
) -> Array:
    """‖Σ weights_i A_iᴴA_i‖^½. That is ‖A‖ by default, and a group's norm for weights of 0 or 1."""
    real = jnp.finfo(problem.dtype).dtype
    w = jnp.ones(problem.count, real) if weights is None else weights.astype(real)

    def gram(v: Array) -> Array:
        return sum_blocks(
            problem, lambda i, A, *_: scale(w[i], as_primal(problem, A.adjoint(A(v))))
        )

    bounds = []
    if has_gram_bounds(problem):
        diagonal = sum_blocks(problem, lambda i, A, *_: w[i] * jnp.asarray(A.gram_bound(), real))
        bounds.append(safe_sqrt(jnp.max(diagonal)))
    if margin is not None or not bounds:
        x = placeholders(problem.shape, problem.dtype)
        bounds.append(_measured(gram, x, margin))
    return jnp.min(jnp.stack(bounds))


def _measured(gram: Callable[[Vector], Vector], like: Vector, margin: float | None) -> Array:
    if margin is None:
        return jnp.sqrt(largest_eigenvalue(gram, like).upper)
    return margin * jnp.sqrt(largest_eigenvalue(gram, like, stops_early=False).lower)


def has_gram_bounds(problem: Problem) -> bool:
    return all(bound is not None for bound in _first_bounds.eval_shape(problem))


@jax.jit  # whose shapes are remembered, and for which nothing is computed
def _first_bounds(problem: Problem) -> list:
    return [stack[0][0].gram_bound() for stack in problem.blocks]


def observed(problem: Problem) -> Array:
    """The entries of x that count: all but the background, which is outside the coil maps."""
    if not (problem.has_background and has_gram_bounds(problem)):
        return jnp.asarray(True)
    seen = sum_blocks(problem, lambda i, A, *_: jnp.greater(A.gram_bound(), 0).astype(jnp.int32))
    return (seen > 0) | (seen.max() == 0)
