"""How far an iterate is from satisfying the conditions for a saddle point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.vectors import Vector, add, norm, norm_squared, scale, subtract
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem, in_precision, sum_blocks
from spdhg_jax.solvers.step import State, Steps


class Optimality(NamedTuple):
    primal_residual: Array
    dual_residual: Array
    gap: Array


@jax.jit
def optimality(problem: Problem, steps: Steps, state: State) -> Optimality:
    """The residuals of −Aᴴy ∈ ∂g(x) and of A x ∈ ∂f*(y), and the duality gap."""
    problem = in_precision(problem)
    x, g, tau = state.x, problem.g, steps.tau

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> tuple[Array, Array]:
        Ax, sigma = A(x), steps.sigma[i]
        change = subtract(f.conjugate_prox(add(y, scale(sigma, Ax)), sigma), y)
        return norm_squared(scale(1 / sigma, change)), f(Ax) + f.conjugate(y)

    dual_squared, block_gaps = sum_blocks(problem, of_block, state.y)
    x_next, _ = g.warm_prox(x - scale(tau, state.z), tau, state.prox_state)
    gap = block_gaps + g(x) + g.conjugate(-state.z)
    return Optimality(norm(scale(1 / tau, x_next - x)), jnp.sqrt(dual_squared), gap)
