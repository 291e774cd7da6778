"""The loop of `solve`: epochs, a cheap convergence check after every few, and rarer, costlier work.

    repeat until termination:
        advance         epochs and checks, until one of the stages below is due
        restart         z afresh from y, the iterates from their mean; keep the best point
        curvature       measure it, if a slow direction may be hiding
        certificate     look for a proof that there is no minimiser, if the iterates keep growing
        confirm         test a stop against the residual of every block

After a stall, `fallback` takes the epochs between the checks.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import on_host, repeat, when
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import Vector, add, scale, where, zeros_like
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.problem.walks import map_rows, warm_objective
from spdhg_jax.solvers.adaptive.curvature import slowest_rate
from spdhg_jax.solvers.adaptive.fallback import proven_epochs
from spdhg_jax.solvers.adaptive.infeasibility import has_no_minimiser
from spdhg_jax.solvers.adaptive.progress import Best, Progress, Solver, progress_at
from spdhg_jax.solvers.adaptive.restarts import restarted
from spdhg_jax.solvers.adaptive.termination import Convergence, Status, Termination
from spdhg_jax.solvers.movement import Movement, snapshot
from spdhg_jax.solvers.step import run_until


def run(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    """Go on to termination or to epoch `limit`. The result takes over the memory of `now`."""
    is_known = checks.is_concrete((solver, key, limit, now))
    return (_loop if is_known else _compiled_loop)(solver, key, limit, now)


def _loop(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    termination, limit = on_host((solver.termination, limit))

    def is_unconfirmed(found: Convergence) -> Array:
        return termination.has_ended(found) & ~found.is_confirmed

    def has_work(now: Progress) -> Array:
        now = _figures(now)
        is_due = now.restarts.is_due | is_unconfirmed(now.termination)
        return is_due | _has_epochs_left(termination, limit, now)

    def stages(now: Progress) -> Progress:
        def refine(is_due: Array, stage: Callable[[Solver, Progress], Convergence]) -> Progress:
            return now.replace(
                termination=when(is_due, lambda _: stage(solver, now), now.termination)
            )

        known = _figures(now)
        falls_back = _has_failed(known) & _has_epochs_left(termination, limit, known)
        now = when(falls_back, partial(_fall_back, solver, key, limit), now)
        now = _advance(solver, key, limit, now)
        known = _figures(now)
        now = when(known.restarts.is_due, partial(_restart, solver), now)
        now = refine(known.termination.status == Status.IN_DOUBT, _measure_curvature)
        now = refine(known.termination.status == Status.GROWING, _seek_certificate)
        return refine(is_unconfirmed(on_host(now.termination)), _confirm)

    return repeat(has_work, stages, now)


_compiled_loop = jax.jit(_loop)
_side_by_side = jax.jit(jax.vmap(_loop, (0, None, None, 0)))


def _figures(now: Progress) -> Progress:
    """What the loop decides by, where Python can read it."""
    epoch, is_due, termination, fell_back = on_host(
        (now.iterate.epoch, now.restarts.is_due, now.termination, now.fell_back)
    )
    iterate, restarts = now.iterate.replace(epoch=epoch), now.restarts.replace(is_due=is_due)
    return now.replace(
        iterate=iterate, restarts=restarts, termination=termination, fell_back=fell_back
    )


def _has_epochs_left(termination: Termination, limit: ArrayLike, now: Progress) -> Array:
    is_lost = now.fell_back & (now.termination.status == Status.DIVERGED)
    return (now.iterate.epoch < limit) & ~termination.has_ended(now.termination) & ~is_lost


def _has_failed(now: Progress) -> Array:
    return now.fell_back | (now.termination.status >= Status.STALLED)


def _interval(epoch: Array) -> Array:
    """Between checks. It grows, so that slow movement stands out from the sampling's noise."""
    return jnp.maximum(2, epoch // 8)


def _next_check(now: Progress) -> Array:
    return now.checked.epoch + _interval(now.checked.epoch)


def advance(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    """Epochs and checks, until the end or until a stage is due."""

    def to_next_check(now: Progress) -> Progress:
        steps, end = solver.rule.steps(now.rule), jnp.minimum(_next_check(now), limit)
        iterate = run_until(solver.problem, steps, solver.sampling, key, now.iterate, end)
        now = now.replace(iterate=iterate)
        # An interval that `limit` cuts short is checked when a later call completes it.
        unchanged = {
            name: getattr(now, name) for name in ("checked", "rule", "termination", "restarts")
        }
        is_complete = iterate.epoch == _next_check(now)
        return now.replace(**lax.cond(is_complete, lambda: _check(solver, now), lambda: unchanged))

    def goes_on(now: Progress) -> Array:
        is_due = now.restarts.is_due | now.fell_back | (now.termination.status >= Status.IN_DOUBT)
        may_run = _has_epochs_left(solver.termination, limit, now) & ~is_due
        return may_run | (now.iterate.epoch == _next_check(now))

    return lax.while_loop(goes_on, to_next_check, now)


_advance = program(advance, donate_argnames="now", runs_long=True)


def _check(solver: Solver, now: Progress) -> dict:
    """Each component takes in how the iterates have moved since the last check."""
    steps, after = solver.rule.steps(now.rule), snapshot(now.iterate)
    moved = Movement(solver.problem, solver.sampling, steps, now.checked, after, now.seen)
    restarts, checked = solver.restarts.update(now.restarts, moved)
    return {
        "checked": checked,
        "rule": solver.rule.update(now.rule, moved),
        "termination": solver.termination.update(now.termination, moved),
        "restarts": restarts,
    }


@program(donate_argnames="now")
def _restart(solver: Solver, now: Progress) -> Progress:
    problem = in_precision(solver.problem)
    iterate = restarted(problem, now.iterate, now.checked)
    value = warm_objective(problem, iterate.x, iterate.prox_state).astype(now.best.value.dtype)
    best = where(now.best.value < value, now.best, Best(iterate.x, value, now.termination.distance))
    restarts = now.restarts.replace(is_due=jnp.asarray(False))
    return now.replace(iterate=iterate, best=best, restarts=restarts)


@program
def _measure_curvature(solver: Solver, now: Progress) -> Convergence:
    problem, steps, epoch = (
        in_precision(solver.problem),
        solver.rule.steps(now.rule),
        now.iterate.epoch,
    )
    rate = slowest_rate(problem, steps, solver.sampling, now.iterate, _interval(epoch))
    row = jnp.stack([epoch.astype(rate.dtype), rate, steps.tau.mean()])
    return solver.termination.with_curvature(now.termination, row)


@program
def _seek_certificate(solver: Solver, now: Progress) -> Convergence:
    steps, found = solver.rule.steps(now.rule), now.termination
    infeasible, unbounded = has_no_minimiser(solver.problem, steps, now.iterate)
    status = jnp.where(unbounded, Status.UNBOUNDED, Status.RUNNING)
    return found.replace(
        status=jnp.int32(jnp.where(infeasible, Status.INFEASIBLE, status)),
        distance=jnp.where(infeasible | unbounded, jnp.inf, found.distance),
    )


@program
def _confirm(solver: Solver, now: Progress) -> Convergence:
    """The residual is the step that y would take if every block were drawn now."""
    problem, steps, here = (
        in_precision(solver.problem),
        solver.rule.steps(now.rule),
        snapshot(now.iterate),
    )
    p = jnp.full_like(steps.probabilities, 1 / solver.sampling._steps_an_epoch(steps.probabilities))
    steps = steps.replace(sigma=steps.sigma * p / steps.probabilities, probabilities=p)

    def dual_step(i: Array, A: Operator, f: Functional, y: Vector) -> Vector:
        return f.conjugate_prox(add(y, scale(steps.sigma[i], A(here.x))), steps.sigma[i])

    ahead = here._replace(y=map_rows(problem, dual_step, here.y))
    pending = Movement(problem, solver.sampling, steps, here, ahead, now.seen)
    return solver.termination.confirm(now.termination, pending)


@program(donate_argnames="now")
def _fall_back(solver: Solver, key: Array, limit: Array, now: Progress) -> Progress:
    """The epochs up to the next check. Iterates that have diverged are a worse start than 0."""
    _, speed, _ = now.termination.speeds[-1]
    is_lost = ~now.fell_back & ~(speed * _interval(now.iterate.epoch) < 0.1)
    zero = zeros_like(now.iterate).replace(epoch=now.iterate.epoch)
    zero = zero.replace(
        prox_state=in_precision(solver.problem).prox_method.init(zero.x, now.rule.first.tau)
    )
    rule = now.rule.replace(gamma=jnp.ones_like(now.rule.gamma))
    afresh = progress_at(solver, zero, rule, now.seen)
    kept = {name: getattr(now, name) for name in ("best", "preprocessing", "owner")}
    now = where(is_lost, afresh.replace(**kept), now)
    steps, end = solver.rule.steps(now.rule), jnp.minimum(_next_check(now), limit)
    iterate = proven_epochs(solver.problem, steps, key, now.iterate, end)
    return now.replace(iterate=iterate, fell_back=jnp.asarray(True))


def run_watched(
    solver: Solver,
    key: Array,
    limit: int,
    now: Progress,
    watch: Callable[[Progress], object],
    every: int,
) -> tuple[Progress, bool]:
    """`run`, with a `watch` after `every` so many epochs; and whether that ended it.

    The next chunk takes over the memory of what `watch` is given. Solvers and progresses that are
    stacked along a leading axis run side by side.
    """
    end = int(np.array(now.iterate.epoch).min())
    while True:
        end = min((end // every + 1) * every, limit)
        now = (_side_by_side if now.fell_back.ndim else run)(solver, key, end, now)
        is_stopped = bool(watch(now))
        if is_stopped or not np.any(
            _has_epochs_left(on_host(solver.termination), limit, _figures(now))
        ):
            return now, is_stopped
