"""Primal acceleration, when g is strongly convex.

Algorithm 2 of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018), the primal counterpart of their
Theorem 5.1: after k steps, the mean of ‖x − x*‖² is at most a constant times τ_k², and τ_k tends to
1 / (μ_g k).
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.rules.base import Change, Rule
from spdhg_jax.solvers.rules.convexity import convexity_of_g
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import step_sizes


class PrimalAccelerated(Rule):
    """Each step has θ = 1 / √(1 + 2 μ_g τ), and then τ becomes θ τ and σ_i becomes σ_i / θ.

    Args:
        gamma: The balance of the first steps, which are those of `Constant`.

    Examples:
        >>> blocks = sj.split_rows(jnp.eye(2), sj.Hinge(jnp.ones(2)), 2)
        >>> problem = sj.Problem(blocks, sj.SquaredNorm(1.0))
        >>> sj.pdhg(problem, 300, rule=sj.rules.PrimalAccelerated()).x.round(2).tolist()
        [0.5, 0.5]
    """

    gamma: ArrayLike = 1.0

    def init(self, problem: Problem, sampling: Sampling) -> tuple[Steps, Array]:
        mu_g = convexity_of_g(problem, "PrimalAccelerated")
        return step_sizes(problem, self.gamma, sampling), mu_g

    def steps(self, state: tuple[Steps, Array]) -> Steps:
        steps, mu_g = state
        return steps.replace(theta=1 / jnp.sqrt(1 + 2 * mu_g * steps.tau))

    def update(self, state: tuple[Steps, Array], change: Change) -> tuple[Steps, Array]:
        steps, mu_g = state
        tau = steps.tau * self.steps(state).theta
        return steps.replace(tau=tau, sigma=steps.sigma * (steps.tau / tau)), mu_g
