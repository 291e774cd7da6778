"""The quantities in the paper's proof of convergence, for one block a step.

A point w is a pair (x, y), with y laid out as in `State`. Q = diag(1 / p_i) and S = diag(σ_i).
Every prox must be exact, so `dualize` a problem whose g needs an inner solver.
"""

import jax
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.vectors import Vector, add, inner, scale, subtract
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.base import check_step
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem, as_primal, in_precision
from spdhg_jax.problem.selection import update_selected
from spdhg_jax.problem.walks import adjoint_of, sum_blocks
from spdhg_jax.solvers.step import Steps

__all__ = ["T", "V", "V_k", "bregman_distance"]

Point = tuple[Array, tuple[Vector, ...]]


@standard_numerics
@jax.jit
def V(problem: Problem, steps: Steps, w: Point) -> Array:
    """V(x, y) = ‖x‖² / τ + 2 ⟨Q A x, y⟩ + ⟨Q S⁻¹ y, y⟩.

    Args:
        problem: One whose proxes are exact.
        steps: τ, σ_i and p_i.
        w: The point (x, y).

    Examples:
        >>> problem = sj.Problem([(sj.Identity((1,)), sj.SquaredError(jnp.ones(1)))])
        >>> w = jnp.ones(1), (jnp.zeros((1, 1)),)
        >>> round(float(sj.theory.V(problem, sj.step_sizes(problem), w)), 2)
        1.01
    """
    x, y = w
    coupling = sum_blocks(problem, lambda i, A, _, y: inner(A(x), y) / steps.probabilities[i], y)
    return inner(x, scale(1 / steps.tau, x)) + 2 * coupling + _dual_norm_squared(problem, steps, y)


@standard_numerics
@jax.jit
def V_k(problem: Problem, steps: Steps, w: Point, last_change: tuple[Vector, ...]) -> Array:
    """Vᵏ(x, y) = V(−x, yᵏ − yᵏ⁻¹) + ⟨Q S⁻¹ y, y⟩, where `last_change` is yᵏ − yᵏ⁻¹.

    For a saddle point ŵ, the descent inequality is
    Vᵏ(wᵏ − ŵ) ≥ E[Vᵏ⁺¹(wᵏ⁺¹ − ŵ)] + V(xᵏ⁺¹ − xᵏ, yᵏ − yᵏ⁻¹), with E over the next selection.
    It holds for any steps. The bound τ σ_i ‖A_i‖² < p_i is what keeps its terms non-negative.

    Args:
        problem: One whose proxes are exact.
        steps: τ, σ_i and p_i.
        w: The point (x, y).
        last_change: yᵏ − yᵏ⁻¹, laid out like y.

    Examples:
        >>> problem = sj.Problem([(sj.Identity((1,)), sj.SquaredError(jnp.ones(1)))])
        >>> w = jnp.ones(1), (jnp.zeros((1, 1)),)
        >>> round(float(sj.theory.V_k(problem, sj.step_sizes(problem), w, w[1])), 2)
        1.01
    """
    x, y = w
    return V(problem, steps, (scale(-1, x), last_change)) + _dual_norm_squared(problem, steps, y)


@standard_numerics
@jax.jit
def T(problem: Problem, steps: Steps, w: Point, j: ArrayLike) -> Point:
    """T_j w: update y_j, and then x. It takes (xᵏ⁺¹, yᵏ) to (xᵏ⁺², yᵏ⁺¹) when step k selects j.

    The saddle points are the points that every T_j fixes.

    Args:
        problem: One whose proxes are exact.
        steps: τ, σ_i and p_i.
        w: The point (x, y).
        j: The block's number.

    Examples:
        >>> problem = sj.Problem([(sj.Identity((1,)), sj.SquaredError(jnp.ones(1)))])
        >>> saddle = jnp.ones(1), (jnp.zeros((1, 1)),)
        >>> sj.theory.T(problem, sj.step_sizes(problem), saddle, 0)[0].tolist()
        [1.0]
    """
    problem = in_precision(problem)
    x, y = w
    tau, p, theta = steps.tau, steps.probabilities, 1 if steps.theta is None else steps.theta
    check_step(problem.g, tau)

    def update(i: Array, A: Operator, f: Functional, y: Vector, sigma: Array) -> tuple:
        y_new = f.conjugate_prox(add(y, scale(sigma, A(x))), sigma)
        return y_new, scale(1 + theta / p[i], A.adjoint(subtract(y_new, y)))

    y_new, extrapolation = update_selected(problem, update, y, steps.sigma, j)
    z_bar = as_primal(problem, add(adjoint_of(problem, y), extrapolation))
    return problem.g.prox(subtract(x, scale(tau, z_bar)), tau), y_new


@standard_numerics
@jax.jit
def bregman_distance(problem: Problem, w: Point, saddle: Point) -> Array:
    """D_g(x, x̂) + D_f*(y, ŷ), with the subgradients −Aᴴŷ and A x̂ at the saddle point (x̂, ŷ).

    D_h(u, v) = h(u) − h(v) − ⟨q, u − v⟩. It can be 0 at a point that is no saddle point.

    Args:
        problem: One whose proxes are exact.
        w: The point (x, y).
        saddle: The saddle point (x̂, ŷ).

    Examples:
        >>> problem = sj.Problem([(sj.Identity((1,)), sj.SquaredError(jnp.ones(1)))])
        >>> w = jnp.ones(1), (jnp.zeros((1, 1)),)
        >>> float(sj.theory.bregman_distance(problem, w, w))
        0.0
    """
    (x, y), (x_hat, y_hat) = w, saddle

    def dual_part(y: tuple[Vector, ...]) -> Array:
        return sum_blocks(problem, lambda _, A, f, y: f.conjugate(y) - inner(A(x_hat), y), y)

    primal = problem.g(x) - problem.g(x_hat) + inner(adjoint_of(problem, y_hat), subtract(x, x_hat))
    return primal + dual_part(y) - dual_part(y_hat)


def _dual_norm_squared(problem: Problem, steps: Steps, y: tuple[Vector, ...]) -> Array:
    def of_block(i: Array, A: Operator, f: Functional, y: Vector, sigma: Array) -> tuple:
        return y, inner(y, scale(1 / (steps.probabilities[i] * sigma), y))

    return update_selected(problem, of_block, y, steps.sigma, None)[1]
