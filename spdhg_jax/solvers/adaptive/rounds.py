"""The compiled loop of `solve`: epochs of SPDHG, with a review every so often."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.vectors import zeros_like
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.adaptive import movement, stopping
from spdhg_jax.solvers.adaptive.balance import GammaRange, balanced, next_gamma, useful_gammas
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.methods.fallback import Fallback
from spdhg_jax.solvers.adaptive.progress import Progress
from spdhg_jax.solvers.step import State, Steps, run_epoch

_REVIEWED = ("gamma", "anchor", "pace", "distance", "fell_back")
_DIVERGING = 0.1  # the share of x that still moves in a round, after a stall


def advance(setting: Setting, key: Array, tol: Array, limit: Array, progress: Progress) -> Progress:
    """Run until the estimated distance is within `tol`, or until epoch `limit`, or a stall."""
    return _run_rounds(setting, key, tol, limit, progress, proven=False)


advance_in_place = jax.jit(advance, donate_argnames="progress")
"""This uses up `progress`: the result takes over its memory."""


@jax.jit
def advance_proven(
    setting: Setting, key: Array, tol: Array, limit: Array, progress: Progress
) -> Progress:
    """`advance`, for a run that has stalled."""
    fallback = Fallback.set_up(setting)
    now = lax.cond(jnp.isnan(progress.distance), _from_zero, lambda _, p: p, setting, progress)
    now = now.replace(iterate=fallback.take_over(now.iterate))
    exact = fallback.apply(setting)
    now = _run_rounds(exact, key, tol, limit, now, proven=True)
    return now.replace(iterate=fallback.map_back(exact, now.iterate)[1])


def _from_zero(setting: Setting, now: Progress) -> Progress:
    """Iterates that have diverged are a worse start than 0."""
    iterate = zeros_like(now.iterate).replace(epoch=now.iterate.epoch)
    prox_state = in_precision(setting.problem).g.init(iterate.x, setting.steps.tau)
    iterate = iterate.replace(prox_state=prox_state)
    return now.replace(
        iterate=iterate,
        gamma=jnp.ones_like(now.gamma),
        anchor=movement.anchor_at(iterate),
        pace=stopping.first_pace(now.gamma.dtype),
        distance=jnp.full_like(now.distance, jnp.inf),
    )


def _run_rounds(
    setting: Setting, key: Array, tol: Array, limit: Array, progress: Progress, proven: bool
) -> Progress:
    problem, sampling = setting.problem, setting.sampling
    useful = useful_gammas(problem, setting.steps)

    def running(now: Progress) -> Array:
        return (now.iterate.epoch < limit) & (now.distance > tol) & (now.fell_back == proven)

    def one_round(now: Progress) -> Progress:
        steps = balanced(setting.steps, now.gamma)

        def epoch(_: Array, iterate: State) -> State:
            return run_epoch(problem, steps, sampling, key, iterate)

        # Rounds lengthen with the run, so that slow movement stands out from the sampling's noise.
        due = now.anchor.epoch + jnp.maximum(2, now.anchor.epoch // 8)
        iterate = lax.fori_loop(now.iterate.epoch, jnp.minimum(due, limit), epoch, now.iterate)
        now = now.replace(iterate=iterate)
        # A round that `limit` cuts short is reviewed when a later call completes it.
        unchanged = {name: getattr(now, name) for name in _REVIEWED}
        is_due = iterate.epoch == due
        changes = lax.cond(is_due, lambda: _review(problem, steps, useful, now), lambda: unchanged)
        return now.replace(**changes)

    return lax.while_loop(running, one_round, progress)


def _review(problem: Problem, steps: Steps, useful: GammaRange, now: Progress) -> dict[str, Any]:
    start, end = now.anchor.epoch, now.iterate.epoch
    moved = movement.measure(problem, steps, now.iterate, now.anchor, now.seen)
    pace = stopping.record(now.pace, moved.relative, now.gamma, start, end)
    stalls = stopping.has_stalled(pace) & ~now.fell_back
    lost = ~jnp.isfinite(moved.relative) | (stalls & (moved.relative > _DIVERGING))
    # With γ past both its first value and this ceiling, x moves slowly because its steps are short.
    held_back = jnp.maximum(now.gamma / jnp.maximum(useful.drifting, 1), 1)
    distance = held_back * stopping.distance_left(pace, moved.relative)
    return {
        "gamma": next_gamma(useful, now.gamma, moved, end),
        "anchor": movement.anchor_at(now.iterate),
        "pace": pace,
        "distance": jnp.where(lost, jnp.nan, distance),
        "fell_back": now.fell_back | stalls,
    }
