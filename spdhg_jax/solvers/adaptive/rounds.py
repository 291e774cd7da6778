"""The compiled loop of `solve`: epochs of SPDHG, with a review every so often."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._core.pytree import Pytree
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.adaptive import movement, stopping
from spdhg_jax.solvers.adaptive.balance import GammaRange, balanced, next_gamma, useful_gammas
from spdhg_jax.solvers.adaptive.methods.preconditioning import first_steps, observed
from spdhg_jax.solvers.adaptive.methods.rotation import Rotations, find_rotations, rotated
from spdhg_jax.solvers.adaptive.methods.skipping import with_skipping
from spdhg_jax.solvers.sampling import Sampling
from spdhg_jax.solvers.step import State, Steps, init, run_epoch

_REVIEWED = ("gamma", "anchor", "pace", "distance", "fell_back")
_DIVERGING = 0.1  # the share of x that still moves in a round, after a stall


class Progress(Pytree):
    """All that `solve` needs to go on exactly where it stopped."""

    iterate: State
    """An iterate of the problem after `rotations`."""
    rotations: Rotations
    steps: Steps
    gamma: Array
    """The balance now, relative to `steps`."""
    seen: Array
    anchor: movement.Anchor
    pace: stopping.Pace
    distance: Array
    """The latest estimate; NaN once the iterates have diverged."""
    fell_back: Array
    owner: Array | None = None
    """The digest of the problem and sampling, in a state that `solve` hands out."""


def begin(
    problem: Problem, sampling: Sampling, x0: Array | None = None
) -> tuple[Problem, Progress]:
    """The problem in the form that `advance` takes, and the progress at epoch 0."""
    rotations = find_rotations(problem)
    problem = rotated(problem, rotations)
    return problem, _first_progress(problem, rotations, sampling, x0)


def resume(problem: Problem, progress: Progress) -> tuple[Problem, Progress]:
    """As `begin`, from a copy of `progress`, which `advance_in_place` may then use up."""
    return rotated(problem, progress.rotations), copied(progress)


@jax.jit
def copied(progress: Progress) -> Progress:
    return jax.tree.map(jnp.copy, progress)


@jax.jit
def _first_progress(
    problem: Problem, rotations: Rotations, sampling: Sampling, x0: Array | None
) -> Progress:
    iterate, problem = init(problem, x0), in_precision(problem)
    steps = first_steps(problem, sampling)
    g = with_skipping(problem, sampling).g
    iterate = iterate.replace(prox_state=g.init(iterate.x, steps.tau))
    useful = useful_gammas(problem, steps)
    gamma = jnp.clip(1, useful.least, useful.drifting).astype(steps.sigma.dtype)
    anchor, pace = movement.anchor_at(iterate), stopping.first_pace(gamma.dtype)
    seen, distance, fell_back = observed(problem), jnp.inf * gamma, jnp.asarray(False)
    return Progress(iterate, rotations, steps, gamma, seen, anchor, pace, distance, fell_back)


def advance(
    problem: Problem, sampling: Sampling, key: Array, tol: Array, limit: Array, progress: Progress
) -> Progress:
    """Run until the estimated distance is within `tol`, or until epoch `limit`, or a stall."""
    problem = with_skipping(problem, sampling)
    return run_rounds(problem, sampling, key, tol, limit, progress, proven=False)


advance_in_place = jax.jit(advance, donate_argnames="progress")
"""This uses up `progress`: the result takes over its memory."""


def run_rounds(
    problem: Problem,
    sampling: Sampling,
    key: Array,
    tol: Array,
    limit: Array,
    progress: Progress,
    proven: bool,
) -> Progress:
    useful = useful_gammas(problem, progress.steps)

    def running(now: Progress) -> Array:
        return (now.iterate.epoch < limit) & (now.distance > tol) & (now.fell_back == proven)

    def one_round(now: Progress) -> Progress:
        steps = balanced(now.steps, now.gamma)

        def epoch(_: Array, iterate: State) -> State:
            return run_epoch(problem, steps, sampling, key, iterate)

        # Rounds lengthen with the run, so that slow movement stands out from the sampling's noise.
        due = now.anchor.epoch + jnp.maximum(2, now.anchor.epoch // 8)
        iterate = lax.fori_loop(now.iterate.epoch, jnp.minimum(due, limit), epoch, now.iterate)
        now = now.replace(iterate=iterate)
        # A round that `limit` cuts short is reviewed when a later call completes it.
        unchanged = {name: getattr(now, name) for name in _REVIEWED}
        is_due = iterate.epoch == due
        changes = lax.cond(is_due, lambda: _review(problem, useful, now), lambda: unchanged)
        return now.replace(**changes)

    return lax.while_loop(running, one_round, progress)


def _review(problem: Problem, useful: GammaRange, now: Progress) -> dict[str, Any]:
    start, end = now.anchor.epoch, now.iterate.epoch
    steps = balanced(now.steps, now.gamma)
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
