"""The distance still to go: the largest of three estimates, each of which sees what another misses.

1. The movement to come, if x goes on slowing down as it has.
2. x's speed over the slowest rate that the curvature allows. A slow direction cannot hide from it.
3. The dual residual, which shows a y that is still on its way to moving x.

The constants were chosen on `python -m experiments.suite`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.exporting import exportable
from spdhg_jax._core.vectors import ratio
from spdhg_jax.problem.problem import Problem
from spdhg_jax.solvers.adaptive.review.movement import Movement
from spdhg_jax.solvers.step import Steps

_REMEMBERED = 4  # rounds
_SHARPEST_DROP = 0.6  # of the trend's speed; a round as long as one swing of x ends where it began
_LEAST_ROUNDS_AHEAD = 1.5  # however fast the speed falls
_SLOWEST_DECAY = 0.5  # over the epoch; slower decays are left to the second estimate
_ERROR_PER_RESIDUAL = 3.0  # a few rows carry a dual residual, each with a part of the block's norm
# Curvature is measured once estimate 1 is near, and estimate 2 is this many times as large.
_NEAR, _DOUBT = 0.03, 30.0
_MEASURE_AGAIN, _MEASUREMENT_LASTS = 1.5, 2.0  # times its epoch, since the kinks that count change


@exportable
class Pace(NamedTuple):
    """The last few speeds, oldest first, with their γ and time; and the lowest near this γ."""

    speeds: Array
    gammas: Array
    epochs: Array
    slowest: Array
    slowest_epoch: Array
    slowest_gamma: Array


@exportable
class Evidence(NamedTuple):
    """What the last review found."""

    apparent: Array
    """Estimate 1."""
    residual: Array
    """Estimate 3."""
    speed: Array
    known_rate: Array
    """The slowest rate, from g alone."""


@exportable
class Measurement(NamedTuple):
    """The slowest rate from the operators too, and when it was measured."""

    rate: Array
    gamma: Array
    epoch: Array


def first_pace(dtype: jnp.dtype) -> Pace:
    nothing, zero = jnp.zeros(_REMEMBERED, dtype), jnp.zeros((), dtype)
    return Pace(nothing, nothing + 1, nothing, zero + jnp.inf, zero, zero + 1)


def record(pace: Pace, moved: Movement, gamma: Array) -> Pace:
    middle = (moved.start + moved.end) / 2
    # Speeds under steps more than twice as long, or as short, cannot be compared.
    is_low = (moved.speed < pace.slowest) | (jnp.abs(jnp.log2(gamma / pace.slowest_gamma)) > 1)
    return Pace(
        jnp.append(pace.speeds[1:], moved.speed),
        jnp.append(pace.gammas[1:], gamma),
        jnp.append(pace.epochs[1:], middle),
        jnp.where(is_low, moved.speed, pace.slowest),
        jnp.where(is_low, middle, pace.slowest_epoch),
        jnp.where(is_low, gamma, pace.slowest_gamma),
    )


def gather(problem: Problem, steps: Steps, pace: Pace, moved: Movement) -> Evidence:
    g, real = problem.g, moved.speed.dtype
    rate = moved.steps * jnp.min(steps.tau * jnp.asarray(g.convexity(), real))
    if not g.separable:
        # Its kinks couple the entries, so the curvature between them cannot be measured.
        rate = jnp.maximum(rate, moved.secant_rate)
    # An x at rest may be losing up to a quarter of a rounding at every step.
    unseen = jnp.where(x_rests(moved), moved.steps * jnp.finfo(real).eps / 4, 0)
    spread = _spread(problem)
    return Evidence(
        apparent=movement_to_come(pace, moved),
        residual=jnp.where(y_rests(moved), 0, _ERROR_PER_RESIDUAL * moved.dual_speed / spread),
        speed=jnp.maximum(moved.speed, unseen) / spread,
        known_rate=rate,
    )


def distance_left(evidence: Evidence, measured: Measurement, pace: Pace) -> Array:
    by_curvature = _by_curvature(evidence, measured, pace)
    return jnp.maximum(jnp.maximum(evidence.apparent, evidence.residual), by_curvature)


def distance_at_most(evidence: Evidence, measured: Measurement, pace: Pace) -> Array:
    """`distance_left`, where noise has made the speed rise for a round, as if it had not."""
    apparent = jnp.minimum(evidence.apparent, pace.speeds.max() * pace.epochs[-1] / _SLOWEST_DECAY)
    return distance_left(evidence._replace(apparent=apparent), measured, pace)


def is_doubtful(evidence: Evidence, measured: Measurement, pace: Pace) -> Array:
    """Whether x seems to have settled, but may be hiding a slow direction."""
    is_near = evidence.apparent < _NEAR
    return is_near & (_by_curvature(evidence, measured, pace) > _DOUBT * evidence.apparent)


def is_stale(measured: Measurement, epoch: Array) -> Array:
    return epoch > _MEASURE_AGAIN * measured.epoch


def x_rests(moved: Movement) -> Array:
    return moved.speed * (moved.end - moved.start) <= _resolution(moved)


def y_rests(moved: Movement) -> Array:
    return moved.dual <= _resolution(moved) ** 2 * moved.sizes.sum()


def has_stalled(pace: Pace) -> Array:
    """Whether the speed has set no new low in two thirds of the run and 100 epochs more."""
    return pace.epochs[-1] > 3 * pace.slowest_epoch + 100


def movement_to_come(pace: Pace, moved: Movement) -> Array:
    _, earlier, before, speed = pace.speeds
    now = pace.epochs[-1]
    believed = jnp.maximum(speed, _SHARPEST_DROP * before * jnp.minimum(ratio(before, earlier), 1))
    # A change in γ changes the steps of x. What that does to the speed says nothing of progress.
    slowing = earlier / believed * pace.gammas[1] / pace.gammas[-1]
    shortened = pace.gammas[-1] / pace.gammas.min()
    rate = jnp.log(slowing) / (now - pace.epochs[1])
    epochs_ahead = jnp.where(rate > 0, 1 / jnp.maximum(rate, _SLOWEST_DECAY / now), jnp.inf)
    epochs_ahead = jnp.maximum(epochs_ahead, _LEAST_ROUNDS_AHEAD * (moved.end - moved.start))
    return jnp.where(x_rests(moved), _resolution(moved), shortened * believed * epochs_ahead)


def _by_curvature(evidence: Evidence, measured: Measurement, pace: Pace) -> Array:
    holds = pace.epochs[-1] <= _MEASUREMENT_LASTS * measured.epoch
    rate = measured.rate * jnp.minimum(measured.gamma / pace.gammas[-1], 1)
    rate = jnp.maximum(evidence.known_rate, jnp.where(holds, rate, 0))
    return ratio(evidence.speed, rate, jnp.inf)


def _spread(problem: Problem) -> float:
    """How far estimates 2 and 3 overstate the distance.

    They are exact if all that is left lies along the worst direction. Among 40 unknowns it often
    does, and among the pixels of an image it is spread over many.
    """
    return min(max((math.prod(problem.shape) / 100) ** 0.25, 0.7), 4.0)


def _resolution(moved: Movement) -> Array:
    """Rounding errors add up like a random walk, and hide what lies nearer than this."""
    return 2 * jnp.finfo(moved.speed.dtype).eps * jnp.sqrt((moved.start + moved.end) / 2)
