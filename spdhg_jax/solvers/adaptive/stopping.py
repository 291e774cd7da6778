"""The distance still to go, estimated from how fast the iterates are slowing down."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spdhg_jax._core.vectors import ratio

_REMEMBERED = 4


class Pace(NamedTuple):
    """The last few speeds, in relative movement an epoch, oldest first, with their γ and time."""

    speeds: Array
    gammas: Array
    epochs: Array
    slowest: Array
    slowest_epoch: Array


def first_pace(dtype: jnp.dtype) -> Pace:
    nothing = jnp.zeros(_REMEMBERED, dtype)
    return Pace(nothing, nothing + 1, nothing, jnp.asarray(jnp.inf, dtype), jnp.zeros((), dtype))


def record(pace: Pace, relative: Array, gamma: Array, start: Array, end: Array) -> Pace:
    speed, middle = relative / (end - start), (start + end).astype(relative.dtype) / 2
    return Pace(
        jnp.append(pace.speeds[1:], speed),
        jnp.append(pace.gammas[1:], gamma),
        jnp.append(pace.epochs[1:], middle),
        jnp.minimum(speed, pace.slowest),
        jnp.where(speed < pace.slowest, middle, pace.slowest_epoch),
    )


def distance_left(pace: Pace, relative: Array) -> Array:
    """The sum of all the movement to come, if the speed goes on falling as it has."""
    _, earlier, before, speed = pace.speeds
    now = pace.epochs[-1]
    # A round as long as one swing of x ends where it began, so a sudden drop is not believed.
    believed = jnp.maximum(speed, 0.6 * before * jnp.minimum(ratio(before, earlier), 1))
    # Rounding hides what lies nearer than this, and can even hold the iterates still.
    resolution = 2 * jnp.finfo(speed.dtype).eps * jnp.sqrt(now)
    # A change in γ changes the steps of x. What that does to the speed says nothing of progress.
    slowing = earlier / believed * pace.gammas[1] / pace.gammas[-1]
    shortened = pace.gammas[-1] / pace.gammas.min()
    rate = jnp.log(slowing) / (now - pace.epochs[1])
    ahead = jnp.where(rate > 0, believed / jnp.maximum(rate, 0.5 / now), jnp.inf)
    # A fast decay can hide a slow one, so the last round's movement is a floor.
    estimate = shortened * jnp.maximum(ahead, 1.5 * relative * believed / speed)
    return jnp.where(relative <= resolution, resolution, estimate)


def has_stalled(pace: Pace) -> Array:
    """Whether the iterates have gone most of the run without slowing down, or are not finite."""
    return (pace.epochs[-1] > 3 * pace.slowest_epoch + 100) | ~jnp.isfinite(pace.speeds[-1])
