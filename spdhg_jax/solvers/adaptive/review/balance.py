"""The balance γ of primal and dual steps. τσ_i stays at the step bound.

Whichever variable is still moving gets the longer step, as in PDLP (Applegate et al., 2021). Where
the f_i have curvature, x and y are a damped oscillator, and γ sets its damping. That bounds both
moves. The constants were chosen on `python -m experiments.suite`.
"""

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.vectors import ratio
from spdhg_jax.functionals.base import typical_curvature
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import map_blocks
from spdhg_jax.solvers.adaptive.review.movement import Movement
from spdhg_jax.solvers.step import Steps

LARGEST_FACTOR = 4.0  # of one round
_WIDEST_GAMMA = 1e15  # either way; it keeps the steps within float32
_FADING_EPOCHS = 1000.0  # after these the changes die away, with a finite sum, so that γ converges

# Sampling alone moves y more than x, by about as many times as an epoch has steps, within these.
_SAMPLING_NOISE = (8.0, 32.0)
_INNER_NOISE = 8.0  # an inner solver's duals also circulate in ways that never reach x
_SINKING = 0.2  # the power of x's lag; the gentler, the less x overshoots

_CRITICAL_DAMPING = 2.0  # times the frequency: with less, x overshoots
_NESTEROV_DAMPING = 3.0  # over the epoch: enough at any frequency (Su, Boyd and Candès, 2016)
_LEAST_DAMPING = 0.3  # over the epoch: a slower y has not yet shown what the frequency is
_FULL_DAMPING = 0.8  # y then forgets half of its past at each visit; more only shortens τ
_FASTEST_UNDAMPED = 0.1  # the share of x in a round; beyond it, a longer τ would fling x away

# At the best fixed γ of slices and volumes, with TV of any weight, damping is near this many rates.
_DAMPING_A_SLOPE, _EARLY_EPOCHS, _GENTLE_FALL = 12.0, 32, 0.7


def balanced(steps: Steps, gamma: Array) -> Steps:
    return steps.replace(tau=steps.tau / gamma, sigma=steps.sigma * gamma)


def least_gamma(problem: Problem, steps: Steps) -> Array:
    """Where a strongly convex g alone damps x as fast as the f_i* damp y."""
    real = steps.sigma.dtype
    typical = map_blocks(problem, lambda _, f: typical_curvature(f, real))
    dual_damping = jnp.max(steps.probabilities * ratio(steps.sigma, typical, jnp.inf))
    primal_damping = steps.tau.min() * jnp.min(jnp.asarray(problem.g.convexity(), real))
    return jnp.clip(jnp.sqrt(primal_damping / dual_damping), 1 / _WIDEST_GAMMA, _WIDEST_GAMMA)


def next_gamma(gamma: Array, factor: Array, epoch: Array, least: Array) -> Array:
    factor = jnp.clip(factor, 1 / LARGEST_FACTOR, LARGEST_FACTOR)
    faded = factor ** (1 / (1 + (epoch / _FADING_EPOCHS) ** 2))
    return jnp.clip(gamma * faded, least, _WIDEST_GAMMA).astype(gamma.dtype)


def gamma_factor(moved: Movement) -> Array:
    """More than 1 while a dual variable lags behind x, and less while x lags."""
    wanted = jnp.maximum(_for_y(moved), _for_inner_duals(moved)) / _for_x(moved)
    return jnp.minimum(wanted, _for_slope_of_g(moved))


def circles(moved: Movement) -> Array:
    """Whether x swings about the minimiser with too little damping to stop within a round."""
    return moved.turns_back & (moved.damping * (moved.end - moved.start) < 1)


def _for_x(moved: Movement) -> Array:
    """x has momentum, which a longer τ multiplies. So γ sinks only as far as y still damps it."""
    wanted = ratio(moved.primal, moved.dual + moved.inner, jnp.where(moved.primal > 0, jnp.inf, 1))
    least, most = _LEAST_DAMPING / moved.end, _NESTEROV_DAMPING / moved.end
    enough = jnp.clip(_CRITICAL_DAMPING * moved.frequency, least, most)
    is_slow = moved.speed * (moved.end - moved.start) < _FASTEST_UNDAMPED
    undamped = jnp.where(is_slow, jnp.inf, 1)
    allowed = jnp.where(moved.damping > 0, ratio(moved.damping, enough, jnp.inf), undamped)
    return jnp.maximum(jnp.minimum(wanted**_SINKING, allowed), 1)


def _for_y(moved: Movement) -> Array:
    """A y that is damped faster than x swings only follows x, and gains nothing from a longer σ."""
    noise = jnp.clip(moved.steps, *_SAMPLING_NOISE) * moved.primal + moved.inner
    wanted = jnp.sqrt(ratio(moved.dual, noise, LARGEST_FACTOR * jnp.sign(moved.dual)))
    useful = ratio(jnp.maximum(moved.frequency, _FULL_DAMPING), moved.damping, jnp.inf)
    return jnp.maximum(jnp.minimum(wanted, useful), 1)


def _for_slope_of_g(moved: Movement) -> Array:
    """Early on, the duals move much only because they are new. g's slope is then the better guide.

    The weaker it is, the longer the steps that x will need to follow it. Duals of very
    uneven curvature, as off the grid, do need an early spell of long steps.
    """
    factor = jnp.sqrt(ratio(_DAMPING_A_SLOPE * moved.secant_rate, moved.damping, jnp.inf))
    applies = (moved.end <= _EARLY_EPOCHS) & (moved.inner > 0) & moved.is_even
    return jnp.where(applies, jnp.maximum(factor, _GENTLE_FALL), jnp.inf)


def _for_inner_duals(moved: Movement) -> Array:
    """Their step is about 1 / τ. The less x has left to move, the more of their lag is noise."""
    noise = jnp.maximum(_INNER_NOISE, ratio(1, moved.speed * moved.end, jnp.inf))
    return jnp.sqrt(jnp.maximum(ratio(moved.inner, moved.primal) / noise, 1))
