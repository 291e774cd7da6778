"""The step rules that use strong convexity for a faster rate."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.programs import program
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import largest
from spdhg_jax.errors import InputError
from spdhg_jax.functionals import Functional
from spdhg_jax.functionals.base import least_convexity
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.rules.base import Change, Rule
from spdhg_jax.solvers.sampling import Sampling, Weighted
from spdhg_jax.solvers.step import Steps
from spdhg_jax.solvers.step_sizes import MARGIN, nonzero, operator_norms, step_sizes

# The strong convexity that the faster rules need. Without it they are refused.
#
# Under `jit` a value may be unknown until the run. It is then NaN in place of 0, and so is x.


def convexity_of_g(problem: Problem, rule: str) -> Array:
    """μ_g: g − μ_g ‖x‖² / 2 is convex."""
    mu = least_convexity(problem.g)
    if checks.is_concrete(mu) and not float(mu) > 0:
        raise InputError(
            f"{rule} needs a strongly convex g, and this {type(problem.g).__name__} is not known "
            "to be; add a SquaredNorm to it, give your own functional a convexity method, or use "
            "a rule that needs none, such as Adaptive"
        )
    return jnp.where(mu > 0, mu, jnp.nan).astype(jnp.finfo(problem.dtype).dtype)


def convexity_of_conjugates(problem: Problem, rule: str) -> Array:
    """Each μ_i: f_i* is μ_i-strongly convex when the gradient of f_i is 1 / μ_i-Lipschitz."""
    first = 0
    lipschitz = _lipschitz(problem)
    for stack in problem.blocks:
        own, first = lipschitz[first : first + stack.count], first + stack.count
        stated = stack[0][1].smoothness()
        is_rough = isinstance(stated, float) and math.isinf(stated)
        if is_rough or (checks.is_concrete(own) and not np.isfinite(own).all()):
            raise InputError(
                f"{rule} needs smooth f_i, whose conjugates are strongly convex, and "
                f"{type(stack.f).__name__} is not known to be smooth; give your own functional a "
                "smoothness method, or use a rule that needs none, such as Adaptive"
            )
    return jnp.where(jnp.isfinite(lipschitz), 1 / nonzero(lipschitz), jnp.nan)


@program
def _lipschitz(problem: Problem) -> Array:
    def of_block(_: object, f: Functional) -> Array:
        return largest(f.smoothness()).astype(jnp.finfo(problem.dtype).dtype)

    return map_blocks(in_precision(problem), of_block)


# Primal acceleration, when g is strongly convex.
#
# Algorithm 2 of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018), the primal counterpart of
# their Theorem 5.1: after k steps, the mean of ‖x − x*‖² is at most a constant times τ_k², and τ_k
# tends to 1 / (μ_g k).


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


# Dual acceleration, when every f_i is smooth.
#
# Algorithm 3 and Theorem 5.1 of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018): after k steps,
# the mean of ‖y − y*‖² is at most a constant times σ̃_k², and σ̃_k tends to 1 / k.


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


# A linear rate, when g is strongly convex and every f_i is smooth.
#
# Theorem 6.1 of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018): after k steps the mean squared
# distance to the saddle point is at most a constant times θᵏ, if
#
#     θ ≥ 1 / (1 + 2 μ_g τ),    θ ≥ 1 − 2 p_i μ_i σ_i / (1 + 2 μ_i σ_i),    θ τ σ_i ‖A_i‖² < p_i.
#
# The steps here give the least such θ. Gutiérrez, Delplancke and Ehrhardt (arXiv:2207.12291) extend
# the theorem to minibatches.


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
