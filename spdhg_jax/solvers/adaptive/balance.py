"""The balance of primal and dual steps. It moves γ, and τσ_i stays at the step bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core.vectors import ratio
from spdhg_jax.functionals.base import Functional, typical_curvature
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.adaptive.movement import Movement
from spdhg_jax.solvers.step import Steps

# Sampling jostles y, so even at the best γ it moves more than x: by up to about as many times as
# an epoch has steps, within these limits.
_DUAL_EXCESS = (8.0, 32.0)
_LARGEST_FACTOR = 4.0
_GREATEST_GAMMA = 1.5
_LEAST_EVENNESS = 0.1
# Of swing over movement: γ sinks below the first and may rise above the second. With one threshold
# for both, it would go up and down for ever.
_DRIFTING, _SWINGING = 0.1, 0.4
_SINKING = 0.5
_FADING_EPOCHS = 1000.0


def balanced(steps: Steps, gamma: Array) -> Steps:
    return steps.replace(tau=steps.tau / gamma, sigma=steps.sigma * gamma)


class GammaRange(NamedTuple):
    """The γ that can gain, as far as the curvatures tell."""

    least: Array
    """Here a strongly convex g alone damps x as fast as the f_i* damp y."""
    drifting: Array
    """The most while x drifts. A shorter τ would only hold it back."""
    swinging: Array
    """The most while x oscillates, which only a longer σ damps."""


def useful_gammas(problem: Problem, steps: Steps) -> GammaRange:
    real = steps.sigma.dtype

    def typical_and_steepest(_: Operator, f: Functional) -> Array:
        return jnp.stack([typical_curvature(f, real), jnp.max(jnp.asarray(f.curvature(), real))])

    typical, steepest = map_blocks(problem, typical_and_steepest).T
    dual_damping = jnp.max(steps.probabilities * ratio(steps.sigma, typical, jnp.inf))
    primal_damping = steps.tau.min() * jnp.min(jnp.asarray(problem.g.curvature(), real))
    # Fifteen orders of magnitude either way keep the steps within float32.
    least = jnp.clip(jnp.sqrt(primal_damping / dual_damping), 1e-15, 1e15)
    greatest = jnp.where(typical.max() > 0, _GREATEST_GAMMA, 1e15)
    # Where f_i is much steeper than is typical, as at the centre of a radial scan, y is large, slow
    # and barely damped. It draws γ up whether or not that helps x.
    evenness = ratio(typical, steepest, 1).min()
    ceilings = greatest * jnp.maximum(evenness, _LEAST_EVENNESS), greatest / jnp.sqrt(evenness)
    return GammaRange(least, *(jnp.maximum(least, ceiling) for ceiling in ceilings))


def next_gamma(useful: GammaRange, gamma: Array, moved: Movement, epoch: Array) -> Array:
    sinking = jnp.where(moved.swing > _DRIFTING * moved.primal, 1, _fade(_SINKING, epoch))
    unless_swinging = jnp.maximum(useful.drifting, gamma * sinking)
    ceiling = jnp.where(moved.swing > _SWINGING * moved.primal, useful.swinging, unless_swinging)
    return jnp.clip(gamma * gamma_factor(moved, epoch), useful.least, ceiling).astype(gamma.dtype)


def gamma_factor(moved: Movement, epoch: Array) -> Array:
    """What to multiply γ by: less than 1 while x lags behind y, more while y lags far behind x.

    The variable that is still moving is the one that needs the longer step. The logarithms of
    these factors have a finite sum, so γ converges.
    """
    x_lag = jnp.maximum(ratio(moved.primal, moved.dual + moved.inner, 1), 1)
    expected = jnp.clip(moved.steps, *_DUAL_EXCESS) * moved.primal + moved.inner
    y_lag = jnp.maximum(ratio(moved.dual, expected, 4 * jnp.sign(moved.dual)), 1)
    factor = jnp.clip(y_lag**0.5 / x_lag**0.25, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    return _fade(factor, epoch)


def _fade(factor: ArrayLike, epoch: Array) -> Array:
    return jnp.power(factor, 1 / (1 + (epoch.astype(jnp.float32) / _FADING_EPOCHS) ** 2))
