"""The balance of primal and dual steps. It moves γ, and τσ_i stays at the step bound."""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._vectors import ratio
from spdhg_jax.solvers.movement import Movement
from spdhg_jax.solvers.problem import Problem, map_blocks
from spdhg_jax.solvers.step import Steps

# Sampling jostles y, so even at the best γ it moves up to this many times as much as x.
_DUAL_EXCESS = 8.0
_LARGEST_FACTOR = 4.0
_FADING_EPOCHS = 1000.0


def balanced(steps: Steps, gamma: Array) -> Steps:
    return steps.replace(tau=steps.tau / gamma, sigma=steps.sigma * gamma)


def least_gamma(problem: Problem, steps: Steps) -> Array:
    """The γ below which nothing gains, when g and the f_i* are strongly convex; or else 0.

    At this γ, g alone damps x as fast as the f_i* damp y.
    """
    curvatures = map_blocks(problem, lambda _, f: jnp.asarray(f.curvature(), steps.sigma.dtype))
    dual_damping = jnp.max(ratio(steps.probabilities * steps.sigma, curvatures, jnp.inf))
    return jnp.sqrt(steps.tau.min() * problem.g.curvature() / dual_damping)


def gamma_factor(moved: Movement, epoch: Array) -> Array:
    """What to multiply γ by: less than 1 while x lags behind y, more while y lags far behind x.

    The variable that is still moving is the one that needs the longer step. The logarithms of
    these factors have a finite sum, so γ converges.
    """
    x_lag = jnp.maximum(ratio(moved.primal, moved.dual + moved.inner, 1), 1)
    y_lag = jnp.maximum(ratio(moved.dual, _DUAL_EXCESS * moved.primal, 4 * jnp.sign(moved.dual)), 1)
    factor = jnp.clip(y_lag**0.5 / x_lag**0.25, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    return factor ** (1 / (1 + (epoch.astype(factor.dtype) / _FADING_EPOCHS) ** 2))
