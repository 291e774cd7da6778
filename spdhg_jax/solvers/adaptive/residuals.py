"""The residuals of the saddle-point conditions −Aᴴy ∈ ∂g(x) and A x ∈ ∂f*(y), over every block."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, add, norm, norm_squared, scale, subtract
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.preprocessing.equilibration import unscaled
from spdhg_jax.problem.walks import has_value, sum_blocks
from spdhg_jax.solvers.adaptive.progress import Progress, Solver
from spdhg_jax.solvers.adaptive.termination import Convergence
from spdhg_jax.solvers.movement import Movement, snapshot


@program
def confirm(solver: Solver, now: Progress) -> Convergence:
    """Each block has the σ that it would have if all were drawn equally often."""
    problem, steps, state = solver.at(now)
    here = Movement(problem, solver.sampling, steps, snapshot(state), snapshot(state), now.seen)
    p = 1 / here.steps_an_epoch

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> Array:
        sigma = steps.sigma[i] * p / steps.probabilities[i]
        return norm_squared(_dual_step(f, sigma, y, A(state.x))) / (sigma * p)

    return solver.termination.confirm(now.termination, here, sum_blocks(problem, of_block, state.y))


@program
def optimality(solver: Solver, now: Progress) -> dict[str, Array]:
    """The residuals in the user's units, and the gap of the iterate as it is: often infinite."""
    problem, steps, state = solver.at(now)
    x, g, tau, is_known = state.x, problem.g, steps.tau, has_value(problem)

    def of_block(i: Array, A: Operator, f: Functional, y: Vector) -> tuple:
        Ax, sigma = A(x), steps.sigma[i]
        residual = unscaled(f, scale(1 / sigma, _dual_step(f, sigma, y, Ax)))
        return norm_squared(residual), f(Ax) + f.conjugate(y) if is_known else jnp.inf

    dual_squared, values = sum_blocks(problem, of_block, state.y)
    x_next, _ = g.warm_prox(x - scale(tau, state.z), tau, state.prox_state)
    if is_known:
        values += problem.prox_method.value(x, state.prox_state) + g.conjugate(-state.z)
    return {
        "primal_residual": norm(scale(1 / tau, x_next - x)),
        "dual_residual": jnp.sqrt(dual_squared),
        "gap": values,
    }


def _dual_step(f: Functional, sigma: Array, y: Vector, Ax: Vector) -> Vector:
    return subtract(f.conjugate_prox(add(y, scale(sigma, Ax)), sigma), y)
