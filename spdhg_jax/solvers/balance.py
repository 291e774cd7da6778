"""The balance of primal and dual steps. It moves γ, and τσ_i stays at the step bound."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._vectors import ratio
from spdhg_jax.functionals.base import Functional, typical_curvature
from spdhg_jax.operators import Operator
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.problem import Problem, map_blocks
from spdhg_jax.solvers.step import Steps

# Sampling jostles y, so even at the best γ it moves up to this many times as much as x.
_DUAL_EXCESS = 8.0
_LARGEST_FACTOR = 4.0
_GREATEST_GAMMA = 2.0
_LEAST_EVENNESS = 0.1
_FADING_EPOCHS = 1000.0


def balanced(steps: Steps, gamma: Array) -> Steps:
    return steps.replace(tau=steps.tau / gamma, sigma=steps.sigma * gamma)


def useful_gammas(problem: Problem, steps: Steps) -> tuple[Array, Array]:
    """The least and the greatest γ that can gain, as far as the curvatures tell.

    At the least, a strongly convex g damps x as fast as the f_i* damp y. At the greatest, one
    visit takes y_i most of the way to the gradient of f_i, and a shorter τ would only hold x back.
    """
    real = steps.sigma.dtype

    def typical_and_steepest(_: Operator, f: Functional) -> Array:
        return jnp.stack([typical_curvature(f, real), jnp.max(jnp.asarray(f.curvature(), real))])

    typical, steepest = map_blocks(problem, typical_and_steepest).T
    dual_damping = jnp.max(steps.probabilities * ratio(steps.sigma, typical, jnp.inf))
    primal_damping = steps.tau.min() * jnp.min(jnp.asarray(problem.g.curvature(), real))
    # Fifteen orders of magnitude either way keep the steps within float32.
    least = jnp.clip(jnp.sqrt(primal_damping / dual_damping), 1e-15, 1e15)
    # Where f_i is much steeper than is typical, as at the centre of a radial scan, y is large and
    # slow at any γ. Following it up would starve x.
    evenness = jnp.maximum(ratio(typical, steepest, 1).min(), _LEAST_EVENNESS)
    greatest = jnp.where(typical.max() > 0, _GREATEST_GAMMA * evenness, 1e15)
    return least, jnp.maximum(least, greatest)


def gamma_factor(moved: Movement, epoch: Array) -> Array:
    """What to multiply γ by: less than 1 while x lags behind y, more while y lags far behind x.

    The variable that is still moving is the one that needs the longer step. The logarithms of
    these factors have a finite sum, so γ converges.
    """
    x_lag = jnp.maximum(ratio(moved.primal, moved.dual + moved.inner, 1), 1)
    y_lag = jnp.maximum(ratio(moved.dual, _DUAL_EXCESS * moved.primal, 4 * jnp.sign(moved.dual)), 1)
    factor = jnp.clip(y_lag**0.5 / x_lag**0.25, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    return factor ** (1 / (1 + (epoch.astype(factor.dtype) / _FADING_EPOCHS) ** 2))
