"""The compiled loop of `solve`: epochs of SPDHG, with a review every so often."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from spdhg_jax._pytree import Pytree
from spdhg_jax._vectors import add, zeros_like
from spdhg_jax.functionals.composite import InnerState
from spdhg_jax.solvers import movement, stopping
from spdhg_jax.solvers.balance import balanced, gamma_factor
from spdhg_jax.solvers.preconditioning import first_steps, observed
from spdhg_jax.solvers.problem import Problem, dualize, in_precision
from spdhg_jax.solvers.sampling import Sampling, as_sampling
from spdhg_jax.solvers.step import State, Steps, init, run_epoch


class Progress(Pytree):
    """All that `solve` needs to go on exactly where it stopped."""

    iterate: State
    steps: Steps
    gamma: Array
    """The balance now, relative to `steps`."""
    seen: Array
    anchor: movement.Anchor
    pace: stopping.Pace
    distance: Array
    """The latest estimate; NaN once the iterates are not finite."""
    fell_back: Array


@jax.jit
def begin(problem: Problem, sampling: Sampling, x0: Array | None = None) -> Progress:
    iterate, problem = init(problem, x0), in_precision(problem)
    steps = first_steps(problem, sampling)
    iterate = iterate.replace(prox_state=problem.g.init(iterate.x, steps.tau))
    one = jnp.ones((), steps.sigma.dtype)
    anchor, pace = movement.anchor_at(iterate), stopping.first_pace(one.dtype)
    return Progress(
        iterate, steps, one, observed(problem), anchor, pace, jnp.inf * one, jnp.asarray(False)
    )


@jax.jit(donate_argnames="progress")
def advance(
    problem: Problem, sampling: Sampling, key: Array, tol: Array, limit: Array, progress: Progress
) -> Progress:
    """Run until the estimated distance is within `tol`, or until epoch `limit`, or a stall.

    This uses up `progress`: the result takes over its memory.
    """

    def running(now: Progress) -> Array:
        return (now.iterate.epoch < limit) & (now.distance > tol) & ~now.fell_back

    return _rounds(problem, sampling, key, limit, progress, running, may_fall_back=True)


@jax.jit
def advance_proven(
    problem: Problem, key: Array, tol: Array, limit: Array, progress: Progress
) -> Progress:
    """Go on from a stall with independent draws and exact proxes, which the theorem covers."""
    exact = in_precision(dualize(problem))
    sampling = as_sampling("uniform", exact)
    iterate, inner = progress.iterate, progress.iterate.prox_state
    if isinstance(inner, InnerState):
        # The inner solver's duals are those of the blocks that `dualize` adds.
        z, z_bar = iterate.z + inner.subgradient, iterate.z_bar + inner.subgradient
        iterate = iterate.replace(y=movement.all_duals(iterate), z=z, z_bar=z_bar, prox_state=())

    def running(now: Progress) -> Array:
        return (now.iterate.epoch < limit) & (now.distance > tol) & now.fell_back

    start = progress.replace(iterate=iterate, steps=first_steps(exact, sampling))
    end = _rounds(exact, sampling, key, limit, start, running, may_fall_back=False)
    iterate = end.iterate
    if isinstance(inner, InnerState):
        stacks = len(problem.blocks)
        duals = jax.tree.map(lambda leaf: leaf[0], iterate.y[stacks:])
        terms = zip(problem.g.terms(problem.shape), duals, strict=True)  # type: ignore[attr-defined]
        pull = add(*(K.adjoint(p) for (K, _), p in terms))
        iterate = iterate.replace(
            y=iterate.y[:stacks],
            z=iterate.z - pull,
            z_bar=iterate.z_bar - pull,
            prox_state=inner._replace(duals=duals, subgradient=pull),
        )
    return end.replace(iterate=iterate, steps=progress.steps)


def _rounds(
    problem: Problem,
    sampling: Sampling,
    key: Array,
    limit: Array,
    progress: Progress,
    running: Callable[[Progress], Array],
    may_fall_back: bool,
) -> Progress:
    def one_round(now: Progress) -> Progress:
        steps = balanced(now.steps, now.gamma)

        def epoch(number: Array, iterate: State) -> State:
            selections = sampling.draw(jax.random.fold_in(key, number), number, steps.probabilities)
            return run_epoch(problem, steps, iterate, selections)

        # Rounds lengthen with the run, so that slow movement stands out from the sampling's noise.
        due = now.anchor.epoch + jnp.maximum(2, now.anchor.epoch // 8)
        iterate = lax.fori_loop(now.iterate.epoch, jnp.minimum(due, limit), epoch, now.iterate)
        now = now.replace(iterate=iterate)
        return lax.cond(iterate.epoch == due, review, lambda now: now, now)

    def review(now: Progress) -> Progress:
        now = _review(problem, now)
        return _fall_back_if_stalled(now) if may_fall_back else now

    return lax.while_loop(running, one_round, progress)


def _review(problem: Problem, now: Progress) -> Progress:
    start, end = now.anchor.epoch, now.iterate.epoch
    steps = balanced(now.steps, now.gamma)
    moved = movement.measure(problem, steps, now.iterate, now.anchor, now.seen)
    pace = stopping.record(now.pace, moved.relative, now.gamma, start, end)
    distance = stopping.distance_left(pace, moved.relative)
    return now.replace(
        # Fifteen orders of magnitude either way keep the steps within float32.
        gamma=jnp.clip(now.gamma * gamma_factor(moved, end), 1e-15, 1e15),
        anchor=movement.anchor_at(now.iterate),
        pace=pace,
        distance=jnp.where(jnp.isfinite(moved.relative), distance, jnp.nan),
    )


def _fall_back_if_stalled(now: Progress) -> Progress:
    stalled = stopping.has_stalled(now.pace)
    # Iterates that have diverged are a worse start than 0.
    diverged = stalled & ~(now.pace.speeds[-1] * now.iterate.epoch < 1)

    def restart(now: Progress) -> Progress:
        iterate = zeros_like(now.iterate).replace(epoch=now.iterate.epoch)
        return now.replace(
            iterate=iterate,
            gamma=jnp.ones_like(now.gamma),
            anchor=movement.anchor_at(iterate),
            pace=stopping.first_pace(now.gamma.dtype),
            distance=jnp.full_like(now.distance, jnp.inf),
        )

    return lax.cond(diverged, restart, lambda now: now, now).replace(fell_back=stalled)
