"""Dual acceleration, when every f_i is smooth.

Algorithm 3 and Theorem 5.1 of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018): after k steps,
the mean of ‖y − y*‖² is at most a constant times σ̃_k², and σ̃_k tends to 1 / k.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.pytree import Pytree
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.rules.base import Change, Rule
from spdhg_jax.solvers.rules.convexity import convexity_of_conjugates
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero, operator_norms, step_sizes


class DualSchedule(Pytree):
    tau: Array
    sigma_tilde: Array
    """σ̃, from which every σ_i follows."""
    mu: Array
    probabilities: Array


class DualAccelerated(Rule):
    """Each step has θ = 1 / √(1 + 2 σ̃), and then σ̃ becomes θ σ̃ and τ becomes τ / θ.

    Args:
        gamma: The balance of the first τ, as in `Constant`. By default, the first τ is the one that
            lets a visit take y_i half-way to the gradient of f_i, whatever the problem's units.
            The first σ̃ is the largest that the step bound allows.

    Examples:
        >>> problem = sj.Problem(sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2))
        >>> sj.pdhg(problem, 300, rule=sj.rules.DualAccelerated()).x.round(2).tolist()
        [0.5, 0.5]
    """

    gamma: ArrayLike | None = None

    def init(self, problem: Problem, sampling: Sampling) -> DualSchedule:
        mu = convexity_of_conjugates(problem, "DualAccelerated")
        norms = operator_norms(problem, sampling)
        p = sampling.probabilities(norms)
        bound = MARGIN * p * mu / nonzero(norms) ** 2  # on τ μ_i σ_i
        tau = bound.min()
        if self.gamma is not None:
            tau = step_sizes(problem, self.gamma, sampling, norms=norms).tau
        longest = bound / tau
        return DualSchedule(tau, jnp.min(p * longest / (1 + 2 * (1 - p) * longest)), mu, p)

    def steps(self, state: DualSchedule) -> Steps:
        tilde, p = state.sigma_tilde, state.probabilities
        # The subtraction can lose every digit when μ_i σ_i is large, and σ_i must not grow by that.
        room = p - 2 * (1 - p) * tilde + 4 * jnp.finfo(p.dtype).eps * p
        return Steps(state.tau, tilde / (state.mu * room), p, 1 / jnp.sqrt(1 + 2 * tilde))

    def update(self, state: DualSchedule, change: Change) -> DualSchedule:
        theta = self.steps(state).theta
        return state.replace(tau=state.tau / theta, sigma_tilde=state.sigma_tilde * theta)
