"""The loop of `solve`. Until termination, it goes through these stages, each only if it is due.

    fall_back            the epochs of a run that has stalled, as the theorem asks
    advance              epochs, with a cheap convergence check after every few
    restart              z afresh from y, and iterates that circle from their mean
    measure_curvature    if a slow direction may be hiding
    seek_certificate     of infeasibility, if the iterates keep growing
    confirm              a stop, by the residual of every block
    record               the check, if there is a history

Most runs need only `advance` and `confirm`, and outside `jit` they compile no other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spdhg_jax._core import checks
from spdhg_jax._core.control import either, on_host, repeat, when
from spdhg_jax._core.devices import by_platform
from spdhg_jax._core.programs import program
from spdhg_jax._core.vectors import where
from spdhg_jax.problem.problem import in_precision
from spdhg_jax.problem.walks import adjoint_of, warm_objective
from spdhg_jax.solvers.adaptive.curvature import measure_curvature
from spdhg_jax.solvers.adaptive.fallback import fall_back
from spdhg_jax.solvers.adaptive.history import History, extended
from spdhg_jax.solvers.adaptive.infeasibility import seek_certificate
from spdhg_jax.solvers.adaptive.progress import Best, Progress, Solver
from spdhg_jax.solvers.adaptive.residuals import confirm, optimality
from spdhg_jax.solvers.adaptive.restarts import RestartState, onward
from spdhg_jax.solvers.adaptive.termination import Convergence, Status
from spdhg_jax.solvers.faces import epoch_on_devices, exchanges_faces
from spdhg_jax.solvers.movement import Movement, snapshot
from spdhg_jax.solvers.slabs import slab_epoch, sweep
from spdhg_jax.solvers.step import State, run_until


class Due(NamedTuple):
    epochs: Array
    fall_back: Array
    restart: Array
    curvature: Array
    certificate: Array
    confirmation: Array
    record: Array | bool


def _due(solver: Solver, limit: ArrayLike, now: Progress) -> Due:
    termination, found, epoch, limit, fell_back, restart = on_host(
        (
            solver.termination,
            now.termination,
            now.iterate.epoch,
            limit,
            now.fell_back,
            now.restarts.is_due,
        )
    )
    has_ended, has_diverged = termination.has_ended(found), found.status == Status.DIVERGED
    epochs = (epoch < limit) & ~has_ended & ~(fell_back & has_diverged)
    return Due(
        epochs=epochs,
        fall_back=epochs & (fell_back | has_diverged | (found.status == Status.STALLED)),
        restart=restart,
        curvature=found.status == Status.NEEDS_CURVATURE,
        certificate=found.status == Status.NEEDS_CERTIFICATE,
        confirmation=has_ended & ~found.is_confirmed,
        record=now.history is not None and _is_unrecorded(now),
    )


def _is_unrecorded(now: Progress) -> Array:
    history, epoch, checked = on_host((now.history, now.iterate.epoch, now.checked.epoch))
    return (history.epochs.max() < epoch) & (epoch == checked)


def run(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    """Go on to termination or to epoch `limit`. The result takes over the memory of `now`."""
    is_known = checks.is_concrete((solver, key, limit, now))
    return (_loop if is_known else _compiled_loop)(solver, key, limit, now)


def _loop(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    due = partial(_due, solver, limit)

    def refined(is_due: Array, stage: Callable[..., Convergence], now: Progress) -> Progress:
        return now.replace(termination=when(is_due, lambda _: stage(solver, now), now.termination))

    def stages(now: Progress) -> Progress:
        now = when(due(now).fall_back, partial(fall_back, solver, key, limit), now)
        now = epochs_and_checks(solver, key, limit, now)
        first = due(now)
        now = when(first.restart, partial(restart, solver), now)
        now = refined(first.curvature, measure_curvature, now)
        now = refined(first.certificate, seek_certificate, now)
        now = refined(due(now).confirmation, confirm, now)
        return when(first.record, partial(record, solver), now)

    return repeat(lambda now: sum(due(now)) > 0, stages, now)


_compiled_loop = jax.jit(_loop)


@program(donate_argnames="now", runs_long=True)
def _side_by_side(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    return jax.vmap(_loop, (0, None, None, 0))(solver, key, limit, now)


def epochs_and_checks(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    """Slabs share the cores only where Python runs their loop. All else is one program."""
    return (_compiled_advance if solver.slabs is None else advance)(solver, key, limit, now)


def advance(solver: Solver, key: Array, limit: ArrayLike, now: Progress) -> Progress:
    """Epochs and checks, until the end or until another stage is due."""

    def goes_on(now: Progress) -> Array:
        epochs, *others = _due(solver, limit, now)
        # `fall_back` runs its epochs, and leaves their check to this loop.
        return (epochs & (sum(others) == 0)) | (on_host(now.iterate.epoch) >= now.next_check)

    def to_next_check(now: Progress) -> Progress:
        end = now.next_check.clip(max=on_host(limit))
        iterate = _epochs(solver, key, end, now)
        now = now.replace(iterate=iterate)
        old = now.rule, now.termination, now.restarts, now.checked
        # An interval that `limit` cuts short is checked when a later call completes it.
        is_due = on_host(iterate.epoch) >= now.next_check
        rule, found, restarts, checked = either(is_due, lambda: check(now), lambda: old)
        return now.replace(rule=rule, termination=found, restarts=restarts, checked=checked)

    def check(now: Progress) -> tuple:
        rule, found, largest_size, is_due, circles = _take_in(solver, now)
        heading, checked = onward(now.restarts.heading, now.checked, snapshot(now.iterate), circles)
        return rule, found, RestartState(heading, largest_size, is_due), checked

    return repeat(goes_on, to_next_check, now)


def _epochs(solver: Solver, key: Array, end: Array, now: Progress) -> State:
    whole = partial(_whole_epochs, solver, key, end, now)
    if solver.slabs is None:
        return whole()
    work = partial(_slab_epoch, solver, now.rule, key)
    in_slabs = partial(sweep, solver.slabs, work, now.iterate, end)
    return in_slabs() if checks.is_concrete(now) else by_platform(in_slabs, whole)


def _whole_epochs(solver: Solver, key: Array, end: Array, now: Progress) -> State:
    problem, steps, iterate = solver.at(now)
    if not exchanges_faces(problem, steps, solver.sampling):
        return run_until(problem, steps, solver.sampling, key, iterate, end)
    epoch = partial(epoch_on_devices, problem, steps, solver.sampling, key)
    return repeat(lambda state: state.epoch < end, epoch, iterate)


_compiled_advance = program(advance, donate_argnames="now", runs_long=True)


@program(donate_argnames="part", runs_long=True, on_one_core=True)
def _slab_epoch(solver: Solver, rule: Any, key: Array, part: State, k: Array) -> State:
    assert solver.slabs is not None
    problem, steps = in_precision(solver.problem), solver.rule.steps(rule)
    return slab_epoch(solver.slabs, problem, steps, solver.sampling, key, part, k)


@program
def _take_in(solver: Solver, now: Progress) -> tuple:
    """Each component takes in how the iterates have moved since the last check."""
    problem, steps, iterate = solver.at(now)
    moved = Movement(problem, solver.sampling, steps, now.checked, snapshot(iterate), now.seen)
    return (
        solver.rule._at_check(now.rule, moved),
        solver.termination.update(now.termination, moved),
        *solver.restarts.update(now.restarts, moved),
    )


@program(donate_argnames="now")
def restart(solver: Solver, now: Progress) -> Progress:
    """From the point that the check chose. It is kept if its objective is the lowest so far."""
    (problem, _, state), (x, y, *_) = solver.at(now), now.checked
    z = adjoint_of(problem, y)
    value = warm_objective(problem, x, state.prox_state).astype(now.best.value.dtype)
    return now.replace(
        iterate=state.replace(x=x, y=y, z=z, z_bar=z + (state.z_bar - state.z)),
        best=where(value <= now.best.value, Best(x, value, now.termination.distance), now.best),
        restarts=now.restarts.replace(is_due=jnp.asarray(False)),
    )


@program(donate_argnames="now")
def record(solver: Solver, now: Progress) -> Progress:
    assert now.history is not None
    found = optimality(solver, now)
    residuals = found["primal_residual"], found["dual_residual"]
    entry = History(now.checked.epoch, *residuals, now.termination.distance, now.rule.gamma)
    return now.replace(history=extended(now.history, entry))


def run_watched(
    solver: Solver, key: Array, limit: int, now: Progress, watch: Callable, every: int
) -> tuple[Progress, bool]:
    """`run`, with `watch(now)` after `every` so many epochs; and whether a true value ended it.

    The next chunk takes over the memory of what `watch` is given. Solvers and progresses that are
    stacked along a leading axis run side by side.
    """
    end = int(np.array(now.iterate.epoch).min())
    while True:
        end = min((end // every + 1) * every, limit)
        now = (_side_by_side if now.fell_back.ndim else run)(solver, key, end, now)
        is_stopped = bool(watch(now))
        if is_stopped or not _due(solver, limit, now).epochs.any():
            return now, is_stopped
