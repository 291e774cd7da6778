"""The compiled loop of `solve`: rounds of epochs, each with a review that calls no operator."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import where
from spdhg_jax.solvers.adaptive.methods.base import Setting
from spdhg_jax.solvers.adaptive.progress import Progress, Verdict
from spdhg_jax.solvers.adaptive.review import balance, movement, stopping
from spdhg_jax.solvers.step import State, run_epoch

_REVIEWED = ("gamma", "anchor", "pace", "evidence", "agenda", "verdict", "distance", "fell_back")
_DIVERGING = 0.1  # the share of x that still moves in a round, after a stall
_ALWAYS_AUDITED = 100  # from this epoch on, an audit is a small part of a round
_AUDITED_CHANGE = 1e4  # in the iterate's squared length; rounding at the larger size then shows


def is_running(now: Progress, tol: ArrayLike, limit: ArrayLike) -> Array:
    # A tol of 0 asks for every epoch, though they can gain nothing more.
    can_gain = (now.verdict == Verdict.NONE) | ((now.verdict == Verdict.PRECISION) & (tol == 0))
    return (now.iterate.epoch < limit) & (now.distance > tol) & can_gain


def advance(setting: Setting, key: Array, tol: Array, limit: Array, progress: Progress) -> Progress:
    """Run until the end, or until the run stalls or needs an audit."""
    problem, sampling = setting.problem, setting.sampling
    least = balance.least_gamma(problem, setting.steps)

    def running(now: Progress) -> Array:
        goes_on = ~now.agenda.audit & (now.fell_back == progress.fell_back)
        return is_running(now, tol, limit) & goes_on

    def one_round(now: Progress) -> Progress:
        steps = balance.balanced(setting.steps, now.gamma)

        def epoch(_: Array, iterate: State) -> State:
            return run_epoch(problem, steps, sampling, key, iterate)

        due = now.anchor.epoch + round_length(now.anchor.epoch)
        iterate = lax.fori_loop(now.iterate.epoch, jnp.minimum(due, limit), epoch, now.iterate)
        now = now.replace(iterate=iterate)
        # A round that `limit` cuts short is reviewed when a later call completes it.
        unchanged = {name: getattr(now, name) for name in _REVIEWED}
        changes = lax.cond(
            iterate.epoch == due, lambda: _review(setting, least, now), lambda: unchanged
        )
        return now.replace(**changes)

    return lax.while_loop(running, one_round, progress)


advance_in_place = program(advance, donate_argnames="progress", runs_long=True)
"""This uses up `progress`: the result takes over its memory."""


def round_length(epoch: Array) -> Array:
    """Rounds lengthen with the run, so that slow movement stands out from the sampling's noise."""
    return jnp.maximum(2, epoch // 8)


def _review(setting: Setting, least: Array, now: Progress) -> dict[str, Any]:
    problem, steps = setting.problem, balance.balanced(setting.steps, now.gamma)
    moved = movement.measure(problem, steps, setting.sampling, now.iterate, now.anchor, now.seen)
    pace = stopping.record(now.pace, moved, now.gamma)
    evidence = stopping.gather(problem, steps, pace, moved)
    in_doubt = stopping.is_doubtful(evidence, now.measured, pace)
    must_measure = in_doubt & stopping.is_stale(now.measured, moved.end)

    # An x that rests while in doubt may only have steps too short to survive rounding.
    is_still = stopping.x_rests(moved) & stopping.y_rests(moved)
    when_still = jnp.where(in_doubt & ~must_measure, 1 / balance.LARGEST_FACTOR, 1)
    factor = jnp.where(is_still, when_still, balance.gamma_factor(moved))

    stalls = stopping.has_stalled(pace) & ~stopping.x_rests(moved) & ~now.fell_back
    runs_away = stalls & (moved.speed * (moved.end - moved.start) > _DIVERGING)
    is_lost = runs_away | ~jnp.isfinite(moved.speed)

    sizes = moved.sizes * jnp.stack([1 / now.gamma, now.gamma])
    audited = jnp.where(now.agenda.audited_size > 0, now.agenda.audited_size, sizes.sum())
    has_changed = jnp.abs(jnp.log(sizes.sum() / audited)) > jnp.log(_AUDITED_CHANGE)
    audit = (must_measure | has_changed | (moved.end >= _ALWAYS_AUDITED)) & ~is_lost
    distance = stopping.distance_left(evidence, now.measured, pace)
    anchor = movement.anchor_at(now.iterate, now.anchor)
    mean = movement.halfway(anchor, now.anchor, len(problem.blocks))
    restarts = (moved.end >= _ALWAYS_AUDITED) & balance.circles(moved)
    return {
        "gamma": balance.next_gamma(now.gamma, factor, moved.end, least),
        "anchor": where(restarts, mean, anchor),
        "pace": pace,
        "evidence": evidence,
        "agenda": now.agenda._replace(audit=audit, audited_size=audited, sizes=sizes),
        "verdict": jnp.int32(jnp.where(is_still & ~in_doubt, Verdict.PRECISION, Verdict.NONE)),
        "distance": jnp.where(is_lost, jnp.nan, distance),
        "fell_back": now.fell_back | stalls | is_lost,
    }
