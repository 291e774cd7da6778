"""A linear rate, when g is strongly convex and every f_i is smooth.

Theorem 6.1 of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018): after k steps the mean squared
distance to the saddle point is at most a constant times θᵏ, if

    θ ≥ 1 / (1 + 2 μ_g τ),    θ ≥ 1 − 2 p_i μ_i σ_i / (1 + 2 μ_i σ_i),    θ τ σ_i ‖A_i‖² < p_i.

The steps here give the least such θ. Gutiérrez, Delplancke and Ehrhardt (arXiv:2207.12291) extend
the theorem to minibatches.
"""

import jax.numpy as jnp
from jax import Array

from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.rules.base import Rule
from spdhg_jax.solvers.rules.convexity import convexity_of_conjugates, convexity_of_g
from spdhg_jax.solvers.sampling import Sampling, Weighted
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero, operator_norms


class LinearRate(Rule):
    """Constant steps with θ < 1, which is the factor by which a step shrinks the squared error.

    Unless the run names a sampling, the blocks are drawn with the probabilities that make θ least.

    Examples:
        >>> blocks = sj.split_rows(2 * jnp.eye(2), sj.SquaredError(jnp.ones(2)), 2)
        >>> problem = sj.Problem(blocks, sj.SquaredNorm(1.0))
        >>> run = sj.spdhg(problem, jax.random.key(0), 30, rule=sj.rules.LinearRate())
        >>> round(float(run.steps.theta), 2), round(float(run.x[0]), 3)
        (0.69, 0.4)
    """

    def sampling(self, problem: Problem) -> Sampling | str:
        if problem.mesh is not None:  # every device is busy at every step
            return "uniform"
        *_, kappa = _conditions(problem, operator_norms(problem))
        return Weighted(1 + jnp.sqrt(1 + kappa))

    def init(self, problem: Problem, sampling: Sampling) -> Steps:
        norms = operator_norms(problem, sampling)
        p, (mu_g, mu, kappa) = sampling.probabilities(norms), _conditions(problem, norms)
        root = 1 + jnp.sqrt(1 + kappa)
        allowed = 2 * p / root
        gain = allowed.min()  # 1 − θ
        slack = p * kappa / root**2 + (allowed - gain)  # p_i − gain, free of cancellation
        theta = jnp.min(1 - p + slack)
        return Steps(gain / (2 * mu_g * theta), gain / (2 * mu * slack), p, theta)


def _conditions(problem: Problem, norms: Array) -> tuple[Array, Array, Array]:
    """μ_g, the μ_i, and each block's condition number κ_i, with the margin of the step bound."""
    mu_g, mu = convexity_of_g(problem, "LinearRate"), convexity_of_conjugates(problem, "LinearRate")
    return mu_g, mu, nonzero(norms) ** 2 / (MARGIN * mu_g * mu)
